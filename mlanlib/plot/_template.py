"""The figure of a built template."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from ..alignment import Alignment
from ..dispersion import bin_centres
from ._style import FREQ, PHASE, plot_portrait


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
    bottom[0].set(xlabel=PHASE, ylabel="Intensity (arbitrary)", title="Mean profile")
    bright = np.abs(scales / noise)[:, 0] > 0.25 * np.abs(scales / noise).max()
    points = (data / scales - template.mean_profile) @ template.eigenprofiles.T
    for i, eigenprofile in enumerate(template.eigenprofiles):
        offset = 1.1 * i * np.ptp(template.eigenprofiles)
        (line,) = bottom[1].plot(bin_centres(nbin), eigenprofile - offset)
        bottom[2].plot(freqs, template.projections(freqs)[:, i], color=line.get_color())
        bottom[2].plot(freqs[bright], points[bright, i], ".", color=line.get_color(), alpha=0.4)
    bottom[1].set(xlabel=PHASE, yticks=[], title=f"Eigenprofiles: {points.shape[1]}")
    bottom[2].set(xlabel=FREQ, ylabel="Weight", title="Splines")
    return figure
