"""The scattering that a template holds."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, as_freqs, as_number, set_fields
from ..errors import MlanError


@dataclass(frozen=True)
class TemplateScattering:
    """The scattering that a template's profiles already hold."""

    time: float
    """Seconds at ``ref_freq``."""
    ref_freq: float
    """MHz."""
    index: float = -4.0
    """The power of frequency that the time follows."""
    varies: bool = False
    """Whether the pulsar's scattering varies, so that each fit should measure its own."""
    time_err: float = 0.0
    """How well ``time`` is known, in seconds. Robust errors allow for it."""

    def __post_init__(self) -> None:
        time = as_number(self.time, "time", "s")
        index = as_number(self.index, "index")
        if time < 0 or not -10 <= index <= 2:
            raise MlanError(
                "a template's scattering needs a time that is not negative and an index "
                f"between -10 and 2, not {time:g} and {index:g}"
            )
        ref_freq = float(as_freqs(as_number(self.ref_freq, "ref_freq", "MHz"), "ref_freq")[0])
        set_fields(self, time=time, ref_freq=ref_freq, index=index, varies=bool(self.varies))
        set_fields(self, time_err=abs(as_number(self.time_err, "time_err", "s")))

    def at(self, freqs: Array | float) -> Array:
        """Seconds at ``freqs`` MHz."""
        return self.time * (np.asarray(freqs) / self.ref_freq) ** self.index
