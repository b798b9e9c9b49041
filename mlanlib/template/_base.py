"""What every kind of template can do, and the two kinds that `Template` makes itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self
from uuid import UUID, uuid4

import numpy as np

from .._arrays import Array, as_freqs, as_profiles, frozen, set_fields, varies
from ..dispersion import bin_centres, resample
from ..errors import MlanError
from ..spectra import harmonics
from ._held_scattering import TemplateScattering
from ._provenance import Provenance, fingerprint
from ._shapes import TemplateShapes

# Harmonics that together hold less of the timing information than this are left out of W.
_NEGLIGIBLE = 1e-12
_HOLE = 8  # a gap of this many typical channel spacings is not interpolated over
_OFF_PULSE = 0.15  # of a turn: long enough to average noise, short enough for most pulsars
_NO_MEAN = 1e-3  # of the off-pulse level's depth; wavelet smoothing moves a mean by far less
_PROBES = np.geomspace(10, 5e5, 200)  # MHz at which a function is sampled for its fingerprint


def off_pulse(profile: Array) -> Array:
    """The indices of the run of bins where ``profile`` (nbin,) is lowest on average."""
    nbin = len(profile)
    width = max(1, round(_OFF_PULSE * nbin))
    sums = np.cumsum(np.concatenate([[0], profile, profile[: width - 1]]))
    return (np.argmin(sums[width:] - sums[:-width]) + np.arange(width)) % nbin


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
    provenance: Provenance | None = None
    """The archives and options that it was built from, if they were recorded."""
    tied_system: str = ""
    """The ``frontend_backend`` for which its tie to other bands was measured, if known."""
    scattering_stated: bool = False
    """Whether `with_scattering` gave it its ``scattering``. Its TOAs then say so."""

    # Another template's zero_id, by the fingerprint of the profiles that were matched to it.
    # A copy with other profiles therefore has a zero point of its own.
    _inherited: dict[str, str] = field(default_factory=dict)

    # A copy sent to a worker process keeps this, and so finds its harmonics cached there.
    _identity: UUID = field(default_factory=uuid4, init=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @staticmethod
    def from_array(model: Array, freqs: Array, **labels: Any) -> "ArrayTemplate":
        """From profiles (nchan, nbin) at ``freqs`` MHz; ``labels`` are name and source."""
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
    def zero_id(self) -> str:
        """What the ``-zero`` flag of a tim line calls its zero of phase and DM.

        It is a fingerprint of the profiles, whatever their name. A template that was aligned
        or tied to another has the other's.
        """
        return self._inherited.get(self.content_id, self.content_id)

    @cached_property
    def content_id(self) -> str:
        """The fingerprint of its own profiles.

        :meta private:
        """
        return fingerprint(self._defining_numbers())

    def with_zero_id(self, zero_id: str) -> Self:
        """The same profiles, stated to have the zero point of the template with that `zero_id`."""
        return replace(self, _inherited={self.content_id: zero_id})

    def _defining_numbers(self) -> list[Any]:
        """Arrays that fix its profiles. These are samples, too coarse to show rounding errors."""
        try:
            profiles = self(_PROBES, 64, 1.0)
        except (ValueError, IndexError):  # a user's function may serve only its own channels
            return [list(ascii(self.name).encode())]
        peaks = np.abs(profiles).max(axis=1, keepdims=True)
        return [np.round(profiles / np.where(peaks > 0, peaks, 1), 5)]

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
        stated = TemplateScattering(time, ref_freq, index, varies)
        return replace(self, scattering=stated, scattering_stated=True)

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


@dataclass(frozen=True, eq=False, repr=False)
class ArrayTemplate(Template):
    """Profiles on a grid of frequencies, interpolated linearly between live channels."""

    model: Array
    """Shape (nchan, nbin). Constant channels are dead."""
    freqs: Array
    """MHz, shape (nchan,)."""
    bandwidth: float | None = None
    """The MHz that a template of one channel covers; all frequencies by default."""
    smoothed: bool = field(default=False, kw_only=True)
    """Whether its noise has been taken out."""

    def __post_init__(self) -> None:
        freqs = as_freqs(self.freqs)
        model = as_profiles(self.model, len(freqs), "model")
        if not varies(model).any():
            raise MlanError("the template holds no pulse: every channel is constant or NaN")
        freqs, order = np.unique(freqs, return_index=True)
        if len(freqs) < len(model):
            raise MlanError("freqs must differ from one channel of a template to the next")
        set_fields(self, model=frozen(model[order]), freqs=frozen(freqs))

    @property
    def span(self) -> tuple[float, float]:
        """The outer edges of its channels, in MHz."""
        widths = np.diff(self.freqs) if len(self.freqs) > 1 else [self.bandwidth or np.inf]
        return self.freqs[0] - widths[0] / 2, self.freqs[-1] + widths[-1] / 2

    def covers(self, freqs: Array) -> Array:
        """Which of ``freqs`` (MHz) lie in its band, and not in a wide gap of it."""
        if len(self.freqs) == 1:
            return super().covers(freqs)
        distance = np.abs(freqs - self.freqs[self._neighbours(freqs)[0]])
        return super().covers(freqs) & (distance <= _HOLE / 2 * np.median(np.diff(self.freqs)))

    def _defining_numbers(self) -> list[Any]:
        # Single precision has too narrow a range for a template's units.
        live = varies(self.model)
        return [self.model[live] / np.abs(self.model[live]).max(), self.freqs[live]]

    def _neighbours(self, freqs: Array) -> tuple[Array, Array, Array]:
        """The nearest channel, the next nearest, and the share of the second."""
        place = np.interp(freqs, self.freqs, np.arange(len(self.freqs)))
        near = np.rint(place).astype(int)
        return near, near + np.sign(place - near).astype(int), np.abs(place - near)

    def _evaluate(self, freqs: Array, nbin: int, period: float | None) -> Array:
        live = varies(self.model)
        model = np.where(live[:, None], self.model, 0)
        near, far, share = self._neighbours(freqs)
        # Archives round their frequencies, so a close channel is the same channel.
        share = np.where(live[near] & live[far] & (share > 0.01), share, 0)[:, None]
        return resample((1 - share) * model[near] + share * model[far], nbin)
