"""A model's jumps, and those that it lacks between TOAs measured against different templates.

A template sets the zero of phase and of DM, so two that were built apart differ in both.
A TOA names its zero point in ``-zero``. One that does not is known only by its ``-tmplt``.
"""

import re
from collections import Counter
from typing import Any
from urllib.parse import unquote

import numpy as np

from .._arrays import Array
from ..dispersion import DM_CONSTANT
from ..io.tim import shortened
from ._fitter import measured_errors, residuals
from ._linear import independent
from ._shape_bias import template_names


def jump_masks(model: Any, toas: Any) -> dict[str, Array]:
    """Whether each TOA is under each of the model's jumps, of any kind, free or held."""
    names = [p for p in model.params if "JUMP" in p and getattr(model[p], "key", None)]
    return {p: np.isin(np.arange(len(toas)), model[p].select_toa_mask(toas)) for p in names}


def selector(jump: Any) -> str:
    """The words by which a par chooses a jump's TOAs, such as ``-fe 430``."""
    return " ".join(map(str, [jump.key, *jump.key_value]))


def template_jumps(model: Any, toas: Any) -> list[str]:
    """Par lines for the free jumps that would give each zero point its own offsets.

    One zero point gets none. Nor does one whose TOAs some combination of the model's jumps sets
    apart already, whatever flags they select by.
    """
    groups = _groups(toas)
    if len(set(groups)) == 1:
        return []
    first, choices = _choices(toas, groups)
    selected = [np.any(list(choice.values()), axis=0) for choice in choices]
    masks = jump_masks(model, toas)

    def lacking(kinds: str) -> Array:
        """Whether each choice needs a jump beside those whose names match ``kinds``."""
        present = [mask for name, mask in masks.items() if re.match(kinds, name)]
        columns = np.array([np.ones(len(toas)), *present, *selected], float).T
        return independent(columns)[-len(selected) :]

    times, dms = residuals(model, toas).reshape(2, -1)
    errors, _ = measured_errors(toas).reshape(2, -1)
    sweeps = DM_CONSTANT / toas.get_freqs().value ** 2
    offsets = _offsets(times.astype(float), 1 / float(model.F0.value), groups, first, selected)
    needs_jump = lacking("JUMP")
    needs_dmjump = lacking("DMJUMP|FDJUMPDM")
    lines = []
    for i, mask in enumerate(selected):
        starts = {"JUMP": offsets[i]} if needs_jump[i] else {}
        if needs_dmjump[i]:
            starts["DMJUMP"] = 0
            # A wrong zero of DM also delays each TOA by its own frequency. A JUMP takes up the
            # mean of that delay; FDJUMPDM is for the rest, if that shows above the errors.
            delays = (dms[mask].mean() - dms[groups == first].mean()) * sweeps[mask]
            if np.sum(((delays - delays.mean()) / errors[mask]) ** 2) > 1:
                starts["FDJUMPDM"] = 0
        for words in choices[i]:
            lines += [f"{kind} {words} {start:.12g} 1" for kind, start in starts.items()]
    return lines


def _zeros(toas: Any) -> Array:
    """Each TOA's ``-zero``, or an empty string."""
    return np.array([flags.get("zero", "") for flags in toas.table["flags"]])


def _groups(toas: Any) -> Array:
    """A label for each TOA, which those of one zero point share."""
    pairs = zip(_zeros(toas), _files(template_names(toas)), strict=True)
    return np.array([f"-zero {zero}" if zero else file for zero, file in pairs])


def _choices(toas: Any, groups: Array) -> tuple[str, list[dict[str, Array]]]:
    """The group that gets no jump, and the jumps that set the others apart.

    Each jump is given as its selectors, with the TOAs that each takes.
    """
    names = template_names(toas)
    zeros = _zeros(toas)
    counts = Counter(groups)
    # No selector takes lines without -tmplt. Nor does one take only those without -zero, if
    # others have the same -tmplt. So such a group is the best one to leave alone.
    shared = set(groups[(zeros == "") & np.isin(names, names[zeros != ""])])
    order = sorted(counts, key=lambda g: (g != "", g not in shared, -counts[g], g))
    choices = []
    for group in order[1:]:
        if zeros[groups == group][0]:
            choices.append({group: groups == group})
        else:
            choices.append({f"-tmplt {n}": names == n for n in np.unique(names[groups == group])})
    # Where a -tmplt has taken a part of a zero point's TOAs, its other parts must be free too.
    taken = np.isin(names, names[np.isin(groups, list(shared - {order[0]}))])
    rest = np.isin(zeros, zeros[taken & (zeros != "")]) & ~taken & (names != "")
    choices += [{f"-tmplt {name}": names == name} for name in np.unique(names[rest])]
    return order[0], choices


def _offsets(
    times: Array, period: float, groups: Array, first: str, selected: list[Array]
) -> Array:
    """Seconds for each of the ``selected`` jumps, which bring every group near the ``first``.

    An offset may be half a turn, where residuals wrap and a fit would not find it.
    """
    phasors = np.exp(2j * np.pi * times / period)
    turns = np.zeros(len(times))
    for group in set(groups):
        ratio = phasors[groups == first].sum() / phasors[groups == group].sum()
        turns[groups == group] = np.angle(ratio) / (2 * np.pi)
    return np.linalg.lstsq(np.array(selected, float).T, turns * period)[0]


def _files(names: Array) -> Array:
    """One name for all the ``-tmplt`` values that mean the same file.

    A relative path means the same as a longer one that ends with it, and a long name the same
    as its shortened form.
    """
    tails = {name: re.sub(r"^(\.*/)+", "", unquote(name)) for name in set(names)}
    paths = sorted(tails.values(), key=len, reverse=True)
    same = {}
    for name, tail in tails.items():
        same[name] = shortened(next(path for path in paths if f"/{path}".endswith(f"/{tail}")))
    return np.array([same[name] for name in names])
