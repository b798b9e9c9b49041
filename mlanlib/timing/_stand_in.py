"""A distribution that is like the posterior, but can be drawn from and has a known density.

The Gibbs sampler proposes its leaps from it, and the evidence is measured against it.
"""

import numpy as np
from numpy.random import Generator

from .._arrays import Array
from ._noise_model import NoiseModel
from ._prior import Prior

# These were chosen by trial, and bear only on the speed.
_NLUMP = 6
_MOST_SAMPLES = 1500  # that the lumps are fitted to
_WIDE_SHARE = 0.2  # of a wider copy of each lump, which reaches into the tails
_WIDE = 2.5
_LEAST_VARIANCE = 1e-3  # of a lump, over that of all samples


class StandIn:
    """A mixture of normal distributions for each pair of parameters, fitted to samples.

    An EFAC and its EQUAD lie on a thin, curved ridge, along which the size of the errors stays
    the same. So the mixtures are of the log of that size, in the place of the EFAC.

    Args:
        model: Whose parameters they are.
        samples: Shape (nsample, nparameter).
        groups: In place of the pairs: whether each parameter is in each, shape (ngroup,
            nparameter). No pair is split, nor in two groups.
    """

    def __init__(self, model: NoiseModel, samples: Array, groups: Array | None = None) -> None:
        self._factors = model.where["efac"] + model.where["dmefac"]
        self._added = model.where["log10_equad"] + model.where["log10_dmequad"]
        pairs = model.pairs[self._added]
        self._errors = np.array([np.median(model.errors[model.row_pairs == i]) for i in pairs])
        self.groups = np.arange(model.npair)[:, None] == model.pairs if groups is None else groups
        straight = self._straightened(samples[:: -(-len(samples) // _MOST_SAMPLES)])
        self._mixtures = [_Mixture(straight[:, own]) for own in self.groups]

    def draw(self, count: int, rng: Generator) -> Array:
        """Shape (count, nparameter). Some may lie beyond the prior."""
        points = np.zeros((count, self.groups.shape[1]))
        for own, mixture in zip(self.groups, self._mixtures, strict=True):
            points[:, own] = mixture.draw(count, rng)
        points[:, self._factors] = np.exp(points[:, self._factors] - self._log_growth(points))
        return points

    def log_ratios(self, points: Array, prior: Prior) -> Array:
        """The log of the prior's density over its own, shape (npoint, ngroup)."""
        straight = self._straightened(points)
        priors = prior.log_density(points)
        priors[:, self._factors] += np.log(points[:, self._factors])  # the Jacobian
        both = zip(self.groups, self._mixtures, strict=True)
        return np.transpose(
            [priors[:, own].sum(axis=1) - x.log_density(straight[:, own]) for own, x in both]
        )

    def _straightened(self, points: Array) -> Array:
        straight = points.copy()
        straight[:, self._factors] = np.log(points[:, self._factors]) + self._log_growth(points)
        return straight

    def _log_growth(self, points: Array) -> Array:
        """The log of the factor by which each EQUAD or DMEQUAD widens a typical error."""
        growth = np.zeros((len(points), len(self._factors)))
        ratios = np.log(10) * points[:, self._added] - np.log(self._errors)
        growth[:, : len(self._added)] = np.logaddexp(0, 2 * ratios).clip(max=100) / 2
        return growth


class _Mixture:
    """A mixture of normal distributions, fitted to samples of shape (nsample, ndim)."""

    def __init__(self, samples: Array) -> None:
        from sklearn.mixture import GaussianMixture  # it is slow to load

        middle = samples.mean(axis=0)
        size = samples.std(axis=0) + 1e-9
        lumps = GaussianMixture(
            _NLUMP, reg_covar=_LEAST_VARIANCE, tol=0.01, init_params="k-means++", random_state=0
        ).fit((samples - middle) / size)
        roots = size[:, None] * np.linalg.cholesky(lumps.covariances_)
        self._weights = np.outer([1 - _WIDE_SHARE, _WIDE_SHARE], lumps.weights_).ravel()
        self._means = np.tile(middle + size * lumps.means_, (2, 1))
        self._roots = np.concatenate([roots, _WIDE * roots])
        self._inverses = np.linalg.inv(self._roots)
        volumes = np.linalg.det(np.sqrt(2 * np.pi) * self._roots)
        self._log_heights = np.log(self._weights / volumes)

    def draw(self, count: int, rng: Generator) -> Array:
        lumps = rng.choice(len(self._weights), count, p=self._weights)
        normals = rng.standard_normal(self._means[lumps].shape)
        return self._means[lumps] + np.einsum("nij,nj->ni", self._roots[lumps], normals)

    def log_density(self, points: Array) -> Array:
        pulls = np.einsum("kij,nkj->nki", self._inverses, points[:, None] - self._means)
        return np.logaddexp.reduce(self._log_heights - 0.5 * np.sum(pulls**2, axis=2), axis=1)
