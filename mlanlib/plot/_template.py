"""The figure of a built template."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from .._arrays import Array, several
from ..alignment import Alignment
from ..dispersion import bin_centres
from ._style import FREQ, PHASE, plot_portrait

_BRIGHT = 0.25  # of the best channel's S/N; fainter points would hide the splines


def plot_alignment(alignment: Alignment | Sequence[Alignment]) -> Figure:
    """The aligned average, its model and residuals, and the mean profile; for one band or several.

    Eigenprofiles, scattering times and changes of shape have panels if the template has them.
    """
    bands = several(alignment, Alignment, "alignment", "what mlanlib.alignment.align returns")
    heights = [1 + len(_rows(band)) for band in bands]
    figure = plt.figure(figsize=(8, 2.6 * sum(heights)), layout="constrained")
    parts = iter(figure.subfigures(sum(heights), squeeze=False)[:, 0])
    for band, height in zip(bands, heights, strict=True):
        _draw(band, *islice(parts, height))
    return figure


def _rows(alignment: Alignment) -> list[list[Callable[[Any, Alignment], None]]]:
    """The panels that go below the portraits."""
    panels: list[Callable[[Any, Alignment], None]] = [_mean_profile]
    panels += [_eigenprofiles, _splines] if len(alignment.template.eigenprofiles) else []
    panels += [_scattering] if alignment.scat_times else []
    panels += [_shapes] if alignment.template.shapes else []
    split = 2 if len(panels) == 4 else 3
    return [row for row in (panels[:split], panels[split:]) if row]


def _draw(alignment: Alignment, top: Any, *others: Any) -> None:
    freqs = alignment.freqs
    noise = alignment.noise[:, None]
    top.suptitle(f"{freqs.min():.0f}-{freqs.max():.0f} MHz", fontweight="bold")
    data, profiles, scales = _fitted(alignment)
    axes = top.subplots(1, 3)
    plot_portrait(axes[0], data / noise, freqs, "Average / noise")
    plot_portrait(axes[1], profiles, freqs, "Template")
    left = (data - scales * profiles) / noise
    plot_portrait(axes[2], left, freqs, "Residuals (±4 sigma)", vmin=-4, vmax=4, cmap="RdBu_r")
    for part, row in zip(others, _rows(alignment), strict=True):
        for ax, panel in zip(part.subplots(1, len(row), squeeze=False)[0], row, strict=True):
            panel(ax, alignment)


def _fitted(alignment: Alignment) -> tuple[Array, Array, Array]:
    """The average, the template without its mean, and each channel's amplitude."""
    data = alignment.profiles
    profiles = _centred(alignment.template(alignment.freqs, data.shape[1]))
    scales = np.vecdot(data, profiles) / np.vecdot(profiles, profiles)
    return data, profiles, scales[:, None]


def _centred(profiles: Array) -> Array:
    return profiles - profiles.mean(axis=-1, keepdims=True)


def _mean_profile(ax: Any, alignment: Alignment) -> None:
    mean = alignment.template.mean_profile
    ax.plot(bin_centres(len(mean)), mean / mean.max())
    ax.set(xlabel=PHASE, ylabel="Intensity / peak", title="Mean profile")


def _eigenprofiles(ax: Any, alignment: Alignment) -> None:
    rows = alignment.template.eigenprofiles
    for i, row in enumerate(rows):
        ax.plot(bin_centres(len(row)), row - 1.1 * i * np.ptp(rows))
    ax.set(xlabel=PHASE, yticks=[], title=f"Eigenprofiles: {len(rows)}")


def _splines(ax: Any, alignment: Alignment) -> None:
    template = alignment.template
    freqs = alignment.freqs
    data, _, scales = _fitted(alignment)
    snrs = np.abs(scales[:, 0]) / alignment.noise
    bright = snrs > _BRIGHT * snrs.max()
    points = _centred(data / scales - template.mean_profile) @ template.eigenprofiles.T
    for curve, dots in zip(template.projections(freqs).T, points.T, strict=True):
        (line,) = ax.plot(freqs, curve)
        ax.plot(freqs[bright], dots[bright], ".", color=line.get_color(), alpha=0.4)
    ax.set(xlabel=FREQ, ylabel="Weight", title="Splines")


def _scattering(ax: Any, alignment: Alignment) -> None:
    known = alignment.template.scattering
    times = alignment.scat_times
    assert known is not None
    ax.plot(list(times), 1e6 * np.array(list(times.values())), "o")
    ax.axhline(1e6 * known.time, color="0.5", linestyle="--")
    title = f"Scattering at {known.ref_freq:.0f} MHz (dashed: template)"
    ax.set(xlabel="Observation, in the order given", ylabel="Time (µs)", title=title)


def _shapes(ax: Any, alignment: Alignment) -> None:
    shapes = alignment.template.shapes
    mean = alignment.template.mean_profile
    assert shapes is not None
    changes = 100 * shapes(np.array(shapes.span), len(mean)) / mean.max()
    for i, pair in enumerate(changes):
        low, high = pair - 0.8 * i * np.ptp(changes)
        (line,) = ax.plot(bin_centres(len(mean)), low)
        ax.plot(bin_centres(len(mean)), high, ":", color=line.get_color())
    title = f"Changes of shape: {len(shapes)} (dotted: top of band)"
    ax.set(xlabel=PHASE, ylabel="% of peak, offset", title=title)
