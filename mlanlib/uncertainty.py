"""Covariances of the fitted parameters, and the frequency at which they are diagonal.

The book's page of rules for robust errors gives `robust_covariance` step by step.
"""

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

_MOST_LEVERAGE = 0.999  # we divide by one minus a leverage

# An excess of variance is half believed when its square is this many times its own variance.
_CAUTION = 3.0
# For the sum over harmonics, the caution is also multiplied by this times the shape's p-value.
_CAUTION_PER_CHANCE = 10.0
# A measured variance whose own relative variance is this large is ignored: it rests on half a
# degree of freedom or less.
_HOPELESS = 4.0
# Misfit gathers in a few groups, so its variance is taken to be this many times as uncertain as
# that of noise would be.
_MISFIT_NOISE = 2.0

_SINGULAR = 1e-14  # a correlation matrix with a smaller eigenvalue is lost in rounding error
_LEAST_EIGENVALUE = 1e-15  # rounding can make that of a nearly singular matrix negative
_TINY = 1e-300  # keeps zero from being divided by zero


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
    bread = hessian_covariance(hessians)
    inverse = hessian_covariance(-information)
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
    single entries, plus whatever the entries of one channel share, plus whatever those of one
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
    # Work in the parameters that will be quoted, and turn back at the end.
    size = gradients.shape[1]
    bread = _shear(size, -tilt) @ hessian_covariance(hessians)
    inverse = hessian_covariance(-information)
    channels = _Groups.of(gradients, information, bread, inverse)

    # The covariance if all entries were independent.
    levels = _noise_levels(channels, white, coloured, dof)
    independent = bread @ np.einsum("c,cij->ij", levels, information) @ bread.T

    # What the entries share raises each variance, and leaves the correlations alone.
    gains = 1 + channels.excess(independent.diagonal(), _CAUTION)
    if harmonics is not None:
        caution = _CAUTION * (_CAUTION_PER_CHANCE * chance)
        gains += _Groups.of(*harmonics, bread, inverse).excess(independent.diagonal(), caution)
    back = _shear(size, tilt) * np.sqrt(gains)
    return back @ independent @ back.T


def _shear(size: int, tilt: float) -> Array:
    """The matrix that adds ``tilt`` times the second parameter, if any, to the first."""
    matrix = np.eye(size)
    matrix[0, 1:2] = tilt
    return matrix


class _Groups(NamedTuple):
    """The gradient's entries, summed by channel or by harmonic. Arrays have shape (n, p)."""

    steps: Array
    """How far each group pulls each parameter."""
    shares: Array
    """Its share of that parameter's variance, in white noise."""
    leverages: Array
    """The fraction of the step's variance that the fit absorbs, by moving toward the group."""

    @classmethod
    def of(cls, gradients: Array, information: Array, bread: Array, inverse: Array) -> "_Groups":
        """``bread`` turns a gradient into a step; ``inverse`` is that of all the information."""
        n, p = gradients.shape
        # With b a row of the bread and I a group's information, these are b I, then b I b, then
        # b I inverse I b. They are reshaped because a stack of tiny matrix products is slow.
        rows = (bread @ information.reshape(n * p, p).T).reshape(p, n, p)
        variances = (rows @ bread[:, :, None])[..., 0].T
        absorbed = ((rows @ inverse * rows) @ np.ones(p)).T
        leverages = np.minimum(absorbed / (np.abs(variances) + _TINY), _MOST_LEVERAGE)
        return cls(gradients @ bread.T, variances / variances.sum(axis=0), leverages)

    def excess(self, expected: Array, caution: float) -> Array:
        """By what fraction their sandwich is believed to exceed the ``expected`` variances."""
        sandwich = (self.steps**2 / (1 - self.leverages)).sum(axis=0)
        excess = np.maximum(sandwich / expected - 1, 0)
        absorbed = (self.shares * self.leverages).sum(axis=0)
        noise = 2 * (self.shares**2).sum(axis=0) / (1 - absorbed)
        return _trust(excess, noise, caution) * excess * _widening(_MISFIT_NOISE * noise)


def _noise_levels(channels: _Groups, white: Array, coloured: Array, dof: Array) -> Array:
    """Each channel's noise level, moved from ``white`` toward ``coloured`` as far as is proven.

    One channel has too few harmonics to prove a colour, so all are judged together.
    """
    shares = channels.shares.sum(axis=1) * white
    shares /= shares.sum()
    # The mean leverage of one entry: a channel's is spread over its ``dof`` harmonics.
    absorbed = (shares / dof @ channels.leverages).sum() / channels.steps.shape[1]
    kept = 1 - min(absorbed, _MOST_LEVERAGE)
    noise = 2 * shares**2 @ (1 / dof) / kept
    colour = shares @ (coloured / white) / kept
    measured = coloured / kept * _widening(noise)
    return white + _trust(colour - 1, noise, _CAUTION) * (measured - white)


def _trust(excess: Array | float, noise: Array, caution: float) -> Array:
    """Near 0 for an excess within its sampling variance ``noise``, and near 1 far beyond it."""
    square = np.square(excess)
    return square / (square + caution * noise + _TINY) * (noise < _HOPELESS)


def _widening(noise: Array) -> Array:
    """What a measured variance is multiplied by, if its own relative variance is ``noise``.

    An error bar that is too small by chance raises the mean squared pull by more than one that
    is too large lowers it. To first order, this factor brings that mean back to one.
    """
    return 1 + noise


def zero_covariance_freq(covariance: Array, period: float, ref_freq: float) -> float | None:
    """The frequency (MHz) at which phase and DM are uncorrelated, if there is one.

    ``covariance`` starts with (phase at ``ref_freq``, DM), and ``period`` is in seconds.
    For the Hessian's covariance this is eq. C6.
    """
    inverse_square = ref_freq**-2.0 - covariance[0, 1] / covariance[1, 1] * period / DM_CONSTANT
    return float(inverse_square**-0.5) if inverse_square > 0 else None


def move_covariance(covariance: Array, period: float, old: float, new: float) -> Array:
    """Refer a ``covariance`` of (phase, DM, ...) from frequency ``old`` to ``new`` (MHz)."""
    jacobian = np.eye(len(covariance))
    jacobian[0, 1] = channel_phases(0.0, 1.0, new, period, old)
    return jacobian @ covariance @ jacobian.T


def positive_inverse(matrix: Array) -> Array | None:
    """The inverse of a positive-definite matrix in any units; None for any other matrix."""
    if matrix.shape == (2, 2):  # the usual case, where a library call costs more than the sums
        return _positive_inverse_of_two(matrix)
    diagonal = matrix.diagonal()
    if not (diagonal.min() > 0 and np.isfinite(matrix).all()):
        return None
    scale = diagonal**-0.5
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    if values[0] < _SINGULAR:
        return None
    vectors *= scale[:, None]
    return vectors / values @ vectors.T


def _positive_inverse_of_two(matrix: Array) -> Array | None:
    (a, b), (_, d) = matrix.tolist()
    if not (0 < a < np.inf and 0 < d < np.inf):
        return None
    squared_correlation = (b / a) * (b / d)
    if not squared_correlation < 1 - 2 * _SINGULAR:  # written so, a NaN is refused too
        return None
    return np.array([[1 / a, -b / a / d], [-b / a / d, 1 / d]]) / (1 - squared_correlation)


def common_axes(base: Array, other: Array) -> tuple[Array, Array]:
    """Axes A and ratios r such that base = A A^T and other = A diag(r) A^T."""
    scale = np.sqrt(base.diagonal())
    values, vectors = np.linalg.eigh(base / scale / scale[:, None])
    sizes = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
    root = scale[:, None] * vectors * sizes
    inverse = (vectors / sizes).T / scale
    ratios, vectors = np.linalg.eigh(inverse @ other @ inverse.T)
    return root @ vectors, ratios
