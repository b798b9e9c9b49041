"""Taking the noise out of an observed template. The code is in `mlanlib.alignment`."""

from .alignment import noise_cost, smoothed

__all__ = ["noise_cost", "smoothed"]
