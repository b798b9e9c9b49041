"""How well a set of portraits fixes the pulse's phase at each frequency."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..dispersion import derivative
from ..portrait import Portrait
from ..template import Template
from ._average import average_of
from ._reference import survey


class Information(NamedTuple):
    freqs: Array
    """MHz in rising order, shape (nchan,)."""
    weights: Array
    """The inverse variance of the average's phase in turns, shape (nchan,)."""
    size: int
    """How many portraits it averages."""

    @classmethod
    def of(
        cls, template: Template, nbin: int, freqs: Array, noise: Array, size: int
    ) -> "Information":
        """For an average on the ``template``'s scale, with rms ``noise`` in each of its bins."""
        slopes = derivative(template(freqs, nbin))
        return cls(freqs, np.sum(slopes**2, axis=1) / noise**2, size)


def information(portraits: Iterable[Portrait]) -> Information:
    """From a rough average, which costs far less than a template."""
    reference = survey(portraits)
    # Fits with the seed would count the pulse's evolution as noise.
    model = average_of(portraits, reference.seed, reference).model(None)
    average = average_of(portraits, model, reference)
    size = reference.total - len(average.skipped)
    return Information.of(model, reference.nbin, average.freqs, average.noise, size)
