"""A smooth template from a noisy portrait. The code is in `mlanlib.alignment`."""

from .alignment import fit_spline_template, smooth

__all__ = ["fit_spline_template", "smooth"]
