"""Figures of timing residuals and noise posteriors."""

from collections.abc import Mapping, Sequence
from itertools import cycle, product
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy import stats

from .._arrays import Array, one
from ..errors import MlanError
from ._style import COLOURS

if TYPE_CHECKING:
    from ..timing import NoisePosterior, ResidualParts, Timing

_LABELS = {
    "efac": "EFAC",
    "log10_equad": r"$\log_{10}$ EQUAD/s",
    "dmefac": "DMEFAC",
    "log10_dmequad": r"$\log_{10}$ DMEQUAD",
    "log10_red_amp": r"$\log_{10} A_\mathrm{red}$",
    "red_index": r"$\gamma_\mathrm{red}$",
    "log10_dm_amp": r"$\log_{10} A_\mathrm{DM}$",
    "dm_index": r"$\gamma_\mathrm{DM}$",
}
_DM_UNIT = "($10^{-3}$ pc cm$^{-3}$)"
_NOISE_COLOURS = {"red noise": "#882255", "DM noise": "#E69F00"}
_SYSTEM_COLOURS = (
    *("#000000", "#E69F00", "#56B4E9", "#882255", "#117733", "#332288", "#999933"),
    *("#CC6677", "#44AA99", "#AA4499"),
)
_SHARED = "0.55"  # the panels that belong to no one system


def plot_residuals(timings: "Timing | Mapping[str, Timing]") -> Figure:
    """TOA and DM residuals with their measured errors, for each labelled timing solution."""
    from ..timing import Timing

    timings = _labelled(timings, Timing, "timings", "what load_timing returns")
    figure, axes = plt.subplots(2, sharex=True, figsize=(7, 4.4), layout="constrained")
    for label, t in timings.items():
        style = {"fmt": "o", "ms": 3, "lw": 0.8, "color": _colour(label), "label": label}
        axes[0].errorbar(t.mjds, t.toa_residuals * 1e6, t.toa_errors * 1e6, **style)
        axes[1].errorbar(t.mjds, t.dm_residuals * 1e3, t.dm_errors * 1e3, **style)
    axes[0].set(ylabel="TOA residual (µs)")
    axes[1].set(xlabel="MJD", ylabel=f"DM residual\n{_DM_UNIT}")
    if len(timings) > 1:
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def plot_processes(parts: "ResidualParts") -> Figure:
    """The fitted red and DM noise over the residuals, from `Timing.split_residuals`."""
    _check_parts(parts)
    figure, axes = plt.subplots(2, sharex=True, figsize=(7, 4.8), layout="constrained")
    # The DM noise's delay depends on each TOA's frequency, so it is taken out and not drawn.
    less = ", less the\ndelay of DM noise" if parts.dm.any() else ""
    times = np.array([parts.residuals[0] - parts.dm[0], parts.errors[0], parts.red[0]]) * 1e6
    dms = np.array([parts.residuals[1], parts.errors[1], parts.dm[1]]) * 1e3
    mjds = parts.mjds
    order = np.argsort(parts.mjds)
    panels = zip(axes, (times, dms), _NOISE_COLOURS.items(), strict=True)
    for ax, (points, errors, curve), (label, colour) in panels:
        ax.errorbar(mjds, points, errors, fmt="o", ms=2.5, lw=0.6, color="0.25", ecolor="0.7")
        # A few faint TOAs would set the scale.
        shown = np.r_[points[errors <= np.percentile(errors, 90)], curve]
        margin = 0.15 * np.ptp(shown) + np.median(errors)
        ax.set_ylim(shown.min() - margin, shown.max() + margin)
        if curve.any():
            ax.plot(mjds[order], curve[order], zorder=3, color=colour, label=label)
    axes[0].set(ylabel=f"TOA residual{less} (µs)")
    axes[1].set(xlabel="MJD", ylabel=f"DM residual\n{_DM_UNIT}")
    if parts.red.any() or parts.dm.any():
        figure.legend(loc="outside upper center", ncols=2)
    return figure


def plot_whitened(parts: "ResidualParts") -> Figure:
    """Whitened residuals against time, and against the quantiles of a standard normal."""
    _check_parts(parts)
    figure = plt.figure(figsize=(7, 4.6), layout="constrained")
    axes: Any = figure.subplots(2, 2, sharex="col", sharey="row", width_ratios=(2, 1))
    rows = zip(axes, ("TOA", "DM"), parts.whitened, parts.normality, strict=True)
    for (left, right), name, values, p in rows:
        left.axhspan(-1, 1, color="0.9", lw=0)
        left.plot(parts.mjds, values, "k.")
        left.set(ylabel=f"Whitened {name} residual")
        ranked = np.sort(values[np.isfinite(values)])
        right.axline((0, 0), slope=1, color="0.6")
        right.plot(stats.norm.ppf((np.arange(len(ranked)) + 0.5) / len(ranked)), ranked, "k.")
        right.set_title(f"Shapiro-Wilk p = {p:.2g}")
    left.set(xlabel="MJD")
    right.set(xlabel="Normal quantile")
    return figure


def plot_noise(
    posteriors: "NoisePosterior | Mapping[str, NoisePosterior]", names: Sequence[str] | None = None
) -> Figure:
    """A corner plot of labelled posteriors, with 68% and 95% contours.

    Args:
        posteriors: With the same parameters.
        names: The parameters to show. By default all, but with several systems their white
            noise shares one set of panels, in a colour for each.
    """
    import corner

    from ..timing import NoisePosterior

    posteriors = _labelled(posteriors, NoisePosterior, "posteriors", "what sample_noise returns")
    known = next(iter(posteriors.values())).names
    if unknown := set(names or ()) - set(known):
        raise MlanError(f"no parameter {min(unknown)!r}; choose from {', '.join(known)}")
    systems = [] if names else [n.removeprefix("efac_") for n in known if n.startswith("efac_")]
    names = list(names or known)
    if systems:
        names = [k for k in _LABELS if k in known or f"{k}_{systems[0]}" in known]
    layers = {}  # the samples of each posterior, or of each of its systems, by label
    for (label, posterior), system in product(posteriors.items(), systems or [""]):
        # Only white noise has a name for each system.
        own = [name if name in known else f"{name}_{system}" for name in names]
        layers[f"{label} {system}".strip()] = np.transpose([posterior[name] for name in own])
    colours = dict(zip(layers, cycle(_SYSTEM_COLOURS)))
    if not systems:
        colours = {label: _colour(label) or colour for label, colour in colours.items()}
    spans = np.array([np.percentile(samples, [0.1, 99.9], axis=0) for samples in layers.values()])
    ranges = np.transpose([spans[:, 0].min(axis=0), spans[:, 1].max(axis=0)])
    ranges += np.diff(ranges) * [-0.06, 0.06]
    size = max(1 + 1.15 * len(names), 5.2)
    figure = plt.figure(figsize=(size, size), layout="none")
    for label, colour in colours.items():
        corner.corner(
            layers[label],
            fig=figure,
            labels=[_label(name) for name in names],
            range=ranges,
            color=colour,
            levels=(0.68, 0.95),
            bins=34,
            smooth=1.1,
            plot_datapoints=False,
            plot_density=False,
            no_fill_contours=True,
            contour_kwargs={"linewidths": 1, "colors": colour},
            quiet=True,
        )
    _space_ticks(np.reshape(np.array(figure.axes), (len(names), -1)), ranges)
    for ax in figure.axes[:: len(names) + 1]:
        ax.autoscale(axis="y")
    shared = [i for i, name in enumerate(names) if systems and name in known]
    for ax in (figure.axes[i * len(names) + j] for i in shared for j in shared):
        plt.setp([*ax.patches, *ax.collections], edgecolor=_SHARED)
    if len(layers) > 1:
        handles = [Line2D([], [], color=c, label=_plain(k)) for k, c in colours.items()]
        figure.legend(handles=handles, loc="upper right", fontsize="large" if size > 6 else None)
    return figure


def _space_ticks(axes: Any, ranges: Array) -> None:
    """Two numbers along each side of a corner plot's panels, clear of the next panel's."""
    for i, (low, high) in enumerate(ranges):
        margin = 0.12 * (high - low)
        ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low + margin, high - margin)
        ticks = ticks[(ticks >= low + margin) & (ticks <= high - margin)][[0, -1]]
        for ax in axes[i:, i]:
            ax.set_xticks(ticks)
            plt.setp(ax.get_xticklabels(), rotation=0, size="small")
        for ax in axes[i, :i]:
            ax.set_yticks(ticks)
            plt.setp(ax.get_yticklabels(), rotation=90, size="small", va="center")


def _label(name: str) -> str:
    for kind, label in _LABELS.items():
        if name.startswith(f"{kind}_"):
            return f"{label}\n{_plain(name.removeprefix(f'{kind}_'))}"
    return _LABELS.get(name, _plain(name))


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


def _colour(label: str) -> str | None:
    """The colour of the method that a label starts with."""
    return next((c for name, c in COLOURS.items() if label.lower().startswith(name)), None)


def _labelled(given: Any, kind: type, name: str, wanted: str) -> dict[str, Any]:
    """From a mapping by label, or from one thing that needs none."""
    items = given.items() if isinstance(given, Mapping) else [("", given)]
    wanted = f"{wanted}, or a dict of such by label"
    return {label: one(item, kind, name, wanted) for label, item in items}


def _check_parts(parts: Any) -> None:
    from ..timing import ResidualParts  # not at the top, since it loads PINT

    one(parts, ResidualParts, "parts", "what Timing.split_residuals returns")
