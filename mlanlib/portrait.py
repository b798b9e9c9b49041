"""A portrait: intensity against radio frequency and pulse phase."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from ._arrays import Array, as_floats, as_freqs, as_number, as_profiles, frozen, set_fields, varies
from .dispersion import channel_phases, rotate
from .errors import MlanError
from .spectra import harmonics, top_harmonic_variance

__all__ = ["Portrait"]


@dataclass(frozen=True, eq=False, repr=False)
class Portrait:
    """One folded observation, the P of eq. 4.

    It keeps read-only copies of its arrays, and converts astropy quantities. A fit leaves
    out channels that have zero weight, are constant, or hold a NaN.
    """

    data: Array
    """Total intensity in any units, shape (nchan, nbin)."""
    freqs: Array
    """Topocentric channel frequencies in MHz, in any order, shape (nchan,)."""
    period: float
    """Topocentric folding period in seconds."""
    dm: float = 0.0
    """Where the search for the DM starts, in pc/cm^3."""
    _: KW_ONLY
    weights: Array | float = 1.0
    """Zero masks a channel. Other values do not affect a fit. Shape (nchan,) or scalar."""
    shifts: Array | float = 0.0
    """Turns by which each channel was already moved earlier, as by dedispersion."""

    def __post_init__(self) -> None:
        freqs = as_freqs(self.freqs)
        data = as_profiles(self.data, len(freqs), "data")
        period = as_number(self.period, "period", "s", positive=True)
        dm = as_number(self.dm, "dm", "pc / cm3")
        set_fields(self, freqs=freqs, data=data, period=period, dm=dm)
        for name in ("weights", "shifts"):
            values = as_floats(getattr(self, name), name)
            if values.shape not in ((), freqs.shape) or not np.isfinite(values).all():
                raise MlanError(f"{name} must hold one finite number for each channel")
            set_fields(self, **{name: frozen(np.full(len(freqs), values))})

    def __repr__(self) -> str:
        band = f"{self.freqs.min():.1f}-{self.freqs.max():.1f} MHz"
        return f"<Portrait of {self.nchan} channels x {self.nbin} bins, {band}>"

    @property
    def nchan(self) -> int:
        """Number of channels."""
        return self.data.shape[0]

    @property
    def nbin(self) -> int:
        """Number of phase bins."""
        return self.data.shape[1]

    @property
    def centre_freq(self) -> float:
        """The middle of the band in MHz."""
        return float(self.freqs.min() + self.freqs.max()) / 2

    @property
    def live(self) -> Array:
        """Which channels hold data, shape (nchan,)."""
        return (np.asarray(self.weights) > 0) & varies(self.data)

    @property
    def slopes(self) -> Array:
        """Eq. C2b: turns per unit DM, from the middle of the band, shape (nchan,)."""
        return channel_phases(0, 1, self.freqs, self.period, self.centre_freq)

    def dedispersed(self, dm: float | None = None, ref_freq: float | None = None) -> Array:
        """The data lined up with ``ref_freq`` (MHz) at ``dm``, with dead channels zeroed.

        The defaults are the portrait's own DM and the middle of its band.
        """
        dm = self.dm if dm is None else dm
        phases = channel_phases(0, dm, self.freqs, self.period, ref_freq or self.centre_freq)
        return rotate(np.where(self.live[:, None], self.data, 0), self.shifts - phases)

    def average_channels(self, factor: int) -> "Portrait":
        """Average every ``factor`` neighbouring channels, weighted by their inverse noise.

        They are first lined up at the portrait's DM. If a fit then finds a DM far enough from
        that to bias it, it warns: average again at the fitted DM.
        """
        if not isinstance(factor, int | np.integer) or factor < 1:
            raise MlanError(f"factor must be a positive whole number, not {factor}")
        data = self.dedispersed()
        order = np.argsort(self.freqs)
        variance = top_harmonic_variance(harmonics(data), 0.5)
        # Dead channels get a tiny weight, so that a wholly dead group still has a mean frequency.
        weights = np.divide(1, variance, np.full(self.nchan, 1e-200), where=variance > 0)
        groups = np.split(order, range(factor, self.nchan, factor))
        merged = np.array([np.average(data[g], 0, weights[g]) for g in groups])
        freqs = np.array([np.average(self.freqs[g] ** -2, 0, weights[g]) for g in groups]) ** -0.5
        shifts = channel_phases(0, self.dm, freqs, self.period, self.centre_freq)
        slopes = self.slopes
        spread = float(np.mean([slopes[g].var() for g in groups]) ** 0.5)
        return AveragedPortrait(
            merged, freqs, self.period, self.dm, shifts=shifts, averaged_dm=self.dm, spread=spread
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AveragedPortrait(Portrait):
    """What `Portrait.average_channels` makes. No fit can undo the sweep left within a channel."""

    averaged_dm: float
    """The DM at which each group of channels was lined up, in pc/cm^3."""
    spread: float
    """The rms of `Portrait.slopes` within a group, in turns per unit DM."""
