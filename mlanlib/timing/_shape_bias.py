"""The bias that changes of pulse shape leave in TOAs and DMs, as columns of a linear model."""

import re
from collections import defaultdict
from typing import Any

import numpy as np

from .._arrays import Array
from .._files import float_or_nan

_FLAG = re.compile(r"shape\d+")
_SPENT = "fitted_"  # before the flag of an amplitude whose bias is out of the TOA and the DM


def shape_columns(toas: Any) -> Array:
    """Three columns for each ``-shapeN`` of each template; rows for TOAs and then DMs.

    An amplitude may shift the TOA, shift the DM, and shift the TOA as 1/frequency^2: a wrong DM
    tilts the arrival times across the band, and each line reads them at its own frequency. A
    line without the amplitude counts as having the template's own shape.
    """
    zero = np.zeros(len(toas))
    sweep = np.array(toas.get_freqs().value, float) ** -2
    columns = []
    for values in _amplitudes(toas).values():
        shift = np.nan_to_num(values)
        columns += [np.r_[shift, zero], np.r_[shift * sweep, zero], np.r_[zero, shift]]
    return np.reshape(columns, (-1, 2 * len(toas))).T


def shape_notes(toas: Any, marginalised: bool) -> list[str]:
    """What is done with the TOAs' shape amplitudes, if they have any."""
    count = sum(f"{_SPENT}shape1" in flags for flags in toas.table["flags"])
    earlier = (
        f"an earlier fit took the bias of pulse shapes out of {count} TOAs (-{_SPENT}shape1, ...),"
        " so it stays out; errors do not count its uncertainty"
    )
    return ([earlier] if count else []) + _amplitude_notes(toas, marginalised)


def spent(flag: str) -> str:
    """A tim flag's name once the bias is out: another if it is an amplitude, so no fit uses it."""
    return f"-{_SPENT}{flag[1:]}" if _FLAG.fullmatch(flag[1:].lower()) else flag


def _amplitude_notes(toas: Any, marginalised: bool) -> list[str]:
    amplitudes = _amplitudes(toas)
    if not amplitudes:
        return []
    if not marginalised:
        return ["ignored the TOAs' pulse-shape amplitudes (-shape1, ...), as asked"]
    templates = {template for template, _ in amplitudes}
    notes = [
        f"marginalised a linear dependence of TOAs and DMs on {len(amplitudes)} pulse-shape "
        f"amplitude(s) of {len(templates)} template(s), which can absorb a real signal that "
        "follows them; --no-shapes (shapes=False) ignores them"
    ]
    lacking = [np.isnan(v) & (template_names(toas) == t) for (t, _), v in amplitudes.items()]
    if count := np.any(lacking, axis=0).sum():
        notes.append(f"{count} TOAs lack a shape amplitude of their template; took it as zero")
    return notes


def template_names(toas: Any) -> Array:
    """Each TOA's ``-tmplt``, or an empty string."""
    return np.array([flags.get("tmplt", "") for flags in toas.table["flags"]])


def _amplitudes(toas: Any) -> dict[tuple[str, str], Array]:
    """Each shape amplitude of all TOAs, by its template and flag; nan where a TOA lacks it."""
    found: dict[tuple[str, str], Array] = defaultdict(lambda: np.full(len(toas), np.nan))
    for i, flags in enumerate(toas.table["flags"]):
        for name in filter(_FLAG.fullmatch, flags):
            value = float_or_nan(flags[name])
            found[flags.get("tmplt", ""), name][i] = value if np.isfinite(value) else np.nan
    return found
