"""Figures, in one style. Importing this loads matplotlib."""

from ._fit import plot_fit
from ._style import COLOURS, STYLE, plot_portrait, use_style
from ._template import plot_alignment
from ._timing import plot_noise, plot_processes, plot_residuals, plot_whitened

__all__ = [
    "COLOURS",
    "STYLE",
    "plot_alignment",
    "plot_fit",
    "plot_noise",
    "plot_portrait",
    "plot_processes",
    "plot_residuals",
    "plot_whitened",
    "use_style",
]
