"""An archive's subintegrations against one fit: the weights of its averages, and their jitter."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._subintegrations import (
    LEAST_POINTS,
    Cells,
    Variances,
    best_weights,
    proven_rate,
    pulse_track,
    quiet_weights,
    updated,
)
from ..dispersion import wrap
from ..doubts import Doubt, kinds_of
from ..errors import MlanError, NoDetectionError
from ..fitting import FitOptions
from ..io.psrfits import LONGEST_RUN, Archive, tuned_alike
from ..observation import Observation
from ..spectra import harmonics
from ..toas import Fitted

_MANY = 24  # TOAs, enough to measure jitter over their own length of time
_AGREE = 3  # errors within which two fits have found the same pulse
_LINEAR = 0.3  # radians of a typical harmonic; a larger offset is not measured well to first order


Fit = Callable[[list[Observation]], Fitted]


class TimeAxis:
    """One archive, which goes into ``nfits`` fits. It is summarised if the ``options`` need it.

    ``rate`` is its jitter in turns squared times seconds, or None if it was not measured.
    ``steady`` is the variance of phase, in turns squared, that all its TOAs share.
    """

    def __init__(self, archive: Archive, fit: Fit, nfits: int, options: FitOptions) -> None:
        self.rate: float | None = None
        self.steady = 0.0
        self._archive = archive
        self._weighted = options.method == "adaptive" and nfits < len(archive)
        self._rows: set[int] = set()  # the subintegrations that self._cells describes
        self._doubts: tuple[Doubt, ...] = ()
        robust = options.errors == "robust" and len(archive) > 1
        if not (self._weighted or robust):
            return
        try:
            rows = tuned_alike(archive)
            reference = _reference(archive, rows, fit, self._weighted)
            self._cells = _cells(archive, rows, reference)
        except NoDetectionError:
            return  # without a pulse, averages are plain and show no jitter
        except MlanError as error:
            # The other subintegrations may still give TOAs.
            if robust:
                self._doubts = (Doubt("no_jitter", f"jitter was not measured, since {error}"),)
            return
        self._rows = set(rows)
        if robust and _one_observation(self._cells):
            self._measure_jitter(reference, nfits)

    def _measure_jitter(self, reference: Fitted, nfits: int) -> None:
        cells = self._cells
        nrows = len(self._archive)
        # Many TOAs, or one for each subintegration, show the scatter over their own length.
        many = nfits >= min(_MANY, nrows) and nrows >= LEAST_POINTS
        phases = cells.phases(nfits if many else nrows)
        usual = reference.measurement.bands[0].template.jitter
        if usual and reference.bands[0].duration:
            self.rate = updated(usual, phases).rate
        else:
            self.rate = proven_rate(phases)
        if many:
            # A steady misfit shifts many TOAs alike, so it is no part of their scatter.
            whole = cells.variances(range(nrows), cells.summary.weight, self.rate)
            self.steady = max(reference.measurement.phase_err**2 - sum(whole), 0)

    def average(self, rows: range) -> tuple[Observation, Variances | None]:
        """The average of ``rows``, and the variances of its phase if the archive tells them.

        It is weighted patch by patch if the method is adaptive.
        """
        if not self._rows.issuperset(rows):
            return _doubted(self._archive.average(rows), self._doubts), None
        cells = self._cells
        weights = best_weights(cells, rows) if self._weighted else cells.summary.weight
        if self._weighted and len(rows) > 1:
            average = self._weighted_average(rows, weights)
        else:
            average = self._archive.average(rows)
        if self.rate is None:
            noise = cells.variances(rows, weights, 0.0).noise
            return _doubted(average, self._strays(rows, weights, noise, average)), None
        noise, jitter = cells.variances(rows, weights, self.rate)
        doubts = self._strays(rows, weights, noise + jitter, average)
        if len(rows) > 1:  # a stray biases an average, but its own TOA is true to its pulse
            jitter += cells.stray_shift(rows, weights) ** 2
        return _doubted(average, doubts), Variances(noise, jitter)

    def _weighted_average(self, rows: range, weights: Array) -> Observation:
        summary = self._cells.summary
        blocks = summary.block_of[rows]
        # The archive applies its own weights, so it is given the ratio of ours to those.
        factors = np.ones((len(weights), len(summary.used)))
        factors[:, summary.used] = weights / np.where(summary.weight > 0, summary.weight, 1)
        # Each row's part in the average's pulse, by which the epoch is chosen.
        parts = np.vecdot(weights, self._cells.amplitude) / np.maximum(summary.counts, 1)
        return self._archive.weighted(rows, lambda i, _: factors[blocks[i]], parts[blocks])

    def _strays(
        self, rows: range, weights: Array, variance: float, average: Observation
    ) -> tuple[Doubt, ...]:
        """A doubt, if strays would move the plain average of ``rows`` by more than its error."""
        cells = self._cells
        if cells.stray_shift(rows, cells.summary.weight) ** 2 <= variance:
            return ()
        blocks = cells.summary.block_of
        row = max(rows, key=lambda row: abs(cells.strays[blocks[row]]))
        late = cells.strays[blocks[row]] * average.portrait.period * 1e6
        last = np.flatnonzero(blocks == blocks[row])[-1]  # a long archive's blocks hold several
        which = f"{row}" if last == row else f"{row} to {last}"
        finding = f"the pulse of subintegration {which} is {late:+.3g} us from the others'"
        count = np.count_nonzero(cells.strays[np.unique(blocks[rows])])
        if count != 1:
            finding += f", as far as any of {count} strays"
        if not weights[blocks[row]].any():
            finding += ", and was left out"
        return (Doubt("stray", finding),)


def cells_of(archive: Archive, fit: Fit) -> Cells | None:
    """Each subintegration against the archive's pulse. None if that cannot show jitter."""
    rows = tuned_alike(archive)
    reference = _reference(archive, rows, fit, robustly=True)
    cells = _cells(archive, rows, reference)
    return cells if _one_observation(cells) and reference.bands[0].duration else None


def _doubted(average: Observation, doubts: tuple[Doubt, ...]) -> Observation:
    return replace(average, warnings=(*average.warnings, *doubts))


def _one_observation(cells: Cells) -> bool:
    """False for a sum of several observations, between which scatter is not jitter."""
    return bool(np.ptp(cells.summary.times) <= LONGEST_RUN)


def _reference(archive: Archive, rows: Sequence[int], fit: Fit, robustly: bool) -> Fitted:
    """A fit that says where the pulse of ``rows`` is.

    That of the plain average may have followed a burst. If ``robustly``, an average that weights
    bursts down is fitted too, and is preferred if the two disagree.
    """
    quiet = _detected(fit, archive.weighted(rows, quiet_weights, None)) if robustly else None
    plain = _detected(fit, archive.average(rows))
    if plain and (not quiet or _same_pulse(plain, quiet)):
        return plain
    if quiet:
        return quiet
    # A drift can wash out the whole average, and then a part of it will serve.
    middle = len(rows) // 2
    return fit([archive.average(rows[middle : middle + 1 + middle // 4])])


def _detected(fit: Fit, average: Observation) -> Fitted | None:
    try:
        return fit([average]) if average.portrait.live.any() else None
    except NoDetectionError:
        return None


def _same_pulse(one: Fitted, other: Fitted) -> bool:
    a = one.measurement
    b = other.measurement
    apart = abs(wrap(a.phase_at(b.ref_freq) - b.phase))
    return bool(apart <= _AGREE * b.phase_err and abs(a.dm - b.dm) <= _AGREE * b.dm_err)


def _cells(archive: Archive, rows: Sequence[int], reference: Fitted) -> Cells:
    """Each of ``rows`` against the fitted pulse, which is followed if it moves far."""
    band = reference.bands[0]
    fit = reference.measurement.bands[0]
    model = fit.model * (np.sign(fit.amplitudes) / fit.noise)[:, None]
    pulse = harmonics(model)[:, : (band.portrait.nbin - 1) // 2]
    summary = archive.summary(pulse, band, rows=rows)
    # `_reference` fits a later part alone only if a drift has washed out the whole.
    only_a_part = band.subint > rows[0]
    drifts = only_a_part or "drift" in kinds_of(band.warnings)
    track = pulse_track(summary, drifts)
    if np.abs(track).max() * summary.steepness.max() > _LINEAR:
        summary = archive.summary(pulse, band, track, rows=rows)
    cells = Cells(summary, band.portrait.freqs[fit.used])
    if _one_observation(cells):
        cells.set_strays_aside(fit.template.jitter if band.duration else None)
    return cells
