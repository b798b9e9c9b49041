"""The style that all figures share, and the image of a portrait."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from .._arrays import Array, varies

COLOURS = {
    "mlan": "#0072B2",
    "standard": "#D55E00",
    "robust": "#009E73",
    "profile": "#CC79A7",
    "adaptive": "#882255",
}
"""One colour-blind-safe colour for each method."""

STYLE: dict[Any, Any] = {
    "axes.prop_cycle": plt.cycler(color=["#000000", "#E69F00", "#56B4E9", "#332288", "#999999"]),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.use": True,
    "figure.dpi": 90,
    "figure.figsize": (7, 3.4),
    "image.cmap": "viridis",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
}
"""Matplotlib settings."""

PHASE, FREQ = "Phase (turns)", "Frequency (MHz)"


def use_style() -> None:
    """Apply `STYLE` to all later figures."""
    plt.rcParams.update(STYLE)


def plot_portrait(ax: Any, data: Array, freqs: Array, title: str = "", **options: Any) -> Any:
    """Draw ``data`` (nchan, nbin) against phase and ``freqs``, less each channel's mean.

    Dead channels stay blank. ``options`` go to ``pcolormesh``, whose result is returned.
    """
    order, live = np.argsort(freqs), varies(data)
    shown = np.full(data.shape, np.nan)
    shown[live] = data[live] - data[live].mean(axis=1, keepdims=True)
    low, high = np.percentile(shown[live], [0.5, 99.8]) if live.any() else (0, 1)
    if len(freqs) > 1:
        edges = np.interp(np.arange(len(freqs) + 1) - 0.5, np.arange(len(freqs)), freqs[order])
    else:
        edges = freqs[0] + np.array([-0.5, 0.5])
    options = {"vmin": low, "vmax": high, "rasterized": True} | options
    mesh = ax.pcolormesh(np.linspace(0, 1, data.shape[1] + 1), edges, shown[order], **options)
    ax.set(xlabel=PHASE, ylabel=FREQ, xticks=[0, 0.5, 1])
    ax.set_title(title, parse_math=False)
    return mesh
