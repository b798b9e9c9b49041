"""Tim files as people write them, tidied into what PINT reads without loss."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from pint.observatory import Observatory
from pint.toa import toa_commands

from .._files import PathLike, float_or_nan
from ..errors import MlanError
from ..io.tim import RESERVED, TOA_LINE, data_of, included, numbered_lines

_FLAG = re.compile(r"-[A-Za-z_]")
# In tempo2 these commands, like TIME and SKIP, hold in their own file alone. PINT's carry on.
_LOCAL = {"EFAC": "1", "EQUAD": "0", "EMIN": "0", "EMAX": "inf", "FMIN": "0", "FMAX": "inf"}


def tidy(
    numbered: Iterable[tuple[int, str]], path: PathLike, parents: tuple[Path, ...] = ()
) -> tuple[list[str], list[str]]:
    """The lines for PINT of a tim file and those that it includes, and what was converted.

    ``numbered`` are the `numbered_lines` of ``path``, and ``parents`` the files that include it.
    """
    lines: list[str] = []
    notes: list[str] = []
    counts: Counter[str] = Counter()  # how often each note applies
    has_format, skipping, time, local = False, False, 0.0, dict(_LOCAL)
    for number, line in numbered:
        words, where = line.split(), f"{path}: line {number}"
        command = words[0].upper()
        if command in ("SKIP", "NOSKIP"):
            skipping = command == "SKIP"
        elif skipping:
            counts["left out {} TOAs under SKIP"] += bool(TOA_LINE.match(line))
        elif TOA_LINE.match(line):
            lines += _toa(words, time, counts, where)
        elif command == "INCLUDE" and len(words) > 1:
            inner, outer = included(path, line), (*parents, Path(path).resolve())
            more, said = tidy(numbered_lines(inner, outer), inner, outer)
            lines += [*map(" ".join, _LOCAL.items()), *more, *map(" ".join, local.items())]
            notes += [f"included {inner.name}", *said]
        elif command == "FORMAT":
            has_format = True
        elif command == "END":
            break
        elif command == "TIME":
            time += _number(words[1:], f"{where}: TIME")
        elif command in local:
            value = float_or_nan("".join(words[1:2]))  # for no limit tempo2 says -1, and PINT inf
            unlimited = command in ("EMAX", "FMAX") and (value == -1 or value >= 1e9)
            local[command] = "inf" if unlimited else str(_number(words[1:], f"{where}: {command}"))
            lines.append(f"{command} {local[command]}")
        elif command in toa_commands:
            lines.append(" ".join(words))
        else:
            raise MlanError(f"{where} is neither a FORMAT 1 TOA nor a command")
    if not has_format and not parents:
        notes.append(f"{Path(path).name} does not say FORMAT 1; read it as that")
    notes += [f"{note.format(n)} in {Path(path).name}" for note, n in counts.items() if n]
    return lines, notes


def _toa(words: list[str], time: float, counts: Counter[str], where: str) -> list[str]:
    """A TOA's line as PINT needs it, in a list that is empty if the TOA is cut.

    ``time`` is seconds to add to it, and ``counts`` gains what was changed.
    """
    flags, rest = {}, words[5:]
    while rest and not rest[0].startswith("#"):
        flag = rest.pop(0).lower()
        if flag == "-cut":
            counts["left out {} TOAs marked -cut"] += 1
            return []
        if _FLAG.match(flag) and rest and not _FLAG.match(rest[0]):
            flags[flag] = rest.pop(0)
        else:
            counts["ignored {} flags without a value"] += 1
    flags.pop("-format", None)  # PINT writes it, and would take any other value for a command
    for flag in [flag for flag in flags if flag[1:] in RESERVED]:
        flags[f"-tim_{flag[1:]}"] = flags.pop(flag)
        counts[f"renamed {flag}, which PINT reserves, to -tim_{flag[1:]} on {{}} TOAs"] += 1
    # PINT ignores -addsat, and lets TIME replace -to. All three are seconds to add.
    counts["added -addsat to {} TOAs"] += "-addsat" in flags
    time += sum(_number([flags.pop(f)], f"{where}: {f}") for f in ("-to", "-addsat") if f in flags)
    if time:
        flags["-to"] = repr(time)
    # PINT would take some names for commands, and drop their lines.
    return [" ".join([f"./{words[0]}", *words[1:5], *map(" ".join, flags.items())])]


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
    count = max(len(rows) - len(same), len(sources) - len(set(sources)))
    note = f"{count} TOAs are repeated, and so count twice; remove them from the tim file"
    return [note] if count else []


def check_wideband(lines: list[str]) -> list[str]:
    """Refuse TOAs that lack a usable DM, error or site. Returns the site of each."""
    rows = [line.split() for line in lines if TOA_LINE.match(line)]
    if not rows:
        raise MlanError("holds no TOAs")
    flags = [dict(zip(words[5::2], words[6::2], strict=True)) for words in rows]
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
