"""How a template was made, and the fingerprint that tells one from another."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._version import __version__


@dataclass(frozen=True)
class Provenance:
    """What a template was built from, and how."""

    archives: tuple[str, ...] = ()
    """The names of those that it averages."""
    options: dict[str, Any] = field(default_factory=dict)
    """The keywords of `mlanlib.build_template`. Templates among them are given by name."""
    version: str = __version__
    """Of the library that built it."""


def fingerprint(arrays: Iterable[Any]) -> str:
    """Nine characters that depend on these numbers alone, and are the same on every machine."""
    digest = hashlib.sha256()
    for array in arrays:
        with np.errstate(over="ignore"):
            numbers = np.nan_to_num(np.asarray(array, float).astype("f4")) + 0  # -0 becomes 0
        digest.update(numbers.astype("<f4").tobytes() + b"|")
    return f"z{digest.hexdigest()[:8]}"  # a letter first, so that no parser takes it for a number
