"""Par lines that choose TOAs by a flag, such as ``JUMP -j A``, where a TOA repeats that flag.

tempo2 applies such a line if any of the flag's values matches. PINT keeps only the last value,
so we keep the others beside its table, and have each parameter look there too.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pint.models.parameter import maskParameter

from .._arrays import Array

Flags = list[tuple[str, str]]
"""The flags of one TOA in their order, each with its dash and its value."""


def flags_of(line: str) -> Flags:
    """Those of a TOA's line in which every flag has a value."""
    words = line.split()
    return list(zip(words[5::2], words[6::2], strict=True))


def overruled(flags: Flags) -> Flags:
    """The flags that PINT loses to a later one. It ignores case, so they are in lower case."""
    lowered = [(flag.lower(), value) for flag, value in flags]
    last = dict(lowered)
    return [(flag, value) for flag, value in lowered if value != last[flag]]


@dataclass(frozen=True)
class TimLines:
    """The lines that a table of TOAs was read from. They stay when TOAs are dropped."""

    lines: tuple[str, ...]
    earlier: dict[tuple[str, str], list[int]]
    """For each `overruled` flag and value, the positions of the lines that have it."""

    @classmethod
    def attach(cls, toas: Any, lines: Sequence[str], positions: Sequence[int]) -> None:
        """Keep ``lines`` with PINT's ``toas``, whose rows came from those ``positions``."""
        earlier = defaultdict(list)
        for position, line in enumerate(lines):
            for pair in overruled(flags_of(line)):
                earlier[pair].append(position)
        toas.table.meta["tim_lines"] = cls(tuple(lines), dict(earlier))
        toas.table["tim_line"] = positions

    @staticmethod
    def of(toas: Any) -> "TimLines | None":
        """None if the TOAs were not read by us."""
        return toas.table.meta.get("tim_lines")

    @staticmethod
    def positions(toas: Any) -> list[int]:
        """Which line each of the TOAs came from."""
        return toas.table["tim_line"].tolist()


def in_two_systems(toas: Any, flag: str, systems: Sequence[str | None]) -> int:
    """How many TOAs also give ``flag`` an earlier value that is among the ``systems``."""
    source = TimLines.of(toas)
    if source is None:
        return 0
    pairs = [(f"-{flag}", system) for system in set(systems) if system]
    lines = {line for pair in pairs for line in source.earlier.get(pair, [])}
    return len(lines.intersection(TimLines.positions(toas)))


def by_flag(model: Any) -> list[Any]:
    """The model's parameters that choose TOAs by a flag: jumps, EFACs and their kin."""
    masks = [model[name] for name in model.params if isinstance(model[name], maskParameter)]
    return [mask for mask in masks if mask.key and mask.key.startswith("-")]


def match_repeated_flags(model: Any) -> None:
    """Make the model, and any copy of it, match each value of a repeated flag."""
    for parameter in by_flag(model):
        parameter.select_toa_mask = partial(_select, parameter)


def _select(parameter: Any, toas: Any) -> Array:
    """The positions of the TOAs that a parameter applies to."""
    chosen = maskParameter.select_toa_mask(parameter, toas)
    source = TimLines.of(toas)
    pair = (parameter.key.lower(), *parameter.key_value)
    if source is None or pair not in source.earlier:
        return chosen
    also = np.isin(TimLines.positions(toas), source.earlier[pair])
    return np.union1d(chosen, np.flatnonzero(also))
