"""The three likelihoods of phase and DM, with their analytic derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._arrays import Array
from .dispersion import channel_phases
from .errors import MlanError
from .spectra import Overlap, Spectra

__all__ = ["METHODS", "Evaluation", "Likelihood", "channel_terms", "full_log_likelihood"]

METHODS = ("mlan", "profile", "standard", "adaptive")
"""Names of the likelihoods. The last is not the paper's: see `mlanlib.adaptive`."""

PARAMETERS = ("phase", "dm", "scat_time", "scat_index")
# Their places in every point and covariance. The other parameters' places may differ.
PHASE = 0
DM = 1

# U - W^2/V cancels for noise-free data. This fraction of U keeps it above rounding error.
_FLOOR = 1e-13


def full_log_likelihood(
    u: Array, v: Array, w: Array, amplitudes: Array, sigmas: Array, nbin: int
) -> float:
    """Eq. 6. Arrays have shape (nchan,); ``sigmas`` is the rms of one complex harmonic."""
    misfit = u + amplitudes**2 * v - 2 * amplitudes * w
    return -float(np.sum(misfit / sigmas**2 + (nbin // 2) * np.log(np.pi * sigmas**2)))


def channel_terms(
    method: str, q: Array, u: Array, nbin: Array | int, top_variance: Array
) -> tuple[Array, Array, Array]:
    """Each channel's log-likelihood, and its first two derivatives in q = W^2/V.

    ``"mlan"`` is eq. 11 and ``"profile"`` eq. 12. ``"standard"`` is eq. B2 less its
    constants, with sigma^2 fixed at ``top_variance``. Arrays have shape (nchan,).
    """
    n = 2 * (nbin // 2)  # real numbers in the harmonics: an odd nbin has one fewer
    if method == "standard":
        weight = 1 / np.maximum(top_variance, 2 * _FLOOR * u / n)
        return weight * q, weight, np.zeros_like(q)
    if method not in METHODS:
        raise MlanError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    exponent = n / 2 if method == "profile" else (n - 1) / 2
    left = unexplained(u, q)
    return -exponent * np.log(left), exponent / left, exponent / left**2


def unexplained(u: Array, q: Array) -> Array:
    """U - W^2/V, kept positive."""
    return np.maximum(u - q, 0) + _FLOOR * u


class Evaluation(NamedTuple):
    """A log-likelihood at one point, channel by channel, for p parameters."""

    params: Array
    """The point, shape (p,)."""
    value: float
    """The log-likelihood."""
    gradients: Array
    """Each channel's part of the gradient, shape (nchan, p)."""
    hessians: Array
    """Each channel's part of the Hessian, shape (nchan, p, p)."""
    information: Array
    """Minus what each part of the Hessian would be without noise, shape (nchan, p, p)."""
    weights: Array
    """The 1/sigma^2 that the method gives each channel, shape (nchan,)."""
    amplitudes: Array
    """Eq. B1, shape (nchan,)."""
    explained: Array
    """W^2/V, shape (nchan,)."""


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A log-likelihood over the channels of one or more bands.

    Make one with `mlanlib.make_likelihood`. Its methods take ``params``, one of

    - (phase, DM), in turns at ``ref_freq`` and pc/cm^3;
    - (phase, DM, scattering time), in seconds at ``scat_ref_freq``;
    - (phase, DM, scattering time, scattering index).

    With scattering, the prior on each amplitude is proportional to V^(1/2). That cancels
    the V^(-1/2) of eq. A4, so eq. 11 keeps its form.
    """

    bands: Sequence[Spectra]
    """The live channels of each band. The arrays below run over all of them in order."""
    freqs: Array
    """MHz, shape (nchan,)."""
    periods: Array
    """Seconds, shape (nchan,)."""
    slopes: Array
    """Eq. C2b: turns per unit DM, shape (nchan,)."""
    shifts: Array
    """Turns by which each channel was already moved earlier, shape (nchan,)."""
    ref_freq: float
    """MHz."""
    scat_ref_freq: float
    """MHz."""
    method: str = "mlan"
    """One of `METHODS`."""
    scat_index: float = -4.0
    """The scattering index when ``params`` holds none."""
    parameters: tuple[str, ...] = PARAMETERS
    """The names of the entries of ``params``, which may stop after the DM or any later one."""
    usual_scat_time: float = 0.0
    """Seconds at ``scat_ref_freq`` about which the adaptive method expects the time; 0 if none."""

    def named(self, params: ArrayLike) -> dict[str, float]:
        """The entries of ``params`` by name. Every other method looks its parameters up here."""
        values = np.atleast_1d(params).tolist()
        if not DM < len(values) <= len(self.parameters):
            names = ", ".join(self.parameters)
            raise MlanError(f"params must hold {names}, or stop after the DM or a later one")
        return dict(zip(self.parameters, values, strict=False))

    def scatters(self, params: ArrayLike) -> bool:
        """Whether ``params`` holds a scattering time."""
        return "scat_time" in self.named(params)

    @property
    def plain(self) -> "Likelihood":
        """This likelihood without anything learnt from the data: for the paper's, itself."""
        return self

    def at_ref_freq(self, ref_freq: float) -> "Likelihood":
        """The same likelihood, with its phase referred to ``ref_freq`` MHz."""
        step = channel_phases(0.0, 1.0, ref_freq, self.periods[0], self.ref_freq)
        return replace(self, slopes=self.slopes - step, ref_freq=ref_freq)

    def value(self, params: ArrayLike) -> float:
        """Eq. 11, eq. 12 or the standard form."""
        _, explained = self.matched(params)
        terms, _, _ = self._terms(explained)
        return float(terms.sum())

    def matched(self, params: ArrayLike) -> tuple[Array, Array]:
        """Each channel's amplitude W/V (eq. B1), and the power W^2/V that it explains."""
        point = np.asarray(params, float)
        bands = self.scattered(point).bands
        w = np.concatenate(list(map(Spectra.w, bands, self.split(self.phases(point)))))
        amplitudes = w / np.concatenate([band.v for band in bands])
        return amplitudes, amplitudes * w

    def gradient(self, params: ArrayLike) -> Array:
        """Eqs. C2 and C3a, shape (p,)."""
        return self.evaluate(params).gradients.sum(axis=0)

    def hessian(self, params: ArrayLike) -> Array:
        """Eq. C1, from C2 and C3b, shape (p, p)."""
        return self.evaluate(params).hessians.sum(axis=0)

    def evaluate(self, params: ArrayLike) -> Evaluation:
        """The value and each channel's derivatives, in one pass."""
        point = np.asarray(params, float)
        w, dw, d2w, v, dv, d2v, metric = self._overlap(point)
        a = w / v
        terms, df, d2f = self._terms(a * w)

        # Eq. C3, by the chain rule through q = W^2/V, in each channel's own parameters.
        # f is the channel's log-likelihood, and a its amplitude.
        a1 = a[:, None]  # shaped to multiply first derivatives
        a2 = a[:, None, None]  # and second ones
        df2 = df[:, None, None]
        dq = a1 * (2 * dw - a1 * dv)
        d2q = 2 * _outer(dw - a1 * dv) / v[:, None, None] + a2 * (2 * d2w - a2 * d2v)
        gradient = df[:, None] * dq
        hessian = df2 * d2q + d2f[:, None, None] * _outer(dq)

        jacobian = self.jacobian(point)
        gradients = np.einsum("cm,cmp->cp", gradient, jacobian)
        hessians = _transform(hessian, jacobian)
        # A channel's scattering time is not linear in the index, which adds second derivatives.
        if "scat_index" in self.named(point):
            time, index = map(self.parameters.index, ("scat_time", "scat_index"))
            hessians[:, time, index] += gradients[:, time] * self._log_freqs
            hessians[:, index, time] = hessians[:, time, index]
            hessians[:, index, index] += gradients[:, index] * self._log_freqs
        information = _transform(2 * df2 * a2**2 * metric, jacobian)
        value = float(terms.sum())
        return Evaluation(point, value, gradients, hessians, information, df, a, a * w)

    def phases(self, point: Array) -> Array:
        """Eq. 2: where the template sits in each channel, in turns, shape (nchan,)."""
        return point[PHASE] + point[DM] * self.slopes - self.shifts

    def tau_scale(self, index: float | None = None) -> Array:
        """Each channel's scattering time in turns, per second at ``scat_ref_freq``; (nchan,)."""
        index = self.scat_index if index is None else index
        return np.exp(index * self._log_freqs) / self.periods

    def taus(self, point: Array) -> Array:
        """Each channel's scattering time in turns, or zero if none is fitted; (nchan,)."""
        if not self.scatters(point):
            return np.zeros(len(self.freqs))
        named = self.named(point)
        return named["scat_time"] * self.tau_scale(named.get("scat_index"))

    def jacobian(self, point: Array) -> Array:
        """Eq. C2: each channel's own parameters against the fitted ones, (nchan, m, p)."""
        # How much each parameter moves a channel's phase, and then its scattering time.
        levers = [{"phase": np.ones(len(self.freqs)), "dm": self.slopes}]
        named = self.named(point)
        if "scat_time" in named:
            scale = self.tau_scale(named.get("scat_index"))
            levers.append({"scat_time": scale, "scat_index": self.taus(point) * self._log_freqs})
        zero = np.zeros(len(self.freqs))
        rows = [[own.get(name, zero) for name in named] for own in levers]
        return np.array(rows).transpose(2, 0, 1)

    def _overlap(self, point: Array) -> Overlap:
        taus = [self.taus(point)] if self.scatters(point) else []
        local = [self.phases(point), *taus]
        parts = list(map(Spectra.overlap, self.bands, *map(self.split, local)))
        if len(parts) == 1:
            return parts[0]
        return Overlap(*map(np.concatenate, zip(*parts, strict=True)))

    def scattered(self, point: Array) -> "Likelihood":
        """The likelihood of phase and DM alone, with the scattering of ``point`` built in."""
        if not self.scatters(point):
            return self
        taus = self.split(self.taus(point))
        return replace(self, bands=list(map(Spectra.scattered, self.bands, taus)))

    def lowest(self, nharm: int) -> "Likelihood":
        """The same, with the template cut to its first ``nharm`` harmonics."""
        return replace(self, bands=[band.lowest(nharm) for band in self.bands])

    def _terms(self, q: Array) -> tuple[Array, Array, Array]:
        return channel_terms(self.method, q, self.u, self.nbin, self.top_variance)

    def split(self, values: Array) -> list[Array]:
        """``values`` (nchan, ...) as one view for each band."""
        if len(self.bands) == 1:
            return [values]
        return np.split(values, np.cumsum([len(band.u) for band in self.bands[:-1]]))

    @cached_property
    def u(self) -> Array:
        """Eq. 7a, shape (nchan,)."""
        return np.concatenate([band.u for band in self.bands])

    @cached_property
    def top_variance(self) -> Array:
        """The standard method's sigma^2, shape (nchan,)."""
        return np.concatenate([band.top_variance for band in self.bands])

    @cached_property
    def nbin(self) -> Array:
        """Each channel's number of phase bins, shape (nchan,)."""
        return np.concatenate([np.full(len(band.u), band.nbin) for band in self.bands])

    @cached_property
    def _log_freqs(self) -> Array:
        return np.log(self.freqs / self.scat_ref_freq)


def _outer(rows: Array) -> Array:
    return rows[:, :, None] * rows[:, None, :]


def _transform(matrices: Array, jacobian: Array) -> Array:
    """From each channel's own parameters, (nchan, m, m), to the fitted ones, (nchan, p, p)."""
    if jacobian.shape[1] == 1:  # stacked matrix products are slow for such small matrices
        return matrices * _outer(jacobian[:, 0])
    return jacobian.transpose(0, 2, 1) @ matrices @ jacobian
