"""What the archives that built a template say of the pulsar's jitter."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, as_floats, set_fields
from ..errors import MlanError


@dataclass(frozen=True, eq=False, repr=False)
class TemplateJitter:
    """How likely each amount of jitter is, in one more observation of the same band.

    At the rate J, the phase of an average over t seconds has the variance J / t, in turns squared.
    """

    rates: Array
    """The possible values of J, rising from zero, in turns squared times seconds; shape (n,)."""
    chances: Array
    """The probability of each, shape (n,). They are scaled to add up to 1."""

    def __post_init__(self) -> None:
        rates = as_floats(self.rates, "rates")
        chances = as_floats(self.chances, "chances")
        if rates.ndim != 1 or chances.shape != rates.shape or not len(rates):
            raise MlanError("the jitter needs a list of rates, and a chance for each")
        if not (np.isfinite(rates).all() and rates[0] == 0 and np.all(np.diff(rates) > 0)):
            raise MlanError("the jitter's rates must rise from zero")
        if not (np.all(chances >= 0) and 0 < chances.sum() < np.inf):
            raise MlanError("the jitter's chances must be finite, not negative and not all zero")
        set_fields(self, rates=rates, chances=chances / chances.sum())

    def __repr__(self) -> str:
        return f"<TemplateJitter: {self.rate**0.5:.2g} turns rms in one second>"

    @property
    def rate(self) -> float:
        """The median J. It is zero if there is more likely no jitter than some."""
        if self.chances[0] >= 0.5:
            return 0.0
        # Half of each rate's own chance counts as below it, so the median moves smoothly.
        below = np.cumsum(self.chances) - self.chances / 2
        return float(np.interp(0.5, below, self.rates))
