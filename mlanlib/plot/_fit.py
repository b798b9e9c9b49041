"""The figure of one fit."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from ..dispersion import rotate
from ..measurement import Measurement
from ._style import plot_portrait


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
