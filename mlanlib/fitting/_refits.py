"""Checks that fit again: without the worst channels, and one band at a time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from .._arrays import Array
from ..diagnostics import whiteness
from ..dispersion import channel_phases, wrap
from ..doubts import Doubt, kinds_of
from ..errors import NoDetectionError
from ..measurement import BandFit, Measurement
from ._options import FitOptions
from ._prepare import Band, prepare

Fit = Callable[[list[Band], FitOptions], Measurement]

_NONWHITE_P = 1e-6  # a thousand clean archives of a thousand channels lose about one
_DISAGREEMENT_P = 1e-3  # one false warning in a thousand joint fits
_MAX_ROUNDS = 3  # of dropping channels, since each better fit can expose more


def without_nonwhite(
    result: Measurement, bands: list[Band], options: FitOptions, fit: Fit
) -> tuple[Measurement, list[Band]]:
    """The fit, and its bands, once channels with residuals far from white are dropped."""
    first = result
    kept = bands
    for _ in range(_MAX_ROUNDS):
        flags = [(band.portrait, _nonwhite(band)) for band in result.bands]
        freqs = [float(f) for portrait, bad in flags for f in portrait.freqs[bad]]
        if not freqs:
            break
        dropped = tuple(sorted([*result.nonwhite, *freqs]))
        if 2 * len(dropped) > first.used.sum():
            doubt = Doubt("nonwhite", "most channels' residuals are not white, so all were kept")
            # A change of shape would only be the same fault under another name.
            others = [w for w in first.warnings if kinds_of([w]) != ("shape",)]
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
    start = bands[0].portrait.dm  # as for the joint fit; another band's header may be far off
    bands = [band._replace(portrait=replace(band.portrait, dm=start)) for band in bands]
    rows = [row for band in bands for row in _departures(band, joint, options, fit)]
    nfree = 1 if options.fix_dm else 2
    dof = len(rows) - nfree
    if dof < 1:
        return None
    design = np.array(rows)[:, :nfree]
    gaps = np.array(rows)[:, -1]
    left = gaps - design @ np.linalg.lstsq(design, gaps)[0]
    chi2 = left @ left
    if special.chdtrc(dof, chi2) > _DISAGREEMENT_P:
        return None
    return Doubt(
        "bands",
        f"the bands disagree (chi-square {chi2:.0f} for {dof} degrees of freedom), so the DM "
        "may be biased",
    )


def _departures(band: Band, joint: Measurement, options: FitOptions, fit: Fit) -> list[Array]:
    """How a band's own fit departs from the joint one: a row for its phase, and one for its DM.

    A row holds how that quantity follows the joint phase and the joint DM, and then its gap from
    the joint fit, all over its error. One channel gives no DM, and a faint band gives nothing.
    """
    held = options.fix_dm or np.ptp(band.portrait.freqs[band.used]) == 0
    if held:
        band = band._replace(portrait=replace(band.portrait, dm=joint.dm))
    try:
        alone = fit([band], replace(options, errors="robust", ref_freq=None, fix_dm=bool(held)))
    except NoDetectionError:
        return []
    slope = channel_phases(0, 1, alone.ref_freq, alone.period, joint.ref_freq)
    gap = wrap(alone.phase - joint.phase_at(alone.ref_freq))
    rows = np.array([[1, slope, gap], [0, 1, alone.dm - joint.dm]])
    size = 1 if held else 2
    errors = np.linalg.cholesky(alone.covariance[:size, :size])
    return list(np.linalg.solve(errors, rows[:size]))
