"""What a fit returns."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ._arrays import Array, frozen
from .dispersion import channel_phases, rotate, scatter, wrap
from .doubts import kinds_of
from .errors import MlanError
from .portrait import Portrait
from .template import Template

__all__ = ["BandFit", "Measurement", "Scattering"]


@dataclass(frozen=True, eq=False, repr=False)
class BandFit:
    """The fit to one portrait, channel by channel. Unused channels hold NaN."""

    portrait: Portrait
    """The data."""
    template: Template
    """The template."""
    used: Array
    """Which channels entered the fit, shape (nchan,)."""
    amplitudes: Array
    """Eq. B1, shape (nchan,)."""
    noise: Array
    """The rms of one phase bin that the method took, in the data's units, shape (nchan,)."""
    phases: Array
    """Where the template sits in the data, in turns, shape (nchan,)."""
    taus: Array
    """Fitted scattering times in turns, or zero if none was fitted; shape (nchan,)."""
    expected_amplitudes: Array = field(default_factory=lambda: np.zeros(0))
    """What the method took the amplitudes to be, shape (nchan,). The adaptive method's allow
    for the noise's spectrum and for the neighbouring channels; the others' are eq. B1."""

    @cached_property
    def model(self) -> Array:
        """The fitted right-hand side of eq. 4 without its noise, shape (nchan, nbin)."""
        p = self.portrait
        used = self.used
        shapes = self.template(p.freqs, p.nbin, p.period)[used]
        if self.taus[used].any():
            shapes = scatter(shapes, self.taus[used], self.template.taus(p.freqs[used], p.period))
        pulses = self.amplitudes[used, None] * rotate(shapes, self.phases[used])
        model = np.full(p.data.shape, np.nan)
        model[used] = pulses + np.mean(p.data[used] - pulses, axis=1, keepdims=True)
        return frozen(model)

    @property
    def residuals(self) -> Array:
        """Data minus model, shape (nchan, nbin)."""
        return frozen(self.portrait.data - self.model)


@dataclass(frozen=True)
class Scattering:
    """A fitted scattering time: the total, if the template knows what it holds itself."""

    time: float
    """Topocentric seconds at ``ref_freq``. Noise can make an undetected one negative."""
    time_err: float
    """Seconds."""
    ref_freq: float
    """MHz."""
    index: float
    """The power of frequency that the time follows."""
    index_err: float | None
    """None if the index was held, as it is when no scattering is detected."""
    upper_limit: float | None
    """The 95% limit in seconds if the time is consistent with zero; otherwise None."""


@dataclass(frozen=True, eq=False, repr=False)
class Measurement:
    """An immutable wideband measurement of phase and DM."""

    phase: float
    """Turns at ``ref_freq``, within [-0.5, 0.5). Eq. 3 makes it a TOA."""
    dm: float
    """The total topocentric DM in pc/cm^3."""
    ref_freq: float
    """MHz: the one asked for, or the one of zero covariance (eq. C6)."""
    period: float
    """The (first) portrait's folding period in seconds."""
    covariance: Array
    """Of phase, DM and then any fitted scattering time and index. A held DM's row is zero."""
    snr: float
    """PulsePortraiture's S/N. Pure noise scores about the root of the number of channels."""
    gof: float
    """Reduced chi-square with the standard method's noise, whatever the method."""
    significance: float
    """The detection statistic: see `mlanlib.diagnostics.significance`."""
    error_ratio: float
    """Robust over Hessian error: the larger of the ratios for phase and for DM."""
    log_likelihood: float
    """Its value at the maximum."""
    method: str
    """The likelihood used."""
    errors: str
    """``"hessian"`` or ``"robust"``."""
    bands: tuple[BandFit, ...]
    """The fit to each portrait."""
    scattering: Scattering | None = None
    """None unless it was fitted."""
    nonwhite: tuple[float, ...] = ()
    """Frequencies in MHz of the channels that ``drop_nonwhite`` removed."""
    warnings: tuple[str, ...] = ()
    """Reasons to look at this fit before trusting it."""
    shapes: tuple[float, ...] = ()
    """How much the pulse shows of each change of shape that the template has learnt."""
    parameters: dict[str, float] = field(default_factory=dict)
    """The value of each row of ``covariance`` by name, in its order."""

    def __repr__(self) -> str:
        return (
            f"<Measurement phase={self.phase:.6f}+-{self.phase_err:.2g} at "
            f"{self.ref_freq:.1f} MHz, dm={self.dm:.6f}+-{self.dm_err:.2g}, {self.method}>"
        )

    @property
    def doubts(self) -> tuple[str, ...]:
        """The kinds of its warnings: keys of `mlanlib.doubts.KINDS`."""
        return kinds_of(self.warnings)

    @property
    def phase_err(self) -> float:
        """Turns: eq. C7a."""
        return float(np.sqrt(self.covariance[0, 0]))

    @property
    def dm_err(self) -> float:
        """pc/cm^3: eq. C7b. Zero if the DM was held."""
        return float(np.sqrt(self.covariance[1, 1]))

    @property
    def toa_err(self) -> float:
        """Seconds: eq. C8."""
        return self.phase_err * self.period

    @property
    def used(self) -> Array:
        """Which channels entered the fit, over all bands in order."""
        return self._joined("used")

    @property
    def dropped(self) -> int:
        """How many channels did not."""
        return int(np.sum(~self.used))

    @property
    def amplitudes(self) -> Array:
        """`BandFit.amplitudes`, over all bands in order."""
        return self._joined("amplitudes")

    @property
    def noise(self) -> Array:
        """`BandFit.noise`, over all bands in order."""
        return self._joined("noise")

    @property
    def model(self) -> Array:
        """`BandFit.model`, over all bands in order if they have the same bins."""
        return self._joined("model")

    @property
    def residuals(self) -> Array:
        """`BandFit.residuals`, over all bands in order if they have the same bins."""
        return self._joined("residuals")

    def phase_at(self, freq: float) -> float:
        """The pulse's phase at ``freq`` MHz, within [-0.5, 0.5)."""
        return float(wrap(channel_phases(self.phase, self.dm, freq, self.period, self.ref_freq)))

    def _joined(self, name: str) -> Array:
        parts = [getattr(band, name) for band in self.bands]
        if len({part.shape[1:] for part in parts}) > 1:
            raise MlanError(f"the bands differ in nbin: take {name} from each of .bands")
        return frozen(np.concatenate(parts))
