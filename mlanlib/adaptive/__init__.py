"""MLAN with its two crudest assumptions learnt from the portrait. This goes beyond the paper.

MLAN takes the noise to be white, and lets each channel's amplitude be anything. Here the
noise has a spectrum, and a channel's neighbours say what amplitude to expect. The book's
chapter on precision derives both, and its page of rules for the adaptive method gives each step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array
from ..likelihood import Evaluation, Likelihood, unexplained
from ..spectra import Spectra
from ._amplitudes import expected_snrs as expected_snrs
from ._amplitudes import learn_prior
from ._noise import learn_noise, whiten
from ._scattering_prior import log_prior, with_prior

__all__ = ["AdaptiveLikelihood", "learn"]

_LEAST_SNR = 1e-8  # the derivatives divide by z, and lose every digit as it nears zero


@dataclass(frozen=True, eq=False, kw_only=True)
class AdaptiveLikelihood(Likelihood):
    """Eq. 11 for whitened ``bands``, times the probability of each channel's S/N.

    Up to a constant, a channel's term in eq. 11 is z^2 / 2, where z is its S/N with the sign
    of W. Noise gives z unit variance, so a Gaussian prior on the true S/N, of mean mu and
    variance eta, adds -[(z - mu)^2 / (1 + eta) + ln(1 + eta)] / 2. Scaling a channel leaves z
    alone. A scattering time has a prior too, if there is a ``usual_scat_time``.

    Make one with `mlanlib.make_likelihood`, or with `learn`.
    """

    prior_mean: Array
    """mu, shape (nchan,)."""
    prior_variance: Array
    """eta, shape (nchan,). Where it is infinite, the prior is MLAN's and adds nothing."""
    noise_spectra: Sequence[Array | None]
    """For each band, the relative variance of each harmonic, (nchan, nharm); None if white."""
    unweighted: Sequence[Spectra]
    """The bands before whitening."""

    @property
    def plain(self) -> Likelihood:
        """MLAN's likelihood of the same data."""
        return self._plain

    @cached_property
    def _plain(self) -> Likelihood:
        return Likelihood(**_settings(self, bands=self.unweighted, method="mlan"))

    def value(self, params: ArrayLike) -> float:
        """Eq. 11 plus the priors' terms."""
        return self._value(_snrs(self, *self.matched(params))) + log_prior(self, params)

    def evaluate(self, params: ArrayLike) -> Evaluation:
        """The value and each channel's derivatives. The amplitudes are posterior means."""
        mlan = super().evaluate(params)
        z = _snrs(self, mlan.amplitudes, mlan.explained)
        shrinkage = 1 / (1 + self.prior_variance)
        # MLAN's gradient is z dz. Ours has the posterior mean of the S/N in place of z. That mean
        # is z - shrinkage (z - mu), which is ``gain`` times z.
        gain = 1 - shrinkage * (1 - self.prior_mean / z)
        dz = mlan.gradients / z[:, None]
        # MLAN's Hessian holds dz dz once, so ``gain`` times it needs this to hold 1 - shrinkage.
        bend = (1 - shrinkage - gain)[:, None, None] * dz[:, :, None] * dz[:, None, :]
        found = mlan._replace(
            value=self._value(z),
            gradients=gain[:, None] * mlan.gradients,
            hessians=gain[:, None, None] * mlan.hessians + bend,
            information=gain[:, None, None] ** 2 * mlan.information,
            amplitudes=gain * mlan.amplitudes,
        )
        return with_prior(self, found)

    def _value(self, z: Array) -> float:
        misses = np.square(z - self.prior_mean) / (1 + self.prior_variance)
        return float(self._constant + (z @ z - misses.sum()) / 2)

    @cached_property
    def _constant(self) -> float:
        """Eq. 11 with no pulse, and the prior's normalisation."""
        spread = self.prior_variance[np.isfinite(self.prior_variance)]
        return float(-(_freedom(self) @ np.log(self.u) + np.log1p(spread).sum()) / 2)


def learn(likelihood: Likelihood, params: ArrayLike) -> AdaptiveLikelihood:
    """The adaptive likelihood that the residuals and amplitudes at ``params`` suggest.

    Each band learns its own noise spectrum and prior. ``params`` should be near the maximum.
    """
    plain = likelihood.plain
    point = np.asarray(params, float)
    phases = plain.split(plain.phases(point))
    noises = list(map(learn_noise, plain.scattered(point).bands, phases))
    bands = [
        band if noise is None else whiten(band, noise)
        for band, noise in zip(plain.bands, noises, strict=True)
    ]
    settings = _settings(plain, bands=bands, method="adaptive")

    whitened = Likelihood(**settings)
    z = _snrs(whitened, *whitened.matched(point))
    priors = map(learn_prior, whitened.split(z), whitened.split(whitened.freqs))
    mean, variance = np.hstack(list(priors))
    return AdaptiveLikelihood(
        **settings,
        prior_mean=mean,
        prior_variance=variance,
        noise_spectra=[None if noise is None else noise[:, :-1] for noise in noises],
        unweighted=plain.bands,
    )


def _snrs(likelihood: Likelihood, amplitudes: Array, q: Array) -> Array:
    """z: the signed root of twice what the pulse adds to each channel's term in eq. 11."""
    squares = _freedom(likelihood) * np.log1p(q / unexplained(likelihood.u, q))
    return np.copysign(np.maximum(np.sqrt(squares), _LEAST_SNR), amplitudes)


def _freedom(likelihood: Likelihood) -> Array:
    """Each channel's N - 1 of eq. 11. An odd number of bins counts as one fewer."""
    return 2 * (likelihood.nbin // 2) - 1


def _settings(likelihood: Likelihood, **changes: Any) -> dict[str, Any]:
    """The arguments that would make ``likelihood`` again, with ``changes``."""
    return {field.name: getattr(likelihood, field.name) for field in fields(Likelihood)} | changes
