"""Smooth curves across the band: splines that bend only as far as the data ask."""

import numpy as np

from .._arrays import Array

DEGREE = 3
_INTERVALS = 9
SIZE = DEGREE + _INTERVALS  # B-splines, and so the most components that a template can have
_SUBBANDS = 36  # three for each B-spline
# The splines reach a little past the outer channels, since a band's very edges are often dead.
_MARGIN_CHANNELS = 1.5
_MARGIN_SHARE = 0.05  # of the band, if that is less
_ROUGHNESS = 0.02, 0.15, 1.0  # what the first, second and third differences cost
_STIFFEST = 1e3
_LOOSEST = 1e-9
_STIFFNESSES = 10.0 ** np.arange(np.log10(_STIFFEST), np.log10(_LOOSEST) - 0.25, -0.5)
_PRICE = 3.0  # chi-square that each degree of freedom of a spline must gain
_FEWEST_FOR_NOISE = 4  # subbands; among so few, scatter about a spline may be real evolution


class BandSplines:
    """Penalised splines in frequency, for values that are multiplied by each channel's S/N.

    The values are first combined into subbands, by ``merge`` (nsub, nchan). White noise keeps
    its variance there, and noise that neighbouring channels share shows as a larger one.
    """

    def __init__(self, freqs: Array, snrs: Array) -> None:
        from scipy.interpolate import BSpline  # slow to import

        spacing = np.median(np.diff(np.sort(freqs)))
        margin = min(_MARGIN_CHANNELS * spacing, _MARGIN_SHARE * np.ptp(freqs))
        breaks = np.linspace(freqs.min() - margin, freqs.max() + margin, _INTERVALS + 1)
        self.knots = np.pad(breaks, DEGREE, "edge")
        each = BSpline(self.knots, np.eye(SIZE), DEGREE)
        self.merge = _merger(freqs, snrs)
        self.basis = self.merge @ (each(freqs) * snrs[:, None])

        # Where scintillation leaves no signal, the penalty keeps a spline smooth and then level.
        values = each(np.geomspace(breaks[0], breaks[-1], SIZE + 2))
        costs = enumerate(_ROUGHNESS, start=1)
        rough = np.vstack([np.diff(values, order, axis=0) * cost for order, cost in costs])
        self._penalty = snrs @ snrs * rough.T @ rough
        self._fitters = np.array([self.fitter(stiffness) for stiffness in _STIFFNESSES])
        self._freedoms = np.einsum("cb,sbc->s", self.basis, self._fitters)

    def fitter(self, stiffness: float) -> Array:
        """The matrix (nspline, nsub) that turns the values into a spline's coefficients."""
        return np.linalg.solve(self.basis.T @ self.basis + stiffness * self._penalty, self.basis.T)

    def fit(self, values: Array) -> tuple[Array, Array]:
        """The best spline through each column of ``values`` (nsub, n).

        Returns their coefficients, and the chi-square that each gains beyond its price.
        """
        coefficients = self._fitters @ values
        left = np.sum((values - self.basis @ coefficients) ** 2, axis=1)
        removed = (np.sum(values**2, axis=0) - left) / self._noise(left)
        gains = removed - _PRICE * (self._freedoms[:, None] - 1)
        columns = np.arange(values.shape[1])
        return coefficients[gains.argmax(axis=0), :, columns], gains.max(axis=0)

    def _noise(self, left: Array) -> Array:
        """Each column's variance, given the chi-square that each stiffness has ``left``.

        Coloured or shared noise has more than unit variance. It is measured about a loose
        spline, with as nearly as possible one degree of freedom for every two subbands.
        """
        nsub = len(self.basis)
        loose = np.argmin(np.abs(self._freedoms - nsub / 2))
        # Among few subbands that spline leaves evolution too, so the excess is capped.
        most = max((nsub / _FEWEST_FOR_NOISE) ** 4, 1)
        return np.clip(left[loose] / (nsub - self._freedoms[loose]), 1, most)


def _merger(freqs: Array, snrs: Array) -> Array:
    """Rows (nsub, nchan) of unit length, which add neighbouring channels weighted by S/N."""
    groups = np.array_split(np.argsort(freqs), min(len(freqs), _SUBBANDS))
    merge = np.zeros((len(groups), len(freqs)))
    for row, group in zip(merge, groups, strict=True):
        row[group] = snrs[group] / (np.linalg.norm(snrs[group]) or 1)
    return merge
