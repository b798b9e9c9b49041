"""The linear model behind eq. 15: residuals = design @ steps + basis @ amplitudes + white noise.

The steps have a flat prior, and the amplitudes independent normal ones. Every cost is in
proportion to the number of rows.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from .._arrays import Array

# A column whose part outside the others is smaller than this adds only rounding error.
_REDUNDANT = 1e-7
# A Cholesky pivot that cancelled further than this has under seven good digits.
_CANCELLED = 1e-9
# A row that the model can follow this closely says nothing about the white noise.
_ABSORBED = 1e-6
# Noise that is barely detected gives timing parameters long tails. A 68% interval ignores them;
# a standard deviation is ruled by a few samples, and differs from run to run.
_COVERAGE = 0.9


class Solution(NamedTuple):
    """The posterior of the linear parameters, for given noise."""

    steps: Array
    errors: Array
    """Of the steps, with the amplitudes marginalised."""
    amplitudes: Array
    chi2: float


class LinearModel:
    """Takes design (nrow, nstep), basis (nrow, namplitude), residuals and errors (nrow,).

    Its methods take ``scales`` (nrow,), which multiply the errors, and the prior variances
    ``prior`` (namplitude,).
    """

    def __init__(self, design: Array, basis: Array, residuals: Array, errors: Array) -> None:
        # Marginalising absorbs whatever lies along the design. Taking that out first, and
        # making the design orthonormal, changes ln L by a constant and saves many digits.
        q, r = np.linalg.qr(design / errors[:, None])
        rest = np.column_stack([basis, residuals]) / errors[:, None]
        along = q.T @ rest
        self.rows = np.hstack([q, rest - q @ along])
        """All columns over the errors, with the residuals last."""
        self._nstep = q.shape[1]
        self._to_steps = linalg.solve_triangular(r, np.hstack([np.eye(len(r)), -along]))

    def products(self, scales: Array) -> Array:
        """The Gram matrix of the rows over their scales. Fewer scales take the first rows only."""
        scaled = self.rows[: len(scales)] / scales[:, None]
        return scaled.T @ scaled

    def amended(self, products: Array, old: Array, new: Array) -> Array:
        """The `products` for ``new`` scales, from those for ``old``. It is quick if few differ."""
        changed = np.flatnonzero(new != old)
        rows = self.rows[changed]
        return products + (rows.T * (new[changed] ** -2 - old[changed] ** -2)) @ rows

    def without_steps(self, products: Array) -> Array:
        """The Gram matrix of the other columns, once the design's have been marginalised."""
        k = self._nstep
        cross = linalg.cho_solve(linalg.cho_factor(products[:k, :k]), products[:k, k:])
        return products[k:, k:] - products[k:, :k] @ cross

    def factor(self, scales: Array, prior: Array, products: Array | None = None) -> Array:
        """The triangular root of the normal equations. Its last entry squared is chi-square.

        ``products``, which is overwritten, is the result of `products` if that is known. Given
        that of `without_steps`, the root has no rows or columns for the steps.
        """
        products = self.products(scales) if products is None else products
        noise = np.arange(-len(prior) - 1, -1)  # the basis's columns, before the residuals'
        products[noise, noise] += 1 / prior
        least = _CANCELLED * products.diagonal()
        root, failed = linalg.lapack.dpotrf(products.T, lower=True, overwrite_a=True)
        if not failed and np.all(root.diagonal() ** 2 > least):
            return root.T
        # Very strong or steep noise. QR is slower, but keeps twice the digits.
        ridge = np.zeros((len(prior) + 1, self.rows.shape[1]))
        ridge[np.arange(len(prior)), noise] = prior**-0.5
        root = linalg.qr(np.vstack([self.rows / scales[:, None], ridge]), mode="raw")[1]
        return root[-len(products) :, -len(products) :]

    def solve(self, scales: Array, prior: Array) -> Solution:
        """The most probable steps and amplitudes."""
        root = self.factor(scales, prior)
        best = linalg.solve_triangular(root[:-1, :-1], root[:-1, -1])
        spread = linalg.solve_triangular(root[:-1, :-1], self._to_steps[:, :-1].T, trans="T")
        steps = self._to_steps @ np.append(best, -1)
        errors = np.linalg.norm(spread, axis=0)
        return Solution(steps, errors, best[self._nstep :], float(root[-1, -1] ** 2))

    def height(self, scales: Array, prior: Array) -> float:
        """`log_likelihood`."""
        return log_likelihood(self.factor(scales, prior), scales, prior)

    def slopes(self, scales: Array, prior: Array) -> tuple[float, Array, Array]:
        """`log_likelihood`, and its derivatives by the log of each scale and of each prior."""
        root = self.factor(scales, prior)
        inverse = linalg.lapack.dtrtri(root[:-1, :-1])[0]
        best = inverse @ root[:-1, -1]
        left = (self.rows[:, -1] - self.rows[:, :-1] @ best) / scales
        reach = self.rows[:, :-1] @ inverse
        followed = np.einsum("ij,ij->i", reach, reach) / scales**2
        powers = (best**2 + np.sum(inverse**2, axis=1))[self._nstep :]
        height = log_likelihood(root, scales, prior)
        return height, left**2 + followed - 1, (powers / prior - 1) / 2

    def unexplained(self, scales: Array, prior: Array, columns: Array) -> Array:
        """The Gram matrix under the whole noise of further columns, and then of the residuals.

        ``columns`` (nrow, ncolumn) are over the errors. The design is marginalised.
        """
        root = self.factor(scales, prior)[:-1, :-1]
        rows = self.rows / scales[:, None]
        wanted = np.column_stack([columns / scales[:, None], rows[:, -1]])
        best = linalg.cho_solve((root, False), rows[:, :-1].T @ wanted)
        # Squaring what is left keeps the digits that a difference of squares would lose.
        amplitudes = best[self._nstep :] / np.sqrt(prior)[:, None]
        left = np.vstack([wanted - rows[:, :-1] @ best, amplitudes])
        return left.T @ left

    def whitened(self, scales: Array, prior: Array) -> Array:
        """What the solution leaves of each row, over its own standard deviation.

        The solution follows part of the noise, so that deviation is less than the error. It is
        nan where nothing is left.
        """
        root = self.factor(scales, prior)
        rows = self.rows / scales[:, None]
        reach = linalg.solve_triangular(root[:-1, :-1], rows[:, :-1].T, trans="T")
        variance = 1 - np.sum(reach**2, axis=0)
        variance[variance < _ABSORBED] = np.nan
        return (rows[:, -1] - root[:-1, -1] @ reach) / np.sqrt(variance)


def log_likelihood(root: Array, scales: Array, prior: Array) -> float:
    """Eq. 15 up to a constant, by the Woodbury identity, from `LinearModel.factor`."""
    pivots = np.abs(root.diagonal())
    log_det = 2 * (np.log(scales).sum() + np.log(pivots[:-1]).sum()) + np.log(prior).sum()
    return -0.5 * float(pivots[-1] ** 2 + log_det)


def least_squares(gram: Array) -> tuple[Array, float]:
    """The best steps, and their gain in chi-square, from `LinearModel.unexplained`."""
    sizes = np.sqrt(gram.diagonal()[:-1])
    steps = np.linalg.lstsq(gram[:-1, :-1] / np.outer(sizes, sizes), gram[:-1, -1] / sizes, None)[
        0
    ]
    return steps / sizes, float(steps / sizes @ gram[:-1, -1])


def mixture_error(offsets: Array, errors: Array) -> float:
    """The sigma of the normal that holds `_COVERAGE` within the same distance from zero as an
    equal mixture of normals does. Their means and sigmas have shape (nsample,)."""

    def surplus(distance: float) -> float:
        above, below = (special.ndtr((x - offsets) / errors) for x in (distance, -distance))
        return np.mean(above - below) - _COVERAGE

    distance = optimize.brentq(surplus, 0, max(abs(offsets) + 2 * errors), xtol=1e-9 * min(errors))
    return distance / special.ndtri((1 + _COVERAGE) / 2)


def independent(matrix: Array) -> Array:
    """Whether each column adds something to those before it."""
    basis = np.zeros(matrix.shape[::-1])
    size = np.zeros(matrix.shape[1])
    for i, column in enumerate((matrix / np.linalg.norm(matrix, axis=0).clip(1e-300)).T):
        for _ in range(2):  # twice, for rounding error
            column = column - basis[:i] @ column @ basis[:i]
        size[i] = np.linalg.norm(column)
        if size[i] > _REDUNDANT:
            basis[i] = column / size[i]
    return size > _REDUNDANT
