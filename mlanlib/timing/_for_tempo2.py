"""A model written as a par for tempo2, and what to say of the delays that may not carry over."""

import copy
import re
from typing import Any

from . import _tempo2
from ._agreement import in_doubt
from ._tempo2 import DIFFERENCES, HIDDEN, TO_TEMPO2, has

_HEADER = [
    "# For tempo2, which cannot use the lines marked below. PINT would misread this file.",
    "EPHVER 5",
    "MODE 1",
]
# Delays that tempo2 lacks, or that it would take for something else.
_LACKING = re.compile(
    r"NE_SW\d|SW[MXP]|CM|(DM)?WX|PW|A1DOT2|ORBWAVE|VLBIA|(T0|A1)X_|BINARY2|CHROMGAUSS"
    r"|FDJUMPLOG"
)
# Lines that it cannot use either, but that leave its residuals as they are.
_UNUSED = re.compile(
    r"DM(EFAC|EQUAD|JUMP|RES|DATA)\b|TNDMFLOG|TNEQ|CHI2|SWEPOCH|PHOFF|EXPDIP(FREF|EPS)"
    r"|T2E(FAC|QUAD)\s+[^\s-]"  # it selects TOAs by flag alone
)
_DIP_FREQUENCY = 1400  # MHz; tempo2 states the amplitude of every dip there


def for_tempo2(model: Any, toas: Any) -> tuple[str, list[str]]:
    """The model in tempo2's spelling and units, and warnings of what may differ there.

    Lines that tempo2 would misread are comments to it, which `read_model` still reads.
    """
    converted = _converted(model)
    assumed = [
        f"{name} {rule.pint}"
        for name, rule in DIFFERENCES.items()
        if rule.pint and has(converted, rule.beside) and not has(converted, name)
    ]
    lines = map(_line, converted.as_parfile(include_info=False).splitlines())
    return "\n".join([*_HEADER, *assumed, *lines, ""]), _warnings(model, toas)


def read_otherwise(model: Any, toas: Any) -> list[str]:
    """A note if a model, just read from a par of tempo2's, may mean something else here."""
    if not model.meta["from_tempo2"]:
        return []
    doubts = ", ".join(in_doubt(model, toas))
    note = f"PINT does not compute {doubts} as tempo2 does, or is not known to; refit the model"
    return [note] if doubts else []


def _converted(model: Any) -> Any:
    """A copy with tempo2's values and names."""
    model = copy.deepcopy(model)
    if has(model, "ECL") and model.ECL.value != "IERS2003":  # the only obliquity that it knows
        rotated = model.as_ECL(ecl="IERS2003")
        for name in ("ECL", "ELONG", "ELAT", "PMELONG", "PMELAT"):
            model[name].value = rotated[name].value
    if model.CLOCK.value == "UNCORR":  # PINT corrected the TOAs all the same
        model.CLOCK.value = "TT(TAI)"
    _tempo2.convert_units(model, TO_TEMPO2)
    _tempo2.convert_shapiro(model, TO_TEMPO2)
    _tempo2.restate_dips(model, _DIP_FREQUENCY)
    for name in model.params:
        _respell(model[name])
    return model


def _respell(parameter: Any) -> None:
    """Have a parameter written under tempo2's name for it, or else under PINT's own."""
    name = getattr(parameter, "origin_name", parameter.name)
    series, number = re.split(r"(?<=_)(?=\d+$)|$", name, maxsplit=1)
    rule = DIFFERENCES.get(series, _tempo2.Difference())
    written = getattr(parameter, "param_comp", parameter)  # a term of a series wraps another
    written.use_alias = rule.spelling + number if rule.spelling else None


def _line(line: str) -> str:
    """One of PINT's lines as tempo2 needs it."""
    line = re.sub(r"^FD(\d+)JUMP", r"FDJUMP\1", line)
    if re.match(r"S?IFUNC", line):  # it reads on for a fit flag, or for each point's error
        line += " 0"
    return HIDDEN + line if _LACKING.match(line) or _UNUSED.match(line) else line


def _warnings(model: Any, toas: Any) -> list[str]:
    doubts = in_doubt(model, toas)
    said = []
    if lost := ", ".join(name for name in doubts if _LACKING.match(name)):
        said.append(f"the par for tempo2 lacks {lost}, which tempo2 cannot hold; refit it there")
    if other := ", ".join(name for name in doubts if not _LACKING.match(name)):
        said.append(
            f"tempo2 is not known to compute {other} as we do, so its residuals may differ from "
            "ours by over 50 ns; refit the par there"
        )
    if any("tim_jump" in flags for flags in toas.table["flags"]):
        said.append(
            "the par for tempo2 selects the tim file's JUMP blocks by -tim_jump, so use it with "
            "fitted.tim (Timing.timfile), which has that flag"
        )
    if "gmrt" in toas.observatories:
        said.append(
            "tempo2 may put the GMRT 750 m from where PINT does, which moves residuals by "
            "microseconds; refit the par there"
        )
    return said
