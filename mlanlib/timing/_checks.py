"""What is checked before the noise is sampled: terms that the par lacks, and outliers."""

import shlex
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, one
from ..errors import MlanError, MlanWarning
from ._missing import Finding, missing_terms
from ._noise_model import par_scales
from ._outliers import OutlierTest
from ._par import noise_terms
from .noise import NoiseLikelihood
from .solution import Timing

_CERTAIN = 5  # sigmas of a term; below that, a par's authors may have left it out knowingly
_OUTLIERS = "the likeliest cause is the outliers; --drop-outliers drops them"
_TERMS = "the likeliest cause is what the par lacks or holds"

Maker = Callable[[Timing], NoiseLikelihood]


def prepare_noise(timing: Timing, *, drop_outliers: bool = False, **model: Any) -> NoiseLikelihood:
    """The `NoiseLikelihood` that ``mlan noise`` samples, cleared of what would pass for noise.

    Templates get jumps between them. Then terms that the par lacks or holds are tried, such as a
    backend's JUMP and the solar wind. One that explains the data clearly better than noise does
    is fitted. There is a warning instead if the free parameters were chosen, or if the par has a
    noise model of its own for every TOA. Last, outliers are named. The result's
    ``timing.notes``, ``warnings`` and ``outliers`` say what was found and done.

    Args:
        timing: As `load_timing` gave it, with any DMX and noise parameters.
        drop_outliers: Drop the outliers. A real, brief change of DM is never dropped.
        **model: The keywords of `NoiseLikelihood`.
    """
    one(timing, Timing, "timing", "what load_timing returns")
    make = partial(NoiseLikelihood, **model)
    timing = timing.with_template_jumps()
    checked = _Checked(timing, make)
    bad, changes = checked.outliers()
    fate = "dropped" if drop_outliers else "kept (see --drop-outliers)"
    notes = [_outlier_note(checked.complete.timing, i, fate) for i in bad]
    if drop_outliers and len(bad):  # they may have hidden a term, or feigned one
        checked = _Checked(timing.drop(bad), make)

    likelihood = checked.likelihood().with_dm_changes(changes)
    likelihood.outliers = tuple(notes)
    if len(bad) and not drop_outliers:
        systems = [likelihood.noise_model.labels[i] for i in bad]
        likelihood.suspects |= dict.fromkeys([None, *systems], _OUTLIERS)
    for warning in likelihood.warnings:
        warnings.warn(warning, MlanWarning, stacklevel=2)
    return likelihood


class _Checked:
    """A timing model's likelihood as it was given, and with the terms that it needs."""

    def __init__(self, timing: Timing, make: Maker) -> None:
        self.given = timing
        self.plain = make(timing)
        self.findings: list[Finding] = []
        try:
            self.findings = missing_terms(self.plain.timing, self.plain.noise_model)
        except MlanError as error:  # PINT lacks the derivative of a parameter that the par holds
            self.plain.warnings = (f"could not try the terms that the par lacks: {error}",)
        self.terms = [term for finding in self.findings for term in finding.terms]
        self.complete = make(timing.also_free(self.terms)) if self.terms else self.plain

    def likelihood(self) -> NoiseLikelihood:
        """With the terms fitted, or else with a word about them."""
        if not self.findings:
            return self.plain
        if not self.given.free_is_chosen and not self._has_its_own_noise():
            notes = [f"fitted what the par lacks or holds: {_case(x)}" for x in self.findings]
            self.complete.timing = self.complete.timing.noting(*notes)
            return self.complete
        cases = "; ".join(map(_case, self.findings))
        remedy = f"--also-free {shlex.quote(','.join(self.terms))}"
        note = f"the par lacks or holds what may pass for noise: {cases}; to fit it, add {remedy}"
        matters = any(x.is_rival or x.sigmas > _CERTAIN for x in self.findings)
        if matters or self.given.free_is_chosen:
            self.plain.warnings = (note,)
            self.plain.suspects = dict.fromkeys([None, *self.plain.systems], _TERMS)
        else:
            self.plain.timing = self.plain.timing.noting(note)
        return self.plain

    def outliers(self) -> tuple[Array, list[tuple[float, float]]]:
        """The positions of bad TOAs, and the first and last MJD of each brief change of DM."""
        fitted = self.complete.timing
        flag = self.plain.noise_model.flag
        test = OutlierTest(fitted, flag)
        named = theirs = test.named
        has_dmx = "DispersionDMX" in self.given.model.components
        if len(named) and (has_dmx or noise_terms(self.given.model)[0]):
            # What the par's own model explains is spared, unless it would wreck ours.
            theirs = self.given.also_free(self.terms).outliers(group_by=flag)
            named = np.union1d(np.intersect1d(named, theirs), test.wreckers())
        explained_by_dmx = np.setdiff1d(named, theirs if has_dmx else named)
        epochs = test.dm_changes(named, expected=explained_by_dmx)
        bad = np.setdiff1d(named, [i for epoch in epochs for i in epoch])
        return bad, [(fitted.mjds[epoch].min(), fitted.mjds[epoch].max()) for epoch in epochs]

    def _has_its_own_noise(self) -> bool:
        """Whether the par scales every TOA's error, as one does that was published with them."""
        return bool(np.all(par_scales(self.given)[: len(self.given)] != 1))


def _case(finding: Finding) -> str:
    return f"moving {finding.sizes} beats noise by {finding.sigmas:.1f} sigma"


def _outlier_note(timing: Timing, i: int, fate: str) -> str:
    miss = f"{timing.toa_residuals[i] * 1e6:.3g} us and {timing.dm_residuals[i]:.2g} pc/cm^3"
    return f"MJD {timing.mjds[i]:.1f} is off by {miss}; {fate}"
