"""The noise parameters of highest likelihood, for checks that cannot wait for a sampler."""

import numpy as np
from scipy import optimize

from .._arrays import Array
from ._linear import LinearModel
from ._noise_model import KINDS, WIDE_PRIORS, NoiseModel

_INDEX = 3.0  # of each spectrum at the start
_LEAST_GAIN = 1e-3  # in ln L, of one more step
_MAX_STEPS = 300


def first_guess(model: NoiseModel) -> Array:
    """Noise of every kind at a size that shows, since weaker noise gives no slope to climb."""
    vector = np.ones(len(model.parameters))
    for i in model.where["log10_equad"] + model.where["log10_dmequad"]:
        vector[i] = np.log10(np.median(model.errors[model.row_pairs == model.pairs[i]]))
    vector[model.where["log10_ecorr"]] = np.log10(np.median(model.errors[: len(model.labels)]))
    vector[model.where["red_index"] + model.where["dm_index"]] = _INDEX
    amplitudes = model.where["log10_red_amp"] + model.where["log10_dm_amp"]
    vector[amplitudes] = np.median(vector[model.where["log10_equad"]]) - 7  # errors' size at 1/yr
    return vector


def gain_by_processes(model: NoiseModel, linear: LinearModel, peak: Array) -> float:
    """How much higher ln L is at this peak than white noise alone can take it."""
    white = climb(model, linear, first_guess(model), processes=False)
    with_them, without = (
        linear.height(model.scales(x), model.variances(x)) for x in (peak, white)
    )
    return with_them - without


def climb(model: NoiseModel, linear: LinearModel, start: Array, processes: bool = True) -> Array:
    """The nearest peak of the likelihood. ``linear`` is the model's, or has a wider design."""
    low, high = np.transpose([WIDE_PRIORS[p.kind] for p in model.parameters])
    if not processes:  # hold each at its weakest and flattest
        spectra = [p.system is None for p in model.parameters]
        high[spectra] = low[spectra]
    is_factor = np.array([KINDS[p.kind].is_factor for p in model.parameters])
    # The optimiser sees logs of the factors, and each parameter in units near its error.
    sizes = np.bincount(model.row_pairs, minlength=model.npair)[model.pairs]
    units = np.where(model.is_white, 1 / np.sqrt(sizes.clip(1)), 0.2)

    def packed(vector: Array) -> Array:
        return np.log(vector, where=is_factor, out=vector.astype(float)) / units

    def unpacked(point: Array) -> Array:
        return np.exp(point * units, where=is_factor, out=point * units)

    def depth(point: Array) -> tuple[float, Array]:
        vector = unpacked(point)
        height, *slopes = linear.slopes(model.scales(vector), model.variances(vector))
        gradient = model.gradient(vector, *slopes) * np.where(is_factor, vector, 1) * units
        return -height, -gradient

    bounds = optimize.Bounds(packed(low), packed(high))
    point = packed(start.clip(low, high))
    # The optimiser's tolerance is a share of the depth, which has an arbitrary zero.
    options = {"ftol": _LEAST_GAIN / (abs(depth(point)[0]) + 1e3), "maxiter": _MAX_STEPS}
    best = optimize.minimize(depth, point, jac=True, bounds=bounds, options=options)
    return unpacked(best.x)
