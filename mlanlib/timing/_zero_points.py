"""A model's jumps, and those that it lacks between TOAs measured against different templates.

A template sets the zero of phase and of DM, so two that were built apart differ in both.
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
    """Par lines for the free jumps that would give each template its own zeros.

    The template with the most TOAs gets none. Nor does one whose TOAs some combination of the
    model's jumps sets apart already, whatever flags they select by.
    """
    names, masks = template_names(toas), jump_masks(model, toas)
    files = _files(names)
    counts = Counter(files)
    if len(counts) == 1:
        return []
    first, *others = sorted(counts, key=lambda file: (file != "", -counts[file], file))
    groups = [files == file for file in others]

    def lacking(kinds: str) -> Array:
        """Whether each group needs a jump beside those whose names match ``kinds``."""
        present = [mask for name, mask in masks.items() if re.match(kinds, name)]
        columns = np.array([np.ones(len(toas)), *present, *groups], float).T
        return independent(columns)[-len(groups) :]

    times, dms = residuals(model, toas).reshape(2, -1)
    errors, _ = measured_errors(toas).reshape(2, -1)
    spin, sweeps = 2 * np.pi * float(model.F0.value), DM_CONSTANT / toas.get_freqs().value ** 2
    phasors, lines = np.exp(1j * spin * times.astype(float)), []
    needs_jump, needs_dmjump = lacking("JUMP"), lacking("DMJUMP|FDJUMPDM")
    for group, in_time, in_dm in zip(groups, needs_jump, needs_dmjump, strict=True):
        # An offset may be half a turn, where residuals wrap and a fit would not find it.
        offset = np.angle(phasors[files == first].sum() / phasors[group].sum()) / spin
        starts = {"JUMP": offset} if in_time else {}
        if in_dm:
            starts["DMJUMP"] = 0
            # A wrong zero of DM also delays each TOA by its own frequency. A JUMP takes up the
            # mean of that delay; FDJUMPDM is for the rest, if that shows above the errors.
            delays = (dms[group].mean() - dms[files == first].mean()) * sweeps[group]
            if np.sum(((delays - delays.mean()) / errors[group]) ** 2) > 1:
                starts["FDJUMPDM"] = 0
        for name in np.unique(names[group]):
            lines += [f"{kind} -tmplt {name} {start:.12g} 1" for kind, start in starts.items()]
    return lines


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
