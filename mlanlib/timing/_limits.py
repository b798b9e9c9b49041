"""Whether noise is detected, and the upper limit on its amplitude if it is not.

The priors are uniform in the log of an amplitude, so a limit taken straight from the samples would
depend on where the prior ends. A limit here is for a prior uniform in the amplitude itself, which
weights each sample by its amplitude.
"""

import numpy as np
from scipy import interpolate, special

from .._arrays import Array
from ._noise_model import KINDS, NoiseModel
from ._prior import Prior

_CREDIBILITY = 0.95
_WEAKEST = 0.1  # the share of a prior's range that stands for no noise at all
_DETECTED = 20  # the Bayes factor against that
_NSAMPLE = 120  # for `spectrum_limits`; the default prior then has steps of 0.2
_NGRID = 46


def is_detected(logs: Array, low: float, high: float) -> bool:
    """Whether the samples of an amplitude's log have left the bottom of their prior."""
    # The Bayes factor is the prior's share there over the posterior's (Savage and Dickey).
    return bool(np.mean(logs < low + _WEAKEST * (high - low)) < _WEAKEST / _DETECTED)


def upper_limit(logs: Array, weights: Array | float = 1.0) -> float:
    """From sorted samples of an amplitude's log, or from a grid with the posterior's weights."""
    shares = np.cumsum(weights * 10 ** (logs - logs[-1]))
    return float(logs[np.searchsorted(shares, _CREDIBILITY * shares[-1])])


def spectrum_limits(model: NoiseModel, prior: Prior, samples: Array) -> Array:
    """The limit for each amplitude of correlated noise that is not detected; nan for the rest.

    A limit lies far out in the tail, where few samples fall. So the amplitude's posterior is
    computed on a grid, given each of some samples of the other parameters, and those are averaged.
    """
    limits = np.full(len(model.parameters), np.nan)
    some = samples[np.arange(_NSAMPLE) * len(samples) // _NSAMPLE]
    for i, parameter in enumerate(model.parameters):
        is_wanted = KINDS[parameter.kind].is_amplitude and not model.is_white[i]
        if is_wanted and not is_detected(samples[:, i], *prior.bounds[i]):
            low, high = prior.bounds[i]
            grid = np.linspace(low, high - 1e-6 * (high - low), _NGRID)
            density = np.mean([_conditional(model, prior, x, i, grid) for x in some], axis=0)
            curve = interpolate.PchipInterpolator(grid, np.log(density.clip(1e-300)))
            fine = np.linspace(grid[0], grid[-1], 100 * _NGRID)
            limits[i] = upper_limit(fine, np.exp(curve(fine)))
    return limits


def _conditional(model: NoiseModel, prior: Prior, vector: Array, i: int, grid: Array) -> Array:
    """The posterior of parameter ``i`` on a grid, with the others as in ``vector``."""
    products = model.linear.without_steps(model.products(vector))
    points = np.tile(vector, (len(grid), 1))
    points[:, i] = grid
    heights = [model.log_likelihood(point, products) for point in points]
    return special.softmax(heights + prior.log_density(points)[:, i])
