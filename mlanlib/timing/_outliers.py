"""TOAs that a fitted noise model cannot explain. The chapter on fitting a timing model says how.

An outlier inflates the noise that is fitted to it, and so can hide. The noise is therefore fitted
several times: first without every row that is at all suspect, and then with those put back that
the new fit explains.
"""

from typing import Any

import numpy as np
from scipy import stats

from .._arrays import Array
from ..dispersion import DM_CONSTANT
from ..errors import MlanError
from . import _gibbs
from ._linear import least_squares
from ._noise_model import IGNORED, WIDE_PRIORS, NoiseModel, frequency_counts, par_scales
from ._par import PROCESSES
from ._prior import Prior

THRESHOLD = 4.2  # standard deviations; chance passes it in 3% of data sets of 1,000 TOAs

_SUSPECT = (2.5, 3.0)  # standard deviations, in the first rounds
_SWEEPS = 30  # of the sampler in a round; the noise is needed only to a few per cent
_DM_LENIENCY = 1.45  # published DMs have longer tails than their times do
_RARE = 1e-4  # how often chance may take a row of a small system beyond its limit
_EPOCH = 0.5  # days either side of a TOA, within which others share its DM
_ODDS = 4  # in chi-square: how much better the less expected cause of a miss must fit


class OutlierTest:
    """The noise of a `Timing`, fitted without the rows that it cannot explain.

    Those are the times over ``threshold`` standard deviations off, and the DMs somewhat further.
    """

    named: Array
    """The positions of the TOAs that have such a row."""

    def __init__(self, timing: Any, flag: str, threshold: float = THRESHOLD) -> None:
        if not threshold > 0:
            raise MlanError(f"threshold must be a positive number of sigmas, not {threshold}")
        self._timing = timing
        self.named = np.zeros(0, int)
        if timing.dof < 3 or not np.ptp(timing.mjds):  # too few to measure any noise
            return
        counts, _ = frequency_counts(timing, list(PROCESSES))
        self._model = model = NoiseModel(timing, flag, counts, dmequad=True)
        self._sizes = np.bincount(model.row_pairs)[model.row_pairs]
        # A few TOAs measure their system's noise poorly. Student's t then sets a higher limit.
        leniency = np.maximum(stats.t.isf(_RARE / 2, (self._sizes - 2).clip(1)) / THRESHOLD, 1)
        leniency[len(timing) :] *= _DM_LENIENCY
        self._limits = threshold * leniency
        prior = Prior(model.parameters, WIDE_PRIORS)
        rng = np.random.default_rng(0)
        least = par_scales(timing)  # never harsher than the par's authors
        chain = _gibbs.advance(model, prior, _gibbs.start(prior, 1, rng), _SWEEPS, rng)
        for limits in (*_SUSPECT, self._limits, self._limits):
            chain = _gibbs.advance(model, prior, chain, _SWEEPS, rng)
            recent = chain[-_SWEEPS * 3 // 4 :, 0]
            model.ignored[:] = False
            self._scales = np.median([model.scales(x) for x in recent], axis=0).clip(least)
            self._variances = np.median([model.variances(x) for x in recent], axis=0)
            self._ignore_beyond(limits)
        self.named = np.flatnonzero(model.ignored.reshape(2, -1).any(axis=0))

    def wreckers(self) -> Array:
        """Those `named` whose miss alone would double the variance of their system."""
        rows = np.flatnonzero(self._model.ignored)
        misses = np.array([self._gain([row], self._unit_columns([row])) for row in rows])
        return np.unique(rows[misses > self._sizes[rows]] % len(self._timing))

    def dm_changes(self, positions: Array, expected: Array) -> list[Array]:
        """The epochs of these TOAs at which a brief change of DM is a better cause than a fault.

        Each is the positions of all its TOAs. Where a TOA's own DM is too rough to decide, a
        change is taken only at the positions where one is ``expected``.
        """
        mjds = self._timing.mjds
        epochs = []
        left = np.ones(len(mjds), bool)
        for i in positions:
            near = np.flatnonzero(left & (np.abs(mjds - mjds[i]) < _EPOCH))
            # The par's DMX may set a TOA apart even from those of the same day.
            tries, odds = ([near, np.array([i])], -_ODDS) if i in expected else ([near], _ODDS)
            for epoch in tries:
                if left[i] and self._lead_of_dm_change(epoch) > odds:
                    epochs.append(epoch)
                    left[epoch] = False
        return epochs

    def _lead_of_dm_change(self, epoch: Array) -> float:
        """How much better in chi-square one change of DM fits than a fault in each ignored row."""
        rows = np.r_[epoch, len(self._timing) + epoch]
        faulty = rows[self._model.ignored[rows]]
        change = np.zeros(len(self._scales))
        freqs = self._timing.toas.get_freqs().value[epoch]
        change[rows] = np.r_[DM_CONSTANT / freqs**2, np.ones(len(epoch))]
        as_change = self._gain(rows, (change / self._model.errors)[:, None])
        as_faults = self._gain(rows, self._unit_columns(faulty))
        # One cause stands against several, so each further fault must pass its limit by itself.
        prices = self._limits[faulty] ** 2
        return as_change - as_faults + prices.sum() - prices.min()

    def _ignore_beyond(self, limits: Array | float) -> None:
        """One row at a time, since a bad one makes its neighbours look bad too."""
        model = self._model
        while True:
            scales = np.where(model.ignored, IGNORED, self._scales)
            scores = np.nan_to_num(np.abs(model.linear.whitened(scales, self._variances))) / limits
            if scores.max() <= 1:
                return
            model.ignored[np.argmax(scores)] = True

    def _unit_columns(self, rows: Any) -> Array:
        return 1.0 * (np.arange(len(self._scales))[:, None] == rows)

    def _gain(self, rows: Any, columns: Array) -> float:
        """The chi-square that these further columns take up, once ``rows`` are put back."""
        scales = np.where(self._model.ignored, IGNORED, self._scales)
        scales[rows] = self._scales[rows]
        return least_squares(self._model.linear.unexplained(scales, self._variances, columns))[1]
