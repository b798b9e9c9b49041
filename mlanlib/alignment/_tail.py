"""Does the average pulse grow a scattering tail toward low frequencies?

This measures the tail, and `_verdict.py` judges it. Times are in turns, at the frequency that
`fit_tail` is given.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from ..dispersion import scattering_kernel
from ._one_profile import as_reals, least_squares, shared_profile
from ._sample import Sample
from ._verdict import Rule, TailEvidence, tail_veto, widening_veto

_TRIAL_RANGE = 0.001, 1.0  # turns
_TRIALS = 14
TRIAL_TIMES = np.geomspace(*_TRIAL_RANGE, _TRIALS)
_TRIAL_DELAYS = 0.3, 1, 2  # times the tail; how much of its delay the fits may have taken for a DM
_ERROR = 0.2  # of the time, since part of a tail may be the pulse's own
_ROUGH_ERROR = 0.5  # the same, if the pulse evolves much in other ways


class Tail(NamedTuple):
    """The tail that fits the average best."""

    evidence: TailEvidence
    veto: Rule | None
    """None if it counts as scattering that may vary."""

    @property
    def time_err(self) -> float:
        """The error of its time, with an allowance for the pulse's own evolution."""
        share = _ROUGH_ERROR if self.evidence.evolves else _ERROR
        return np.hypot(self.evidence.time_err, share * self.evidence.time)


def fit_tail(
    sample: Sample, ref_freq: float, index: float, log_odds: Callable[[float], float]
) -> Tail:
    """Compare a tail that goes as frequency^``index`` with none, and with an even widening.

    ``log_odds`` takes a time, and gives the log odds that the observations' times vary about it.
    """
    average = _Average(sample, ref_freq, index)
    tailed, errors = average.with_tail()
    plain = average.unchanging()
    time = float(tailed.x[1])
    # SciPy's cost is half of chi-square.
    evidence = TailEvidence(
        time=time,
        time_err=errors[1],
        width=average.width(),
        gain=2 * (plain.cost - tailed.cost),
        left=2 * tailed.cost - average.dof,
        left_err=(2 * average.dof) ** 0.5,
        log_odds=log_odds(time),
    )
    if veto := tail_veto(evidence):
        return Tail(evidence, veto)
    widened = average.with_widening(sweep=plain.x[0], blur=time)
    return Tail(evidence, widening_veto(evidence, lead=2 * (widened.cost - tailed.cost)))


class _Average:
    """Three models of the average's subbands. Each has one profile, of any shape, and a DM."""

    def __init__(self, sample: Sample, ref_freq: float, index: float) -> None:
        weights = sample.weights.sum(axis=0)
        seen = weights > 0
        self.sample = sample
        self.index = index
        self.weights = weights[seen]
        self.data = (sample.pulses + sample.mean_residuals())[seen]
        self.x = sample.centres[seen] / ref_freq
        nsub, nharm = self.data.shape
        self.omega = 2 * np.pi * np.arange(1, nharm + 1)
        self.dof = 2 * nsub * nharm - 2 * nharm - nsub  # less the profile and the amplitudes

    def width(self) -> float:
        """The pulse's, in turns."""
        power = np.sum(np.abs(self.sample.pulses * self.sample.colour) ** 2, axis=0)
        return np.average(self.omega**2, weights=power) ** -0.5

    def unchanging(self) -> Any:
        """SciPy's fit of a sweep alone."""
        return least_squares(lambda p: self._residuals(*p), [0.0], [-1], [1])[0]

    def with_tail(self) -> tuple[Any, Array]:
        """SciPy's fit of a sweep and a scattering time, and their errors."""
        # A tail delays the pulse, and the fits have taken that out of the average as a DM.
        starts = [(-delay * time, time) for time in TRIAL_TIMES[:-2] for delay in _TRIAL_DELAYS]
        start = min(starts, key=lambda pair: np.linalg.norm(self._residuals(*pair)))
        return least_squares(lambda p: self._residuals(*p), start, [-1, 0], [1, 1])

    def with_widening(self, sweep: float, blur: float) -> Any:
        """SciPy's fit of a sweep and a Gaussian blur, starting from those given."""

        def residuals(values: Array) -> Array:
            return self._residuals(values[0], blur=values[1])

        return least_squares(residuals, [sweep, blur], [-1, 0], [1, 1])[0]

    def _residuals(self, sweep: float, time: float = 0.0, blur: float = 0.0) -> Array:
        """In units of the noise. The ``sweep`` is the delay by dispersion where ``x`` is 1."""
        x = self.x
        tail = scattering_kernel(time * x**self.index, len(self.omega))
        kernel = self.sample.delay(sweep * x**-2) * tail
        kernel *= np.exp(-0.5 * np.outer(np.log(x.max() / x), (blur * self.omega) ** 2))
        return as_reals(self.data - shared_profile(self.data, kernel, self.weights), self.weights)
