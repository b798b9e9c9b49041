"""A template given as profiles on a grid of frequencies."""

from dataclasses import dataclass, field

import numpy as np

from .._arrays import Array, as_freqs, as_profiles, frozen, set_fields, varies
from ..dispersion import resample
from ..errors import MlanError
from ._base import Template

_HOLE = 8  # a gap of this many typical channel spacings is not interpolated over


@dataclass(frozen=True, eq=False, repr=False)
class ArrayTemplate(Template):
    """Profiles on a grid of frequencies, interpolated linearly between live channels."""

    model: Array
    """Shape (nchan, nbin). Constant channels are dead."""
    freqs: Array
    """MHz, shape (nchan,)."""
    bandwidth: float | None = None
    """The MHz that a template of one channel covers; all frequencies by default."""
    smoothed: bool = field(default=False, kw_only=True)
    """Whether its noise has been taken out."""

    def __post_init__(self) -> None:
        freqs = as_freqs(self.freqs)
        model = as_profiles(self.model, len(freqs), "model")
        if not varies(model).any():
            raise MlanError("the template holds no pulse: every channel is constant or NaN")
        freqs, order = np.unique(freqs, return_index=True)
        if len(freqs) < len(model):
            raise MlanError("freqs must differ from one channel of a template to the next")
        set_fields(self, model=frozen(model[order]), freqs=frozen(freqs))

    @property
    def span(self) -> tuple[float, float]:
        """The outer edges of its channels, in MHz."""
        widths = np.diff(self.freqs) if len(self.freqs) > 1 else [self.bandwidth or np.inf]
        return self.freqs[0] - widths[0] / 2, self.freqs[-1] + widths[-1] / 2

    def covers(self, freqs: Array) -> Array:
        """Which of ``freqs`` (MHz) lie in its band, and not in a wide gap of it."""
        if len(self.freqs) == 1:
            return super().covers(freqs)
        distance = np.abs(freqs - self.freqs[self._neighbours(freqs)[0]])
        return super().covers(freqs) & (distance <= _HOLE / 2 * np.median(np.diff(self.freqs)))

    def _neighbours(self, freqs: Array) -> tuple[Array, Array, Array]:
        """The nearest channel, the next nearest, and the share of the second."""
        place = np.interp(freqs, self.freqs, np.arange(len(self.freqs)))
        near = np.rint(place).astype(int)
        return near, near + np.sign(place - near).astype(int), np.abs(place - near)

    def _evaluate(self, freqs: Array, nbin: int, period: float | None) -> Array:
        live = varies(self.model)
        model = np.where(live[:, None], self.model, 0)
        near, far, share = self._neighbours(freqs)
        # Archives round their frequencies, so a close channel is the same channel.
        share = np.where(live[near] & live[far] & (share > 0.01), share, 0)[:, None]
        return resample((1 - share) * model[near] + share * model[far], nbin)
