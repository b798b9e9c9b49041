"""The page of ``mlan toas --report``: a whole run at a glance, in one file that stands alone."""

import base64
import io
import os
import shlex
import time
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from markupsafe import Markup
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

from ... import TOA, __version__, plot
from ..._files import PathLike, replacing
from ...batch import Outcome
from ...doubts import KINDS, Doubt
from ...io.tim import escape
from .._common import printable
from ._averaging import suggested_fscrunch
from ._rows import ToaRow, columns, rows_of, worth_a_look
from ._series import draw_series, legend

_TABLE_BYTES = 6_000_000  # with the figures, the page stays under 10 MB
_REFIT_SECONDS = 35  # of processor time, after which no more fits are drawn

_PAGE = jinja2.Template(
    (files(__name__) / "page.html").read_text(encoding="utf-8"),
    autoescape=True,
    finalize=lambda value: value if isinstance(value, Markup) else printable(str(value)),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)

Again = Callable[..., Iterable[Outcome]]


def write_report(
    path: PathLike,
    outcomes: Sequence[Outcome],
    again: Again,
    *,
    words: Sequence[str],
    snr_cut: float = 0.0,
    overwrite: bool = False,
) -> None:
    """Write the page for ``outcomes``, which the command ``mlan *words`` gave.

    ``again`` is `measure_archives` with the run's options bound to it, as by ``partial``. A batch
    keeps no portraits, so the few archives that are drawn are measured a second time.
    """
    options = getattr(again, "keywords", {})
    barycentric = options.get("barycentric", True)
    every = rows_of(outcomes)
    rows = [row for row in every if not row.toa.snr < snr_cut]
    chosen = worth_a_look(rows)
    matplotlib.use("Agg")
    with plt.rc_context(plot.STYLE):
        series = [(name, _image(figure)) for name, figure in draw_series(rows, barycentric)]
        images = _draw_fits(chosen, again)
    common = os.path.commonprefix([row.toa.name for row in rows])
    folder = common[: common.rfind(os.sep) + 1]
    page = _PAGE.generate(
        version=__version__,
        command=shlex.join(["mlan", *words]),
        archives=sum(len(outcome.paths) for outcome in outcomes),
        written=len(rows),
        cut=len(every) - len(rows),
        doubted=sum(bool(row.toa.warnings) for row in rows),
        median_error=np.median([row.values["error"] for row in rows]) if rows else None,
        pulsars=_pulsars(rows),
        barycentric=barycentric,
        doubts=_doubts(rows),
        fscrunch=suggested_fscrunch(rows, options.get("fscrunch", 1)),
        series=series,
        legend=legend(rows),
        folder=folder,
        chosen=chosen,
        images=images,
        anchors={row.fit: i for i, row in enumerate(chosen, 1) if row in images},
        columns=columns(rows, barycentric),
        rows=_listed(rows),
        missing=_missing(outcomes, rows, snr_cut),
    )
    with replacing(path, overwrite) as temporary, open(temporary, "w", encoding="utf-8") as file:
        file.writelines(page)


def _pulsars(rows: Sequence[ToaRow]) -> list[str]:
    """The names in the archives' headers, the commonest first."""
    names = Counter[str]()
    for path in dict.fromkeys(row.paths[0] for row in rows):
        # An archive may have been moved since it was measured, and the page is still wanted.
        with suppress(OSError), warnings.catch_warnings(action="ignore", category=AstropyWarning):
            names[str(fits.getheader(path).get("SRC_NAME") or "").strip()] += 1
    return [name for name, _ in names.most_common() if name not in ("", "*", "UNSET")]


def _doubts(rows: Sequence[ToaRow]) -> list[dict[str, Any]]:
    """Each kind that was raised, the gravest first."""
    counts = Counter(kind for row in rows for kind in row.toa.doubts)
    remedies = {n.kind: n.remedy for row in rows for n in row.toa.warnings if isinstance(n, Doubt)}
    return [
        {"name": name, "count": counts[name], "meaning": kind.meaning, "remedy": remedies[name]}
        for name, kind in KINDS.items()
        if counts[name]
    ]


def _draw_fits(chosen: Collection[ToaRow], again: Again) -> dict[ToaRow, str]:
    """The figure of each chosen row's fit, unless measuring it again fails or time runs out."""
    images: dict[ToaRow, str] = {}

    def draw(paths: tuple[str, ...], toa: TOA) -> None:
        name = toa.name
        subint = toa.flags["subint"]
        for row in chosen:
            # A joint fit is named after its lowest band. Its narrowband TOAs are named after
            # their own bands, so for them only the paths and the subintegration can be matched.
            joint = "chan" in row.values and "combined" in toa.flags and row.paths == paths
            if row.fit == (row.toa.name if joint else name, subint) and toa.measurement:
                title = f"{escape(os.path.basename(name))}, subintegration {subint}"
                figure = plot.plot_fit(toa.measurement, title, warnings=row.toa.warnings)
                images[row] = _image(figure)

    start = time.process_time()
    for paths in dict.fromkeys(row.paths for row in chosen):
        if time.process_time() - start < _REFIT_SECONDS:
            list(again(paths, on_fit=partial(draw, paths)))
    return images


def _image(figure: Figure) -> str:
    """Close the figure, and return it as a ``data:`` address for an image in the page."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=110, metadata={"Software": None})
    plt.close(figure)
    return f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"


def _listed(rows: list[ToaRow]) -> list[ToaRow]:
    """All the rows; or if they would make the page too large, the most doubtful that fit."""
    ranked = sorted(rows, key=lambda row: row.rank)
    # Roughly the bytes that each row adds to the page: its tags, numbers, name and warnings.
    sizes = [
        60 + 14 * len(row.values) + len(row.toa.name) + sum(len(w) + 50 for w in row.toa.warnings)
        for row in ranked
    ]
    kept = set(ranked[: np.searchsorted(np.cumsum(sizes), _TABLE_BYTES)])
    return [row for row in rows if row in kept]


def _missing(
    outcomes: Sequence[Outcome], rows: list[ToaRow], snr_cut: float
) -> list[dict[str, Any]]:
    """Archives that lost any TOA, with the reasons; first those that gave none."""
    written = Counter(row.paths for row in rows)
    found = []
    for outcome in outcomes:
        paths = outcome.paths
        reasons = [*outcome.failures, *outcome.skipped, *outcome.undetected]
        if (cut := len(outcome.toas) - written[paths]) > 0:
            reasons.insert(0, f"{cut} below the S/N cut of {snr_cut:g}")
        if reasons or not outcome.toas:
            found.append({"paths": paths, "written": written[paths], "reasons": reasons})
    return sorted(found, key=lambda entry: entry["written"] != 0)
