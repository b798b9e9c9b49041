"""A template of eigenprofiles and splines."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._arrays import Array, as_floats, as_profiles, set_fields, varies
from ..dispersion import resample
from ..errors import MlanError
from ._base import Template

_SPLINE_MARGIN = 0.15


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
        arrays = {name: as_floats(getattr(self, name), name) for name in names}
        mean, eigen, knots, coefficients = arrays.values()
        if not all(np.isfinite(array).all() for array in arrays.values()):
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
        set_fields(self, **arrays)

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

    def _defining_numbers(self) -> list[Any]:
        if not self.eigenprofiles.any():  # then its knots only bound it
            return [self.mean_profile]
        return [self.mean_profile, self.eigenprofiles, self.knots, self.coefficients]

    def _evaluate(self, freqs: Array, nbin: int, period: float | None) -> Array:
        return resample(self.mean_profile + self.projections(freqs) @ self.eigenprofiles, nbin)
