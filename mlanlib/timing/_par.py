"""Par files: read as their authors meant them, edited, and written for PINT or tempo2."""

import copy
import io
import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from pint.models import get_model
from pint.models.noise_model import NoiseComponent
from pint.observatory import bipm_default

from .._files import PathLike, read_lines
from ..errors import MlanError, naming
from ._pint import quietly

PROCESSES = {"red": ("TNRED", "PLRedNoise"), "dm": ("TNDM", "PLDMNoise")}
"""Each power-law process's prefix in a par file, and its component in PINT."""

# tempo2 states DM noise as a DM, and without the 12 pi^2; PINT as a delay at 1400 MHz.
_TEMPO2_DM_AMP = math.log10(1400**2 * 2.41e-4 / math.sqrt(12 * math.pi**2))
_PINT_ALWAYS = {"TIMEEPH": "FB90", "T2CMETHOD": "IAU2000B", "DILATEFREQ": "N"}
_NOT_FOR_TEMPO2 = re.compile(
    r"DM(EFAC|EQUAD|JUMP)\b|TN\w+FLOG|CHI2"
    r"|T2E(FAC|QUAD)\s+[^\s-]"  # it selects TOAs by flag alone
    r"|(NE_SW1|A1DOT2)\s+0\.0$"
)
_NOISE_WORDS = {
    "PLRedNoise": "red noise",
    "PLDMNoise": "DM noise",
    "PLChromNoise": "chromatic noise",
    "PLSWNoise": "solar-wind noise",
}


def read_model(par: PathLike | Any, ephem: str | None = None) -> tuple[Any, list[str]]:
    """A PINT model of our own, from a par file or another model, and what was converted."""
    if hasattr(par, "as_parfile"):
        with quietly("copying the model"):
            lines = par.as_parfile(include_info=False).splitlines()
        return parse_model(lines, ephem)
    lines = [line for _, line in read_lines(par)]
    with naming(par):
        return parse_model(lines, ephem)


def parse_model(lines: list[str], ephem: str | None = None) -> tuple[Any, list[str]]:
    rows = [words for line in lines if (words := line.replace("\u2212", "-").split())]
    rows = [words for words in rows if words[0] != "C"]
    given = {words[0].upper(): words[1].upper() for words in rows if len(words) > 1}
    if "F0" not in given:
        raise MlanError("has no F0, so it is not a timing model")
    settings, notes = _settings(given, ephem)
    rows = [words for words in rows if words[0].upper() not in (*settings, "CLK")]
    with quietly("reading the par file") as said:
        text = io.StringIO("\n".join(map(" ".join, [*rows, *settings.items()])))
        model = get_model(text, allow_tcb=True, allow_T2=True)
    if given.get("BINARY") == "T2":
        notes.append(f"converted the T2 binary model to {model.BINARY.value}")
    if given.get("EPHVER") == "5" and "TNDMAMP" in given:
        model.TNDMAMP.value -= _TEMPO2_DM_AMP
        notes.append(f"converted TNDMAMP from tempo2's units to PINT's ({-_TEMPO2_DM_AMP:.4f})")
    if given.get("DM_SERIES") == "POLY":
        notes += _to_taylor(model)
    return model, notes + said


def _settings(given: dict[str, str], ephem: str | None) -> tuple[dict[str, str], list[str]]:
    """Units, clock and ephemeris as PINT will use them, and how they differ from the par's."""
    notes = []
    units = given.get("UNITS", "TCB" if given.get("EPHVER") == "5" else "")  # tempo2's mark
    if units in ("TCB", "SI"):
        notes.append("converted the par from TCB to TDB, which is approximate until refitted")
    elif not units:
        notes.append("the par states no UNITS; assumed TDB (tempo2 would assume TCB)")
    elif units != "TDB":
        raise MlanError(f"has UNITS {units}; they must be TDB, TCB or SI")

    clock = given.get("CLK", given.get("CLOCK", ""))
    if not re.fullmatch(r"TT\((TAI|BIPM\d+)\)|UNCORR", clock):
        cause = f"PINT lacks the par's clock {clock}" if clock else "the par names no clock"
        clock = f"TT({bipm_default})"
        notes.append(f"{cause}; using {clock}")
    elif clock == "UNCORR":
        notes.append("the par's clock is UNCORR, but PINT still corrects the site's to TT(TAI)")

    kernel = (ephem or given.get("EPHEM", "DE440")).upper()
    if not re.fullmatch(r"\w+", kernel):
        raise MlanError(f"{kernel!r} is no name of an ephemeris; give one as --ephem DE440")
    if "EPHEM" not in given:
        notes.append(f"the par names no solar-system ephemeris; using {kernel}")
    elif kernel != given["EPHEM"]:
        notes.append(f"using the ephemeris {kernel} in place of the par's {given['EPHEM']}")

    changed = [key for key, value in _PINT_ALWAYS.items() if given.get(key, value) != value]
    if changed := [k for k in changed if (k, given[k]) != ("DILATEFREQ", "0")]:
        pairs = ", ".join(f"{key} {_PINT_ALWAYS[key]} for {given[key]}" for key in changed)
        notes.append(f"PINT uses {pairs}; refit the model")
    units = "TCB" if units in ("TCB", "SI") else "TDB"
    return {"UNITS": units, "CLOCK": clock, "EPHEM": kernel}, notes


def _to_taylor(model: Any) -> list[str]:
    """PINT divides the nth term of the DM series by n!, and tempo2's POLY series does not."""
    names = [p for p in model.params if re.fullmatch(r"DM([2-9]|\d\d)", p)]
    for name in names:
        factor = math.factorial(int(name[2:]))
        model[name].value *= factor
        if model[name].uncertainty is not None:
            model[name].uncertainty_value *= factor
    return [f"converted {', '.join(names)} from DM_SERIES POLY to TAYLOR"] if names else []


def has(model: Any, name: str) -> bool:
    """Whether the model gives this parameter a value."""
    return name in model and model[name].value is not None


def edited(model: Any, remove: Sequence[str] = (), add: Sequence[str] = ()) -> Any:
    """A copy, with components removed and par-file lines added or replaced."""
    with quietly("editing the model"):
        model = copy.deepcopy(model)
        for name in remove:
            model.remove_component(name)
        if not add:
            return model
        names = {line.split()[0] for line in add}
        lines = model.as_parfile(include_info=False).splitlines()
    return parse_model([*(x for x in lines if not names & set(x.split()[:1])), *add])[0]


def noise_terms(model: Any) -> tuple[list[str], str]:
    """The model's noise components, and what they hold in plain words."""
    parts = {k: part for k, part in model.components.items() if isinstance(part, NoiseComponent)}
    words = []
    for name, part in sorted(parts.items(), reverse=True):
        if name.startswith("PL"):
            words.append(_NOISE_WORDS.get(name, name))
        else:
            kinds = Counter(p.rstrip("0123456789") for p in part.params if has(model, p))
            kinds.pop("TNEQ", None)  # PINT has made an EQUAD of each
            words += [f"{n} {kind}{'s' * (n > 1)}" for kind, n in kinds.items()]
    return list(parts), ", ".join(words)


def for_tempo2(model: Any) -> str:
    """The model in tempo2's spelling and units. Lines that it would misread are comments."""
    model = copy.deepcopy(model)
    if has(model, "ECL") and model.ECL.value != "IERS2003":  # the only obliquity that it knows
        free, model = model.free_params, model.as_ECL(ecl="IERS2003")
        model.free_params = free
    if has(model, "TNDMAMP"):
        model.TNDMAMP.value += _TEMPO2_DM_AMP
    for name in model.params:
        if re.fullmatch(r"E(FAC|QUAD)\d+", name):
            model[name].use_alias = None
    lines = ["# For tempo2: PINT would misread TNDMAMP.", "EPHVER 5", "DM_SERIES TAYLOR"]
    for line in model.as_parfile(include_info=False, format="tempo2").splitlines():
        lines.append(f"# {line}" if _NOT_FOR_TEMPO2.match(line) else line)
    lines += [] if has(model, "NE_SW") else ["NE_SW 0"]  # it would assume a solar wind
    return "\n".join([*lines, ""])
