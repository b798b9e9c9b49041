"""The work on one archive, or on one group of simultaneous archives."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace

from ..alignment import noise_cost
from ..errors import CalibratorError, MlanError, NoDetectionError
from ..io.psrfits import Archive
from ..io.tim import TOA
from ..observation import Observation
from ..template import Template
from ..toas import (
    Fitted,
    by_duration,
    choose_template,
    fit_observations,
    for_any_band,
    narrowband_toas,
    usual_rates,
    wideband_toa,
    with_jitter,
)
from ._options import BatchOptions
from ._pairing import Piece, group_pieces
from ._time_axis import TimeAxis

ASSESSED = 3  # archives on which each template's noise is judged
_SETTLED = 0.3  # errors; channels are averaged again if the fitted DM is further from theirs
_MAX_PASSES = 5

Axes = dict[Archive, TimeAxis]


@dataclass(frozen=True)
class Outcome:
    """What became of one archive, or of one group of simultaneous archives."""

    paths: tuple[str, ...]
    """The archives."""
    toas: list[TOA] = field(default_factory=list)
    """In order of subintegration."""
    undetected: list[str] = field(default_factory=list)
    """A message for each subintegration that holds no pulse or no live channel."""
    failures: list[str] = field(default_factory=list)
    """A message for each file or subintegration that was refused."""
    skipped: list[str] = field(default_factory=list)
    """A message for a calibrator scan, which is no failure."""
    channels: Counter[str] = field(default_factory=Counter)
    """How many channels of its fits were ``used``, and how many ``dropped``."""
    noise_costs: dict[str, float] = field(default_factory=dict, repr=False)
    """For the command's summary: how many times a template's noise widens the scatter."""


@dataclass(frozen=True)
class Job:
    """Call it with a group's paths. It can be sent to another process."""

    templates: list[Template]
    offsets: Sequence[float]
    options: BatchOptions
    on_fit: Callable[[TOA], None] | None
    _assessed: Counter[str] = field(default_factory=Counter)

    def __call__(self, paths: tuple[str, ...]) -> Outcome:
        outcome = Outcome(paths)
        try:
            with ExitStack() as stack:
                archives = [stack.enter_context(Archive(path)) for path in paths]
                self._measure_all(archives, outcome)
        except CalibratorError as error:
            outcome.skipped.append(str(error))
        except MlanError as error:
            outcome.failures.append(str(error))
        return outcome

    def _measure_all(self, archives: list[Archive], outcome: Outcome) -> None:
        """Add every fit to the outcome. One that fails does not stop the rest."""
        groups = group_pieces(archives, self.options)
        nfits = Counter(piece.archive for pieces in groups for piece in pieces)
        axes = {a: TimeAxis(a, self.fit, nfits[a], self.options) for a in archives}
        missed = []
        for pieces in groups:
            try:
                self._measure(pieces, outcome, axes)
            except NoDetectionError as error:
                missed.append((str(error), _where(pieces[0])))
            except MlanError as error:
                outcome.failures.append(f"{error}{_where(pieces[0])}")
        mostly_missed = len(missed) > len(outcome.toas) and not self.options.average
        drift = _drift(archives[0]) if mostly_missed else None
        outcome.undetected.extend(f"{drift or cause}{where}" for cause, where in missed)

    def _measure(self, pieces: Sequence[Piece], outcome: Outcome, axes: Axes) -> None:
        """Add one fit's TOAs to the outcome."""
        bands, variances = zip(*(axes[own].average(rows) for own, rows in pieces), strict=True)
        live = [i for i, band in enumerate(bands) if band.portrait.live.any()]
        if not live:  # zapping a whole band or subintegration is no fault of the file
            raise NoDetectionError(f"{bands[0].name}: no live channel")
        fitted = self.fit([bands[i] for i in live], self.options.fscrunch)
        options = self.options
        narrowband = self.options.narrowband
        # Narrowband TOAs have no DM, so they need no position for its Doppler factor.
        bare = replace(options, barycentric=False, flux=False)
        wideband = wideband_toa(fitted, bare if narrowband else options)
        toas = narrowband_toas(fitted, options) if narrowband else [wideband]
        # Each band's jitter comes from its subintegrations, or failing that from its duration.
        found = []
        for i, usual in zip(live, usual_rates(fitted.measurement), strict=True):
            own = axes[pieces[i].archive].rate
            rate = usual if own is None else own
            found.append(variances[i] or by_duration(bands[i], fitted.measurement, rate))
        steady = min(axes[pieces[i].archive].steady for i in live)
        for toa in toas:
            wider = with_jitter(toa, found, steady, fitted.measurement.period)
            # All channels share one jitter, so a narrowband TOA gets the flag but no larger error.
            error = toa.error if narrowband else wider.error
            outcome.toas.append(replace(wider, error=error, measurement=None))
        self._tally(fitted, len(toas), outcome)
        if self.on_fit:
            self.on_fit(wideband)

    def fit(self, bands: list[Observation], fscrunch: int = 1) -> Fitted:
        """Simultaneous ``bands``, each with its own template."""
        chosen = [choose_template(band, self.templates) for band in bands]
        templates = [self.templates[i] for i in chosen]
        offsets = [self.offsets[i] for i in chosen]
        dm = self.options.dm
        may_hold = self.options.hold_lone_channel or self.options.narrowband
        for _ in range(_MAX_PASSES):  # averaging channels needs the DM that the fit finds
            adjusted = [adjust(band, dm, fscrunch) for band in bands]
            held = may_hold and _one_frequency(adjusted, templates)
            options = replace(self.options, fix_dm=True) if held else self.options
            fitted = fit_observations(adjusted, templates, offsets, options)
            m = fitted.measurement
            if fscrunch == 1 or abs(m.dm - adjusted[0].portrait.dm) <= _SETTLED * m.dm_err:
                break
            dm = m.dm
        return fitted

    def _tally(self, fitted: Fitted, ntoas: int, outcome: Outcome) -> None:
        m = fitted.measurement
        used = ntoas if self.options.narrowband else len(m.used) - m.dropped
        outcome.channels.update(used=used, dropped=len(m.used) - used)
        for band in m.bands if self.options.assess_templates else ():
            name = band.template.name
            if name not in outcome.noise_costs and self._assessed[name] < ASSESSED:
                self._assessed[name] += 1
                outcome.noise_costs[name] = noise_cost([band])


def adjust(band: Observation, dm: float | None, fscrunch: int = 1) -> Observation:
    """With any ``dm`` in place of its header's, and then its channels averaged."""
    p = band.portrait if dm is None else replace(band.portrait, dm=dm)
    return replace(band, portrait=p if fscrunch == 1 else p.average_channels(fscrunch))


def _one_frequency(bands: list[Observation], templates: list[Template]) -> bool:
    """Whether the data and their templates have too few live channels in common for a DM."""
    usable: set[float] = set()
    for p, template in zip((band.portrait for band in bands), templates, strict=True):
        known = for_any_band(template).prepared(p.freqs, p.nbin, p.period).live
        usable.update(p.freqs[p.live & known])
    return len(usable) < 2


def _drift(archive: Archive) -> str | None:
    """Why pieces of an archive hold no detection, if the whole shows a pulse that drifts."""
    with suppress(MlanError):  # rows that cannot be averaged tell nothing of drift
        warnings = archive.average().warnings if len(archive) > 1 else ()
        if warnings:  # an average's only warning is of drift
            finding = getattr(warnings[0], "finding", warnings[0])
            return (
                f"{archive.labels['name']}: no detection in so short a time, and "
                f"{finding}; install a better ephemeris (pam -E)"
            )
    return None


def _where(piece: Piece) -> str:
    archive, rows = piece
    if len(rows) == len(archive):
        return ""
    if len(rows) == 1:
        return f" (subintegration {rows[0]})"
    return f" (subintegration {rows[0]} to {rows[-1]})"
