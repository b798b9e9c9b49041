"""Whether new TOAs join on to those of a tim file, or repeat them."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .._files import PathLike, float_or_nan
from .tim_file import flags_by_name, toa_lines

__all__: list[str] = []


def steps(old_lines: list[str], new_lines: list[str]) -> Iterator[str]:
    """In words, each reason why new TOAs may not join on to the old ones."""
    old = [flags_by_name(line) for line in old_lines]
    new = [flags for flags in map(flags_by_name, new_lines) if "zero" in flags]
    held = {flags.get("zero") for flags in old}
    starting = {f["zero"]: f.get("tmplt") for f in new if old and f["zero"] not in held}
    for zero, name in starting.items():
        if unknown := sum("zero" not in f and f.get("tmplt") == name for f in old):
            yield (
                f"{unknown} earlier TOA(s) of {name} do not say which zero point they have, so "
                f"mlan noise will put a jump before the new ones; if that template has not been "
                f"rebuilt since, or only with --align-to, add -zero {zero} to their lines"
            )
        else:
            yield (
                f"the TOAs of {name} start a new zero point of phase and DM (-zero {zero}), so "
                "they need a JUMP and a DMJUMP, which mlan noise adds; mlan template --align-to "
                "keeps an earlier template's zero point"
            )
    before = _topocentric(old)
    now = _topocentric(new)
    if before and now - before:
        yield "only some of its DMs were measured with --no-bary; measure all in the same way"


def _topocentric(lines: list[dict[str, str]]) -> set[bool]:
    """For the flags of each line that tells, whether its DM lacks the Doppler factor."""
    telling = (flags for flags in lines if "mlanlib" in flags and "pp_dm" in flags)
    return {"no_bary" in flags.get("options", "") for flags in telling}


def data_of(line: str) -> tuple[str, ...]:
    """The archive, subintegration and channel that a TOA's line was measured from."""
    return (*line.split()[:1], *re.findall(r"-(?:subint|chan)\s+\d+", line))


def repeated(path: PathLike, toas: Iterable[object]) -> int:
    """How many of ``toas`` are of data that a tim file, if it exists, has a TOA of.

    A copy of an archive has another name, and is known by its site, time and frequency.
    Only the line of each TOA is used, which ``str`` gives.
    """
    lines = toa_lines(path) if os.path.exists(path) else []
    names = set(map(data_of, lines))
    by_day = defaultdict(list)
    for arrival in map(_Arrival.of, lines):
        for step in (-1, 0, 1):  # a copy's epoch may fall on the other side of midnight
            by_day[arrival.site, int(arrival.mjd) + step].append(arrival)
    count = 0
    for line in map(str, toas):
        new = _Arrival.of(line)
        count += data_of(line) in names or any(map(new.repeats, by_day[new.site, int(new.mjd)]))
    return count


class _Arrival(NamedTuple):
    site: str
    mjd: float
    freq: float
    duration: float
    bandwidth: float
    joint_low: float
    """The lowest frequency of a joint fit, whose own may be far from a band's; or else NaN."""

    @classmethod
    def of(cls, line: str) -> "_Arrival":
        _, freq, mjd, _, site, *_ = line.split()
        flags = flags_by_name(line)
        duration, bandwidth = (float_or_nan(flags.get(name)) for name in ("tobs", "bw"))
        ratio = float_or_nan(flags.get("fratio"))
        low = bandwidth / (ratio - 1) if "combined" in flags and ratio > 1 else math.nan
        return cls(site, float(mjd), float_or_nan(freq), duration, bandwidth, low)

    def spans(self, other: "_Arrival") -> bool:
        """Whether this is a joint fit that reaches over the frequency of ``other``."""
        return self.joint_low < other.freq < self.joint_low + self.bandwidth

    def repeats(self, other: "_Arrival") -> bool:
        """Whether both lie well within the same stretch of time and of frequency."""
        # An average may take the epoch of any of its subintegrations, not only the middle one.
        same_time = abs(self.mjd - other.mjd) * 86400 < min(self.duration, other.duration) / 2
        same_band = abs(self.freq - other.freq) < min(self.bandwidth, other.bandwidth) / 4
        return same_time and (same_band or self.spans(other) or other.spans(self))
