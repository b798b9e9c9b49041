"""TOAs that a fitted noise model cannot explain. The chapter on fitting a timing model says how.

An outlier inflates the noise that is fitted to it, and so can hide. The noise is therefore fitted
several times: first without every row that is at all suspect, and then with those put back that
the new fit explains.
"""

from typing import Any

import numpy as np
from scipy import stats

from .._arrays import Array
from ..errors import MlanError
from . import _gibbs
from ._noise_model import IGNORED, KINDS, NoiseModel, frequency_counts, par_scales
from ._par import PROCESSES
from ._prior import Prior

THRESHOLD = 4.2  # standard deviations; chance passes it in 3% of data sets of 1,000 TOAs

# The noise may be as strong as a young pulsar's.
_PRIORS = {kind: known.prior for kind, known in KINDS.items()}
_PRIORS |= {"log10_equad": (-9, -2), "log10_red_amp": (-18, -8), "log10_dm_amp": (-18, -9)}
_SUSPECT = (2.5, 3.0)  # standard deviations, in the first rounds
_SWEEPS = 30  # of the sampler in a round; the noise is needed only to a few per cent
_DM_LENIENCY = 1.45  # published DMs have longer tails than their times do
_RARE = 1e-4  # how often chance may take a row of a small system beyond its limit


def find_outliers(timing: Any, threshold: float, group_by: str) -> Array:
    """The positions of TOAs whose time or DM is over ``threshold`` standard deviations off."""
    if not threshold > 0:
        raise MlanError(f"threshold must be a positive number of sigmas, not {threshold}")
    if timing.dof < 3 or not np.ptp(timing.mjds):  # too few to measure any noise
        return np.zeros(0, int)
    counts, _ = frequency_counts(timing, list(PROCESSES))
    model = NoiseModel(timing, group_by.lstrip("-").lower(), counts, dmequad=True)
    # A few TOAs measure their system's noise poorly. Student's t then sets a higher limit.
    sizes = np.bincount(model.row_pairs)[model.row_pairs]
    leniency = np.maximum(stats.t.isf(_RARE / 2, np.maximum(sizes - 2, 1)) / THRESHOLD, 1)
    leniency[len(timing) :] *= _DM_LENIENCY
    prior, rng = Prior(model.parameters, _PRIORS), np.random.default_rng(0)
    chain = _gibbs.advance(model, prior, _gibbs.start(prior, 1, rng), _SWEEPS, rng)
    for limits in (*_SUSPECT, threshold * leniency, threshold * leniency):
        chain = _gibbs.advance(model, prior, chain, _SWEEPS, rng)
        recent = chain[-_SWEEPS * 3 // 4 :, 0]
        model.ignored[:] = False
        scales = np.median([model.scales(vector) for vector in recent], axis=0)
        scales = np.maximum(scales, par_scales(timing))  # never harsher than the par's authors
        variances = np.median([model.variances(vector) for vector in recent], axis=0)
        # One at a time, since a bad row makes its neighbours look bad too.
        while True:
            whitened = model.linear.whitened(np.where(model.ignored, IGNORED, scales), variances)
            scores = np.nan_to_num(np.abs(whitened)) / limits
            if scores.max() <= 1:
                break
            model.ignored[np.argmax(scores)] = True
    return np.flatnonzero(model.ignored.reshape(2, -1).any(axis=0))
