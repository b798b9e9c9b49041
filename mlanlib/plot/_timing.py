"""Figures of timing residuals and noise posteriors."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ._style import COLOURS

if TYPE_CHECKING:
    from ..timing import NoisePosterior, Timing

_LABELS = {
    "efac": "EFAC",
    "log10_equad": r"$\log_{10}$ EQUAD/s",
    "dmefac": "DMEFAC",
    "log10_red_amp": r"$\log_{10} A_\mathrm{red}$",
    "red_index": r"$\gamma_\mathrm{red}$",
    "log10_dm_amp": r"$\log_{10} A_\mathrm{DM}$",
    "dm_index": r"$\gamma_\mathrm{DM}$",
}


def plot_residuals(timings: "Mapping[str, Timing]") -> Figure:
    """TOA and DM residuals with their measured errors, for each labelled timing solution."""
    figure, axes = plt.subplots(2, sharex=True, figsize=(7, 4.4), layout="constrained")
    for label, t in timings.items():
        style = {"fmt": "o", "ms": 3, "lw": 0.8, "color": _colour(label), "label": label}
        axes[0].errorbar(t.mjds, t.toa_residuals * 1e6, t.toa_errors * 1e6, **style)
        axes[1].errorbar(t.mjds, t.dm_residuals * 1e3, t.dm_errors * 1e3, **style)
    axes[0].set(ylabel="TOA residual (µs)")
    axes[1].set(xlabel="MJD", ylabel="DM residual\n($10^{-3}$ pc cm$^{-3}$)")
    if len(timings) > 1:
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def plot_noise(posteriors: "Mapping[str, NoisePosterior]") -> Figure:
    """A corner plot of labelled posteriors, with 68% and 95% contours."""
    import corner

    names = next(iter(posteriors.values())).names
    pooled = np.vstack([posterior.samples for posterior in posteriors.values()])
    ranges = np.percentile(pooled, [0.05, 99.95], axis=0).T
    size = 1 + 1.15 * len(names)
    figure = plt.figure(figsize=(size, size), layout="none")
    labels = [_LABELS.get(name, name.replace("$", r"\$").replace("_", " ")) for name in names]
    for label, posterior in posteriors.items():
        corner.corner(
            np.array(posterior.samples),
            fig=figure,
            labels=labels,
            range=ranges,
            color=_colour(label) or "black",
            levels=(0.68, 0.95),
            bins=18,
            smooth=1.2,
            max_n_ticks=3,
            labelpad=0.12,
            plot_datapoints=False,
            plot_density=False,
            no_fill_contours=True,
            quiet=True,
        )
    for ax in figure.axes[:: len(names) + 1]:
        ax.autoscale(axis="y")
    if len(posteriors) > 1:
        handles = [Line2D([], [], color=_colour(k) or "black", label=k) for k in posteriors]
        figure.legend(handles=handles, loc="upper right", fontsize="large")
    return figure


def _colour(label: str) -> str | None:
    """The colour of the method that a label starts with."""
    return next((c for name, c in COLOURS.items() if label.lower().startswith(name)), None)
