"""Checks that fit again: without the worst channels, and one band at a time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from .._arrays import Array
from ..diagnostics import whiteness
from ..dispersion import channel_phases, wrap
from ..doubts import Doubt, kinds_of
from ..errors import MlanError
from ..measurement import BandFit, Measurement
from ..uncertainty import move_covariance
from ._options import FitOptions
from ._prepare import Band, prepare

Fit = Callable[[list[Band], FitOptions], Measurement]

_NONWHITE_P = 1e-6  # a thousand clean archives of a thousand channels lose about one
_DISAGREEMENT_P = 1e-3  # one false warning in a thousand joint fits


def without_nonwhite(
    result: Measurement, bands: list[Band], options: FitOptions, fit: Fit
) -> tuple[Measurement, list[Band]]:
    """The fit, and its bands, once channels with residuals far from white are dropped."""
    first, kept = result, bands
    for _ in range(3):  # a better fit can expose further channels
        flags = [(band.portrait, _nonwhite(band)) for band in result.bands]
        freqs = [float(f) for portrait, bad in flags for f in portrait.freqs[bad]]
        if not freqs:
            break
        dropped = tuple(sorted([*result.nonwhite, *freqs]))
        if 2 * len(dropped) > first.used.sum():
            doubt = Doubt("nonwhite", "most channels' residuals are not white, so all were kept")
            others = [w for w in first.warnings if kinds_of([w]) != ("shape",)]  # the same cause
            return replace(first, warnings=(*others, doubt)), bands
        portraits = [replace(p, weights=np.where(bad, 0, p.weights)) for p, bad in flags]
        kept = prepare(portraits, [band.template for band in bands], options)
        result = replace(fit(kept, options), nonwhite=dropped)
    return result, kept


def _nonwhite(band: BandFit) -> Array:
    bad = np.zeros_like(band.used)
    bad[band.used] = whiteness(band.residuals[band.used]) < _NONWHITE_P
    return bad


def disagreement(
    joint: Measurement, bands: list[Band], options: FitOptions, fit: Fit
) -> Doubt | None:
    """Fit each band alone, and test whether one phase and one DM describe them all."""
    size, gaps, precisions = 2 - options.fix_dm, [], []
    for band in bands:
        try:
            alone = fit([band], replace(options, errors="robust", ref_freq=None))
        except MlanError:  # too faint or too narrow to have an opinion
            continue
        step = alone.dm - joint.dm
        moved = move_covariance(alone.covariance, alone.period, alone.ref_freq, joint.ref_freq)
        gap = float(wrap(alone.phase - joint.phase_at(alone.ref_freq)))
        phase = channel_phases(gap, step, joint.ref_freq, alone.period, alone.ref_freq)
        gaps.append(np.array([phase, step])[:size])
        precisions.append(np.linalg.inv(moved[:size, :size]))
    if len(gaps) < 2:
        return None
    pairs = list(zip(gaps, precisions, strict=True))
    mean = np.linalg.solve(np.sum(precisions, axis=0), sum(p @ gap for gap, p in pairs))
    chi2 = sum((gap - mean) @ p @ (gap - mean) for gap, p in pairs)
    dof = size * (len(gaps) - 1)
    if special.chdtrc(dof, chi2) > _DISAGREEMENT_P:
        return None
    return Doubt(
        "bands",
        f"the bands disagree (chi-square {chi2:.0f} for {dof} degrees of freedom), so the DM "
        "may be biased",
    )
