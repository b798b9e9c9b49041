"""What the subcommands share."""

import argparse
import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .._files import PathLike, check_writable, decode, head, replacing
from ..errors import MlanError, naming
from ..io import looks_like_fits
from ..io.psrfits import read_archive_list


def printable(text: str) -> str:
    """With escapes for the control characters, and bytes, that a file's name may hold."""
    return re.sub(r"[^ -~]", lambda c: c[0] if c[0].isprintable() else ascii(c[0])[1:-1], text)


def say(message: str) -> None:
    """One line on standard error, whatever a file's name holds."""
    tqdm.write(printable(message), sys.stderr)


_MOST_NAMES = 20  # on one line; the report lists every archive


def say_grouped(label: str, messages: Iterable[str], names: Iterable[str] = ()) -> None:
    """One line for each fault, with a count of the messages that differ only in their numbers.

    A message starts with a file's name and a colon. ``names`` tells those that hold a colon.
    """
    odd = sorted((name for name in names if ": " in name), key=len, reverse=True)
    faults: dict[str, list[tuple[str, str]]] = {}
    for message in messages:
        name = next((n for n in odd if message.startswith(f"{n}: ")), message.split(": ")[0])
        cause = re.sub(r" \(subintegration [\d to]+\)$", "", message[len(name) :])
        without_numbers = re.sub(r"\bnone\b|-?\b\d[\d.e+-]*", "#", cause)
        faults.setdefault(without_numbers, []).append((name, message))
    for (first, message), *others in faults.values():
        files = [name for name in dict.fromkeys(name for name, _ in others) if name != first]
        listed = ", ".join(files[:_MOST_NAMES]) + ", ..." * (len(files) > _MOST_NAMES)
        also = f", also in {listed}" if files else ""
        say(f"{label}: {message}" + (f" [{len(others) + 1} times{also}]" if others else ""))


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def positive(kind: type) -> Callable[[str], Any]:
    """An argparse type."""

    def number(word: str) -> Any:
        if not 0 < kind(word) < math.inf:
            raise argparse.ArgumentTypeError(f"must be positive, not {word}")
        return kind(word)

    return number


def add_archives(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("archives", nargs="*", metavar="ARCHIVE", help="fold-mode PSRFITS files")
    parser.add_argument(
        "-d", "--datafiles", action="append", default=[], metavar="FILE",
        help="an archive, or a text file that lists them",
    )  # fmt: skip


def add_manners(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace existing output")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only problems")


def archive_paths(args: argparse.Namespace) -> tuple[list[str], list[str]]:
    """The archives, with lists expanded; and every file that was named."""
    given = [*args.archives, *args.datafiles]
    if not given:
        raise MlanError("name at least one archive, or a list of them with -d")
    paths = [path for name in given for path in _expand(name)]
    return paths, given + paths


def _expand(name: str) -> list[str]:
    """The archives that a text file lists. Any other file is taken for an archive."""
    try:
        start = head(name)
        if looks_like_fits(start) or decode(start) is None:
            return [name]
    except MlanError:  # it is reported with the other archives that fail
        return [name]
    listed = read_archive_list(name)
    if not any(map(os.path.exists, listed)):
        raise MlanError(
            f"{name}: is text, but names no file that exists (the first is {listed[0][:80]!r})"
        )
    return listed


def make_folder(path: PathLike) -> Path:
    with naming(path):
        Path(path).mkdir(parents=True, exist_ok=True)
    check_writable(Path(path))
    return Path(path)


@contextmanager
def drawing(path: PathLike, overwrite: bool) -> Iterator[Any]:
    """Gives `mlanlib.plot`; the figure drawn inside is saved to ``path``."""
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot as plt

    from .. import plot

    with plt.rc_context(plot.STYLE), replacing(path, overwrite) as temporary:
        try:
            yield plot
            plt.savefig(temporary, format="png", dpi=120, bbox_inches="tight")
        finally:
            plt.close()
