"""The lines of an existing tim file, and whether more can follow them."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

from .._files import PathLike, float_or_nan, read_bytes, read_lines
from ..errors import MlanError, naming

__all__: list[str] = []

TOA_LINE = re.compile(r"\S+\s+[\d.+\-eE]+\s+\d{5}(\.\d*)?\s+[\d.+\-eE]+\s+\S+")
"""How the line of a TOA starts: name, frequency, MJD, error and site."""
FLAG = re.compile(r"\s-([A-Za-z_]\S*)\s+(\S+)")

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


def flags_by_name(line: str) -> dict[str, str]:
    """The flags of a TOA's line, without their dashes."""
    return dict(FLAG.findall(line))


def toa_lines(path: PathLike) -> list[str]:
    """The TOAs' lines in a tim file and in those that it includes."""
    return [line for _, _, line in _lines(path) if TOA_LINE.match(line)]
