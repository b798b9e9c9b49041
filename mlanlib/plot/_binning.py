"""A fit's channels and bins, averaged until the eye can judge them."""

from contextlib import suppress

import numpy as np
from scipy import fft

from .._arrays import Array
from .._lined_up import edge_profiles, line_up
from ..errors import MlanError
from ..fitting import measure
from ..measurement import BandFit
from ..portrait import Portrait
from ..template import Template

_SUBBAND_SNR = 10  # the pulse stands out in an image, and its phase has a Gaussian error
_SUBBANDS = 4, 64  # enough to show a trend with frequency; few enough to tell apart
_DETECTED = 5  # below this significance, a subband's phase may be that of a noise peak


class Subbands:
    """Neighbouring channels, lined up with the pulse at mid-turn and weighted by their noise.

    Each array has one row for each subband, by rising frequency. An empty one holds NaN.

    - ``edges`` (nsub + 1,) and ``freqs`` are in MHz, and each subband averages ``channels``;
    - ``data`` and ``model`` are profiles, and the model is ``amplitudes`` times ``shapes``;
    - ``noise`` is the rms of one bin;
    - ``factor`` bins, or ``step`` turns, can be joined while the pulse stays resolved.
    """

    def __init__(self, band: BandFit) -> None:
        used = band.used
        freqs = band.portrait.freqs
        nbin = band.portrait.nbin
        lined = line_up(band, nbin // 2)
        data = edge_profiles(lined.data, nbin)
        shapes = edge_profiles(lined.pulse, nbin)
        model = lined.amplitudes[:, None] * shapes
        # Data without noise would get infinite weights.
        noise = np.maximum(band.noise[used], 1e-12 * np.abs(data).max())

        self.channels = _channels_in_each(model / noise[:, None], len(freqs))
        self.edges = _edges(freqs, self.channels)

        # One row of weights for each subband, zero outside it.
        subband = np.argsort(np.argsort(freqs))[used] // self.channels
        weights = (subband == np.arange(len(self.edges) - 1)[:, None]) / noise**2
        total = np.where(weights.any(axis=1), weights.sum(axis=1), np.nan)
        weights /= total[:, None]
        self.noise = total**-0.5
        self.freqs = weights @ freqs[used]
        self.amplitudes = weights @ lined.amplitudes

        to_middle = nbin // 2 - int(np.argmax(shapes.sum(axis=0)))
        self.data = np.roll(weights @ data, to_middle, axis=1)
        self.model = np.roll(weights @ model, to_middle, axis=1)
        self.shapes = np.roll(weights @ shapes, to_middle, axis=1)

        self.factor = _bins_to_join(np.nansum(self.shapes, axis=0))
        self.step = self.factor / nbin

    def summed(self) -> tuple[Array, Array]:
        """The data and the model, weighted as the fit weights them, in units of their noise."""
        live = np.isfinite(self.noise)
        weights = np.abs(self.amplitudes[live]) / self.noise[live] ** 2
        weights /= np.linalg.norm(weights * self.noise[live])
        return weights @ self.data[live], weights @ self.model[live]

    def offsets(self, period: float) -> Array:
        """Each subband's own phase less the fit's, and its error, in turns; NaN if too faint."""
        found = np.full((2, len(self.freqs)), np.nan)
        for i in np.flatnonzero(np.isfinite(self.noise)):
            with suppress(MlanError):  # too faint or constant, and so left blank
                portrait = Portrait(self.data[[i]], self.freqs[[i]], period)
                shape = Template.from_array(self.shapes[[i]], self.freqs[[i]])
                m = measure(portrait, shape, fix_dm=True, min_significance=_DETECTED, warn=False)
                found[:, i] = m.phase, m.phase_err
        return found

    def joined(self, profiles: Array) -> Array:
        """Sum every ``factor`` bins of ``profiles`` (..., nbin), keeping white noise's rms."""
        kept = profiles[..., : profiles.shape[-1] // self.factor * self.factor]
        return kept.reshape(*kept.shape[:-1], -1, self.factor).sum(axis=-1) / np.sqrt(self.factor)


def _channels_in_each(model: Array, nchan: int) -> int:
    """How many channels make a subband. ``model`` (nused, nbin) is in units of the noise."""
    # Noise alone adds one to each channel's squared S/N.
    power = np.sum(model**2) - len(model)
    subbands = np.clip(power // _SUBBAND_SNR**2, *_SUBBANDS)
    return int(np.ceil(nchan / subbands))


def _edges(freqs: Array, size: int) -> Array:
    """The frequencies that bound subbands of ``size`` channels, in MHz."""
    ordered = np.sort(freqs)
    half = np.median(np.diff(ordered)) / 2 if len(freqs) > 1 else 0.5
    between = (ordered[size - 1 : -1 : size] + ordered[size::size]) / 2
    return np.array([ordered[0] - half, *between, ordered[-1] + half])


def _bins_to_join(profile: Array) -> int:
    """As many as leave six points in a cycle of the pulse's highest harmonic, and 64 in all."""
    power_below = np.cumsum(np.abs(fft.rfft(profile)) ** 2)
    highest = int(np.searchsorted(power_below, 0.99 * power_below[-1]))
    return max(len(profile) // max(6 * highest, 64), 1)
