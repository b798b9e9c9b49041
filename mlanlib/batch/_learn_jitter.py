"""The jitter of a band, learnt from the archives that built its template."""

from collections.abc import Iterable, Iterator

from .._files import PathLike
from .._subintegrations import Phases, band_jitter
from ..errors import NoDetectionError
from ..io.psrfits import Archive
from ..template import Template, TemplateJitter
from ._job import Job
from ._options import BatchOptions
from ._time_axis import phases_of


def learn_jitter(
    paths: Iterable[PathLike], template: Template, dm: float | None
) -> TemplateJitter | None:
    """From archives of one band, at ``dm`` or their own. None if none has subintegrations."""
    # Phases need no site, and the template's command does not ask for one.
    options = BatchOptions(dm=dm, site="geocenter", hold_lone_channel=True)
    job = Job([template], [0.0], options, on_fit=None)
    return band_jitter(_phases(paths, job))


def _phases(paths: Iterable[PathLike], job: Job) -> Iterator[Phases]:
    for path in paths:
        try:
            with Archive(path) as archive:
                phases = phases_of(archive, job.fit)
        except NoDetectionError:
            continue
        if phases:
            yield phases
