"""Tim files as people write them, tidied into what PINT reads without loss."""

import io
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any

from pint.observatory import Observatory
from pint.toa import get_TOAs, toa_commands

from .._files import PathLike, float_or_nan
from ..errors import MlanError
from ..io.tim import RESERVED
from ..io.tim_file import TOA_LINE, included, numbered_lines
from ..io.tim_joining import data_of
from ._selectors import Flags, TimLines, flags_of, overruled

ONLY_TEMPO2_OBEYS = ("-radd", "-dmo", "-dm")
"""Flags by which tempo2 changes a TOA's residual or DM. PINT has no such thing."""

_REPEATED = (
    "has several values on {} TOAs; the par's jumps and noise lines match any of them, as in "
    "tempo2, but PINT alone takes the last, and the flag is unfit to name systems (--group-by)"
)
_POSITION = "mlan_line"  # a flag that follows each TOA through PINT, which may leave some out
_FEW = 8  # files that a note names
_FLAG = re.compile(r"-[A-Za-z_]")
# In tempo2 these commands, like TIME and SKIP, hold in their own file alone. PINT's carry on.
_LOCAL = {"EFAC": "1", "EQUAD": "0", "EMIN": "0", "EMAX": "inf", "FMIN": "0", "FMAX": "inf"}


def tidy(numbered: Iterable[tuple[int, str]], path: PathLike) -> tuple[list[str], list[str]]:
    """The lines for PINT of a tim file and those that it includes, and what was converted.

    ``numbered`` are the `numbered_lines` of ``path``.
    """
    file = _File(path)
    file.read_all(numbered)
    notes = []
    if not file.has_format:
        notes.append(f"{Path(path).name} does not say FORMAT 1; read it as that")
    if len(file.included) > _FEW:
        notes.append(f"included {len(file.included)} tim files")
    elif file.included:
        notes.append(f"included {', '.join(file.included)}")
    for note, counts in file.counts.items():
        place = min(counts) if len(counts) == 1 else f"{len(counts)} files"
        what, stop, advice = note.replace("{}", str(counts.total())).partition(";")
        notes.append(f"{what} in {place}{stop}{advice}")
    return file.lines, notes


@dataclass
class _File:
    """A tim file that is being read, with the state that ends with it."""

    path: PathLike
    parents: tuple[Path, ...] = ()
    """The files that include it."""
    lines: list[str] = field(default_factory=list)
    included: list[str] = field(default_factory=list)
    counts: defaultdict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    """How often each note applies, by the name of the file. The count replaces ``{}`` in it."""
    has_format: bool = False
    skipping: bool = False
    time: float = 0.0
    """Seconds that TIME commands add to a TOA."""
    local: dict[str, str] = field(default_factory=_LOCAL.copy)

    def read_all(self, numbered: Iterable[tuple[int, str]]) -> None:
        for number, line in numbered:
            if line.split()[0].upper() == "END" and not self.skipping:
                return
            self._read(line, f"{self.path}: line {number}")

    def _read(self, line: str, where: str) -> None:
        """Take in one line. ``where`` names it in a refusal."""
        words = line.split()
        command = words[0].upper()
        if command in ("SKIP", "NOSKIP"):
            self.skipping = command == "SKIP"
        elif self.skipping:
            if TOA_LINE.match(line):
                self._count("left out {} TOAs under SKIP")
        elif TOA_LINE.match(line):
            self._toa(words, where)
        elif command == "INCLUDE" and len(words) > 1:
            self._include(included(self.path, line))
        elif command == "FORMAT":
            self.has_format = True
        elif command == "TIME":
            self.time += _number(words[1:], f"{where}: TIME")
        elif command in self.local:
            self.local[command] = _setting(command, words[1:], where)
            self.lines.append(f"{command} {self.local[command]}")
        elif command in toa_commands:
            self.lines.append(" ".join(words))
        else:
            raise MlanError(f"{where} is neither a FORMAT 1 TOA nor a command")

    def _count(self, note: str) -> None:
        self.counts[note][Path(self.path).name] += 1

    def _include(self, path: Path) -> None:
        inner = _File(path, (*self.parents, Path(self.path).resolve()), counts=self.counts)
        inner.read_all(numbered_lines(path, inner.parents))
        self.lines += map(" ".join, _LOCAL.items())
        self.lines += inner.lines
        self.lines += map(" ".join, self.local.items())
        self.included += [path.name, *inner.included]

    def _toa(self, words: list[str], where: str) -> None:
        """Add a TOA's line as PINT needs it, unless the TOA is cut."""
        rest = list(takewhile(lambda word: not word.startswith("#"), words[5:]))
        if "-cut" in map(str.lower, rest):
            self._count("left out {} TOAs marked -cut")
            return
        flags = self._summed(self._renamed(self._paired(rest)), where)
        for flag in dict(overruled(flags)):
            self._count(f"{flag} {_REPEATED}")
        for flag in ONLY_TEMPO2_OBEYS:
            if flag in dict(flags):
                self._count(f"ignored {flag}, which tempo2 would apply, on {{}} TOAs")
        # PINT would take some names for commands, and drop their lines.
        self.lines.append(" ".join([f"./{words[0]}", *words[1:5], *map(" ".join, flags)]))

    def _paired(self, words: list[str]) -> Flags:
        """The flags that have a value."""
        flags = []
        while words:
            flag = words.pop(0)
            if _FLAG.match(flag) and words and not _FLAG.match(words[0]):
                flags.append((flag, words.pop(0)))
            else:
                self._count("ignored {} flags without a value")
        return flags

    def _renamed(self, flags: Flags) -> Flags:
        """Without the names that PINT keeps for itself."""
        renamed = []
        for flag, value in flags:
            name = flag[1:].lower()
            if name in RESERVED:
                self._count(f"renamed -{name}, which PINT reserves, to -tim_{name} on {{}} TOAs")
                renamed.append((f"-tim_{name}", value))
            elif name != "format":  # PINT writes it, and would take another value for a command
                renamed.append((flag, value))
        return renamed

    def _summed(self, flags: Flags, where: str) -> Flags:
        """With all the seconds to add in one -to, and all the turns in one -padd.

        tempo2 adds them up. PINT ignores -addsat, and keeps only the last of the others.
        """
        sums = {"-to": self.time, "-padd": 0.0}
        others = []
        for flag, value in flags:
            name = flag.lower()
            if name == "-addsat":
                self._count("added -addsat to {} TOAs")
                name = "-to"
            if name in sums:
                sums[name] += _number([value], f"{where}: {flag}")
            else:
                others.append((flag, value))
        return others + [(name, repr(total)) for name, total in sums.items() if total]


def _setting(command: str, values: list[str], where: str) -> str:
    """The value for PINT of one of the `_LOCAL` commands."""
    value = float_or_nan("".join(values[:1]))
    if command in ("EMAX", "FMAX") and (value == -1 or value >= 1e9):
        return "inf"  # for no limit tempo2 says -1
    return str(_number(values, f"{where}: {command}"))


def read_toas(lines: list[str], model: Any) -> Any:
    """PINT's TOAs from the lines of `tidy`, which stay with them as `TimLines`."""
    rows: list[str] = []
    text = ["FORMAT 1"]
    for line in lines:
        if TOA_LINE.match(line):
            text.append(f"{line} -{_POSITION} {len(rows)}")
            rows.append(line)
        else:
            text.append(line)
    toas = get_TOAs(io.StringIO("\n".join([*text, ""])), model=model)
    positions = [int(flags.pop(_POSITION)) for flags in toas.table["flags"]]
    for position, row in zip(positions, toas.table, strict=True):
        rows[position] = _after_commands(rows[position], row)
    TimLines.attach(toas, rows, positions)
    return toas


def _after_commands(line: str, row: Any) -> str:
    """A TOA's line with what EFAC, EQUAD and PHASE commands made of it in PINT's table."""
    words = line.split()
    if float(words[3]) != row["error"]:
        words[3] = f"{row['error']:.12g}"
    if "phase" in row["flags"] and "-phase" not in words:
        words += ["-phase", row["flags"]["phase"]]
    return " ".join(words)


def _number(words: list[str], what: str) -> float:
    """The first word as a number, or a refusal that names ``what`` needed it."""
    word = "".join(words[:1]).upper().replace("D", "E")
    if not _above(word, -1e9):
        raise MlanError(f"{what} needs a number")
    return float(word)


def repeats(lines: list[str]) -> list[str]:
    """A note if a TOA is there twice: at one time, frequency and site, or from the same data."""
    rows = [line.split() for line in lines if TOA_LINE.match(line)]
    same = {(freq.rstrip("0"), mjd.rstrip("0"), site) for _, freq, mjd, _, site, *_ in rows}
    sources = [(data_of(line), line.split()[2][:5]) for line in lines if " -subint " in line]
    by_time = len(rows) - len(same)
    by_data = len(sources) - len(set(sources))
    count = max(by_time, by_data)
    note = f"{count} TOAs are repeated, and so count twice; remove them from the tim file"
    return [note] if count else []


def check_wideband(lines: list[str]) -> list[str]:
    """Refuse TOAs that lack a usable DM, error or site. Returns the site of each."""
    rows = [line.split() for line in lines if TOA_LINE.match(line)]
    if not rows:
        raise MlanError("holds no TOAs")
    flags = [dict(flags_of(line.lower())) for line in lines if TOA_LINE.match(line)]
    has_dm = [_above(own.get("-pp_dm"), -1e9) and _above(own.get("-pp_dme"), 0) for own in flags]
    if lacking := has_dm.count(False):
        raise MlanError(
            f"{lacking} of {len(rows)} TOAs have no DM with a positive error (-pp_dm, "
            "-pp_dme); wideband timing needs both on every line"
        )
    if lacking := sum(not _above(words[3], 0) for words in rows):
        raise MlanError(f"{lacking} of {len(rows)} TOAs have no positive error")
    sites = [words[4].lower() for words in rows]
    known = {a.lower() for n, more in Observatory.names_and_aliases().items() for a in (n, *more)}
    if unknown := set(sites) - known:
        raise MlanError(f"PINT knows no site {min(unknown)!r}; correct it on the TOA lines")
    return sites


def _above(word: str | None, least: float) -> bool:
    """Whether a word is a number above ``least``, and not absurdly large."""
    return least < float_or_nan(word) < 1e9
