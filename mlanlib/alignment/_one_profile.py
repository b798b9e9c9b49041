"""One profile fitted to many rows of harmonics, as both tests for scattering need."""

from typing import Any

import numpy as np

from .._arrays import Array

_ROUNDS = 3  # of fitting the profile and then the amplitudes, each given the other
_MAX_EVALUATIONS = 15  # the fits start close to their best


def shared_profile(data: Array, kernel: Array, weights: Array) -> Array:
    """The best model of ``data`` (n, ..., nharm) as one profile, which each of the n rows has
    with its own ``kernel`` and amplitude. ``weights`` have shape (n, ...)."""
    amplitudes = np.ones((*weights.shape, 1))
    for _ in range(_ROUNDS):
        gains = weights[..., None] * amplitudes * kernel.conj()
        norms = np.sum(gains * amplitudes * kernel, axis=0).real + 1e-300
        model = kernel * np.sum(gains * data, axis=0) / norms
        amplitudes = amplitudes_of(model, data)
    return amplitudes * model


def amplitudes_of(model: Array, data: Array) -> Array:
    """Eq. B1 along the last axis, which is kept with length one."""
    return (np.vecdot(model, data).real / (np.vecdot(model, model).real + 1e-300))[..., None]


def as_reals(residuals: Array, weights: Array) -> Array:
    """Complex residuals (..., nharm) as one vector of real numbers in units of their noise."""
    return np.ascontiguousarray(residuals * weights[..., None] ** 0.5).view(float).ravel()


def least_squares(function: Any, start: Any, low: Any, high: Any) -> tuple[Any, Array]:
    """SciPy's bounded fit of a function's residuals, and the errors of its parameters."""
    from scipy import optimize  # slow to import

    best = optimize.least_squares(
        function, start, bounds=(low, high), x_scale="jac", max_nfev=_MAX_EVALUATIONS
    )
    return best, np.linalg.pinv(best.jac.T @ best.jac).diagonal() ** 0.5
