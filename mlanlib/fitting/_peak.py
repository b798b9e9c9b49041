"""Step 4: all that is known of a maximum: its channels' fits, its significance and its errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, frozen
from .._lined_up import LinedUp
from ..diagnostics import significance
from ..dispersion import wrap
from ..likelihood import Evaluation, Likelihood, unexplained
from ..measurement import BandFit
from ..spectra import Spectra
from ..uncertainty import hessian_covariance
from ._covariance import robust_at
from ._maximise import free_block
from ._prepare import Band
from ._scattering_errors import scattering_covariance
from ._shape_test import ShapeChange, lowest_harmonics, shape_change

# The noise in a pulse's own harmonics is taken as at most this times the number of channels
# times white noise. A poor template's misfit counts as such noise, and would hide a bright pulse.
_MOST_COLOUR = 4


@dataclass(frozen=True)
class Peak:
    """A maximum of a likelihood in p parameters."""

    likelihood: Likelihood
    top: Evaluation
    plain: Evaluation
    """The same point in `Likelihood.plain`, which gives the S/N and the goodness of fit."""
    free: list[int]
    """The places of the parameters that were fitted."""
    fits: tuple[BandFit, ...]
    lined_up: list[LinedUp]
    """Each band's lowest harmonics, in units of its channels' noise."""
    shape_change: ShapeChange
    significance: float
    hessian: Array
    """The covariance from the Hessian, shape (p, p). A held parameter's row is zero."""
    robust: Array
    """The robust covariance, likewise."""

    @cached_property
    def left(self) -> Array:
        """The power that the fit leaves in each channel, shape (nchan,)."""
        return unexplained(self.likelihood.plain.u, self.plain.explained)

    @cached_property
    def values(self) -> dict[str, float]:
        """The parameters by name."""
        return self.likelihood.named(self.top.params)

    def sigmas(self, name: str) -> float:
        """A parameter over its robust error; zero if it is not one of this fit's."""
        if name not in self.values:
            return 0.0
        place = self.likelihood.parameters.index(name)
        return float(self.values[name] / self.robust[place, place] ** 0.5)


def examine(bands: list[Band], likelihood: Likelihood, top: Evaluation, free: list[int]) -> Peak:
    """The `Peak` at ``top``, a maximum in the ``free`` parameters."""
    adaptive = likelihood.method == "adaptive"
    plain = likelihood.plain.evaluate(top.params) if adaptive else top
    fits = _band_fits(bands, likelihood.plain, plain, top.amplitudes)
    lined_up = [lowest_harmonics(band.spectra, fit) for band, fit in zip(bands, fits, strict=True)]
    slopes = [fit.portrait.slopes[fit.used] for fit in fits]
    change = min(map(shape_change, lined_up, slopes))  # the band that is least likely to be noise
    spectra, aligned = _aligned(likelihood, top.params)

    p = len(top.params)
    block = free_block(free, p)
    hessian = np.zeros((p, p))
    hessian[block] = hessian_covariance(top.hessians[block])
    robust = np.zeros((p, p))
    robust[block] = robust_at(likelihood, top, free, spectra, aligned, change.chance, hessian)
    if likelihood.scatters(top.params):
        robust += scattering_covariance(bands, likelihood, top, hessian, robust)

    if adaptive:  # whether there is a pulse is judged on the data before whitening
        spectra, aligned = _aligned(likelihood.plain, top.params)
    strength = _significance(likelihood.plain, plain, spectra, aligned)
    return Peak(likelihood, top, plain, free, fits, lined_up, change, strength, hessian, robust)


def _aligned(likelihood: Likelihood, point: Array) -> tuple[list[Spectra], list[Array]]:
    """Each band's spectra with any fitted scattering, and their `Spectra.aligned` terms."""
    spectra = list(likelihood.scattered(point).bands)
    phases = likelihood.split(likelihood.phases(point))
    return spectra, list(map(Spectra.aligned, spectra, phases))


def _significance(
    likelihood: Likelihood, top: Evaluation, spectra: list[Spectra], aligned: list[Array]
) -> float:
    """Against the noise in the pulse's own harmonics, so that coloured noise is no pulse."""
    near = np.concatenate(list(map(_noise_near_pulse, spectra, aligned)))
    white = unexplained(likelihood.u, top.explained) / (likelihood.nbin // 2 - 1)
    noise = np.clip(near, white, _MOST_COLOUR * len(white) * white)
    snrs = np.copysign(np.sqrt(2 * top.explained / noise), top.amplitudes)
    return significance(snrs[np.argsort(likelihood.freqs)])


def _noise_near_pulse(band: Spectra, aligned: Array) -> Array:
    """Each channel's mean residual power, with harmonics weighted by the template's power."""
    amplitudes = aligned.real.sum(axis=1) / band.v
    # The sum of |aligned - amplitude * power|^2, multiplied out to use sums that are at hand.
    along = np.einsum("ck,ck->c", aligned.real, band.power)
    left = band.cross_power - 2 * amplitudes * along + amplitudes**2 * band.power_squared
    return left / band.v


def _band_fits(
    bands: list[Band], likelihood: Likelihood, top: Evaluation, expected: Array
) -> tuple[BandFit, ...]:
    """``expected`` (nchan,) are the amplitudes that weighted the fit."""
    phases = wrap(likelihood.phases(top.params))
    taus = likelihood.taus(top.params)
    noise = (top.weights * likelihood.nbin) ** -0.5
    table = np.array([top.amplitudes, noise, phases, taus, expected]).T
    pairs = zip(bands, likelihood.split(table), strict=True)
    return tuple(band_fit(band, band.used, rows.T) for band, rows in pairs)


def band_fit(band: Band | BandFit, used: Array, columns: Array) -> BandFit:
    """A `BandFit` with NaN in the channels that were not ``used``.

    ``columns`` (5, nused) are the amplitudes, noise, phases, taus and expected amplitudes.
    """
    filled = np.full((len(columns), len(used)), np.nan)
    filled[:, used] = columns
    return BandFit(band.portrait, band.template, frozen(used), *frozen(filled))
