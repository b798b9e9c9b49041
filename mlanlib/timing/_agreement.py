"""The delays that tempo2 is known to compute as we do, and which of a model's are not among them.

Whatever is listed here is within 50 ns of a running tempo2 in ``test_live_tempo2.py``. Anything
else is in doubt, whether it was found to differ or was never tried.
"""

import re
from typing import Any

import numpy as np
from pint.models.parameter import funcParameter, maskParameter

from ._pint import session

_ORBIT = "PB PBDOT A1 A1DOT"
_KEPLER = f"{_ORBIT} T0 OM ECC OMDOT GAMMA"
_CIRCLE = f"{_ORBIT} TASC EPS1 EPS2"

AGREED = {
    "AbsPhase": "TZRMJD TZRSITE TZRFRQ",
    "AstrometryEcliptic": "ELONG ELAT PMELONG PMELAT PX POSEPOCH ECL",
    "AstrometryEquatorial": "RAJ DECJ PMRA PMDEC PX POSEPOCH",
    "BinaryBT": _KEPLER,
    "BinaryDD": f"{_KEPLER} EDOT M2 SINI",
    "BinaryDDH": f"{_KEPLER} EDOT H3 STIGMA",
    "BinaryDDK": f"{_KEPLER} EDOT M2 KIN KOM",
    "BinaryDDS": f"{_KEPLER} EDOT M2 SHAPMAX",
    "BinaryELL1": rf"{_CIRCLE} EPS1DOT EPS2DOT M2 SINI FB\d",
    "BinaryELL1H": f"{_CIRCLE} EPS1DOT EPS2DOT H3 H4 STIGMA NHARMS",
    "BinaryELL1k": f"{_CIRCLE} OMDOT M2 SINI",
    "ChromaticCM": "TNCHROMIDX",  # for chromatic noise; it is no delay by itself
    "DispersionDM": "DM[1-8]? DMEPOCH",
    "DispersionDMX": r"DMX DMX(R1|R2)?_0(?!000)([0-4]\d\d|50\d)",  # tempo2 ends at about 510
    "DispersionJump": r"DMJUMP\d+",
    "FD": r"FD\d",
    "FDJump": r"FD\dJUMP\d+",
    "FDJumpDM": r"FDJUMPDM\d+",
    "Glitch": r"GL(EP|PH|F0|F1|F2|F0D|TD)_[12]?\d",
    "IFunc": r"IFUNC\d{1,3}",
    "PhaseJump": r"JUMP\d{1,3}",
    "PhaseOffset": "PHOFF",
    "SimpleExponentialDip": r"EXPDIP(EP|AMP|IDX|TAU)_\d EXPDIPFREF EXPDIPEPS",
    "SolarSystemShapiro": "PLANET_SHAPIRO",
    "SolarWindDispersion": "NE_SW",
    "Spindown": r"F\d PEPOCH",
    "TroposphereDelay": "CORRECT_TROPOSPHERE",
    "Wave": r"WAVE\d\d? WAVE_OM WAVEEPOCH",
}
"""For each of PINT's components, patterns for the names of the parameters that agree."""

# Settings that agree at one value only.
_AGREED_AT = {"SWM": 0, "SWP": 2, "FDJUMPLOG": True, "K96": True, "SIFUNC": 2}
_NEGLIGIBLE = 30e-9  # seconds; of the 50 ns, the rest is left for clocks and rounding
_DAY = 86400
_YEAR = 365.25 * _DAY


def in_doubt(model: Any, toas: Any) -> list[str]:
    """What tempo2 may compute otherwise than we do for these TOAs: names, or a few words."""
    doubts = []
    for name, part in model.components.items():
        if part in model.DelayComponent_list + model.PhaseComponent_list:
            doubts += _unlisted(name, part)
    doubts += _selectors(model, toas)
    with session("comparing the model with tempo2's", model, toas.observatories):
        errors = _errors_in_orbit(model, toas) | _errors_of_dips(model, toas)
    doubts += [words for words, seconds in errors.items() if seconds > _NEGLIGIBLE]
    return list(dict.fromkeys(doubts))


def _unlisted(component: str, part: Any) -> list[str]:
    """The parameters of a component that have an effect, and are not known to agree."""
    if component.startswith("Binary") and component not in AGREED:
        return [f"the {component.removeprefix('Binary')} orbit"]
    agreed = AGREED.get(component, "").replace(" ", "|")
    names = []
    for name in part.params:
        parameter = getattr(part, name)
        if isinstance(parameter, funcParameter) or parameter.value is None:
            continue
        if name in _AGREED_AT:
            differs = parameter.value != _AGREED_AT[name]
        else:
            idle = "EPOCH" in name or not np.any(parameter.value)
            differs = not idle and not re.fullmatch(agreed, name)
        if differs:
            names.append(re.sub(r"_\d+$", "", name))
    return names


def _selectors(model: Any, toas: Any) -> list[str]:
    """The jumps and their kin for which tempo2 would choose other TOAs."""
    names = [flags.get("name", "") for flags in toas.table["flags"]]
    doubts = []
    for jump in (model[name] for name in model.params if "JUMP" in name):
        if not (isinstance(jump, maskParameter) and jump.key and jump.value):
            continue
        key = jump.key.upper()
        if key == "NAME":  # tempo2 takes every name that contains the word
            differs = any(jump.key_value[0] in name != jump.key_value[0] for name in names)
        else:
            differs = key == "TEL"
        if differs and jump.origin_name != "DMJUMP":
            doubts.append(f"{jump.origin_name} {key}")
    return doubts


def _errors_in_orbit(model: Any, toas: Any) -> dict[str, float]:
    """By how many seconds, at most, an orbit makes the programs differ in delays that agree."""
    if not model.BINARY.value:
        return {}
    size = float(model.A1.value)  # light-seconds
    period = float(model.pb()[0].to_value("s"))
    eccentricity = float(model.ECC.value or 0)
    speed = 2 * np.pi * size / period * np.sqrt((1 + eccentricity) / (1 - eccentricity))  # over c
    errors = {}
    if "FD" in model.components:  # tempo2 takes this delay off before the orbit's, and PINT after
        delays = model.FD_delay(toas).to_value("s")
        errors["FD in a binary"] = speed * np.abs(delays).max()
    if "Wave" in model.components:  # one program's waves are delayed by the orbit
        terms = model.get_prefix_mapping("WAVE").items()
        slope = sum(k * np.hypot(*model[name].value) for k, name in terms) * model.WAVE_OM.value
        errors["WAVE in a binary"] = size * slope / _DAY
    if "TASC" in model:  # PINT expands the orbit to higher orders
        errors["an ELL1 orbit this eccentric"] = size * eccentricity * (eccentricity + speed)
    elif "BinaryBT" not in model.components:  # PINT lets PBDOT change the rate of precession
        longest = np.abs(toas.get_mjds().value - float(model.T0.value)).max() * _DAY
        turned = np.radians(float(model.OMDOT.value or 0)) * longest / _YEAR
        shrunk = float(model.PBDOT.value or 0) * longest / period
        errors["OMDOT beside PBDOT"] = size * abs(turned * shrunk)
    return errors


def _errors_of_dips(model: Any, toas: Any) -> dict[str, float]:
    """By how many seconds the dips differ: tempo2's start at once, and PINT's smoothly."""
    part = model.components.get("SimpleExponentialDip")
    if part is None:
        return {}
    difference = part.expdip_delay(toas).to_value("s")
    for n in part.get_indices():
        days = np.array(toas["tdbld"] - model[f"EXPDIPEP_{n}"].value, float)
        decay = (days > 0) * np.exp(-np.abs(days) / model[f"EXPDIPTAU_{n}"].value)
        depth = (
            model[f"EXPDIPAMP_{n}"].value * part.get_ffac(toas) ** model[f"EXPDIPIDX_{n}"].value
        )
        difference += depth * decay
    return {"a dip this deep or sudden": np.abs(difference).max()}
