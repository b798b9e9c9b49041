"""The evidence from samples of the posterior, by bridge sampling (Meng and Wong 1996).

The evidence is the integral of the likelihood times the prior. Take a stand-in for the posterior
whose density we know, and let w be the likelihood times the prior over that density. If the
stand-in were exact, w would equal the evidence everywhere. As it is not, w runs high on the
posterior's samples and low on the stand-in's. The evidence is the value that balances the two.
"""

import numpy as np
from scipy import optimize, special

from .._arrays import Array
from ._noise_model import NoiseModel
from ._prior import Prior
from ._stand_in import StandIn

_NPOINT = 2000  # of the posterior, and as many of the stand-in
_LEAST_OVERLAP = 10  # points that could be from either; the error in ln Z is then about 0.3


def log_evidence(model: NoiseModel, prior: Prior, samples: Array, seed: int) -> float:
    """The log of the evidence, or nan if the stand-in is too unlike the posterior to give it."""
    # The stand-in is fitted to half of the samples, and compared with the others.
    known, fresh = np.array_split(samples, 2)
    stand_in = StandIn(model, known)
    ours = fresh[np.arange(_NPOINT) * len(fresh) // _NPOINT]
    points = np.vstack([ours, stand_in.draw(_NPOINT, np.random.default_rng(seed))])
    log_w = stand_in.log_ratios(points, prior).sum(axis=1)
    allowed = np.isfinite(log_w)
    log_w[allowed] += [model.log_likelihood(point) for point in points[allowed]]

    # Given the evidence, expit(log_w - log_z) is the chance that a point is the posterior's.
    ends = log_w[:_NPOINT].min() - 50, log_w.max() + 50
    log_z = optimize.brentq(lambda z: special.expit(log_w - z).sum() - _NPOINT, *ends)
    return log_z if special.expit(log_w[_NPOINT:] - log_z).sum() >= _LEAST_OVERLAP else np.nan
