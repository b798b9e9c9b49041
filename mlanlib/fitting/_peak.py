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

_MOST_COLOUR = 4  # times the number of channels; a poor template must not hide a bright pulse


@dataclass(frozen=True)
class Peak:
    """A maximum of a likelihood in p parameters."""

    likelihood: Likelihood
    top: Evaluation
    plain: Evaluation
    """The same point in `Likelihood.plain`. What users cut on comes from here."""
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
    change = min(map(shape_change, lined_up, (fit.portrait.slopes[fit.used] for fit in fits)))
    spectra, aligned = _aligned(likelihood, top.params)

    hessian, robust = np.zeros((2, len(top.params), len(top.params)))
    block = free_block(free, len(top.params))
    hessian[block] = hessian_covariance(top.hessians[block])
    robust[block] = robust_at(likelihood, top, free, spectra, aligned, change.chance, hessian)
    if likelihood.scatters(top.params):
        robust += scattering_covariance(bands, likelihood, top, hessian, robust)
    if adaptive:
        spectra, aligned = _aligned(likelihood.plain, top.params)
    strength = _significance(likelihood.plain, plain, spectra, aligned)
    return Peak(likelihood, top, plain, free, fits, lined_up, change, strength, hessian, robust)


def _aligned(likelihood: Likelihood, point: Array) -> tuple[list[Spectra], list[Array]]:
    """Each band's spectra with any fitted scattering, and their `Spectra.aligned` terms."""
    spectra = list(likelihood.scattered(point).bands)
    return spectra, list(map(Spectra.aligned, spectra, likelihood.split(likelihood.phases(point))))


def _significance(
    likelihood: Likelihood, top: Evaluation, spectra: list[Spectra], aligned: list[Array]
) -> float:
    """Against the noise in the pulse's own harmonics, so that coloured noise is no pulse."""
    near = []
    for band, terms in zip(spectra, aligned, strict=True):
        a, along = terms.real.sum(axis=1) / band.v, np.einsum("ck,ck->c", terms.real, band.power)
        near.append((band.cross_power - 2 * a * along + a**2 * band.power_squared) / band.v)
    white = unexplained(likelihood.u, top.explained) / (likelihood.nbin // 2 - 1)
    noise = np.clip(np.concatenate(near), white, _MOST_COLOUR * len(white) * white)
    snrs = np.copysign(np.sqrt(2 * top.explained / noise), top.amplitudes)
    return significance(snrs[np.argsort(likelihood.freqs)])


def _band_fits(
    bands: list[Band], likelihood: Likelihood, top: Evaluation, expected: Array
) -> tuple[BandFit, ...]:
    phases, taus = wrap(likelihood.phases(top.params)), likelihood.taus(top.params)
    noise = (top.weights * likelihood.nbin) ** -0.5
    table = np.array([top.amplitudes, noise, phases, taus, expected]).T
    pairs = zip(bands, likelihood.split(table), strict=True)
    return tuple(band_fit(band, band.used, rows.T) for band, rows in pairs)


def band_fit(band: Band | BandFit, used: Array, columns: Array) -> BandFit:
    """From the ``used`` channels' values of its further fields, in order; shape (5, nused)."""
    filled = np.full((len(columns), len(used)), np.nan)
    filled[:, used] = columns
    return BandFit(band.portrait, band.template, frozen(used), *frozen(filled))
