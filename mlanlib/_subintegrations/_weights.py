"""Rules for weighting the patches of an average in time."""

import numpy as np

from .._arrays import Array
from ..spectra import total_power
from ._blocks import TINY
from ._cells import Cells

_LOW_HARMONICS = 32  # where a burst that could pass for a pulse has its power
_HARMLESS = 1.03  # times the plain average's variance, which neither phase nor DM may exceed
_NOISIER = 4.0  # the same for the phase's noise alone: evening out jitter must not drown the pulse
# Measured variances are noisy, so a rule can seem to gain by luck. It must gain a fraction of
# more than this over the number of bins.
_LUCK = 4.0


def quiet_weights(index: int, data: Array) -> Array:
    """Weights (nchan,) that need no pulse and let no burst through, from any row's ``data``."""
    return 1 / (total_power(data[:, :_LOW_HARMONICS]) + TINY)


def best_weights(cells: Cells, rows: range) -> Array:
    """The weights (nblock, nchan) that promise the best phase and DM from an average of ``rows``.

    The archive's own are kept unless a rule is clearly better. Strays get none, unless there is
    nothing else. Each channel keeps its mean amplitude, and so its flux.
    """
    summary = cells.summary
    rate = cells.scatter()
    share = summary.share(rows)
    kept = (cells.strays == 0)[:, None]
    if not np.any(share @ (summary.weight * kept)):
        kept = np.ones_like(kept)
    own = summary.weight * kept
    matched = cells.expected * cells.sharpness * kept
    # A patch's variance from jitter, over that from noise.
    jitter = rate * cells.expected * matched / (summary.durations[:, None] + TINY)
    rules = (
        cells.sharpness * kept,  # by noise alone
        matched / (1 + jitter.sum(axis=1, keepdims=True)),  # the best for the phase
        matched / (1 + jitter * jitter.shape[1]),  # keeps the jitter out of the DM
    )

    def variances(weights: Array) -> Array:
        return np.array([sum(cells.variances(rows, weights, rate, dm)) for dm in (False, True)])

    best = own
    to_beat = 1 - _LUCK / (2 * summary.pulse.shape[1])
    own_noise = cells.variances(rows, own, 0).noise
    for weights in rules:
        ratios = variances(weights) / variances(own)
        noise = cells.variances(rows, weights, 0).noise
        harmless = ratios.max() < _HARMLESS and noise < _NOISIER * own_noise
        if harmless and ratios.mean() < to_beat:
            best = weights
            to_beat = ratios.mean()
    flux = share @ (summary.weight * cells.amplitude)
    found = share @ (best * cells.amplitude)
    return best * flux / (found + TINY)
