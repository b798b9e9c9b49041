"""Templates: the T of eq. 1, at any frequencies and any number of bins."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple
from uuid import UUID, uuid4

import numpy as np

from ._arrays import Array, as_floats, as_freqs, as_profiles, frozen, varies
from .dispersion import bin_centres, resample, scatter
from .errors import MlanError
from .spectra import harmonics

__all__ = ["ArrayTemplate", "GaussianTemplate", "SplineTemplate", "Template"]

# Harmonics that together hold less of the timing information than this are left out of W.
_NEGLIGIBLE = 1e-12
_SPLINE_MARGIN = 0.15
_HOLE = 8  # a gap of this many typical channel spacings is not interpolated over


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

    # A copy sent to a worker process keeps this, and so finds its harmonics cached there.
    _identity: UUID = field(default_factory=uuid4, init=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @staticmethod
    def from_array(model: Array, freqs: Array, **labels: str) -> "ArrayTemplate":
        """From profiles (nchan, nbin) at ``freqs`` MHz; ``labels`` are name and source."""
        return ArrayTemplate(model, freqs, None, **labels)

    @staticmethod
    def from_function(function: Callable[[Array, Array], Array], **labels: str) -> "Template":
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

    @abstractmethod
    def _evaluate(self, freqs: Array, nbin: int, period: float | None) -> Array: ...

    def _prepared(self, freqs: Array, nbin: int, period: float) -> "_Prepared":
        return _prepare(self, freqs.tobytes(), nbin, None)

    def _set(self, **checked: Any) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)


class _Prepared(NamedTuple):
    conjugate: Array
    power: Array
    live: Array
    covered: Array


@lru_cache(maxsize=4)
def _prepare(template: Template, key: bytes, nbin: int, period: float | None) -> _Prepared:
    """The harmonics that matter, kept because one template serves many observations."""
    freqs = np.frombuffer(key)
    profiles = template(freqs, nbin, period)
    spectrum = harmonics(profiles)
    power = np.abs(spectrum) ** 2
    live = power.sum(axis=1) > 1e-100  # a pulse far narrower than a bin can miss every sample
    tails = np.cumsum((power * np.arange(1, nbin // 2 + 1) ** 2)[live, ::-1], axis=1)
    keep = max(1, int(np.sum(np.any(tails > _NEGLIGIBLE * tails[:, -1:], axis=0))))
    arrays = (np.asfortranarray(a[:, :keep]) for a in (spectrum.conj(), power))
    return _Prepared(*map(frozen, (*arrays, live, template.covers(freqs))))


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

    def __post_init__(self) -> None:
        freqs = as_freqs(self.freqs)
        model = as_profiles(self.model, len(freqs), "model")
        if not varies(model).any():
            raise MlanError("the template holds no pulse: every channel is constant or NaN")
        freqs, order = np.unique(freqs, return_index=True)
        if len(freqs) < len(model):
            raise MlanError("freqs must differ from one channel of a template to the next")
        self._set(model=frozen(model[order]), freqs=frozen(freqs))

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


@dataclass(frozen=True, eq=False, repr=False)
class SplineTemplate(Template):
    """A mean profile, plus eigenprofiles whose weights are B-splines in frequency.

    It extrapolates by up to 15% of its span past each end.
    """

    mean_profile: Array
    """Shape (nbin,)."""
    eigenprofiles: Array
    """Shape (ncomp, nbin); ncomp may be zero."""
    knots: Array
    """MHz. Empty only if there are no eigenprofiles, and then all frequencies are covered."""
    coefficients: Array
    """Shape (ncomp, len(knots) - degree - 1)."""
    degree: int
    """Degree of the splines."""
    _: KW_ONLY
    zero_point: str = ""
    """In words, the DM and phase that the template takes as zero."""

    def __post_init__(self) -> None:
        names = ("mean_profile", "eigenprofiles", "knots", "coefficients")
        mean, eigen, knots, coefficients = (as_floats(getattr(self, n), n) for n in names)
        if not all(np.isfinite(a).all() for a in (mean, eigen, knots, coefficients)):
            raise MlanError("the spline template holds numbers that are not finite")
        if mean.ndim != 1 or eigen.shape[1:] != mean.shape or knots.ndim != 1:
            raise MlanError("the eigenprofiles and the mean profile differ in length")
        if not varies(as_profiles(mean, 1, "mean_profile")).all():
            raise MlanError("the template holds no pulse: its mean profile is constant")
        size = len(knots) - self.degree - 1
        if (len(eigen) or len(knots)) and not (
            0 <= self.degree < min(size, 6)
            and coefficients.shape == (len(eigen), size)
            and np.all(np.diff(knots) >= 0)
            and knots[self.degree] < knots[size]
        ):
            raise MlanError("the spline's knots, coefficients and degree do not fit together")
        self._set(mean_profile=mean, eigenprofiles=eigen, knots=knots, coefficients=coefficients)

    @property
    def span(self) -> tuple[float, float]:
        """The outermost knots, in MHz."""
        return (self.knots[0], self.knots[-1]) if len(self.knots) else super().span

    def covers(self, freqs: Array) -> Array:
        """Which of ``freqs`` (MHz) lie within the span or its margins."""
        low, high = self.span
        margin = _SPLINE_MARGIN * (high - low)
        return (freqs >= low - margin) & (freqs <= high + margin)

    def projections(self, freqs: Array) -> Array:
        """The weight of each eigenprofile at ``freqs`` MHz, shape (nchan, ncomp)."""
        from scipy.interpolate import BSpline  # slow to import, and only splines need it

        if not len(self.eigenprofiles):
            return np.zeros((len(freqs), 0))
        return BSpline(self.knots, self.coefficients.T, self.degree)(freqs)

    def _evaluate(self, freqs: Array, nbin: int, period: float | None) -> Array:
        return resample(self.mean_profile + self.projections(freqs) @ self.eigenprofiles, nbin)


@dataclass(frozen=True, eq=False, repr=False)
class GaussianTemplate(Template):
    """A sum of Gaussians whose positions, widths and heights change with frequency."""

    components: Array
    """Rows of location, its slope, FWHM, its slope, height, its slope; in turns."""
    ref_freq: float
    """MHz at which the components and the scattering time are given."""
    linear: tuple[bool, ...] = (False, False, False)
    """For location, width and height: whether the slope is per MHz, or a power-law index."""
    baseline: float = 0.0
    """Added to every bin."""
    scat_time: float = 0.0
    """Seconds."""
    scat_index: float = -4.0
    """The power of frequency that the scattering time follows."""

    def __post_init__(self) -> None:
        components = np.atleast_2d(as_floats(self.components, "components"))
        if components.shape[1:] != (6,) or not np.isfinite(components).all():
            raise MlanError("components must be rows of six finite numbers")
        if np.any(components[:, 2] <= 0) or self.scat_time < 0:
            raise MlanError("widths must be positive, and the scattering time not negative")
        self._set(components=components, ref_freq=float(as_freqs(self.ref_freq, "FREQ")[0]))

    def _prepared(self, freqs: Array, nbin: int, period: float) -> _Prepared:
        return _prepare(self, freqs.tobytes(), nbin, period if self.scat_time else None)

    def _evaluate(self, freqs: Array, nbin: int, period: float | None) -> Array:
        nu, ref = freqs[:, None], self.ref_freq
        profiles = np.full((len(freqs), nbin), float(self.baseline))
        for component in self.components.reshape(-1, 3, 2):
            location, width, height = (
                x + slope * (nu - ref) if linear else x * (nu / ref) ** slope
                for (x, slope), linear in zip(component, self.linear, strict=True)
            )
            distance = (bin_centres(nbin) - location) % 1
            for turn in (-2, -1, 0, 1):
                gaussian = np.exp(-4 * np.log(2) * ((distance + turn) / width) ** 2)
                profiles += np.where(width > 0, height * gaussian, 0)
        if not self.scat_time:
            return profiles
        if period is None:
            raise MlanError(f"{self.name} holds a scattering time, so it needs the period")
        return scatter(profiles, self.scat_time / period * (freqs / ref) ** self.scat_index)
