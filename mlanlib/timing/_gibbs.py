"""A Gibbs sampler of the noise parameters, for models with several systems.

A sweep has three stages, which the chapter on NANOGrav's noise model explains:

1. The spectra move under the whole likelihood, and so do the pairs of white-noise parameters that
   have been slowest. The costly Gram matrix is made once, and then only amended.
2. The timing model's steps and the Fourier amplitudes are drawn from their normal posterior.
3. What those leave of the residuals is white noise. Given that, the systems are independent,
   so they all move at once and no matrix is needed.

Stages 1 and 3 take Metropolis moves of two kinds, and learn both from the earlier samples. A step
is the difference of two of those, shrunk at random (differential evolution: ter Braak and Vrugt
2008). Steps find the peak. A leap goes to a fresh draw from a stand-in for the posterior, and so
can cross the whole of it at once.

Chains are an array of shape (nsweep, nchain, nparameter).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import fft, linalg

from .._arrays import Array
from ._noise_model import NoiseModel
from ._prior import Prior
from ._stand_in import StandIn

# Moves in a sweep. They were chosen by trial, and bear only on the speed.
_SPECTRUM_STEPS = 5  # while there are no leaps
_WHITE_STEPS = 40
_SPECTRUM_LEAPS = 2
_WHITE_LEAPS = 10
_LATER_STEPS = 3  # of the white noise, beside its leaps
_SLOW_LEAPS = 0.3  # under the whole likelihood, for each pair of white-noise parameters


def start(prior: Prior, nchain: int, rng: Generator) -> Array:
    """Chains that begin far apart, with a few draws from the prior as their earlier samples."""
    return prior(rng.random((8 * nchain, len(prior.bounds)))).reshape(8, nchain, -1)


def advance(
    model: NoiseModel,
    prior: Prior,
    chains: Array,
    nsweep: int,
    rng: Generator,
    leaping: bool = False,
) -> Array:
    """The chains, with more sweeps at their ends. They leap only once they have found the peak."""
    mover = (_Leaper if leaping else _Stepper)(model, prior, settled(chains), rng)
    sweeps = [chains[-1]]
    for _ in range(nsweep):
        sweeps.append(np.array([mover.sweep(vector) for vector in sweeps[-1]]))
    return np.concatenate([chains, sweeps[1:]])


class _Stepper:
    """Sweeps that take only steps, which it learns from the samples ``past``."""

    def __init__(self, model: NoiseModel, prior: Prior, past: Array, rng: Generator) -> None:
        self.model = model
        self.prior = prior
        self.past = past
        self.rng = rng

    def sweep(self, vector: Array) -> Array:
        """One chain's next sample."""
        model = self.model
        vector, products = self.move_slowest(vector, model.products(vector))
        spectra = partial(model.log_likelihood, products=model.linear.without_steps(products))
        for pair in np.unique(model.pairs[~model.is_white]):
            vector = self.move_spectrum(vector, model.pairs == pair, spectra)

        root = model.linear.factor(model.scales(vector), model.variances(vector), products)
        drawn = linalg.solve_triangular(root[:-1, :-1], self.rng.normal(root[:-1, -1]))
        left = model.linear.rows @ np.append(-drawn, 1)  # over the measured errors

        def white(trial: Array) -> Array:
            scales = model.scales(trial)
            terms = -0.5 * (left / scales) ** 2 - np.log(scales)
            return np.bincount(model.row_pairs, terms, model.npair)

        return self.move_white(vector, white)

    def move_slowest(self, vector: Array, products: Array) -> tuple[Array, Array]:
        """The vector once its slowest white noise has moved, and its Gram matrix."""
        return vector, products

    def move_spectrum(self, vector: Array, moving: Array, log_likelihood: Callable) -> Array:
        return self.step(vector, moving, log_likelihood, _SPECTRUM_STEPS)

    def move_white(self, vector: Array, log_likelihood: Callable) -> Array:
        return self.step(vector, self.model.is_white, log_likelihood, _WHITE_STEPS)

    def step(self, vector: Array, moving: Array, log_likelihood: Callable, nstep: int) -> Array:
        """Metropolis steps, which each pair of ``moving`` parameters accepts for itself.

        ``log_likelihood`` gives a term for each pair, or one number if only one pair moves.
        """
        pairs = self.model.pairs
        prior = self.prior
        rng = self.rng
        first, second = self.past[rng.integers(len(self.past), size=(2, nstep))]
        steps = (first - second) * moving / 30 ** rng.random((nstep, 1)) ** 2
        now = log_likelihood(vector) + np.bincount(pairs, prior.log_density(vector))
        for step in steps:
            trial = vector + step
            new = log_likelihood(prior.clip(trial)) + np.bincount(pairs, prior.log_density(trial))
            taken = new > now - rng.exponential(size=len(now))
            vector = np.where(taken[pairs], trial, vector)
            now = np.where(taken, new, now)
        return vector


class _State(NamedTuple):
    """A vector, with its Gram matrix and its ln L."""

    vector: Array
    products: Array
    height: float


class _Leaper(_Stepper):
    """Sweeps that mostly leap.

    A leap is accepted by the ratio of weights: the likelihood times the prior over the stand-in.
    """

    def __init__(self, model: NoiseModel, prior: Prior, past: Array, rng: Generator) -> None:
        super().__init__(model, prior, past, rng)
        self._by_pair = StandIn(model, past)
        groups = self._by_pair.groups
        nwhite = 2 * len(model.systems)
        worth = effective_samples(past)
        slowness = np.array([worth[own].min() ** -3 for own in groups[:nwhite]])
        self._chances = slowness / slowness.sum()
        self._nslow = int(np.ceil(_SLOW_LEAPS * nwhite))
        self._nlanding = self._nslow + _SPECTRUM_LEAPS * len(groups[nwhite:]) + _WHITE_LEAPS
        # A flat spectrum can take the place of an EQUAD, and then neither can leap alone.
        spectra = groups[model.npair - len(model.counts) :]
        self._joint = [StandIn(model, past, x[None]) for x in spectra | groups[slowness.argmax()]]

    def move_slowest(self, vector: Array, products: Array) -> tuple[Array, Array]:
        state = _State(vector, products, self.model.log_likelihood(vector, products))
        for joint in self._joint:
            (landing,) = joint.draw(1, self.rng)
            old, new = joint.log_ratios(np.array([state.vector, landing]), self.prior)[:, 0]
            state = self._leap_whole(
                state, np.where(joint.groups[0], landing, state.vector), new - old
            )

        # Where the other leaps of this sweep would land: it is cheaper to draw them together.
        landings = self._by_pair.draw(self._nlanding, self.rng)
        ratios = self._by_pair.log_ratios(np.vstack([state.vector, landings]), self.prior)
        self._ratios = ratios[0]
        self._landings = zip(self.prior.clip(landings), ratios[1:], strict=True)
        for pair in self.rng.choice(len(self._chances), self._nslow, p=self._chances):
            landing, ratios = next(self._landings)
            trial = np.where(self.model.pairs == pair, landing, state.vector)
            state = self._leap_whole(state, trial, ratios[pair] - self._ratios[pair])
            if state.vector is trial:
                self._ratios[pair] = ratios[pair]
        return state.vector, state.products

    def move_spectrum(self, vector: Array, moving: Array, log_likelihood: Callable) -> Array:
        return self._leap(vector, moving, log_likelihood, _SPECTRUM_LEAPS)

    def move_white(self, vector: Array, log_likelihood: Callable) -> Array:
        vector = self._leap(vector, self.model.is_white, log_likelihood, _WHITE_LEAPS)
        return self.step(vector, self.model.is_white, log_likelihood, _LATER_STEPS)

    def _leap_whole(self, state: _State, trial: Array, log_ratio: float) -> _State:
        """One leap under the whole likelihood, given the change in `StandIn.log_ratios`."""
        if not np.isfinite(log_ratio):
            return state
        model = self.model
        old = model.scales(state.vector)
        new = model.scales(trial)
        products = model.linear.amended(state.products, old, new)
        height = model.log_likelihood(trial, products)
        taken = height + log_ratio > state.height - self.rng.exponential()
        return _State(trial, products, height) if taken else state

    def _leap(self, vector: Array, moving: Array, log_likelihood: Callable, nleap: int) -> Array:
        """As `step`, with leaps."""
        movers = self._by_pair.groups @ moving
        now = log_likelihood(vector) + self._ratios
        for _ in range(nleap):
            landing, ratios = next(self._landings)
            new = log_likelihood(np.where(moving, landing, vector)) + ratios
            taken = movers & (new > now - self.rng.exponential(size=len(now)))
            vector = np.where(taken[self.model.pairs], landing, vector)
            now = np.where(taken, new, now)
        return vector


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
