"""Simulated observing campaigns, with the truth kept.

Arrival phases come from PINT's model at each radio frequency. They share no code with our
Doppler factor or reference frequency, so timing the result tests both.
"""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pint.models.noise_model import powerlaw
from pint.toa import get_TOAs
from scipy import fft

from .._arrays import Array, as_floats, as_freqs, one
from .._files import PathLike
from ..dispersion import DM_CONSTANT, channel_phases, filtered, rotate, wrap
from ..errors import MlanError
from ..io.psrfits_writer import write_archive
from ..io.sites import site_name
from ..io.tim import TOA
from ..observation import Epoch, Observation
from ..portrait import Portrait
from ..simulate import Seed, noise_for_snr, scintillation
from ..template import Template
from ._par import edited, read_model
from ._pint import de440, session

__all__ = ["Campaign", "Imperfections", "simulate_campaign"]

_STEP = 30.0  # seconds either side of an epoch, to find the topocentric period
_DM_FREQ = 1400.0  # MHz at which PINT states the amplitude of DM noise
_TOA_ERROR = 1e-6  # seconds; a true TOA has no error, but a tim line needs one
_DM_ERROR = 1e-4  # pc/cm^3, likewise
_MODES = 1600  # sinusoids in a power-law process
_SPANS = 8  # the longest has a period of this many times the campaign's length
_LOUD = 10  # times the usual rms, in a channel with interference


@dataclass(frozen=True, kw_only=True)
class Imperfections:
    """What spoils a campaign. Each is off by default."""

    dm_noise: tuple[float, float] | None = None
    """log10 amplitude and index of a power-law DM process, as PINT's TNDMAMP and TNDMGAM."""
    scintillation: float = 0.0
    """The screen's Born variance m_b^2."""
    interference: float = 0.0
    """The chance that a channel's noise is ten times louder."""
    jitter: float = 0.0
    """The rms in seconds of a delay that all channels of an epoch share."""
    misfit: float = 0.0
    """The rms change of shape over the pulse's own rms. It is drawn anew for each channel
    and epoch, with the power spectrum of the pulse."""
    smooth_misfit: float = 0.0
    """The same for a change that is smooth in frequency: a parabola across the band, drawn
    anew for each epoch."""
    red_noise: tuple[float, float] | None = None
    """log10 amplitude and index of power-law spin noise, as PINT's TNREDAMP and TNREDGAM."""
    noise_memory: float = 0.0
    """The part of each bin's noise that is added to the next bin too, so that it is not white."""


@dataclass(frozen=True, eq=False, repr=False)
class Campaign:
    """Simulated observations, and what went into them."""

    observations: list[Observation]
    """In the order of the epochs given."""
    model: Any
    """The true PINT model, with the clock and ephemeris that the simulation used."""
    true_toas: list[TOA]
    """Noise-free arrival times in mid-band, with barycentric DMs. They include red and
    DM noise but no jitter, and their errors (1 microsecond, 1e-4) are nominal."""
    dm_variations: Array
    """The DM process in pc/cm^3, shape (nepoch,)."""
    jitter: Array
    """Seconds, shape (nepoch,)."""

    def write(self, folder: PathLike, *, overwrite: bool = False) -> list[Path]:
        """Write one PSRFITS archive for each epoch, and return their paths."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        paths = [Path(folder, observation.name) for observation in self.observations]
        for path, observation in zip(paths, self.observations, strict=True):
            write_archive(path, observation, overwrite=overwrite)
        return paths


def simulate_campaign(
    par: PathLike | Any,
    template: Template,
    mjds: Any,
    freqs: Array,
    nbin: int,
    *,
    snr: Array | float = 100.0,
    imperfections: Imperfections | None = None,
    site: str = "geocenter",
    seed: Seed = None,
) -> Campaign:
    """Simulate one observation at each epoch.

    Args:
        par: The true timing model: a par file or a PINT model.
        template: The true pulse.
        mjds: The epochs, shape (nepoch,).
        freqs: MHz, shape (nchan,).
        nbin: Number of phase bins.
        snr: After scintillation and before interference; for each epoch or for all.
        imperfections: None gives white noise alone.
        site: A real site needs clock files. The geocentre needs no file and no network.
        seed: A seed or a generator.
    """
    one(template, Template, "template", "a Template (see read_template)")
    mjds = np.atleast_1d(as_floats(mjds, "mjds"))
    freqs = as_freqs(freqs)
    if not np.ptp(freqs) or np.shape(snr) not in ((), mjds.shape) or np.min(snr) <= 0:
        raise MlanError("a campaign needs two frequencies, and one positive snr or one per epoch")
    flaws = imperfections or Imperfections()
    site = site_name(site)
    # Separate streams, so that turning one effect off leaves the others as they were.
    dm_rng, jitter_rng, *streams = np.random.default_rng(seed).spawn(2 + len(mjds))
    model = _true_model(par, site)
    epochs = [Epoch.from_mjd(float(mjd)) for mjd in mjds]
    true = _Prediction(model, epochs, freqs, site)
    red_noise = _process(mjds, flaws.red_noise, dm_rng.spawn(1)[0])
    variations = _process(mjds, flaws.dm_noise, dm_rng) * _DM_FREQ**2 / DM_CONSTANT
    jitter = flaws.jitter * jitter_rng.standard_normal(len(mjds))
    snrs = np.broadcast_to(snr, mjds.shape)

    middle = (freqs.min() + freqs.max()) / 2
    labels: dict[str, Any] = {"source": model.PSR.value or "", "position": true.position}
    labels |= {"telescope": site, "frontend": "simulated", "backend": "simulated"}
    observations = []
    toas = []
    for i, (epoch, period, dm) in enumerate(zip(epochs, true.periods, true.dms, strict=True)):
        name = f"simulated_{i:04}.fits"
        phase, seen_dm = true.with_noise(i, red_noise[i], variations[i])
        arrival = epoch + float(wrap(phase)) * period
        toas.append(TOA(name, middle, arrival, _TOA_ERROR, site, dm + variations[i], _DM_ERROR))

        turns = channel_phases(phase + jitter[i] / period, seen_dm, freqs, period, middle)
        pulses = rotate(template(freqs, nbin, period), turns)
        data = _observe(pulses, freqs, snrs[i], flaws, streams[i])
        portrait = Portrait(data, freqs, period, dm)
        observations.append(Observation(portrait, epoch, name=name, **labels))
    return Campaign(observations, model, toas, variations, jitter)


def _true_model(par: PathLike | Any, site: str) -> Any:
    """The par's model with a zero of phase, and at the geocentre with no need of a download."""
    model, _ = read_model(par)
    if "AbsPhase" not in model.components:
        zero = [f"TZRMJD {model.PEPOCH.value}", f"TZRSITE {site}", f"TZRFRQ {_DM_FREQ}"]
        model = edited(model, add=zero)
    if site == "geocenter":
        model.CLOCK.value = "TT(TAI)"
        model.TZRSITE.value = site
        model.EPHEM.value = "DE440" if de440() else "builtin"
        if "TroposphereDelay" in model.components:
            model.remove_component("TroposphereDelay")
    return model


class _Prediction:
    """What the timing model says of each epoch.

    PINT is asked for the phase at the epoch, just before and after, and at the band's ends.
    """

    def __init__(self, model: Any, epochs: list[Epoch], freqs: Array, site: str) -> None:
        low = freqs.min()
        high = freqs.max()
        middle = (low + high) / 2
        self._middle = middle
        n = len(epochs)
        probes = [(0, middle), (-_STEP, middle), (_STEP, middle), (0, low), (0, high)]
        lines = [
            str(TOA("probe", freq, epoch + step, _TOA_ERROR, site))
            for step, freq in probes
            for epoch in epochs
        ]
        with session("predicting the pulses", model, [site]):
            toas = get_TOAs(io.StringIO("\n".join(["FORMAT 1", *lines, ""])), model=model)
            whole, part = (x.value.reshape(-1, n) for x in model.phase(toas, abs_phase=True))
            self.dms = model.total_dm(toas).value[:n].astype(float)  # barycentric
            # Barycentric over topocentric frequency.
            self.dopplers = (model.barycentric_radio_freq(toas).value[:n] / middle).astype(float)
            sky = model.get_psr_coords(np.mean([epoch.mjd for epoch in epochs])).icrs
        self.position = float(sky.ra.deg), float(sky.dec.deg)  # degrees, in mid-campaign
        now, before, after, bottom, top = ((whole - whole[0]) + part).astype(float)
        # A pulse arrives when the model's phase is whole, so it is late by minus the fraction.
        self.phases = -now  # in mid-band, in turns
        self.periods = 2 * _STEP / (after - before)  # topocentric
        self.topocentric_dms = (top - bottom) * self.periods / (DM_CONSTANT * (low**-2 - high**-2))

    def with_noise(self, i: int, delay: float, extra_dm: float) -> tuple[float, float]:
        """The i-th phase in mid-band and topocentric DM, with a ``delay`` and an ``extra_dm``.

        The delay is in seconds, and the extra DM is barycentric.
        """
        period = self.periods[i]
        extra = extra_dm / self.dopplers[i]
        phase = channel_phases(
            self.phases[i] + delay / period, extra, self._middle, period, np.inf
        )
        return float(phase), self.topocentric_dms[i] + extra


def _process(mjds: Array, spectrum: tuple[float, float] | None, rng: np.random.Generator) -> Array:
    """Random delays in seconds with a power-law spectrum, or zeros if there is none.

    They come from a finer and wider Fourier series than the analysis uses.
    """
    if spectrum is None:
        return np.zeros(len(mjds))
    seconds = (mjds - mjds.min()) * 86400
    f = np.arange(1, _MODES + 1) / (_SPANS * max(seconds.max(), 86400))
    log10_amp, index = spectrum
    sigmas = np.sqrt(powerlaw(f, 10**log10_amp, index) * f[0])
    amplitudes = sigmas * (rng.standard_normal(len(f)) + 1j * rng.standard_normal(len(f)))
    delays = (np.exp(2j * np.pi * np.outer(seconds, f)) @ amplitudes).real
    return delays - delays.mean()


def _observe(
    pulses: Array, freqs: Array, snr: float, flaws: Imperfections, rng: np.random.Generator
) -> Array:
    """The noise-free ``pulses`` with their imperfections and noise, shape (nchan, nbin)."""
    misfit_rng, screen_rng, loud_rng, noise_rng, smooth_rng = rng.spawn(5)
    if flaws.misfit or flaws.smooth_misfit:
        nbin = pulses.shape[1]
        x = 2 * (freqs - freqs.min()) / np.ptp(freqs) - 1
        # Level, slope and curvature each hold a third of the variance, averaged over the band.
        curves = np.polynomial.legendre.legvander(x, 2) * np.sqrt(np.array([1, 3, 5]) / 3)
        white = flaws.misfit * misfit_rng.standard_normal(pulses.shape)
        white += flaws.smooth_misfit * curves @ smooth_rng.standard_normal((3, nbin))
        pulses = pulses + filtered(pulses, fft.rfft(white, norm="ortho"))
    if flaws.scintillation:
        gains = scintillation(freqs, strength=flaws.scintillation, size=128, seed=screen_rng)
        pulses = pulses * gains[0][:, None]
    loudness = np.where(loud_rng.random(len(freqs)) < flaws.interference, _LOUD, 1)[:, None]
    noise = noise_rng.standard_normal(pulses.shape)
    noise = (noise + flaws.noise_memory * np.roll(noise, 1, 1)) / np.hypot(1, flaws.noise_memory)
    return pulses / noise_for_snr(pulses, snr) + loudness * noise
