"""Covariances of the fitted parameters, and the frequency at which they are diagonal."""

import numpy as np

from ._arrays import Array
from .dispersion import DM_CONSTANT, channel_phases
from .errors import MlanError

__all__ = [
    "hessian_covariance",
    "move_covariance",
    "robust_covariance",
    "sandwich_covariance",
    "zero_covariance_freq",
]


def hessian_covariance(hessians: Array) -> Array:
    """Minus the inverse of eq. C1, from the channels' ``hessians`` (nchan, p, p)."""
    covariance = positive_inverse(-hessians.sum(axis=0))
    if covariance is None:
        raise MlanError("the likelihood has no peak here, so its curvature gives no errors")
    return covariance


def sandwich_covariance(hessians: Array, gradients: Array, information: Array) -> Array:
    """The covariance that the scatter between channels implies, shape (p, p).

    ``gradients`` (nchan, p) and the other two (nchan, p, p) are those of a
    `mlanlib.likelihood.Evaluation` at the maximum. The fit pulls each channel's gradient
    toward zero, so its square is divided by one minus the channel's leverage.
    """
    return _sandwich(hessian_covariance(hessians), gradients, _leverages(information))


def _sandwich(bread: Array, gradients: Array, leverages: Array) -> Array:
    pulls = gradients @ bread / np.sqrt(1 - leverages)[:, None]
    return pulls.T @ pulls


def robust_covariance(
    hessians: Array,
    gradients: Array,
    information: Array,
    white: Array,
    coloured: Array,
    dof: Array,
) -> Array:
    """A covariance that holds for faint channels, coloured noise and misfit, shape (p, p).

    Three estimates assume less and less, and are noisier and noisier: from white noise, from
    coloured noise, and the sandwich. Each replaces the one before as far as it differs from
    it by more than its own sampling noise. The sandwich can only raise the errors.

    The first three arguments are those of `sandwich_covariance`. ``white`` and ``coloured``
    (nchan,) are each channel's noise variance over the one that the likelihood assumed: from
    all harmonics of its residuals, and from the ``dof`` (nchan,) that carry the timing.
    """
    bread, p = hessian_covariance(hessians), gradients.shape[1]
    leverages = _leverages(information)
    shares = leverages * white / (leverages @ white)
    colour = shares @ (coloured / white)
    # The fit absorbs p degrees of freedom, so a level from very few says nothing.
    spare = 1 / np.sum(shares**2 / dof) - p
    trust = _trust(min(colour, 2) - 1, 2 / spare) if spare > 4 else 0.0
    levels = white + trust * (coloured * (1 + p / max(spare, 4)) - white)
    floor = bread @ np.einsum("c,cij->ij", levels, information) @ bread

    axes, ratios = common_axes(floor, _sandwich(bread, gradients, leverages))
    shares = leverages * levels / (leverages @ levels)
    noise = 2 * np.sum(shares**2)
    # Noise alone spreads the ratios about their mean; keep only what exceeds that spread.
    mean = ratios.mean()
    spread, expected = np.sum((ratios - mean) ** 2), mean**2 * noise * (p + 2) * (p - 1) / 2
    keep = 1 - expected / spread if spread > expected else 0.0
    ratios = mean + keep * (ratios - mean)
    noise *= (1 + (p - 1) * keep) / p
    # Dividing by a noisy variance inflates a pull by 1 + noise, as in Student's t.
    gains = 1 + _trust(np.maximum(ratios - 1, 0), noise) * (ratios * (1 + noise) - 1)
    return axes * gains @ axes.T


def zero_covariance_freq(covariance: Array, period: float, ref_freq: float) -> float | None:
    """The frequency (MHz) at which phase and DM are uncorrelated, if there is one.

    ``covariance`` starts with (phase at ``ref_freq``, DM), and ``period`` is in seconds.
    For the Hessian's covariance this is eq. C6.
    """
    x = ref_freq**-2.0 - covariance[0, 1] / covariance[1, 1] * period / DM_CONSTANT
    return float(x**-0.5) if x > 0 else None


def move_covariance(covariance: Array, period: float, old: float, new: float) -> Array:
    """Refer a ``covariance`` of (phase, DM, ...) from frequency ``old`` to ``new`` (MHz)."""
    jacobian = np.eye(len(covariance))
    jacobian[0, 1] = channel_phases(0.0, 1.0, new, period, old)
    return jacobian @ covariance @ jacobian.T


def positive_inverse(matrix: Array) -> Array | None:
    """The inverse of a positive-definite matrix in any units; None for any other matrix."""
    diagonal = matrix.diagonal()
    if not (diagonal.min() > 0 and np.isfinite(matrix).all()):
        return None
    scale = diagonal**-0.5
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    if values[0] < 1e-14:
        return None
    vectors *= scale[:, None]
    return vectors / values @ vectors.T


def _leverages(information: Array) -> Array:
    """How much of its own noise each channel's fit absorbs, from 0 to just under 1."""
    shares = np.einsum("cij,jk->cik", information, hessian_covariance(-information))
    trace = np.einsum("cii->c", shares)
    # A scattered channel informs two directions: take the mean, weighted by itself.
    return np.minimum(np.einsum("cij,cji->c", shares, shares) / (trace + 1e-300), 0.999)


def _trust(excess: Array | float, variance: float) -> Array:
    """Near 0 for an excess within its own noise, and near 1 for one far beyond it."""
    return np.square(excess) / (np.square(excess) + 2 * variance)


def common_axes(base: Array, other: Array) -> tuple[Array, Array]:
    """Axes A and ratios r such that base = A A^T and other = A diag(r) A^T."""
    scale = np.sqrt(base.diagonal())
    values, vectors = np.linalg.eigh(base / scale / scale[:, None])
    sizes = np.sqrt(np.maximum(values, 1e-15))  # rounding can tip a near-singular one negative
    root, inverse = scale[:, None] * vectors * sizes, (vectors / sizes).T / scale
    ratios, vectors = np.linalg.eigh(inverse @ other @ inverse.T)
    return root @ vectors, ratios
