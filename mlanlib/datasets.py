"""Public data for the book and the tests: downloaded once, checked and cached.

Set ``MLANLIB_DATA`` to a folder that holds the files under these names to use no network.
Most state no licence, so none is shipped: credit their makers when you use them.
"""

import csv
import os
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import pooch

from .errors import MlanError

__all__ = ["SOURCES", "Source", "fetch", "j1909_archives"]

_TIMEOUT = 10  # seconds without an answer


class Source(NamedTuple):
    """Where a file comes from."""

    sha256: str
    """Its checksum."""
    url: str
    """A pinned public address."""
    terms: str
    """The licence, as far as one is stated."""
    description: str
    """What it is."""
    credit: str
    """Whom to credit."""


_lines = resources.files("mlanlib").joinpath("sources.tsv").read_text("utf-8").splitlines()
SOURCES = {row.pop("name"): Source(**row) for row in csv.DictReader(_lines, delimiter="\t")}
"""Every file by name."""


def fetch(name: str) -> Path:
    """The path of one of `SOURCES`, downloading it if need be."""
    if name not in SOURCES:
        raise MlanError(f"{name}: no such data set; see mlanlib.datasets.SOURCES")
    source = SOURCES[name]
    if folder := os.getenv("MLANLIB_DATA"):
        path = Path(folder, name).absolute()
        if not path.is_file() or pooch.file_hash(str(path)) != source.sha256:
            raise MlanError(
                f"{name}: is missing from, or altered in, MLANLIB_DATA ({folder}); "
                f"get it from {source.url}"
            )
        return path
    cache = pooch.os_cache("mlanlib")
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT)
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("WARNING")
    try:
        return Path(pooch.retrieve(source.url, source.sha256, name, cache, downloader=downloader))
    except (OSError, ValueError) as error:
        cause = "failed" if isinstance(error, OSError) else "has the wrong checksum"
        raise MlanError(
            f"{name}: the download from {source.url} {cause}; connect to a network, or set "
            "MLANLIB_DATA to a folder that holds the file"
        ) from None
    finally:
        logger.setLevel(level)


def j1909_archives(band: int) -> tuple[list[Path], Path]:
    """InPTA's three archives of PSR J1909-3744 in uGMRT Band 3 or 5, and its template."""
    if band not in (3, 5):
        raise MlanError(f"band must be 3 or 5, not {band!r}")
    ending = f"_{500 if band == 3 else 1460}.rfiClean.fits"
    archives = [fetch(name) for name in sorted(SOURCES) if name.endswith(ending)]
    return archives, fetch(f"J1909-3744/J1909-3744_b{band}_200.UB103.std")
