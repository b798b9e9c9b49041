"""Wideband TOAs, and the tim files that PINT and tempo2 read them from."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from urllib.parse import quote

from ..doubts import kinds_of
from ..errors import MlanError
from ..measurement import Measurement
from ..observation import Epoch
from ._files import PathLike, replacing

__all__ = ["TOA", "write_tim"]

# PINT or tempo2 takes a line that starts like this for a command, a comment or another format.
_NOT_A_NAME = re.compile(
    "C|#|.$|DITHER|EFAC|EFLOOR|EMA[XP]|EMIN|END|EQUAD|ESET|FMAX|FMIN|FORMAT|GLOBAL_|INCLUDE|"
    "INFO|JUMP|MODE|NOSKIP|PHA[12S]|SEARCH|SIGMA|SIM|SKIP|T2E|TIME|TRACK|ZAWGT",
    re.IGNORECASE,
)
_RESERVED = {
    "error",
    "freq",
    "scale",
    "mjd",
    "flags",
    "obs",
    "name",
    "format",
    "pp_dm",
    "pp_dme",
}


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
    """pc/cm^3, barycentric unless asked otherwise; None if it was held."""
    dm_err: float | None = None
    """pc/cm^3."""
    _: KW_ONLY
    flags: Mapping[str, str] = field(default_factory=dict)
    """By name, without the dash."""
    warnings: tuple[str, ...] = ()
    """Reasons to look at this TOA before trusting it."""
    nonwhite: tuple[float, ...] = ()
    """Frequencies in MHz of the channels that ``drop_nonwhite`` removed."""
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
        words += [str(self.epoch), f"{microseconds:.{_digits(microseconds, 3)}f}"]
        words.append(_value(self.site))
        if self.dm is not None and self.dm_err is not None:
            digits = _digits(self.dm_err, 7)
            words += [
                "-pp_dm",
                f"{self.dm:.{digits}f}",
                "-pp_dme",
                f"{self.dm_err:.{digits}f}",
            ]
        return " ".join(words + [f"-{k} {_value(str(v))}" for k, v in self.flags.items()])


def write_tim(path: PathLike, toas: Iterable[TOA], *, overwrite: bool = False) -> None:
    """Write a tim file. An earlier file stays intact unless the new one is complete."""
    with replacing(path, overwrite) as temporary, open(temporary, "w", newline="\n") as file:
        file.write("FORMAT 1\n")
        file.writelines(f"{toa}\n" for toa in toas)


def check_flags(flags: Iterable[str]) -> None:
    for key in flags:
        if not re.fullmatch(r"[A-Za-z_][\w-]*", key, re.ASCII) or key.lower() in _RESERVED:
            raise MlanError(f"{key!r} cannot name a flag: PINT reserves it or cannot read it")


def _digits(error: float, least: int) -> int:
    """Decimals that show ``error`` to four figures."""
    return max(least, 3 - math.floor(math.log10(error)))


def escape(words: str, also: str = "") -> str:
    """Percent-encode spaces, line breaks and all else that a parser might act on."""
    return quote(words, "/+:=@,()[]" + also, errors="surrogateescape")


def _value(words: str) -> str:
    # Tempo2 takes a dash without a digit after it for the next flag.
    return re.sub(r"^-(?!\d)", "%2D", escape(words)) or "unknown"
