"""The ways in which a pulse varies about its template."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, as_floats, as_freqs, set_fields
from ..dispersion import resample
from ..errors import MlanError


@dataclass(frozen=True, eq=False, repr=False)
class TemplateShapes:
    """Changes of shape, on the template's scale. Each is a polynomial in log frequency.

    An observation is the template plus a sum of these, with amplitudes whose rms is one.
    """

    profiles: Array
    """Each change's coefficients of the Legendre polynomials; (nshape, nterm, nbin)."""
    span: tuple[float, float]
    """The MHz at which the polynomials' argument is -1 and 1. Beyond them it is held constant."""
    first: int = 1
    """The N of the first one's ``-shapeN`` flag. Each band's numbers follow the last band's."""

    def __post_init__(self) -> None:
        profiles = as_floats(self.profiles, "shapes")
        span = as_freqs(self.span, "span")
        if profiles.ndim != 3 or not profiles.size or not np.isfinite(profiles).all():
            raise MlanError("shapes must be finite numbers of shape (nshape, nterm, nbin)")
        if span.shape != (2,) or span[0] > span[1]:
            raise MlanError("the shapes' span must be a lowest and a highest frequency")
        set_fields(self, profiles=profiles, span=tuple(span.tolist()))

    def __len__(self) -> int:
        return len(self.profiles)

    def __repr__(self) -> str:
        return f"<TemplateShapes: {len(self)}>"

    def __call__(self, freqs: Array, nbin: int) -> Array:
        """Each change at ``freqs`` MHz, shape (nshape, nchan, nbin)."""
        terms = polynomials(as_freqs(freqs), self.span, self.profiles.shape[1])
        return terms @ resample(self.profiles, nbin)


def polynomials(freqs: Array, span: tuple[float, float], nterm: int) -> Array:
    """The terms of `TemplateShapes` at ``freqs`` (...) MHz, shape (..., nterm)."""
    place = np.interp(np.log(freqs), np.log(span), [-1, 1])
    return np.polynomial.legendre.legvander(place, nterm - 1)
