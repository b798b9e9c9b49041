"""Par and tim files as people write them, tidied into what PINT reads without loss."""

import io
import re
from pathlib import Path
from typing import Any

from pint.models import get_model
from pint.observatory import Observatory, get_observatory
from pint.toa import toa_commands

from ..errors import MlanError, naming
from ..io._files import PathLike, read_lines
from ._pint import quietly

_TOA = re.compile(r"(\S+)\s+[\d.+\-eE]+\s+\d{5}(\.\d*)?\s+[\d.+\-eE]+\s+\S+")
_FLAG = re.compile(r"-[A-Za-z_]")


def read_model(par: PathLike | Any) -> tuple[Any, list[str]]:
    """A PINT model of our own, from a par file or another model, and what was converted."""
    if hasattr(par, "as_parfile"):
        with quietly("copying the model"):
            return parse_model(par.as_parfile(include_info=False).splitlines())
    lines = [line for _, line in read_lines(par)]
    with naming(par):
        return parse_model(lines)


def parse_model(lines: list[str]) -> tuple[Any, list[str]]:
    rows = [words for line in lines if (words := line.replace("\u2212", "-").split())]
    rows = [words for words in rows if words[0] != "C"]
    given = {words[0].upper(): words[1].upper() for words in rows if len(words) > 1}
    if "F0" not in given:
        raise MlanError("has no F0, so it is not a timing model")
    notes = []
    if "UNITS" not in given and given.get("EPHVER") == "5":  # how tempo2 marks its own units
        rows.append(["UNITS", given.setdefault("UNITS", "TCB")])
    if "EPHEM" not in given:
        rows.append(["EPHEM", "DE440"])
        notes.append("the par names no solar-system ephemeris; using DE440")
    with quietly("reading the par file") as said:
        text = io.StringIO("\n".join(map(" ".join, rows)))
        model = get_model(text, allow_tcb=True, allow_T2=True)
    if given.get("UNITS") == "TCB":
        notes.append("converted the par from TCB to TDB, which is approximate until refitted")
    if given.get("BINARY") == "T2":
        notes.append(f"converted the T2 binary model to {model.BINARY.value}")
    return model, notes + said


def read_tim(path: PathLike, parents: tuple[Path, ...] = ()) -> tuple[list[str], list[str]]:
    """The lines of a wideband tim file and those that it includes, and what was converted."""
    if Path(path).resolve() in parents:
        raise MlanError(f"{path}: includes itself")
    lines: list[str] = []
    notes: list[str] = []
    has_format, skipping, skipped, bare = False, False, 0, 0
    for number, line in read_lines(path):
        words = line.split()
        command = words[0].upper()
        if command in ("C", "CC"):
            continue
        if command in ("SKIP", "NOSKIP"):  # it ends with its file, at the latest
            skipping = command == "SKIP"
        elif skipping:
            skipped += bool(_TOA.match(line))
        elif _TOA.match(line):
            flags, missing = _paired(words[5:])
            bare += missing
            # PINT would take some names for commands, and drop their lines.
            lines.append(" ".join([f"./{words[0]}", *words[1:5], *flags]))
        elif command == "INCLUDE" and len(words) > 1:
            inner = Path(path).parent / re.split(r"\s+#", line.split(None, 1)[1])[0]
            more, said = read_tim(inner, (*parents, Path(path).resolve()))
            lines, notes = lines + more, [*notes, f"included {inner.name}", *said]
        elif command == "FORMAT":
            has_format = True
        elif command == "END":
            break
        elif command in toa_commands:
            lines.append(" ".join(words))
        else:
            raise MlanError(f"{path}: line {number} is neither a FORMAT 1 TOA nor a command")
    if not has_format and not parents:
        notes.append(f"{Path(path).name} does not say FORMAT 1; read it as that")
    if skipped:
        notes.append(f"left out {skipped} TOAs under SKIP in {Path(path).name}")
    if bare:
        notes.append(f"ignored {bare} flags without a value in {Path(path).name}")
    return lines, notes


def _paired(words: list[str]) -> tuple[list[str], int]:
    """Flags that have a value, and the number of those that have none."""
    kept, missing, words = [], 0, list(words)
    while words and not words[0].startswith("#"):
        flag = words.pop(0)
        if _FLAG.match(flag) and words and not _FLAG.match(words[0]):
            kept += [flag, words.pop(0)]
        else:
            missing += 1
    return kept, missing


def check_wideband(lines: list[str]) -> set[str]:
    """Refuse TOAs that lack a usable DM or error. Returns their sites."""
    rows = [line.split() for line in lines if _TOA.match(line)]
    if not rows:
        raise MlanError("holds no TOAs")
    flags = [dict(zip(words[5::2], words[6::2], strict=True)) for words in rows]
    lacking = sum(
        not (_above(f.get("-pp_dm"), -1e9) and _above(f.get("-pp_dme"), 0)) for f in flags
    )
    if lacking:
        raise MlanError(
            f"{lacking} of {len(rows)} TOAs have no DM with a positive error (-pp_dm, "
            "-pp_dme); wideband timing needs both on every line"
        )
    if lacking := sum(not _above(words[3], 0) for words in rows):
        raise MlanError(f"{lacking} of {len(rows)} TOAs have no positive error")
    sites = {words[4].lower() for words in rows}
    get_observatory("geocenter")  # PINT fills its registry on first use
    known = {a.lower() for n, more in Observatory.names_and_aliases().items() for a in (n, *more)}
    if unknown := sites - known:
        raise MlanError(f"PINT knows no site {min(unknown)!r}; correct it on the TOA lines")
    return sites


def _above(word: str | None, least: float) -> bool:
    try:
        return least < float(word or "") < 1e9
    except ValueError:
        return False
