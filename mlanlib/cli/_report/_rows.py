"""Each TOA's numbers as the tim file gives them, and which fits most deserve a look."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from math import isnan, nan
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ... import TOA
from ..._files import float_or_nan
from ...batch import Outcome
from ...doubts import KINDS

_FITS = 12  # as many as anyone looks through
_NEIGHBOURS = 3  # on each side in time; their median is unmoved by one or two bad DMs
_STRAY = 5  # a DM this many errors from that median is worth a look
_LOW_GOF = 0.9  # chance seldom takes a portrait's thousands of samples this far below 1


class Column(NamedTuple):
    heading: str
    form: str
    """A format specification."""
    drawn: bool = False
    """Whether it is shown against time, with any error (``_err``) or upper limit (``_ul``)."""


COLUMNS = {
    "subint": Column("Subint", ".0f"),
    "chan": Column("Channel", ".0f"),
    "mjd": Column("MJD", ".5f"),
    "freq": Column("Frequency (MHz)", ".1f"),
    "error": Column("TOA error (µs)", ".3f", drawn=True),
    "dm": Column("DM (pc/cm³)", ".6f", drawn=True),
    "dm_err": Column("DM error (pc/cm³)", ".6f", drawn=True),
    "snr": Column("S/N", ".1f", drawn=True),
    "gof": Column("gof", ".3f", drawn=True),
    "jitter": Column("Jitter (µs)", ".3f", drawn=True),
    "flux": Column("Flux", ".4g", drawn=True),
    "flux_err": Column("Flux error", ".2g"),
    "scat_time": Column("Scattering (µs)", ".4g", drawn=True),
    "scat_time_err": Column("Scattering error (µs)", ".3g"),
    "scat_time_ul": Column("Scattering limit (µs)", ".3g"),
    "scat_ref_freq": Column("Scattering at (MHz)", ".1f"),
    # Shapes are numbered through all the bands of a template, with at most 8 in each.
    **{f"shape{n}": Column(f"Shape {n}", ".3g", drawn=True) for n in range(1, 200)},
}


class ToaRow:
    """One TOA, the archives behind it, and its numbers by flag."""

    def __init__(self, toa: TOA, paths: tuple[str, ...]) -> None:
        self.toa = toa
        self.paths = paths
        self.values = _values(toa)
        self.template = toa.flags.get("tmplt", "")
        # TOAs that share a receiver and a template can be compared.
        self.system = f"{toa.flags.get('f', '')}, {self.template}"
        # The portrait that it comes from. Narrowband TOAs come several to a portrait.
        self.fit = toa.name, toa.flags.get("subint", "")
        # Sorting by rank puts the gravest doubts first, and among equals the highest gof.
        gravest = min(map(list(KINDS).index, toa.doubts), default=len(KINDS))
        self.rank = gravest, -self.values["gof"]


def rows_of(outcomes: Iterable[Outcome]) -> list[ToaRow]:
    return [ToaRow(toa, outcome.paths) for outcome in outcomes for toa in outcome.toas]


def _values(toa: TOA) -> dict[str, float]:
    """Its numbers for `COLUMNS`. A flag that is not a number, as a user's may be, is left out."""
    own = {"mjd": toa.epoch.mjd, "freq": toa.freq, "error": toa.error * 1e6}
    cells = {**toa.flags, **own, "dm": toa.dm, "dm_err": toa.dm_err}
    numbers = {name: float_or_nan(cell) for name, cell in cells.items() if name in COLUMNS}
    return {"snr": nan, "gof": nan} | {k: x for k, x in numbers.items() if not isnan(x)}


def columns(rows: Sequence[ToaRow], barycentric: bool = True) -> dict[str, Column]:
    """Those for which some row has a value. The DM's heading names its frame."""
    present = {name for row in rows for name in row.values}
    if not any(row.values.get("subint") for row in rows):
        present.discard("subint")
    found = {name: column for name, column in COLUMNS.items() if name in present}
    if "dm" in found:
        frame = "Barycentric" if barycentric else "Topocentric"
        found["dm"] = found["dm"]._replace(heading=f"{frame} {found['dm'].heading}")
    return found


def grouped(rows: Iterable[ToaRow], by: str = "system") -> dict[Any, list[ToaRow]]:
    """The rows of each system, template or fit, in order of time."""
    found = defaultdict(list)
    for row in sorted(rows, key=lambda row: row.values["mjd"]):
        found[getattr(row, by)].append(row)
    return found


def worth_a_look(rows: Sequence[ToaRow]) -> dict[ToaRow, list[str]]:
    """A few rows, each of another fit, with the reasons for each. The last is for comparison."""
    first: dict[tuple[str, str], ToaRow] = {}  # a fit is shown once, under the first row met
    reasons = defaultdict(list)
    for row, reason in _suspects(rows):
        reasons[first.setdefault(row.fit, row)].append(reason)
    for row in sorted((row for row in rows if row.toa.warnings), key=lambda row: row.rank):
        reasons.setdefault(first.setdefault(row.fit, row), ["it has doubts"])
    chosen = {row: list(dict.fromkeys(reasons[row])) for row in list(reasons)[: _FITS - 1]}
    taken = {row.fit for row in chosen}
    if plain := [row for row in rows if not row.toa.warnings and row.fit not in taken]:
        typical = sorted(plain, key=lambda row: row.values["snr"])[len(plain) // 2]
        chosen[typical] = ["a typical fit, for comparison"]
    return chosen


def _suspects(rows: Sequence[ToaRow]) -> Iterator[tuple[ToaRow, str]]:
    """The worst of each kind of trouble, most pressing first."""
    for distance, row in sorted(_strays(rows), key=lambda pair: -pair[0])[:3]:
        yield row, f"its DM is {distance:.0f} errors from its neighbours'"
    for kind in KINDS:
        if having := [row for row in rows if kind in row.toa.doubts]:
            yield max(having, key=lambda row: row.values["gof"]), f"it has the doubt “{kind}”"
    if rows:
        yield max(rows, key=lambda row: row.values["gof"]), "it has the highest gof"
        lowest = min(rows, key=lambda row: row.values["gof"])
        if lowest.values["gof"] < _LOW_GOF:
            yield lowest, "it has the lowest gof"
        yield min(rows, key=lambda row: row.values["snr"]), "it has the lowest S/N"
        yield min(rows, key=lambda row: row.values["error"]), "it has the smallest TOA error"


def _strays(rows: Sequence[ToaRow]) -> Iterator[tuple[float, ToaRow]]:
    """Rows whose DM is far from the running median of their system, and how far."""
    for members in grouped(row for row in rows if "dm" in row.values).values():
        if len(members) > _NEIGHBOURS:
            dms, errors = np.array([[r.values["dm"], r.values["dm_err"]] for r in members]).T
            middle, usual = median_filter([dms, errors], (1, 2 * _NEIGHBOURS + 1), mode="mirror")
            distances = np.abs(dms - middle) / np.maximum(errors, usual)
            yield from ((distances[i], members[i]) for i in np.flatnonzero(distances > _STRAY))
