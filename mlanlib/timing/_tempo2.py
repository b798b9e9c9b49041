"""Where tempo2 and PINT read one par file differently. Reading and writing both use this."""

import math
import re
from typing import Any, NamedTuple


class Difference(NamedTuple):
    """How tempo2 treats one of PINT's parameters."""

    spelling: str = ""
    """tempo2's name for it, if it does not know PINT's. A series has its prefix here."""
    tempo2: str = ""
    """The value that tempo2 assumes if the par is silent."""
    pint: str = ""
    """The value that PINT then assumes, which a par for tempo2 has to state."""
    beside: str = "F0"
    """Those assumptions matter only in a par that has this parameter."""


DIFFERENCES = {
    "UNITS": Difference(tempo2="TCB"),
    "CLOCK": Difference("CLK", tempo2="TT(TAI)"),
    "TIMEEPH": Difference(tempo2="IF99", pint="FB90"),
    "DILATEFREQ": Difference(tempo2="Y", pint="N"),
    "NE_SW": Difference(tempo2="4", pint="0"),
    "PLANET_SHAPIRO": Difference(tempo2="Y", pint="N"),
    "CORRECT_TROPOSPHERE": Difference(tempo2="Y", pint="N"),
    "ECL": Difference(tempo2="IERS2003", beside="ELONG"),
    "NHARMS": Difference("NHARM", tempo2="4", beside="H4"),
    "STIGMA": Difference("STIG"),
    "A1DOT": Difference("XDOT"),
    "EFAC": Difference("T2EFAC"),
    "EQUAD": Difference("T2EQUAD"),
    "EXPDIPEP_": Difference("EXPEP_"),
    "EXPDIPAMP_": Difference("EXPPH_"),
    "EXPDIPIDX_": Difference("EXPINDEX_"),
    "EXPDIPTAU_": Difference("EXPTAU_"),
    "DM_SERIES": Difference(pint="TAYLOR"),
    "TNSUBTRACTPOLY": Difference(pint="0", beside="TNREDFLOG"),
}

HIDDEN = "# for PINT: "
"""Starts a line of a par that we read and tempo2 does not."""

# tempo2 states DM noise as a DM, and without the 12 pi^2; PINT as a delay at 1400 MHz.
_DM_AMP = math.log10(1400**2 * 2.41e-4 / math.sqrt(12 * math.pi**2))
_LARGEST_RATE = 1e-7  # tempo2 takes a larger EPS1DOT to be in PINT's units, 1e-12 per second

TO_PINT = -1
TO_TEMPO2 = 1


def is_tempo2s(given: dict[str, str]) -> bool:
    """Whether a par with these values is tempo2's: it says so, or no other program reads it."""
    if "EPHVER" in given:
        return given["EPHVER"].startswith("5")
    return given.get("UNITS") in ("TCB", "SI") or given.get("BINARY") == "T2"


def has(model: Any, name: str) -> bool:
    """Whether the model gives this parameter a value."""
    return name in model and model[name].value is not None


def _scale(parameter: Any, factor: float) -> None:
    """Multiply a parameter's value and uncertainty."""
    parameter.value *= factor
    if parameter.uncertainty is not None:
        parameter.uncertainty_value *= factor


def to_pint(model: Any, given: dict[str, str]) -> list[str]:
    """Convert a model that PINT read from a par with these values, in place. Returns notes."""
    t2 = given.get("BINARY") == "T2"
    notes = [f"converted the T2 binary model to {model.BINARY.value}"] if t2 else []
    changed = convert_units(model, TO_PINT) if is_tempo2s(given) else []
    if "STIG" in given and (t2 or is_tempo2s(given)):
        changed += convert_shapiro(model, TO_PINT)
    elif "STIG" in given and "BinaryELL1H" in model.components:
        notes.append("read STIG as PINT does; if the par is tempo2's, add EPHVER 5 to it")
    if given.get("DM_SERIES") == "POLY":  # PINT divides the nth term by n!, and POLY does not
        for name in filter(re.compile(r"DM([2-9]|\d\d)").fullmatch, model.params):
            _scale(model[name], math.factorial(int(name[2:])))
            changed.append(f"{name} (DM_SERIES POLY)")
    if changed:
        notes.append(f"converted {', '.join(changed)} from tempo2's conventions to PINT's")
    return notes


def convert_units(model: Any, direction: int) -> list[str]:
    """Put a model's values in the other program's units, in place. Returns those it changed."""
    changed = [name for name in ("EPS1DOT", "EPS2DOT") if has(model, name)]
    if direction == TO_PINT:
        changed = [name for name in changed if abs(model[name].value) <= _LARGEST_RATE]
    for name in changed:
        _scale(model[name], 1e-12**direction)
    if has(model, "TNDMAMP"):
        model.TNDMAMP.value += direction * _DM_AMP
        changed.append("TNDMAMP")
    return changed


def convert_shapiro(model: Any, direction: int) -> list[str]:
    """Move the first two harmonics of an ELL1H Shapiro delay into the orbit, or out of it.

    With STIG, tempo2's delay starts at the third harmonic, and its A1 and EPS1 hold the first
    two. PINT's has them all: eqs. 28 and 29 of Freire & Wex (2010). Returns what it changed.
    """
    if not ("BinaryELL1H" in model.components and model.H3.value and model.STIGMA.value):
        return []
    second = direction * 4 * model.H3.value / model.STIGMA.value
    before = model.A1.value
    model.A1.value += second / model.STIGMA.value
    model.EPS1.value = (before * model.EPS1.value + second) / model.A1.value
    model.EPS2.value *= before / model.A1.value
    return ["A1", "EPS1", "EPS2"]


def restate_dips(model: Any, frequency: float) -> None:
    """Give the amplitudes of any dips at this frequency in MHz, in place."""
    if "SimpleExponentialDip" not in model.components:
        return
    ratio = frequency / model.EXPDIPFREF.value
    for number, name in model.get_prefix_mapping("EXPDIPAMP_").items():
        _scale(model[name], ratio ** model[f"EXPDIPIDX_{number}"].value)
    model.EXPDIPFREF.value = frequency
