"""The figure of one fit."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from .._arrays import Array, one
from ..doubts import Doubt
from ..errors import MlanError
from ..io.tim import TOA
from ..measurement import BandFit, Measurement
from ._binning import Subbands
from ._style import COLOURS, FREQ

_PHASE = "Phase from the peak (turns)"
_LINE = 104  # characters of text across the figure


def plot_fit(
    measurement: Measurement | TOA, title: str = "", *, warnings: Sequence[str] | None = None
) -> Figure:
    """Can this fit be trusted? Its result and doubts, and for each band:

    - the data, the model and the residuals, lined up by the fit, in units of the noise σ;
    - their sum over the band, whose residual shows a change of shape that channels share;
    - against frequency: the amplitude over its mean, and the phase less the fit's.

    Faint channels and fine bins are averaged for display. ``warnings`` replace the
    measurement's own, or the TOA's.
    """
    m = measurement
    if isinstance(m, TOA):
        if m.measurement is None:
            raise MlanError("a batch's TOAs keep no fit; draw them by on_fit, or use measure_toa")
        warnings = m.warnings if warnings is None else warnings
        m = m.measurement
    one(m, Measurement, "measurement", "what measure or measure_toa returns")
    bands = sorted(m.bands, key=lambda band: -band.portrait.centre_freq)
    doubts = [
        f"{note.kind}: {note}" if isinstance(note, Doubt) else note
        for note in (m.warnings if warnings is None else warnings)
    ]
    head = _wrapped([title, *_result(m)])
    foot = _wrapped(doubts or ["No doubts."])
    height = 5.8 * len(bands) + 0.17 * (len(head) + len(foot))
    figure = plt.figure(figsize=(8, height), layout="constrained")
    grid = figure.add_gridspec(2 * len(bands), height_ratios=[2, 3] * len(bands))
    colour = COLOURS.get(m.method, COLOURS["mlan"])
    for i, band in enumerate(bands):
        subbands = Subbands(band)
        _images(grid[2 * i].subgridspec(1, 3).subplots(sharey=True), subbands)
        lower: Any = grid[2 * i + 1].subgridspec(2, 2).subplots(sharex="col")
        _profile(lower[:, 0], subbands, colour)
        _spectrum(lower[:, 1], subbands, band, colour)
    text: dict[str, Any] = {"x": 0.01, "ha": "left", "fontsize": 9.5, "parse_math": False}
    figure.suptitle("\n".join(head), **text)
    figure.supxlabel("\n".join(foot), color="#A31515" if doubts else "0.3", **text)
    return figure


def _result(m: Measurement) -> list[str]:
    # Enough decimals for two figures of the error.
    digits = max(0, 1 - int(np.floor(np.log10(m.dm_err or 1))))
    dm = f"{m.dm:.{digits}f} ± {m.dm_err:.{digits}f}" if m.dm_err else f"held at {m.dm:.6f}"
    lines = [
        f"Phase {m.phase:.6f} turn ± {m.toa_err * 1e6:.3g} µs at {m.ref_freq:.1f} MHz; "
        f"topocentric DM {dm} pc/cm³",
        f"S/N {m.snr:.0f}, gof {m.gof:.2f}, {m.used.sum()} of {len(m.used)} channels; "
        f"{m.method} method, {m.errors} errors",
    ]
    if s := m.scattering:
        time = f"{s.time * 1e6:.4g} ± {s.time_err * 1e6:.2g}"
        time = time if s.upper_limit is None else f"< {s.upper_limit * 1e6:.2g}"
        lines.append(f"Scattering {time} µs at {s.ref_freq:.1f} MHz, index {s.index:.2f}")
    return lines


def _wrapped(lines: Sequence[str]) -> list[str]:
    return [part for line in lines for part in textwrap.wrap(line, _LINE, subsequent_indent="   ")]


def _images(axes: Any, subbands: Subbands) -> None:
    noise = subbands.noise[:, None]
    data, model = (subbands.joined(x / noise) for x in (subbands.data, subbands.model))
    phases = np.arange(data.shape[1] + 1) * subbands.step - 0.5
    low, high = np.nanpercentile(data, [0.5, 99.8])
    most = max(4, np.nanpercentile(np.abs(data - model), 99.8))

    def show(ax: Any, title: str, image: Array, **scale: Any) -> Any:
        ax.set(title=title, xticks=[-0.4, 0, 0.4])
        return ax.pcolormesh(phases, subbands.edges, image, rasterized=True, **scale)

    show(axes[0], "Data", data, vmin=low, vmax=high)
    axes[1].figure.colorbar(show(axes[1], "Model", model, vmin=low, vmax=high))
    residuals = show(axes[2], "Residuals", data - model, vmin=-most, vmax=most, cmap="RdBu_r")
    axes[2].figure.colorbar(residuals, label="Intensity / σ")
    axes[0].set(ylabel=FREQ)
    axes[1].set(xlabel=_PHASE)


def _profile(axes: Any, subbands: Subbands, colour: str) -> None:
    data, model = map(subbands.joined, subbands.summed())
    off_pulse = np.percentile(model, 20)
    data = data - off_pulse
    model = model - off_pulse
    phases = (np.arange(len(data)) + 0.5) * subbands.step - 0.5
    axes[0].plot(phases, data, ".", color="black", ms=3, label="data")
    axes[0].plot(phases, model, color=colour, label="model")
    axes[0].set(title="Summed over the band", ylabel="Intensity / σ")
    axes[0].legend(fontsize="small", handlelength=1, loc="upper right")
    axes[1].axhspan(-2, 2, color="0.88", lw=0)
    axes[1].plot(phases, data - model, color="black", lw=0.9, drawstyle="steps-mid")
    axes[1].set(xlabel=_PHASE, ylabel="Residual / σ")
    # Zoom in on a narrow pulse, but keep every residual of over 5 sigma in view.
    pulse = np.abs(model - np.median(model)) > 0.03 * np.ptp(model)
    outlying = np.abs(data - model) > 5
    reach = np.abs(phases[pulse | outlying]).max(initial=0.02)
    axes[1].set_xlim(np.array([-1, 1]) * min(0.5, 2.5 * reach))
    axes[1].locator_params(axis="x", nbins=5)


def _spectrum(axes: Any, subbands: Subbands, band: BandFit, colour: str) -> None:
    style = {"fmt": "o", "ms": 3, "lw": 0.8, "color": colour}
    norms = np.linalg.norm(subbands.shapes, axis=1)
    errors = subbands.noise / np.where(norms > 0, norms, np.nan)
    unit = np.nanmean(np.abs(subbands.amplitudes))
    axes[0].errorbar(subbands.freqs, subbands.amplitudes / unit, errors / unit, **style)
    each = f"Subbands of {subbands.channels} channels" if subbands.channels > 1 else "Channels"
    axes[0].set(title=each, ylabel="Amplitude")
    period = band.portrait.period
    offsets = subbands.offsets(period) * period * 1e6
    axes[1].errorbar(subbands.freqs, *offsets, **style)
    if np.isnan(offsets).all():
        axes[1].text(0.5, 0.6, "Too faint", ha="center", transform=axes[1].transAxes)
    axes[1].set(xlabel=FREQ, ylabel="Offset (µs)", xlim=subbands.edges[[0, -1]])
    for ax in axes:
        ax.axhline(0, color="0.6", lw=0.8, zorder=0)
