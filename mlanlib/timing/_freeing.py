"""Freeing a model's parameters by the names that a user gives, and adding those that it lacks."""

import fnmatch
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from pint.exceptions import UnknownParameter

from ..errors import MlanError
from ._par import edited, has

BY_FLAG = re.compile(r"(JUMP|DMJUMP)\s+(-\S+)\s+(\S+)", re.IGNORECASE)
"""A jump as a par names it, without its value."""

_ZERO_IF_ABSENT = ("F1", "DM1", "DM2", "NE_SW")
_EPOCHS = {"DMEPOCH": ("DM1", "DM2"), "POSEPOCH": ("PMRA", "PMDEC", "PMELONG", "PMELAT")}


def jump_names(model: Any) -> dict[str, str]:
    """PINT's name for each jump that selects by a flag, by words such as ``JUMP -be NEW``."""
    jumps = [model[p] for p in model.params if "JUMP" in p and getattr(model[p], "key", None)]
    jumps = [jump for jump in jumps if jump.key.startswith("-")]
    return {
        f"{jump.origin_name} {jump.key.lower()} {jump.key_value[0]}": jump.name for jump in jumps
    }


def freeing(model: Any, toas: Any, given: Sequence[str]) -> Any:
    """A copy of the model in which just these are free."""
    names = []
    jumps = []
    for name in map(str.strip, given):
        if words := BY_FLAG.fullmatch(name):
            jumps.append(f"{words[1].upper()} {words[2].lower()} {words[3]}")
        else:
            names.append(name.upper())
    present = jump_names(model)
    lines = [f"{jump} 0" for jump in dict.fromkeys(jumps) if jump not in present]
    model = edited(model, add=lines + _lacking(model, toas, names))

    present = jump_names(model)
    for jump in jumps:
        if not len(model[present[jump]].select_toa_mask(toas)):
            raise MlanError(f"{jump} matches no TOA; check the TOAs' flags")
    free = _matching(model, names) + [present[jump] for jump in jumps]
    model.free_params = list(dict.fromkeys(free))
    return model


def _lacking(model: Any, toas: Any, names: list[str]) -> list[str]:
    """The lines that a par needs before these can be fitted."""
    lines = [f"{p} 0" for p in _ZERO_IF_ABSENT if p in names and not has(model, p)]
    for epoch, needing in _EPOCHS.items():
        if set(needing) & set(names) and not has(model, epoch):
            lines.append(f"{epoch} {toas.get_mjds().value.mean():.0f}")
    return lines


def _matching(model: Any, names: list[str]) -> list[str]:
    """The parameters that these names, aliases and patterns mean."""
    known = [p for p in {*model.fittable_params, *model.free_params} if has(model, p)]
    meant = []
    for name in names:
        with suppress(UnknownParameter):
            name = name if name in known else model.match_param_aliases(name)
        if not (matches := fnmatch.filter(known, name)):
            raise MlanError(f"the timing model has no {name} to fit")
        meant += matches
    return meant
