"""The style that all figures share, and the image of a portrait."""

import base64
import io
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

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

PHASE = "Phase (turns)"
FREQ = "Frequency (MHz)"

_DENSITY = 2  # pixels drawn for each one shown, in each direction, as on a dense screen


def use_style() -> None:
    """Apply `STYLE` to all later figures. A notebook also shows them sharp on a dense screen."""
    plt.rcParams.update(STYLE)
    if plt.get_backend().endswith("inline"):
        _sharpen_notebook()


def _sharpen_notebook() -> None:
    from IPython import get_ipython  # only a notebook has it

    if shell := get_ipython():
        # The backend sets its own format as it loads, so it must load before we set ours.
        plt.switch_backend(plt.get_backend())
        shell.display_formatter.formatters["image/png"].for_type(Figure, _notebook_png)


def _notebook_png(figure: Figure) -> tuple[str, dict[str, int]]:
    """The figure in base 64, and the size at which to show it."""
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=_DENSITY * figure.dpi, bbox_inches="tight")
    image = Image.open(drawn).convert("RGB")
    # With a palette of 256 colours, four times the pixels take hardly more bytes.
    small = io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(small, format="png")
    size = {"width": image.width // _DENSITY, "height": image.height // _DENSITY}
    return base64.b64encode(small.getvalue()).decode(), size


def plot_portrait(ax: Any, data: Array, freqs: Array, title: str = "", **options: Any) -> Any:
    """Draw ``data`` (nchan, nbin) against phase and ``freqs``, less each channel's mean.

    Dead channels stay blank. ``options`` go to ``pcolormesh``, whose result is returned.
    """
    order = np.argsort(freqs)
    live = varies(data)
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
