"""Covariances of the fitted parameters, and the frequency at which they are diagonal."""

from typing import NamedTuple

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

_ALL = 0.999  # a leverage of one would divide by zero
_HOPELESS = 4.0  # a variance this noisy rests on under half a degree of freedom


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
    bread, inverse = hessian_covariance(hessians), hessian_covariance(-information)
    channels = _Groups.of(gradients, information, bread, inverse)
    steps = channels.steps / np.sqrt(1 - channels.leverages)
    return steps.T @ steps


def robust_covariance(
    hessians: Array,
    gradients: Array,
    information: Array,
    white: Array,
    coloured: Array,
    dof: Array,
    *,
    harmonics: tuple[Array, Array] | None = None,
    chance: float = 0.1,
    tilt: float = 0.0,
) -> Array:
    """A covariance that holds for faint channels, coloured noise and misfit, shape (p, p).

    The gradient is a sum over a table of channels and harmonics. Its variance is that of the
    single cells, plus whatever the cells of one channel share, plus whatever those of one
    harmonic share. Each is measured, and believed as far as it stands out of its own noise.

    Args:
        hessians: As for `sandwich_covariance`.
        gradients: Likewise.
        information: Likewise.
        white: Each channel's noise variance over the one that the likelihood assumed, (nchan,).
        coloured: The same, from only the harmonics that carry the timing.
        dof: The effective number of those harmonics, shape (nchan,).
        harmonics: ``gradients`` and ``information`` again, but for each harmonic. Without
            them, errors that the channels share are not counted.
        chance: The p-value of a test for anything shared in the residuals. The smaller it is,
            the more readily the sum over harmonics is believed.
        tilt: The first parameter will be quoted less this times the second, as a phase is
            at another frequency.
    """
    axes, back = np.eye(gradients.shape[1]), np.eye(gradients.shape[1])
    axes[0, 1:2], back[0, 1:2] = -tilt, tilt
    bread, inverse = axes @ hessian_covariance(hessians), hessian_covariance(-information)
    channels = _Groups.of(gradients, information, bread, inverse)

    levels = _noise_levels(channels, white, coloured, dof)
    cells = bread @ np.einsum("c,cij->ij", levels, information) @ bread.T

    gains = 1 + channels.excess(cells.diagonal())
    if harmonics is not None:
        gains += _Groups.of(*harmonics, bread, inverse).excess(cells.diagonal(), 10 * chance)
    back *= np.sqrt(gains)
    return back @ cells @ back.T


class _Groups(NamedTuple):
    """The gradient's cells, summed by channel or by harmonic. Arrays have shape (n, p)."""

    steps: Array
    """How far each group pulls each parameter."""
    shares: Array
    """Its share of that parameter's variance, in white noise."""
    leverages: Array
    """The fraction of that which the fit absorbs."""

    @classmethod
    def of(cls, gradients: Array, information: Array, bread: Array, inverse: Array) -> "_Groups":
        """``bread`` turns a gradient into a step; ``inverse`` is that of all the information."""
        n, p = gradients.shape
        rows = (bread @ information.reshape(n * p, p).T).reshape(p, n, p)
        variances = (rows @ bread[:, :, None])[..., 0].T
        absorbed = ((rows @ inverse * rows) @ np.ones(p)).T
        leverages = np.minimum(absorbed / (np.abs(variances) + 1e-300), _ALL)
        return cls(gradients @ bread.T, variances / variances.sum(axis=0), leverages)

    def excess(self, expected: Array, caution: float = 1.0) -> Array:
        """By what fraction their sandwich is believed to exceed the ``expected`` variances."""
        steps, shares, leverages = self
        excess = np.maximum((steps**2 / (1 - leverages)).sum(axis=0) / expected - 1, 0)
        noise = 2 * (shares**2).sum(axis=0) / (1 - (shares * leverages).sum(axis=0))
        # Student's t again, twice over: misfit gathers in fewer groups than noise does.
        return _trust(excess, noise, caution) * excess * (1 + 2 * noise)


def _noise_levels(channels: _Groups, white: Array, coloured: Array, dof: Array) -> Array:
    """Each channel's noise: ``white``, as far as the timing harmonics do not show another."""
    shares = channels.shares.sum(axis=1) * white
    shares /= shares.sum()
    absorbed = min((shares / dof @ channels.leverages).sum() / channels.steps.shape[1], _ALL)
    noise = 2 * shares**2 @ (1 / dof) / (1 - absorbed)
    colour = shares @ (coloured / white) / (1 - absorbed)
    measured = coloured / (1 - absorbed) * (1 + noise)  # 1 + noise as in Student's t
    return white + _trust(colour - 1, noise) * (measured - white)


def _trust(excess: Array | float, noise: Array, caution: float = 1.0) -> Array:
    """Near 0 for an excess within its sampling variance ``noise``, and near 1 far beyond it."""
    return (
        np.square(excess)
        / (np.square(excess) + 3 * caution * noise + 1e-300)
        * (noise < _HOPELESS)
    )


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
    if matrix.shape == (2, 2):  # the usual case, where a library call costs more than the sums
        (a, b), (_, d) = matrix.tolist()
        if not (0 < a < np.inf and 0 < d < np.inf and (b / a) * (b / d) < 1 - 2e-14):
            return None
        return np.array([[1 / a, -b / a / d], [-b / a / d, 1 / d]]) / (1 - (b / a) * (b / d))
    diagonal = matrix.diagonal()
    if not (diagonal.min() > 0 and np.isfinite(matrix).all()):
        return None
    scale = diagonal**-0.5
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    if values[0] < 1e-14:
        return None
    vectors *= scale[:, None]
    return vectors / values @ vectors.T


def common_axes(base: Array, other: Array) -> tuple[Array, Array]:
    """Axes A and ratios r such that base = A A^T and other = A diag(r) A^T."""
    scale = np.sqrt(base.diagonal())
    values, vectors = np.linalg.eigh(base / scale / scale[:, None])
    sizes = np.sqrt(np.maximum(values, 1e-15))  # rounding can tip a near-singular one negative
    root, inverse = scale[:, None] * vectors * sizes, (vectors / sizes).T / scale
    ratios, vectors = np.linalg.eigh(inverse @ other @ inverse.T)
    return root @ vectors, ratios
