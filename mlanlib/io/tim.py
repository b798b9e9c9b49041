"""TOAs, and the tim files that PINT and tempo2 read them from."""

import math
import os
import re
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from .._arrays import several
from .._files import PathLike, append_to, float_or_nan, read_bytes, read_lines, replacing
from ..doubts import kinds_of
from ..errors import MlanError, MlanWarning, naming
from ..measurement import Measurement
from ..observation import Epoch

__all__ = ["TOA", "write_tim"]

# PINT or tempo2 takes a line that starts like this for a command, a comment or another format.
_NOT_A_NAME = re.compile(
    "C|#|.$|(?-i:I)|DITHER|EFAC|EFLOOR|EMA[XP]|EMIN|END|EQUAD|ESET|FMAX|FMIN|FORMAT|GLOBAL_|INCLUDE|"
    "INFO|JUMP|MODE|NOSKIP|PHA[12S]|SEARCH|SIGMA|SIM|SKIP|T2E|TIME|TRACK|ZAWGT",
    re.IGNORECASE,
)
TOA_LINE = re.compile(r"\S+\s+[\d.+\-eE]+\s+\d{5}(\.\d*)?\s+[\d.+\-eE]+\s+\S+")
"""How the line of a TOA starts: name, frequency, MJD, error and site."""
_FLAG = re.compile(r"\s-([A-Za-z_]\S*)\s+(\S+)")
_SITES = {"geocenter": "coe", "barycenter": "@"}  # tempo2 knows these by no other names
RESERVED = ("error", "freq", "scale", "mjd", "flags", "obs", "name")
"""PINT keeps a TOA's own columns under these names, and refuses or obeys such a flag."""

LONGEST_VALUE = 31
"""The characters of a flag's value that tempo2 has room for."""
_MOST_FLAGS = 39  # that tempo2 takes on a line
_LONGEST_LINE = 999  # characters that it reads of one
# Left out, in this order, from a line that would have too many flags. Others nearly imply them.
_SPARE = ("fratio", "chbw", "warnings", "bw", "fe")


@dataclass(frozen=True, eq=False)
class TOA:
    """One line of a tim file, which ``str`` gives."""

    name: str
    """The archive."""
    freq: float
    """Topocentric reference frequency in MHz."""
    epoch: Epoch
    """The arrival time on the site's clock: eq. 3."""
    error: float
    """Seconds."""
    site: str
    """PINT's name for the telescope."""
    dm: float | None = None
    """pc/cm^3, barycentric unless asked otherwise; None if it was held, or narrowband."""
    dm_err: float | None = None
    """pc/cm^3."""
    _: KW_ONLY
    flags: Mapping[str, str] = field(default_factory=dict)
    """By name, without the dash."""
    warnings: tuple[str, ...] = ()
    """Reasons to look at this TOA before trusting it."""
    nonwhite: tuple[float, ...] = ()
    """Frequencies in MHz of the channels that ``drop_nonwhite`` removed."""
    snr: float = math.nan
    """That of its fit: see `Measurement.snr`."""
    gof: float = math.nan
    """That of its fit: see `Measurement.gof`."""
    error_ratio: float = math.nan
    """That of its fit: see `Measurement.error_ratio`."""
    jitter: float = 0.0
    """Seconds of jitter for this TOA's length, from its template and its subintegrations."""
    measurement: Measurement | None = field(default=None, repr=False)
    """The fit behind it. A batch drops this, to keep its memory flat."""

    def __post_init__(self) -> None:
        positive = [self.freq, self.error] + ([] if self.dm is None else [self.dm_err or 0])
        if not (all(0 < x < math.inf for x in positive) and math.isfinite(self.dm or 0)):
            raise MlanError(f"{self.name}: a TOA needs finite values and positive errors")
        check_flags(self.flags)

    @property
    def doubts(self) -> tuple[str, ...]:
        """The kinds of its warnings: keys of `mlanlib.doubts.KINDS`."""
        return kinds_of(self.warnings)

    def __str__(self) -> str:
        name = escape(self.name) or "unknown"
        words = [f"./{name}" if _NOT_A_NAME.match(name) else name, f"{self.freq:.11f}"]
        microseconds = self.error * 1e6
        words += [str(self.epoch), f"{microseconds:.{decimals(microseconds, 3)}f}"]
        words.append(_value(_SITES.get(self.site, self.site)))
        if self.dm is not None and self.dm_err is not None:
            digits = decimals(self.dm_err, 7)
            words += ["-pp_dm", f"{self.dm:.{digits}f}", "-pp_dme", f"{self.dm_err:.{digits}f}"]
        flags = _within(self.flags, _MOST_FLAGS - 2 * (self.dm is not None))
        return " ".join(words + [f"-{k} {_value(str(v))}" for k, v in flags.items()])


def _within(flags: Mapping[str, str], room: int) -> Mapping[str, str]:
    """At most ``room`` flags, if leaving out spare ones can do that; or else all."""
    spare = [name for name in _SPARE if name in flags]
    excess = len(flags) - room
    if not 0 < excess <= len(spare):
        return flags
    return {name: value for name, value in flags.items() if name not in spare[:excess]}


def as_toas(given: object) -> list[TOA]:
    """From one TOA or any collection of them. A tim line may stand for one."""
    return several(given, TOA | str, "toas", "a TOA (see measure_toa, or an Outcome's .toas)")


def write_tim(
    path: PathLike, toas: Iterable[TOA], *, overwrite: bool = False, append: bool = False
) -> None:
    """Write a tim file. An earlier file stays intact unless the new one is complete.

    With ``append``, the lines follow what the file holds, which is kept byte for byte. A file
    that ends in a state that would hide or alter them, such as an open SKIP, is refused.
    There is a warning if the new TOAs may not join on to the old, as when they have a new zero
    point; and if tempo2 or PINT will not be able to use the file.
    """
    lines = [f"{toa}\n" for toa in as_toas(toas)]
    if append:
        append_to(path, lambda: "".join([ready_to_append(path), *lines]))
        every = _toa_lines(path)
        for step in _steps(every[: len(every) - len(lines)], lines):
            warnings.warn(f"{path}: {step}", MlanWarning, stacklevel=2)
        lines = every
    else:
        with replacing(path, overwrite) as temporary:
            temporary.write_bytes("".join(["FORMAT 1\n", *lines]).encode())
    warn_of_limits(lines)


def _flags_of(line: str) -> dict[str, str]:
    return dict(_FLAG.findall(line))


def _toa_lines(path: PathLike) -> list[str]:
    return [line for _, _, line in _lines(path) if TOA_LINE.match(line)]


def _steps(old_lines: list[str], new_lines: list[str]) -> Iterator[str]:
    """In words, each reason why new TOAs may not join on to the old ones."""
    old = [_flags_of(line) for line in old_lines]
    new = [flags for flags in map(_flags_of, new_lines) if "zero" in flags]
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


def warn_of_limits(lines: Iterable[str]) -> None:
    """Warn if tempo2 or PINT cannot use a file of these TOA lines."""
    faults = set()
    has_dm = set()
    for line in lines:
        flags = _FLAG.findall(line)
        has_dm.add("pp_dm" in dict(flags))
        if len(flags) > _MOST_FLAGS:
            faults.add(f"tempo2 will refuse a line with over {_MOST_FLAGS} flags")
        if len(line.rstrip()) > _LONGEST_LINE:
            faults.add(f"tempo2 will misread a line of over {_LONGEST_LINE} characters")
        for flag in (flag for flag, value in flags if len(value) > LONGEST_VALUE):
            faults.add(f"tempo2 will garble -{flag}, which has over {LONGEST_VALUE} characters")
    if len(has_dm) > 1:
        faults.add("PINT will refuse a wideband fit, since only some of the TOAs have a DM")
    for fault in sorted(faults):
        warnings.warn(f"in the tim file, {fault}", MlanWarning, stacklevel=3)


# Commands that act on all later TOAs, with the values that turn each off.
_OFF = {
    **dict.fromkeys(("EFAC", "GLOBAL_EFAC"), (1.0,)),
    **dict.fromkeys(("EQUAD", "SIGMA", "TIME", "PHASE"), (0.0,)),
    **dict.fromkeys(("EMIN", "FMIN", "EFLOOR"), (0.0, -1.0)),
    **dict.fromkeys(("EMAX", "FMAX"), (math.inf, -1.0)),
    "ESET": (-1.0,),
}


def ready_to_append(path: PathLike) -> str:
    """The text that must follow a tim file before a TOA can. The file need not exist."""
    with naming(path):
        if not os.path.exists(path) or not os.path.getsize(path):
            return "FORMAT 1\n"
        if not os.access(path, os.W_OK):
            raise MlanError("is read-only; append to a copy")
        if b"\0" in (content := read_bytes(path)):
            raise MlanError("is not a tim file in ASCII or UTF-8, so nothing can be appended")
        every = list(_lines(path))
        own = [(file, number, line) for file, number, line in every if file == Path(path)]
        starts = {" ".join(line.upper().split()[:2]) for _, _, line in own}
        if "FORMAT 1" not in starts and starts - {"MODE 0", "MODE 1"}:
            raise MlanError("is not a tim file with a FORMAT 1 line, so nothing can be appended")
        # tempo2 ends a command with its file. PINT carries it on, and obeys it even under SKIP.
        if command := _in_force(own, skips=True) or _in_force(every, skips=False):
            raise MlanError(
                f"ends with {command} in force, which would apply to the new TOAs; undo it there, "
                "or write another file"
            )
    # tempo2 lifts a limit by -1, after which PINT drops every TOA. Both understand inf.
    limits = {"EMAX", "FMAX"} & {line.upper().split()[0] for _, _, line in every}
    needed = ["FORMAT 1"] * ("FORMAT 1" not in starts) + [f"{key} inf" for key in sorted(limits)]
    return "\n" * (not content.endswith(b"\n")) + "".join(f"{line}\n" for line in needed)


def included(path: PathLike, line: str) -> Path:
    """The file that an INCLUDE line of the tim file at ``path`` names."""
    return Path(path).parent / re.sub(r"^\S+\s+|\s+#.*", "", line)


def numbered_lines(path: PathLike, parents: tuple[Path, ...] = ()) -> list[tuple[int, str]]:
    """A tim file's lines that are not comments. ``parents`` are the files that include it."""
    if Path(path).resolve() in parents:
        raise MlanError(f"{path}: includes itself")
    lines = [] if os.path.isfile(path) and not os.path.getsize(path) else read_lines(path)
    return [(number, line) for number, line in lines if line.split()[0].upper() not in ("C", "CC")]


def _lines(path: PathLike, parents: tuple[Path, ...] = ()) -> Iterator[tuple[Path, int, str]]:
    """The `numbered_lines` of a tim file and of those that it includes, each with its file."""
    for number, line in numbered_lines(path, parents):
        yield Path(path), number, line
        if line.split()[0].upper() == "INCLUDE":
            yield from _lines(included(path, line), (*parents, Path(path).resolve()))


def _in_force(lines: list[tuple[Path, int, str]], skips: bool) -> str | None:
    """A command that still holds after the last of `_lines`, with its place.

    ``skips`` says whether SKIP hides commands as well as TOAs.
    """
    active: dict[str, str | None] = {}
    sums = {"TIME": 0.0, "PHASE": 0.0}  # these add up; the others replace
    for file, number, line in lines:
        key, *values = line.upper().split()
        command = f"{line[:40]} (line {number} of {file.name})"
        if key in ("SKIP", "NOSKIP"):
            active["SKIP"] = command if key == "SKIP" else None
        elif (skips and active.get("SKIP")) or TOA_LINE.match(line):
            continue
        elif key == "END":
            return command
        elif key == "JUMP":
            active[key] = None if active.get(key) else command
        elif key in _OFF:
            value = float_or_nan("".join(values[:1]).replace("D", "E"))
            if math.isnan(value):
                return command
            if key in sums:
                value = sums[key] = round(sums[key] + value, 12)
            active[key] = None if value in _OFF[key] else command
    return next(filter(None, active.values()), None)


def data_of(line: str) -> tuple[str, ...]:
    """The archive, subintegration and channel that a TOA's line was measured from."""
    return (*line.split()[:1], *re.findall(r"-(?:subint|chan)\s+\d+", line))


def repeated(path: PathLike, toas: Iterable[TOA]) -> int:
    """How many of ``toas`` are of data that a tim file, if it exists, has a TOA of.

    A copy of an archive has another name, and is known by its site, time and frequency.
    """
    lines = _toa_lines(path) if os.path.exists(path) else []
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
        flags = _flags_of(line)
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


def shortened(value: str) -> str:
    """A flag's value that tempo2 has room for. A checksum keeps long ones distinct."""
    if len(_value(value)) <= LONGEST_VALUE:
        return value
    checksum = f"~{zlib.crc32(escape(value).encode()):08x}"
    start = re.sub(r"^-|[^\w.+-]", "_", value.rpartition("/")[-1], flags=re.ASCII)
    return start[: LONGEST_VALUE - len(checksum)] + checksum


def check_flags(flags: Iterable[str]) -> None:
    """Refuse names of flags that PINT could not read back."""
    taken = (*RESERVED, "format", "pp_dm", "pp_dme")
    for key in flags:
        if not re.fullmatch(r"[A-Za-z_][\w-]*", key, re.ASCII) or key.lower() in taken:
            raise MlanError(f"{key!r} cannot name a flag: PINT reserves it or cannot read it")


def decimals(error: float, least: int, figures: int = 4) -> int:
    """Decimals that show ``error`` to so many ``figures``."""
    return max(least, figures - 1 - math.floor(math.log10(error)))


def escape(words: str, also: str = "") -> str:
    """Percent-encode spaces, line breaks and all else that a parser might act on."""
    return quote(words, "/+:=@,()[]" + also, errors="surrogateescape")


def _value(words: str) -> str:
    # Tempo2 takes a dash without a digit after it for the next flag.
    return re.sub(r"^-(?!\d)", "%2D", escape(words)) or "unknown"
