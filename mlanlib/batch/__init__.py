"""Many archives, in order, in flat memory, on any executor."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

from ..errors import MlanError, NoDetectionError
from ..io._files import PathLike
from ..io.psrfits import Archive
from ..io.tim import TOA
from ..observation import Observation
from ..template import Template, Templates
from ..toas import choose_template, measure_toa
from . import _pairing

__all__ = ["Outcome", "measure_archives"]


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


def measure_archives(
    paths: Iterable[PathLike],
    template: Templates,
    *,
    average: bool = False,
    combine: bool = False,
    fscrunch: int = 1,
    dm: float | None = None,
    offsets: Sequence[float] | None = None,
    on_fit: Callable[[TOA], None] | None = None,
    executor: Executor | None = None,
    max_pending: int = 256,
    **options: Any,
) -> Iterator[Outcome]:
    """Measure archives, yielding an `Outcome` for each in the order given.

    A bad archive is reported in its outcome and does not stop the rest. Warnings are kept in
    `TOA.warnings`, and are not issued.

    Args:
        paths: PSRFITS files.
        template: One, or several from which each archive takes that of its pulsar and band.
        average: One TOA for each archive, not for each subintegration.
        combine: Fit archives that overlap in time, in different bands, together.
        fscrunch: Average this many neighbouring channels, lined up at the fitted DM.
        dm: Start from this DM, not the header's.
        offsets: For each template, the turns by which it makes pulses seem late.
        on_fit: Called in the worker with each TOA, while it still has its measurement.
        executor: Any `concurrent.futures.Executor`. By default the work is done here.
        max_pending: How many tasks the executor is given at once.
        options: Passed to `measure_toa` and `measure`.
    """
    templates = [template] if isinstance(template, Template) else list(template)
    offsets = [0.0] * len(templates) if offsets is None else offsets
    if not templates or len(offsets) != len(templates):
        raise MlanError("give at least one template, and one offset for each")
    names = [str(paths)] if isinstance(paths, str | os.PathLike) else [str(p) for p in paths]
    groups = _pairing.group([_extent(name) if combine else None for name in names])
    tasks = (tuple(names[i] for i in members) for members in groups)
    job = _Job(templates, offsets, average, fscrunch, dm, on_fit, options | {"warn": False})
    return map(job, tasks) if executor is None else _submit(executor, job, tasks, max_pending)


def _submit(
    executor: Executor, job: "_Job", tasks: Iterable[tuple[str, ...]], max_pending: int
) -> Iterator[Outcome]:
    pending: deque[Future[Outcome]] = deque()
    try:
        for task in tasks:
            pending.append(executor.submit(job, task))
            if len(pending) >= max_pending:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _extent(path: str) -> _pairing.Extent | None:
    try:
        with Archive(path) as archive:
            return _pairing.extent(archive, 0, len(archive) - 1)
    except MlanError:  # it stays unpaired, and its own task reports the cause
        return None


@dataclass(frozen=True)
class _Job:
    templates: list[Template]
    offsets: Sequence[float]
    average: bool
    fscrunch: int
    dm: float | None
    on_fit: Callable[[TOA], None] | None
    options: dict[str, Any]

    def __call__(self, paths: tuple[str, ...]) -> Outcome:
        outcome = Outcome(paths)
        try:
            with ExitStack() as stack:
                archives = [stack.enter_context(Archive(path)) for path in paths]
                for members in self._sets(archives):
                    self._fit(members, outcome)
        except MlanError as error:
            outcome.failures.append(str(error))
        return outcome

    def _sets(self, archives: list[Archive]) -> list[list[tuple[Archive, int]]]:
        """The subintegrations that go into each fit."""
        if self.average:
            return [[(archive, 0) for archive in archives]]
        rows = [(archive, row) for archive in archives for row in range(len(archive))]
        extents = [_pairing.extent(a, row, row) if len(archives) > 1 else None for a, row in rows]
        return [[rows[i] for i in members] for members in _pairing.group(extents)]

    def _fit(self, members: list[tuple[Archive, int]], outcome: Outcome) -> None:
        archive, row = members[0]
        where = f" (subintegration {row})" if len(archive) > 1 and not self.average else ""
        try:
            bands = [a.average() if self.average else a[i] for a, i in members]
            # A band or subintegration that was zapped whole is no fault of the file.
            if not (live := [b for b in bands if b.portrait.live.any()]):
                raise NoDetectionError(f"{bands[0].name}: no live channel")
            toa = self._measure(live)
            outcome.toas.append(replace(toa, measurement=None))
            if self.on_fit:
                self.on_fit(toa)
        except NoDetectionError as error:
            outcome.undetected.append(f"{error}{where}")
        except MlanError as error:
            outcome.failures.append(f"{error}{where}")

    def _measure(self, bands: list[Observation]) -> TOA:
        chosen = [choose_template(band, self.templates) for band in bands]
        templates, offsets = zip(
            *((self.templates[i], self.offsets[i]) for i in chosen), strict=True
        )
        dm = self.dm
        for _ in range(5):  # averaging needs the DM that the fit finds
            adjusted = [self._adjusted(band, dm) for band in bands]
            toa = measure_toa(adjusted, templates, offsets=offsets, **self.options)
            m = toa.measurement
            assert m is not None
            if self.fscrunch == 1 or abs(m.dm - adjusted[0].portrait.dm) <= 0.3 * m.dm_err:
                break
            dm = m.dm
        return toa

    def _adjusted(self, band: Observation, dm: float | None) -> Observation:
        portrait = band.portrait if dm is None else replace(band.portrait, dm=dm)
        if self.fscrunch != 1:
            portrait = portrait.average_channels(self.fscrunch)
        return replace(band, portrait=portrait)
