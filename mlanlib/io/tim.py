"""TOAs, and the tim files that PINT and tempo2 read them from."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from urllib.parse import quote

from .._files import PathLike, check_output, decode, locked, read_bytes, replacing
from ..doubts import kinds_of
from ..errors import MlanError, naming
from ..measurement import Measurement
from ..observation import Epoch

__all__ = ["TOA", "write_tim"]

# PINT or tempo2 takes a line that starts like this for a command, a comment or another format.
_NOT_A_NAME = re.compile(
    "C|#|.$|(?-i:I)|DITHER|EFAC|EFLOOR|EMA[XP]|EMIN|END|EQUAD|ESET|FMAX|FMIN|FORMAT|GLOBAL_|INCLUDE|"
    "INFO|JUMP|MODE|NOSKIP|PHA[12S]|SEARCH|SIGMA|SIM|SKIP|T2E|TIME|TRACK|ZAWGT",
    re.IGNORECASE,
)
_SITES = {"geocenter": "coe", "barycenter": "@"}  # tempo2 knows these by no other names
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
    """Seconds of jitter that its archive's subintegrations show, for this TOA's length."""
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
            words += [
                "-pp_dm",
                f"{self.dm:.{digits}f}",
                "-pp_dme",
                f"{self.dm_err:.{digits}f}",
            ]
        return " ".join(words + [f"-{k} {_value(str(v))}" for k, v in self.flags.items()])


def write_tim(
    path: PathLike, toas: Iterable[TOA], *, overwrite: bool = False, append: bool = False
) -> None:
    """Write a tim file. An earlier file stays intact unless the new one is complete.

    With ``append``, the lines follow what the file holds, which is kept byte for byte. A file
    that ends in a state that would hide or alter them, such as an open SKIP, is refused.
    """
    lines = (f"{toa}\n".encode() for toa in toas)
    if not append:
        with replacing(path, overwrite) as temporary, open(temporary, "wb") as file:
            file.write(b"FORMAT 1\n")
            file.writelines(lines)
        return
    check_output(path, True)
    added = b"".join(lines)  # first, so that the lock is held only briefly
    with locked(path), replacing(path, True) as temporary:
        temporary.write_bytes(ready_to_append(path) + added)


# Commands that act on all later TOAs, with the value that turns each off.
_NEUTRAL = {"EFAC": 1.0, "EQUAD": 0.0, "EMIN": 0.0, "EMAX": 0.0, "FMIN": 0.0, "FMAX": 0.0}


def ready_to_append(path: PathLike) -> bytes:
    """What a tim file holds, completed so that a TOA may follow. It need not exist."""
    with naming(path):
        exists = os.path.exists(path)
        if exists and not os.access(path, os.W_OK):
            raise MlanError("is read-only; append to a copy")
        content = read_bytes(path) if exists and os.path.getsize(path) else b""
        if b"\0" in content or (text := decode(content)) is None:
            raise MlanError("is not a tim file in ASCII or UTF-8, so nothing can be appended")
        lines = [words for line in text.upper().splitlines() if (words := line.split())]
        lines = [words for words in lines if words[0] not in ("C", "CC") and words[0][0] != "#"]
        declared = any(words[:2] == ["FORMAT", "1"] for words in lines)
        if not declared and any(words[0] != "MODE" for words in lines):
            raise MlanError("is not a tim file with a FORMAT 1 line, so nothing can be appended")
        if command := _in_force(lines):
            raise MlanError(
                f"ends with {command} in force, which would apply to the new TOAs; undo it there, "
                "or write another file"
            )
    ending = b"\n" if content and not content.endswith(b"\n") else b""
    return content + ending + (b"" if declared else b"FORMAT 1\n")


def repeated(path: PathLike, toas: Iterable[TOA]) -> int:
    """How many of ``toas`` are of an archive, subintegration and channel that a tim file has."""

    def data(line: str) -> tuple[str, ...]:
        return (*line.split()[:1], *re.findall(r"-(?:subint|chan)\s+\d+", line))

    held = set(map(data, ready_to_append(path).decode(errors="replace").splitlines()))
    return sum(data(str(toa)) in held for toa in toas)


def _in_force(lines: list[list[str]]) -> str | None:
    """A command that still holds after the last line."""
    active: dict[str, float] = {}
    for key, *values in lines:
        if key in ("SKIP", "NOSKIP"):
            active["SKIP"] = key == "SKIP"
        elif active.get("SKIP"):
            continue
        elif key == "END":
            return key
        elif key == "JUMP":
            active[key] = not active.get(key)
        elif key in ("TIME", "PHASE", *_NEUTRAL):
            try:
                value = float(values[0].replace("D", "E"))
            except (IndexError, ValueError):
                return key
            active[key] = value - _NEUTRAL[key] if key in _NEUTRAL else active.get(key, 0) + value
    return next((key for key, value in active.items() if abs(value) > 1e-12), None)


def check_flags(flags: Iterable[str]) -> None:
    for key in flags:
        if not re.fullmatch(r"[A-Za-z_][\w-]*", key, re.ASCII) or key.lower() in _RESERVED:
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
