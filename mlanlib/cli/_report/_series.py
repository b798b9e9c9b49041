"""The report's figures against time."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ._rows import COLUMNS, ToaRow, columns, grouped

_COLOURS = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#000000", "#56B4E9"
_DOUBT = "#C4161C"


def legend(rows: Sequence[ToaRow]) -> dict[str, str]:
    """Each system's colour."""
    return dict(zip(grouped(rows), cycle(_COLOURS)))


def draw_series(rows: Sequence[ToaRow]) -> Iterator[tuple[str, Figure]]:
    """Each quantity's name and figure. Systems differ in colour, and doubted TOAs are ringed."""
    systems, present = grouped(rows), columns(rows)
    if "scat_time_ul" in present:
        present["scat_time"] = COLUMNS["scat_time"]
    # Each template has its own zero of DM, and may be of another pulsar.
    with_dm = grouped((row for row in rows if "dm" in row.values), by="template")
    zeros = {name: np.median([row.values["dm"] for row in own]) for name, own in with_dm.items()}
    mjds = [row.values["mjd"] for row in rows] or [0]
    # Within one observation, MJDs would need too many digits.
    start, unit = (min(mjds), 1440) if np.ptp(mjds) < 2 else (0, 1)
    for name, column in present.items():
        if not column.drawn:
            continue
        figure, ax = plt.subplots(figsize=(4.8, 2.6), layout="constrained")
        relative, has_errors = name == "dm" and len(zeros) > 1, f"{name}_err" in present
        for members, colour in zip(systems.values(), cycle(_COLOURS)):
            x, y, errors, limits = (
                np.array([row.values.get(key, np.nan) for row in members], float)
                for key in ("mjd", name, f"{name}_err", f"{name}_ul")
            )
            x = (x - start) * unit
            y -= zeros.get(members[0].template, 0) if relative else 0
            style: dict[str, Any] = {"color": colour, "ms": 4 if len(rows) < 300 else 2}
            ax.plot(x, y, "o", **style)
            ax.plot(x, limits, "v", **style)
            if has_errors:  # one broken line is far cheaper than a bar for each point
                bars = np.array([y - np.abs(errors), y + np.abs(errors), y * np.nan])
                ax.plot(np.repeat(x, 3), bars.T.ravel(), color=colour, lw=0.7, alpha=0.6)
            doubted = [bool(row.toa.warnings) for row in members]
            rings = x[doubted], np.fmax(y, limits)[doubted]
            ax.plot(*rings, "o", ms=style["ms"] + 5, mfc="none", mec=_DOUBT, mew=0.9)
        low, high = ax.dataLim.intervaly
        if not has_errors and 0 < 10 * low < high and not name.startswith("shape"):
            ax.set_yscale("log")
            ax.yaxis.set_major_formatter("{x:g}")
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 1e3 * low else (1,)))
            ax.yaxis.set_minor_formatter(NullFormatter())
        heading = column.heading + ", less its template's median" * relative
        ax.set_title(heading, loc="left")
        ax.set_xlabel(f"Minutes from MJD {start:.4f}" if start else "MJD")
        ax.locator_params(axis="x", nbins=5)
        yield heading, figure
