"""Step 2: fit every portrait with the template so far, and average them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._arrays import Array
from .._interference import HARMONICS, NEAR_ZERO, finding, lines_up_at_zero
from ..dispersion import channel_phases, phasors, resample
from ..doubts import Doubt
from ..errors import MlanError, NoDetectionError
from ..fitting import measure
from ..fitting._shapes import aligned_harmonics
from ..measurement import BandFit, Measurement
from ..portrait import Portrait
from ..spectra import harmonics
from ..spline_model import fit_spline_template
from ..template import SplineTemplate, Template
from ._reference import Reference

_LOW_HARMONICS = 32
_LOUD = 4.0  # times the usual power; a few harmonics of plain noise seldom reach it


class Stack(NamedTuple):
    """The least-squares estimate of the true profiles, given each portrait's fit."""

    profiles: Array
    freqs: Array
    noise: Array
    skipped: dict[int, str]
    times: dict[int, float]
    """Each portrait's scattering time in seconds, if the template says that it varies."""
    striped: bool
    """Whether undispersed interference, too weak to rule a fit, crosses the profiles."""
    leftover: bool
    """Whether the fit of the brightest portrait left much of a pulse over."""

    def model(self, ncomp: int | None) -> SplineTemplate:
        """Its splines. Unless asked, it has no eigenprofiles that would be interference."""
        ncomp = 0 if self.striped and ncomp is None else ncomp
        return fit_spline_template(self.profiles, self.freqs, self.noise, ncomp=ncomp)


def fit_one(portrait: Portrait, template: Template, reference: Reference) -> Measurement:
    """A fit that is good enough to build on, or a `MlanError` that says why there is none."""
    if abs(portrait.period / reference.portrait.period - 1) > 0.01:
        raise MlanError("its period differs by over 1% from the brightest one's")
    fit = measure(
        portrait, template, method="adaptive", fix_dm=len(reference.grid) == 1, warn=False
    )
    if "interference" in fit.doubts and abs(fit.dm - portrait.dm) > NEAR_ZERO * abs(portrait.dm):
        raise MlanError(Doubt("interference", finding(portrait.dm)))
    return fit


def weighting_noise(fit: BandFit) -> Array:
    """The noise by which to weight each channel used, in an average or in a test of changes.

    It is the fit's, raised in channels whose residuals are far louder than the others' in the
    pulse's harmonics. Smooth interference is loud there, and hardly shows in a channel's rms.
    """
    noise = fit.noise[fit.used]
    pulse, residuals = aligned_harmonics(fit, min(_LOW_HARMONICS, fit.portrait.nbin // 2))
    power = np.sum(np.abs(pulse) ** 2, axis=0)
    shares = power / (power + 0.02 * power.max())
    loudness = np.abs(residuals) ** 2 @ shares / shares.sum() * fit.portrait.nbin / noise**2
    # A misfit of the template is loud too, but grows with each channel's pulse.
    brightness = (fit.amplitudes[fit.used] / noise) ** 2
    misfit = brightness * np.median(loudness / brightness)
    excess = loudness / np.maximum(max(np.median(loudness), 1), misfit)
    return noise * np.sqrt(np.where(excess > _LOUD, excess, 1))


def _striped(profiles: Array, freqs: Array, noise: Array, first: Portrait) -> bool:
    """Whether what changes with frequency in an average is mostly a signal at zero DM."""
    spectrum = harmonics(profiles)[:, :HARMONICS] / noise[:, None]
    mean = spectrum.T @ (1 / noise)
    left = spectrum - np.outer(np.vecdot(mean, spectrum).real / np.vecdot(mean, mean).real, mean)
    slopes = channel_phases(0, 1, freqs, first.period, first.centre_freq)
    if not lines_up_at_zero(left, slopes, first.dm * slopes, first.dm):
        return False
    # Evolution is mostly a slope and a bend across the band. Keep it if it is the stronger.
    trends = np.linalg.qr(np.vander(slopes / np.ptp(slopes), 3) / noise[:, None])[0]
    stripes = np.sum(left * phasors(-first.dm * slopes, left.shape[1]), axis=0)
    return bool(np.linalg.norm(stripes) / len(left) ** 0.5 > np.linalg.norm(trends.T @ left))


def stack(portraits: Iterable[Portrait], template: Template, reference: Reference) -> Stack:
    """Undo each portrait's phase and DM, bring its scattering to the template's, and average."""
    first, grid = reference.portrait, reference.grid
    try:
        zero = fit_one(first, template, reference)
    except NoDetectionError:
        cause = "no pulse stands out even in the brightest observation"
        raise NoDetectionError(f"{cause}; check its DM, and zap any interference") from None
    except MlanError as error:
        raise MlanError(f"no template was built: in the brightest observation, {error}") from None
    nbin, centre = first.nbin, first.centre_freq
    omega = 2j * np.pi * np.arange(1, nbin // 2 + 1)
    sums, norms = np.zeros((len(grid), len(omega)), complex), np.zeros((len(grid), len(omega)))
    weights, freqs = np.zeros((2, len(grid)))
    skipped, times = dict(reference.spoilt), {}
    for index, portrait in enumerate(portraits):
        if index in skipped:
            continue
        try:
            measurement = fit_one(portrait, template, reference)
        except MlanError as error:
            skipped[index] = str(error)
            continue
        fit = measurement.bands[0]
        used, nu = fit.used, portrait.freqs[fit.used]
        # Undo the reference's own offset, so that the zero point cannot drift.
        drift = channel_phases(zero.phase_at(centre), zero.dm - first.dm, nu, first.period, centre)
        aligned = harmonics(resample(portrait.data[used], nbin))
        aligned *= phasors(fit.phases[used] - drift, len(omega))
        kernel = np.ones((len(nu), 1))
        if measurement.scattering:
            times[index] = measurement.scattering.time
            held = template.taus(nu, portrait.period)
            kernel = (1 + np.outer(held, omega)) / (1 + np.outer(fit.taus[used], omega))
        # At equal noise per bin, fewer bins hold less information.
        gain = fit.amplitudes[used] / weighting_noise(fit) ** 2 * portrait.nbin / nbin
        weight = gain * fit.amplitudes[used]
        cells = np.rint(np.interp(nu, grid, np.arange(len(grid)))).astype(int)
        np.add.at(sums, cells, gain[:, None] * kernel.conj() * aligned)
        np.add.at(norms, cells, weight[:, None] * np.abs(kernel) ** 2)
        np.add.at(weights, cells, weight)
        np.add.at(freqs, cells, weight * nu)
    seen = weights > 0
    profiles = fft.irfft(np.insert(sums[seen] / norms[seen], 0, 0, axis=1), nbin)
    average = profiles, freqs[seen] / weights[seen], weights[seen] ** -0.5
    return Stack(*average, skipped, times, _striped(*average, first), "leftover" in zero.doubts)
