"""What every kind of template can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple, Self
from uuid import UUID, uuid4

import numpy as np

from .._arrays import Array, as_freqs, as_number, frozen, set_fields, varies
from ..dispersion import bin_centres
from ..errors import MlanError
from ..spectra import harmonics
from ._shapes import TemplateShapes

if TYPE_CHECKING:
    from ._array import ArrayTemplate

# Harmonics that together hold less of the timing information than this are left out of W.
_NEGLIGIBLE = 1e-12
_OFF_PULSE = 0.15  # of a turn: long enough to average noise, short enough for most pulsars
_NO_MEAN = 1e-3  # of the off-pulse level's depth; wavelet smoothing moves a mean by far less


def off_pulse(profile: Array) -> Array:
    """The indices of the run of bins where ``profile`` (nbin,) is lowest on average."""
    nbin = len(profile)
    width = max(1, round(_OFF_PULSE * nbin))
    sums = np.cumsum(np.concatenate([[0], profile, profile[: width - 1]]))
    return (np.argmin(sums[width:] - sums[:-width]) + np.arange(width)) % nbin


@dataclass(frozen=True)
class TemplateScattering:
    """The scattering that a template's profiles already hold."""

    time: float
    """Seconds at ``ref_freq``."""
    ref_freq: float
    """MHz."""
    index: float = -4.0
    """The power of frequency that the time follows."""
    varies: bool = False
    """Whether the pulsar's scattering varies, so that each fit should measure its own."""

    def __post_init__(self) -> None:
        time, index = as_number(self.time, "time", "s"), as_number(self.index, "index")
        if time < 0 or not -10 <= index <= 2:
            raise MlanError(
                "a template's scattering needs a time that is not negative and an index "
                f"between -10 and 2, not {time:g} and {index:g}"
            )
        ref_freq = float(as_freqs(as_number(self.ref_freq, "ref_freq", "MHz"), "ref_freq")[0])
        set_fields(self, time=time, ref_freq=ref_freq, index=index, varies=bool(self.varies))

    def at(self, freqs: Array | float) -> Array:
        """Seconds at ``freqs`` MHz."""
        return self.time * (np.asarray(freqs) / self.ref_freq) ** self.index


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Template(ABC):
    """A noise-free, dedispersed portrait. Call it to get its profiles.

    Make one with `from_array`, `from_function`, `mlanlib.read_template` or
    `mlanlib.build_template`.
    """

    name: str = "template"
    """What the ``-tmplt`` flag of a tim line calls it."""
    source: str = ""
    """The pulsar's name, if known."""
    position: tuple[float, float] | None = None
    """The pulsar's J2000 right ascension and declination in degrees, if known."""
    dm: float | None = None
    """The pulsar's DM in pc/cm^3, if known. A fit also searches there, if a header is far off."""
    scattering: TemplateScattering | None = None
    """What its profiles hold, if known. A fit of scattering replaces it, and gives the total."""
    shapes: TemplateShapes | None = None
    """The ways in which the pulse varies, if any were learnt. Each fit measures them."""

    # A copy sent to a worker process keeps this, and so finds its harmonics cached there.
    _identity: UUID = field(default_factory=uuid4, init=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @staticmethod
    def from_array(model: Array, freqs: Array, **labels: Any) -> "ArrayTemplate":
        """From profiles (nchan, nbin) at ``freqs`` MHz; ``labels`` are name and source."""
        from ._array import ArrayTemplate  # it imports this module

        return ArrayTemplate(model, freqs, None, **labels)

    @staticmethod
    def from_function(function: Callable[[Array, Array], Array], **labels: Any) -> "Template":
        """From ``function(phase, freq)``, given turns (nbin,) and MHz (nchan, 1)."""
        return _FunctionTemplate(function, **labels)

    def __call__(self, freqs: Any, nbin: int, period: float | None = None) -> Array:
        """Profiles (nchan, nbin) at ``freqs`` MHz, zero where the template has none.

        Only a template that holds a scattering time needs the ``period`` in seconds.
        """
        freqs = as_freqs(freqs)
        with np.errstate(all="ignore"):
            profiles = self._evaluate(freqs, nbin, period)
        return np.where((self.covers(freqs) & varies(profiles))[:, None], profiles, 0.0)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}>"

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and highest frequency that it describes, in MHz."""
        return 0.0, np.inf

    def covers(self, freqs: Array) -> Array:
        """Which of ``freqs`` (MHz) it can be evaluated at."""
        return (freqs >= self.span[0]) & (freqs <= self.span[1])

    def for_band(self, freqs: Array) -> "Template":
        """What a fit at ``freqs`` MHz uses: itself, unless it is a `BandedTemplate`."""
        return self

    def mean_levels(self, freqs: Array, nbin: int, period: float | None = None) -> Array:
        """Each profile's mean, which an amplitude turns into a flux; shape (nchan,).

        Profiles whose mean was removed are measured from their off-pulse level.
        """
        profiles = self(freqs, nbin, period)
        means = profiles.mean(axis=1)
        heights = means - profiles[:, off_pulse(profiles.sum(axis=0))].mean(axis=1)
        return heights if np.abs(means).sum() < _NO_MEAN * heights.sum() else means

    def taus(self, freqs: Array, period: float) -> Array:
        """Turns of scattering that it is known to hold at ``freqs`` MHz; ``period`` is in s."""
        return self.scattering.at(freqs) / period if self.scattering else np.zeros(len(freqs))

    def with_scattering(
        self, time: float, ref_freq: float, index: float = -4.0, *, varies: bool = False
    ) -> Self:
        """The same profiles, stated to hold ``time`` seconds of scattering at ``ref_freq`` MHz."""
        return replace(self, scattering=TemplateScattering(time, ref_freq, index, varies))

    @abstractmethod
    def _evaluate(self, freqs: Array, nbin: int, period: float | None) -> Array: ...

    def prepared(self, freqs: Array, nbin: int, period: float) -> "Prepared":
        """Its harmonics on a portrait's grid, as the fit uses them.

        :meta private:
        """
        return prepare(self, freqs.tobytes(), nbin, None)


class Prepared(NamedTuple):
    """A template's conjugate harmonics and their power, and which channels it serves."""

    conjugate: Array
    power: Array
    live: Array
    covered: Array


@lru_cache(maxsize=4)
def prepare(template: Template, key: bytes, nbin: int, period: float | None) -> Prepared:
    """The harmonics that matter, kept because one template serves many observations."""
    freqs = np.frombuffer(key)
    profiles = template(freqs, nbin, period)
    spectrum = harmonics(profiles)
    power = np.abs(spectrum) ** 2
    live = power.sum(axis=1) > 1e-100  # a pulse far narrower than a bin can miss every sample
    tails = np.cumsum((power * np.arange(1, nbin // 2 + 1) ** 2)[live, ::-1], axis=1)
    keep = max(1, int(np.sum(np.any(tails > _NEGLIGIBLE * tails[:, -1:], axis=0))))
    arrays = (np.asfortranarray(a[:, :keep]) for a in (spectrum.conj(), power))
    return Prepared(*map(frozen, (*arrays, live, template.covers(freqs))))


@dataclass(frozen=True, eq=False, repr=False)
class _FunctionTemplate(Template):
    function: Callable[[Array, Array], Array]

    def _evaluate(self, freqs: Array, nbin: int, period: float | None) -> Array:
        profiles = self.function(bin_centres(nbin), freqs[:, None])
        return np.broadcast_to(profiles, (len(freqs), nbin))
