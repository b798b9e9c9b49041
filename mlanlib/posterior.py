"""Sampling the posterior of phase and DM (eq. 10)."""

from typing import Any

import numpy as np

from ._arrays import Array, as_floats, one
from .errors import MlanError
from .likelihood import Likelihood

__all__ = ["sample_posterior"]


def sample_posterior(
    likelihood: Likelihood,
    bounds: Any,
    *,
    live_points: int = 300,
    seed: int | None = None,
) -> Array:
    """Equally weighted samples under uniform priors, by nestle's MultiNest algorithm.

    Args:
        likelihood: From `mlanlib.make_likelihood`.
        bounds: The prior's (low, high) for each of the likelihood's parameters.
        live_points: More give more samples, and take longer.
        seed: Makes the run repeatable.

    Returns:
        Samples, shape (nsample, nparameter).
    """
    import nestle  # it loads SciPy's clustering, which a plain fit does not need

    one(likelihood, Likelihood, "likelihood", "what make_likelihood returns")
    bounds = as_floats(bounds, "bounds")
    if bounds.shape not in ((2, 2), (3, 2), (4, 2)) or not np.all(np.diff(bounds) > 0):
        raise MlanError("bounds must be a (low, high) pair for phase, and one for DM")

    def prior(cube: Array) -> Array:
        return bounds[:, 0] + cube * (bounds[:, 1] - bounds[:, 0])

    options = {"npoints": live_points, "method": "multi", "dlogz": 0.1}
    # By default nestle would draw from NumPy's global generator, which all threads share.
    generator = np.random.RandomState(seed)
    result = nestle.sample(likelihood.value, prior, len(bounds), rstate=generator, **options)
    weights = result.weights / result.weights.sum()
    return np.random.default_rng(seed).choice(result.samples, len(weights), p=weights)
