"""A Gibbs sampler of the noise parameters, for models with many systems.

A sweep has three stages, which the chapter on NANOGrav's noise model explains:

1. The spectra move with the white noise held, so the costly Gram matrix is made only once.
2. The timing model's steps and the Fourier amplitudes are drawn from their normal posterior.
3. What those leave of the residuals is white noise. Given that, the systems are independent,
   so they all move at once and no matrix is needed.

Stages 1 and 3 take Metropolis steps. Each is the difference of two earlier samples, shrunk at
random. Such steps have the posterior's own size and direction with no tuning, and can cross
between its modes (differential evolution: ter Braak and Vrugt 2008).

Chains are an array of shape (nsweep, nchain, nparameter).
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import fft, linalg

from .._arrays import Array
from ._noise_model import NoiseModel
from ._prior import Prior

# Metropolis steps in a sweep. They were chosen by trial, and bear only on the speed.
_SPECTRUM_STEPS, _WHITE_STEPS = 5, 40


def start(prior: Prior, nchain: int, rng: Generator) -> Array:
    """Chains that begin far apart, with a few draws from the prior as their earlier samples."""
    return prior(rng.random((8 * nchain, len(prior.bounds)))).reshape(8, nchain, -1)


def advance(model: NoiseModel, prior: Prior, chains: Array, nsweep: int, rng: Generator) -> Array:
    """The chains, with more sweeps at their ends."""
    past, sweeps = settled(chains), [chains[-1]]

    def walk(vector: Array, moving: Array, log_likelihood: Callable, nstep: int) -> Array:
        """Metropolis steps, which each pair of ``moving`` parameters accepts for itself.

        ``log_likelihood`` gives a term for each pair, or one number if only one pair moves.
        """
        first, second = past[rng.integers(len(past), size=(2, nstep))]
        steps = (first - second) * moving / 30 ** rng.random((nstep, 1)) ** 2
        now = log_likelihood(vector) + np.bincount(model.pairs, prior.log_density(vector))
        for step in steps:
            trial = vector + step
            new = log_likelihood(prior.clip(trial))
            new += np.bincount(model.pairs, prior.log_density(trial))
            taken = new > now - rng.exponential(size=len(now))
            vector, now = np.where(taken[model.pairs], trial, vector), np.where(taken, new, now)
        return vector

    for _ in range(nsweep):
        sweeps.append(np.array([_sweep(model, vector, walk, rng) for vector in sweeps[-1]]))
    return np.concatenate([chains, sweeps[1:]])


def _sweep(model: NoiseModel, vector: Array, walk: Callable, rng: Generator) -> Array:
    """One chain's next sample."""
    linear, products = model.linear, model.products(vector)
    spectra = partial(model.log_likelihood, products=linear.without_steps(products))
    for pair in np.unique(model.pairs[~model.is_white]):
        vector = walk(vector, model.pairs == pair, spectra, _SPECTRUM_STEPS)

    root = linear.factor(model.scales(vector), model.variances(vector), products)
    drawn = linalg.solve_triangular(root[:-1, :-1], rng.normal(root[:-1, -1]))
    left = linear.rows @ np.append(-drawn, 1)  # over the measured errors

    def white(trial: Array) -> Array:
        scales = model.scales(trial)
        terms = -0.5 * (left / scales) ** 2 - np.log(scales)
        return np.bincount(model.row_pairs, terms, model.pairs.max() + 1)

    return walk(vector, model.is_white, white, _WHITE_STEPS)


def settled(chains: Array) -> Array:
    """The chains end to end, each without its first quarter, when it was finding the peak."""
    return np.concatenate(chains[len(chains) // 4 :].swapaxes(0, 1))


def effective_samples(samples: Array) -> Array:
    """For each column of successive samples, how many independent ones it is worth.

    That is their number over the sum of their autocorrelation, taken to its first zero on either
    side. Chains that disagree are worth only a few samples when they are laid end to end, so
    this also tests that they have converged.
    """
    power = np.abs(fft.rfft(samples - samples.mean(axis=0), 2 * len(samples), axis=0)) ** 2
    covariance = fft.irfft(power, axis=0)
    total = np.sum(covariance * np.cumprod(covariance > 0, axis=0), axis=0)
    return len(samples) / (2 * total / covariance[0] - 1)
