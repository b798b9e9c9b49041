"""The report's figures against time."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ..._arrays import Array
from ._rows import COLUMNS, ToaRow, columns, grouped

_COLOURS = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#000000", "#56B4E9"
_DOUBT = "#C4161C"


def legend(rows: Sequence[ToaRow]) -> dict[str, str]:
    """Each system's colour."""
    return dict(zip(grouped(rows), cycle(_COLOURS)))


def draw_series(rows: Sequence[ToaRow], barycentric: bool = True) -> Iterator[tuple[str, Figure]]:
    """Each quantity's name and figure. Systems differ in colour, and doubted TOAs are ringed."""
    systems = grouped(rows)
    present = columns(rows, barycentric)
    if "scat_time_ul" in present:
        present["scat_time"] = COLUMNS["scat_time"]
    clock = _clock(rows)
    size = 4 if len(rows) < 300 else 2
    for name, column in present.items():
        if not column.drawn:
            continue
        figure, ax = plt.subplots(figsize=(4.8, 2.6), layout="constrained")
        zeros = _dm_zeros(rows) if name == "dm" else {}
        has_errors = f"{name}_err" in present
        for members, colour in zip(systems.values(), cycle(_COLOURS)):
            x = (_numbers(members, "mjd") - clock.start) * clock.per_day
            y = _numbers(members, name) - zeros.get(members[0].template, 0)
            limits = _numbers(members, f"{name}_ul")
            ax.plot(x, y, "o", color=colour, ms=size)
            ax.plot(x, limits, "v", color=colour, ms=size)
            if has_errors:
                _error_bars(ax, x, y, _numbers(members, f"{name}_err"), colour)
            doubted = [bool(row.toa.warnings) for row in members]
            rings = x[doubted], np.fmax(y, limits)[doubted]
            ax.plot(*rings, "o", ms=size + 5, mfc="none", mec=_DOUBT, mew=0.9)
        if not has_errors and not name.startswith("shape"):
            _logarithmic_if_wide(ax)
        heading = column.heading + (",\nless its template's median" if zeros else "")
        ax.set_title(heading, loc="left")
        ax.set_xlabel(clock.label)
        ax.locator_params(axis="x", nbins=5)
        yield heading.replace("\n", " "), figure


class _Clock(NamedTuple):
    """The time axis: the MJD of its zero, its units in a day, and its label."""

    start: float
    per_day: float
    label: str


def _clock(rows: Sequence[ToaRow]) -> _Clock:
    mjds = [row.values["mjd"] for row in rows]
    if mjds and np.ptp(mjds) < 2:  # within one observation, MJDs would need too many digits
        return _Clock(min(mjds), 1440, f"Minutes from MJD {min(mjds):.4f}")
    return _Clock(0, 1, "MJD")


def _dm_zeros(rows: Sequence[ToaRow]) -> dict[str, float]:
    """Each template's median DM, if there are several: each has its own zero point."""
    with_dm = grouped((row for row in rows if "dm" in row.values), by="template")
    if len(with_dm) < 2:
        return {}
    return {name: float(np.median(_numbers(own, "dm"))) for name, own in with_dm.items()}


def _numbers(rows: Sequence[ToaRow], name: str) -> Array:
    return np.array([row.values.get(name, np.nan) for row in rows], float)


def _error_bars(ax: Any, x: Array, y: Array, errors: Array, colour: str) -> None:
    # All the bars are one line, broken by NaNs, which draws far faster than errorbar does.
    bars = np.array([y - np.abs(errors), y + np.abs(errors), np.full(len(y), np.nan)])
    ax.plot(np.repeat(x, 3), bars.T.ravel(), color=colour, lw=0.7, alpha=0.6)


def _logarithmic_if_wide(ax: Any) -> None:
    """Use a logarithmic scale for positive values that span over a factor of ten."""
    low, high = ax.dataLim.intervaly
    if 0 < 10 * low < high:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 1e3 * low else (1,)))
        ax.yaxis.set_minor_formatter(NullFormatter())
