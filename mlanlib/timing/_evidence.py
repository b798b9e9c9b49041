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

_NPOINT = 1000  # of the posterior, and as many of the stand-in
_LEAST_OVERLAP = 10  # points that could be from either; the error in ln Z is then about 0.3


def log_evidence(model: NoiseModel, prior: Prior, samples: Array, seed: int) -> float:
    """The log of the evidence, or nan if the stand-in is too unlike the posterior to give it."""
    from sklearn.mixture import GaussianMixture  # it is slow to load

    # The stand-in is a mixture of normal distributions for each pair of parameters. It is fitted
    # to half of the samples, and compared with the others.
    known, fresh = np.array_split(samples, 2)
    points = np.tile(fresh[:: len(fresh) // _NPOINT][:_NPOINT], (2, 1))
    log_w, rng = np.zeros(2 * _NPOINT), np.random.RandomState(seed)
    for own in (model.pairs == pair for pair in np.unique(model.pairs)):
        mixture = GaussianMixture(8, reg_covar=1e-9, random_state=rng).fit(known[:, own])
        points[_NPOINT:, own] = rng.permutation(mixture.sample(_NPOINT)[0])
        log_w -= mixture.score_samples(points[:, own])
    log_w += [model.log_likelihood(prior.clip(x)) + prior.log_density(x).sum() for x in points]

    # Given the evidence, expit(log_w - log_z) is the chance that a point is the posterior's.
    ends = log_w[:_NPOINT].min() - 50, log_w.max() + 50
    log_z = optimize.brentq(lambda z: special.expit(log_w - z).sum() - _NPOINT, *ends)
    return log_z if special.expit(log_w[_NPOINT:] - log_z).sum() >= _LEAST_OVERLAP else np.nan
