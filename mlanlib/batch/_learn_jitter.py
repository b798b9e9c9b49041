"""The jitter of a band, learnt from the archives that built its template."""

from collections.abc import Iterator, Sequence

from .._subintegrations import Cells, Phases, band_jitter
from ..errors import MlanError, NoDetectionError
from ..io.psrfits import Archive
from ..template import Template, TemplateJitter
from ._entries import Entry
from ._job import Job
from ._options import BatchOptions
from ._reading import Watcher
from ._time_axis import cells_of

_STRAY = (
    "a subintegration's pulse is far from the others', which can pass for scattering or a change "
    "of shape in the template; zap it (mlan toas -T --errors robust names it), and build again"
)


def learn_jitter(
    entries: Sequence[Entry], template: Template, dm: float | None, watcher: Watcher
) -> TemplateJitter | None:
    """From one band's ``entries``, at ``dm`` or their own. None if none has subintegrations."""
    # Any site will do: phases need none, and `mlan template` does not ask for one.
    options = BatchOptions(dm=dm, site="geocenter", hold_lone_channel=True)
    job = Job([template], [0.0], options, on_fit=None)
    return band_jitter(_phases([entry for entry in entries if entry.rows > 1], job, watcher))


def _phases(entries: Sequence[Entry], job: Job, watcher: Watcher) -> Iterator[Phases]:
    for entry in watcher.progress(entries):
        try:
            with Archive(entry.name) as archive:
                cells = cells_of(archive, job.fit)
        except NoDetectionError:
            continue
        except MlanError as error:
            watcher.tell("warning", [f"{error}; so it tells the template nothing of jitter"])
            continue
        if cells is None:
            continue
        if _strays_matter(cells, range(entry.rows)):
            watcher.tell("warning", [f"{entry.name}: {_STRAY}"])
        yield cells.phases()


def _strays_matter(cells: Cells, rows: range) -> bool:
    """Whether they move the plain average, which the template is made of, by over its error."""
    if not cells.strays.any():
        return False
    weights = cells.summary.weight
    variance = sum(cells.variances(rows, weights, cells.scatter()))
    return cells.stray_shift(rows, weights) ** 2 > variance
