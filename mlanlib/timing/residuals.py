"""What the residuals of a timing model hold: red, DM and white noise."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._arrays import Array
from ._fitter import Linearised, Noise
from ._pint import quietly

__all__ = ["ResidualParts"]


@dataclass(frozen=True, eq=False, repr=False)
class ResidualParts:
    """The most probable split of residuals under a noise model.

    Arrays but `mjds` have shape (2, ntoa): the TOAs in seconds, and the DMs in pc/cm^3.
    """

    mjds: Array
    """Shape (ntoa,)."""
    residuals: Array
    """From the timing model that fits best under this noise."""
    errors: Array
    """With EFAC, EQUAD and their kin."""
    red: Array
    """The red noise, which is zero in the DMs."""
    dm: Array
    """The DM noise, as a delay at each TOA's frequency and as a DM."""
    whitened: Array
    """What all that leaves, over its own standard deviation: standard normal numbers if the
    noise model is right. It is nan where a parameter takes up the whole residual."""

    @property
    def normality(self) -> tuple[float, float]:
        """Shapiro-Wilk p-values of the whitened TOAs and DMs; small if they are not normal."""
        with quietly("testing normality"):  # SciPy warns that p is approximate beyond 5000 points
            toas, dms = (stats.shapiro(row[np.isfinite(row)]).pvalue for row in self.whitened)
        return float(toas), float(dms)


def split(mjds: Array, about: Linearised, noise: Noise) -> ResidualParts:
    """The most probable split of a linearised model's residuals under its own noise."""
    linear = about.linear(noise.basis)
    best = linear.solve(noise.scales, noise.prior)
    parts = (
        about.residuals - about.design @ best.steps,
        about.errors * noise.scales,
        noise.basis @ (best.amplitudes * (noise.owners == "PLRedNoise")),
        noise.basis @ (best.amplitudes * (noise.owners == "PLDMNoise")),
        linear.whitened(noise.scales, noise.prior),
    )
    return ResidualParts(mjds, *(part.reshape(2, -1) for part in parts))
