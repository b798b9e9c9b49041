"""The page of ``mlan toas --report``: a whole run at a glance, in one file that stands alone."""

import base64
import io
import os
import shlex
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

from ... import TOA, __version__, plot
from ..._files import PathLike, replacing
from ...batch import Outcome
from ...doubts import KINDS, Doubt
from ...io.tim import escape
from .._common import printable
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

    A batch keeps no portraits, so ``again(paths, on_fit=...)`` measures the few archives
    that are drawn a second time. The cost does not grow with the number of archives.
    """
    every = rows_of(outcomes)
    rows = [row for row in every if not row.toa.snr < snr_cut]
    matplotlib.use("Agg")
    with plt.rc_context(plot.STYLE):
        series = [(name, _image(figure)) for name, figure in draw_series(rows)]
        images = _draw_fits(chosen := worth_a_look(rows), again)
    doubts = Counter(kind for row in rows for kind in row.toa.doubts)
    start = os.path.commonprefix([row.toa.name for row in rows])
    folder = start[: start.rfind(os.sep) + 1]
    remedies = {n.kind: n.remedy for row in rows for n in row.toa.warnings if isinstance(n, Doubt)}
    page = _PAGE.generate(
        version=__version__,
        command=shlex.join(["mlan", *words]),
        archives=sum(len(outcome.paths) for outcome in outcomes),
        written=len(rows),
        cut=len(every) - len(rows),
        doubted=sum(bool(row.toa.warnings) for row in rows),
        median_error=np.median([row.values["error"] for row in rows]) if rows else None,
        doubts=[(k, doubts[k], KINDS[k].meaning, remedies[k]) for k in KINDS if doubts[k]],
        series=series,
        legend=legend(rows),
        folder=folder,
        chosen=chosen,
        images=images,
        anchors={row.fit: i for i, row in enumerate(chosen, 1) if row in images},
        columns=columns(rows),
        rows=_listed(rows),
        missing=_missing(outcomes, rows, snr_cut),
    )
    with replacing(path, overwrite) as temporary, open(temporary, "w", encoding="utf-8") as file:
        file.writelines(page)


def _draw_fits(chosen: Collection[ToaRow], again: Again) -> dict[ToaRow, str]:
    """The figure of each chosen row's fit, unless measuring it again fails or time runs out."""
    images: dict[ToaRow, str] = {}

    def draw(paths: tuple[str, ...], toa: TOA) -> None:
        name, subint = toa.name, toa.flags["subint"]
        for row in chosen:
            # A channel's TOA bears its own band's name, and a joint fit the lowest band's.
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
    """The figure as a data address. It is closed."""
    content = io.BytesIO()
    plt.close(figure)  # pyplot forgets it, and it can still be saved
    figure.savefig(content, format="png", dpi=110, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"


def _listed(rows: list[ToaRow]) -> list[ToaRow]:
    """All the rows; or if they would make the page too large, the most doubtful that fit."""
    ranked = sorted(rows, key=lambda row: row.rank)
    # About the bytes of markup and text that each takes.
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
        paths, reasons = outcome.paths, [*outcome.failures, *outcome.skipped, *outcome.undetected]
        if (cut := len(outcome.toas) - written[paths]) > 0:
            reasons.insert(0, f"{cut} below the S/N cut of {snr_cut:g}")
        if reasons or not outcome.toas:
            found.append({"paths": paths, "written": written[paths], "reasons": reasons})
    return sorted(found, key=lambda entry: entry["written"] != 0)
