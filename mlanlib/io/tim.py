"""TOAs, and the tim files that PINT and tempo2 read them from."""

import math
import re
import warnings
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from urllib.parse import quote

from .._arrays import several
from .._files import PathLike, append_to, replacing
from ..doubts import kinds_of
from ..errors import MlanError, MlanWarning
from ..measurement import Measurement
from ..observation import Epoch
from .tim_file import FLAG, ready_to_append, toa_lines
from .tim_joining import steps

__all__ = ["TOA", "write_tim"]

# PINT or tempo2 takes a line that starts like this for a command, a comment or another format.
_NOT_A_NAME = re.compile(
    "C|#|.$|(?-i:I)|DITHER|EFAC|EFLOOR|EMA[XP]|EMIN|END|EQUAD|ESET|FMAX|FMIN|FORMAT|GLOBAL_|INCLUDE|"
    "INFO|JUMP|MODE|NOSKIP|PHA[12S]|SEARCH|SIGMA|SIM|SKIP|T2E|TIME|TRACK|ZAWGT",
    re.IGNORECASE,
)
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
        every = toa_lines(path)
        for step in steps(every[: len(every) - len(lines)], lines):
            warnings.warn(f"{path}: {step}", MlanWarning, stacklevel=2)
        lines = every
    else:
        with replacing(path, overwrite) as temporary:
            temporary.write_bytes("".join(["FORMAT 1\n", *lines]).encode())
    warn_of_limits(lines)


def warn_of_limits(lines: Iterable[str]) -> None:
    """Warn if tempo2 or PINT cannot use a file of these TOA lines."""
    faults = set()
    has_dm = set()
    for line in lines:
        flags = FLAG.findall(line)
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
