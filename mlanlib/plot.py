"""Figures, in one style. Importing this loads matplotlib."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ._arrays import Array, varies
from .alignment import Alignment
from .dispersion import bin_centres, rotate
from .measurement import Measurement

if TYPE_CHECKING:
    from .timing import NoisePosterior, Timing

__all__ = [
    "COLOURS",
    "STYLE",
    "plot_alignment",
    "plot_fit",
    "plot_noise",
    "plot_portrait",
    "plot_residuals",
    "use_style",
]

COLOURS = {"mlan": "#0072B2", "standard": "#D55E00", "robust": "#009E73", "profile": "#CC79A7"}
"""One colour-blind-safe colour for each method."""

STYLE: dict[Any, Any] = {
    "axes.prop_cycle": plt.cycler(color=["#000000", "#E69F00", "#56B4E9", "#882255", "#999999"]),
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

_PHASE, _FREQ = "Phase (turns)", "Frequency (MHz)"
_LABELS = {
    "efac": "EFAC",
    "log10_equad": r"$\log_{10}$ EQUAD/s",
    "dmefac": "DMEFAC",
    "log10_red_amp": r"$\log_{10} A_\mathrm{red}$",
    "red_index": r"$\gamma_\mathrm{red}$",
    "log10_dm_amp": r"$\log_{10} A_\mathrm{DM}$",
    "dm_index": r"$\gamma_\mathrm{DM}$",
}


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
    ax.set(xlabel=_PHASE, ylabel=_FREQ, xticks=[0, 0.5, 1])
    ax.set_title(title, parse_math=False)
    return mesh


def plot_fit(measurement: Measurement, title: str = "") -> Figure:
    """Data, model and residuals, lined up by the fit and in units of each channel's noise."""
    bands = measurement.bands
    size = (8, 2.9 * len(bands))
    figure, axes = plt.subplots(
        len(bands), 3, figsize=size, sharey="row", squeeze=False, layout="constrained"
    )
    for row, band in zip(axes[::-1], bands, strict=True):
        used, freqs = band.used, band.portrait.freqs
        data, model = np.full((2, *band.model.shape), np.nan)
        for image, source in ((data, band.portrait.data), (model, band.model)):
            image[used] = rotate(source[used], -band.phases[used]) / band.noise[used, None]
        mesh = plot_portrait(row[0], data, freqs, "Data")
        plot_portrait(row[1], model, freqs, "Model", vmin=mesh.norm.vmin, vmax=mesh.norm.vmax)
        figure.colorbar(mesh, ax=row[1])
        mesh = plot_portrait(
            row[2], data - model, freqs, "Residuals", vmin=-4, vmax=4, cmap="RdBu_r"
        )
        figure.colorbar(mesh, ax=row[2], label="Intensity / noise")
        for ax in row[1:]:
            ax.set_ylabel("")
    if title:
        figure.suptitle(title, parse_math=False, fontsize="medium")
    return figure


def plot_alignment(alignment: Alignment) -> Figure:
    """The aligned average, its model and residuals; the components and their splines."""
    template, freqs, noise = alignment.template, alignment.freqs, alignment.noise[:, None]
    data, nbin = alignment.profiles, alignment.profiles.shape[1]
    shapes = template(freqs, nbin)
    scales = np.sum(data * shapes, axis=1, keepdims=True) / np.sum(shapes**2, axis=1)[:, None]
    figure, (top, bottom) = plt.subplots(2, 3, figsize=(8, 5.2), layout="constrained")
    plot_portrait(top[0], data / noise, freqs, "Average / noise")
    plot_portrait(top[1], shapes, freqs, "Template")
    left = (data - scales * shapes) / noise
    plot_portrait(top[2], left, freqs, "Residuals (±4 sigma)", vmin=-4, vmax=4, cmap="RdBu_r")

    bottom[0].plot(bin_centres(nbin), template.mean_profile)
    bottom[0].set(xlabel=_PHASE, ylabel="Intensity (arbitrary)", title="Mean profile")
    bright = np.abs(scales / noise)[:, 0] > 0.25 * np.abs(scales / noise).max()
    points = (data / scales - template.mean_profile) @ template.eigenprofiles.T
    for i, eigenprofile in enumerate(template.eigenprofiles):
        offset = 1.1 * i * np.ptp(template.eigenprofiles)
        (line,) = bottom[1].plot(bin_centres(nbin), eigenprofile - offset)
        bottom[2].plot(freqs, template.projections(freqs)[:, i], color=line.get_color())
        bottom[2].plot(freqs[bright], points[bright, i], ".", color=line.get_color(), alpha=0.4)
    bottom[1].set(xlabel=_PHASE, yticks=[], title=f"Eigenprofiles: {points.shape[1]}")
    bottom[2].set(xlabel=_FREQ, ylabel="Weight", title="Splines")
    return figure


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
