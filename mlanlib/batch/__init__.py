"""Many archives, in order, in flat memory, on any executor.

`_pairing` says which archives and subintegrations go into each fit, `_job` makes the fits of
one archive, and `_time_axis` weights its averages and widens their errors by its jitter.

`_build` makes a folder's template. It takes `_entries` without `_copies`, sorts them into
`_bands`, builds each, and gives them an `_old_zero` point or `_ties`.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from itertools import islice
from typing import Any

from .._arrays import as_number
from .._files import PathLike
from ..errors import MlanError
from ..io.tim import TOA
from ..template import Template, Templates
from ._build import BuildOptions as BuildOptions
from ._build import Built as Built
from ._build import BuiltBand as BuiltBand
from ._build import build_bands as build_bands
from ._build import build_template
from ._copies import copies_among as copies_among
from ._job import ASSESSED as ASSESSED
from ._job import Job, Outcome
from ._options import BatchOptions
from ._pairing import group_archives
from ._reading import Watcher as Watcher

__all__ = ["Outcome", "build_template", "measure_archives"]


def measure_archives(
    paths: Iterable[PathLike],
    template: Templates,
    *,
    average: bool = False,
    tsub: float | None = None,
    combine: bool = False,
    fscrunch: int = 1,
    narrowband: bool = False,
    dm: float | None = None,
    offsets: Sequence[float] | None = None,
    on_fit: Callable[[TOA], None] | None = None,
    executor: Executor | None = None,
    max_pending: int = 256,
    **options: Any,
) -> Iterator[Outcome]:
    """Measure archives, yielding an `Outcome` for each in the order given.

    A bad option is refused at once. A bad archive is reported in its outcome and does not stop
    the rest. Warnings are kept in `TOA.warnings`, and are not issued. With ``errors="robust"``,
    the errors of an archive of 8 or more subintegrations include the jitter that they show.
    With ``method="adaptive"``, an average weights each channel of each subintegration by its
    noise and its brightness.

    Args:
        paths: PSRFITS files.
        template: One, or several from which each archive takes that of its pulsar and band.
        average: One TOA for each archive, not for each subintegration.
        tsub: One TOA for each stretch of this many seconds.
        combine: Fit archives that overlap in time, in different bands, together. A copy of
            one of them is skipped, and its outcome comes last.
        fscrunch: Average this many neighbouring channels, lined up at the fitted DM.
        narrowband: A TOA for each channel, started from the wideband fit, in place of that fit's.
        dm: Start from this DM, not the header's.
        offsets: For each template, the turns by which it makes pulses seem late.
        on_fit: Called in the worker with each wideband TOA, while it still has its measurement
            and before any jitter is added.
        executor: Any `concurrent.futures.Executor`. By default the work is done here.
        max_pending: How many tasks the executor is given at once.
        options: Those of `mlanlib.measure_toa` and `mlanlib.measure`.
    """
    options.pop("warn", None)
    checked = BatchOptions.from_keywords(
        average=average, tsub=tsub, fscrunch=fscrunch, narrowband=narrowband, dm=dm, **options
    )
    templates = list(template) if isinstance(template, Iterable) else [template]
    if not all(isinstance(one, Template) for one in templates):
        raise MlanError("template must be a Template, or a list of them; see read_template")
    offsets = [0.0] * len(templates) if offsets is None else offsets
    if not templates or len(offsets) != len(templates):
        raise MlanError("give at least one template, and one offset for each")
    job = Job(templates, [as_number(offset, "offsets") for offset in offsets], checked, on_fit)
    names = [str(paths)] if isinstance(paths, str | os.PathLike) else [str(p) for p in paths]
    copies = copies_among(names) if combine else {}
    names = [name for place, name in enumerate(names) if place not in copies]
    tasks = group_archives(names, checked.site) if combine else [(n,) for n in names]
    outcomes = map(job, tasks) if executor is None else _submit(executor, job, tasks, max_pending)
    skipped = [Outcome((c.name,), skipped=[f"{c.name}: {c.finding}"]) for c in copies.values()]
    return _followed(outcomes, skipped)


def _followed(outcomes: Iterator[Outcome], last: list[Outcome]) -> Iterator[Outcome]:
    """As ``chain``, but closing it closes ``outcomes``, which cancels the tasks that wait."""
    yield from outcomes
    yield from last


def _submit(
    executor: Executor, job: Job, tasks: Iterable[tuple[str, ...]], max_pending: int
) -> Iterator[Outcome]:
    """As ``executor.map``, which would submit every task at once."""
    submitted = (executor.submit(job, task) for task in tasks)
    pending = deque(islice(submitted, max(max_pending, 1)))
    try:
        while pending:
            yield pending.popleft().result()
            pending.extend(islice(submitted, 1))
    finally:
        for future in pending:
            future.cancel()
