"""Par files: read as their authors meant them, edited, and written for PINT or tempo2."""

import copy
import io
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from pint.exceptions import UnknownParameter
from pint.models import get_model
from pint.models.model_builder import guess_binary_model
from pint.models.noise_model import NoiseComponent
from pint.models.timing_model import AllComponents
from pint.observatory import bipm_default

from .._files import PathLike, read_lines
from ..errors import MlanError, naming
from . import _tempo2
from ._pint import quietly
from ._selectors import match_repeated_flags
from ._tempo2 import DIFFERENCES, TO_PINT, TO_TEMPO2, has


class Process(NamedTuple):
    """A power-law process."""

    prefix: str
    """That of its parameters in a par file."""
    component: str
    """Its name in PINT."""


PROCESSES = {"red": Process("TNRED", "PLRedNoise"), "dm": Process("TNDM", "PLDMNoise")}

Rows = dict[str, list[str]]
"""The words of a par's lines, by PINT's name for the parameter if that can occur only once."""

_KNOWN = AllComponents()
_RESPELT = {"NHARM": "NHARMS", "STIG": "STIGMA"}
_HIDDEN = "# for PINT: "  # starts a line that we read and tempo2 does not
_COMMENT = re.compile(r"^CC?\s.*|(^|\s)#.*")
_SERIES = re.compile(r"(F|FB|FD|DM|CM|NE_SW)(\d\d?)")
_PINT_ALWAYS = {"TIMEEPH": "FB90", "T2CMETHOD": "IAU2000B", "DILATEFREQ": "N"}


def read_model(par: PathLike | Any, ephem: str | None = None) -> tuple[Any, list[str]]:
    """A PINT model of our own, from a par file or another model, and what was converted."""
    if not hasattr(par, "as_parfile"):
        with naming(par):
            return _parse([line for _, line in read_lines(par, comments=True)], ephem)
    with quietly("copying the model"):
        model, notes = _parse(par.as_parfile(include_info=False).splitlines(), ephem)
    if getattr(par, "meta", {}).get("ell1h_shapiro") == "absorbed":  # no par file can say so
        _tempo2.convert_shapiro(model, TO_PINT)
    return model, notes


def _parse(lines: list[str], ephem: str | None = None) -> tuple[Any, list[str]]:
    """The model that the lines of a par describe, and what was converted."""
    bare = (_COMMENT.sub("", line.removeprefix(_HIDDEN)).replace("\u2212", "-") for line in lines)
    stated = [words for words in map(str.split, bare) if len(words) > 1]
    spelt = {name.upper(): value.upper() for name, value, *_ in stated}
    tempo2 = _tempo2.is_tempo2s(spelt)
    rows, notes = _once_each(stated, tempo2)
    if "F0" not in rows:
        raise MlanError("has no F0, so it is not a timing model")
    notes += _assume_as_tempo2(rows) if tempo2 else []
    rows.pop("STIGMA" if "H4" in rows else "NHARMS", None)  # H4 outranks STIGMA, as in tempo2
    settings, said = _settings({name: words[1].upper() for name, words in rows.items()}, ephem)
    rows |= {name: [name.replace("CLOCK", "CLK"), value] for name, value in settings.items()}
    with quietly("reading the par file") as heard:
        _complete_series(rows)
        if spelt.get("BINARY") == "T2" and not guess_binary_model(rows):
            raise MlanError("has a T2 orbit with parameters that no one model of PINT's has")
        text = io.StringIO("\n".join(map(" ".join, rows.values())))
        model = get_model(text, allow_name_mixing=True, allow_tcb=True, allow_T2=True)
    match_repeated_flags(model)
    if "NHARMS" in rows and (count := int(float(rows["NHARMS"][1]))) < model.NHARMS.value:
        model.NHARMS.value = count  # PINT has just raised it
        notes.append(f"kept {count} harmonics (NHARM); PINT reads such a par with 7")
    if tempo2 and (other := _other_delays(lines)):
        notes.append(f"PINT does not compute {other} as tempo2 does; refit the model")
    return model, said + notes + _tempo2.to_pint(model, spelt) + heard


def _once_each(stated: list[list[str]], tempo2: bool) -> tuple[Rows, list[str]]:
    """Merge the lines that give one parameter, under any of its names. Also returns notes."""
    rows: Rows = {}
    notes = []
    for i, (first, value, *rest) in enumerate(stated):
        first = _RESPELT.get(first.upper(), first)
        name = f"line {i}"  # one that may recur: both programs add up a JUMP that is given twice
        with suppress(UnknownParameter):
            known, _ = _KNOWN.alias_to_pint_param(first.upper())
            if "JUMP" not in known:
                repeatable = known in _KNOWN.repeatable_param
                name = " ".join([known, value, *rest]) if repeatable else known
        _, earlier, *flags = rows.get(name, [first, value])
        if earlier != value and _number(earlier) != _number(value):
            if not tempo2:
                raise MlanError(f"gives {name} twice, as {earlier} and {value}; keep one line")
            notes.append(f"the par gives {name} as {earlier} and {value}; took the last")
        rows[name] = [first, value, *(rest or flags)]
    return rows, notes


def _number(word: str) -> Any:
    """The number that a word spells, or else the word in capitals."""
    with suppress(ValueError):
        return np.longdouble(word.upper().replace("D", "E"))
    return word.upper()


def _assume_as_tempo2(rows: Rows) -> list[str]:
    """Add the lines that tempo2 takes for granted. Returns a note of them."""
    assumed = []
    for name, rule in DIFFERENCES.items():
        if rule.tempo2 and rule.beside in rows and name not in rows:
            rows[name] = [name, rule.tempo2]
            assumed.append(f"{name} {rule.tempo2}")
    return [f"the par is tempo2's, so assumed as it does: {', '.join(assumed)}"] if assumed else []


def _complete_series(rows: Rows) -> None:
    """Add the terms that a series skips as zeros, and give the orbit one kind of series.

    PINT stops at a gap, or refuses it.
    """
    for term in filter(None, map(_SERIES.fullmatch, list(rows))):
        prefix, order = term.groups()
        for name in (f"{prefix}{n}" for n in range(1, int(order))):
            rows.setdefault(name, [name, "0"])
    # tempo2 lets PB go with FB1, and FB0 with PBDOT. PINT refuses the one, and ignores the other.
    _, pbdot, *_ = rows.get("PBDOT", ["PBDOT", "0"])
    old, new = ("PB", "FB0") if "FB1" in rows else ("FB0", "PB")
    if old in rows and new not in rows and ("FB1" in rows or _number(pbdot)):
        _, value, *fitted = rows.pop(old)
        rows[new] = [new, str(1 / (86400 * _number(value))), *fitted[:1]]


def _settings(given: dict[str, str], ephem: str | None) -> tuple[dict[str, str], list[str]]:
    """Units, clock and ephemeris as PINT will use them, and how they differ from the par's."""
    notes = []
    units = given.get("UNITS")
    if units in ("TCB", "SI"):
        notes.append("converted the par from TCB to TDB, which is approximate until refitted")
    elif not units:
        notes.append("the par states no UNITS; assumed TDB (tempo2 would assume TCB)")
    elif units != "TDB":
        raise MlanError(f"has UNITS {units}; they must be TDB, TCB or SI")

    clock = given.get("CLOCK", "")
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


def edited(model: Any, remove: Sequence[str] = (), add: Sequence[str] = ()) -> Any:
    """A copy, with components removed and par-file lines added.

    A line replaces those of the same name, unless it is a jump.
    """
    with quietly("editing the model"):
        model = copy.deepcopy(model)
        for name in remove:
            model.remove_component(name)
        if not add:
            return model
        names = {name for name, *_ in map(str.split, add) if "JUMP" not in name}
        lines = model.as_parfile(include_info=False).splitlines()
    model, _ = _parse([*(x for x in lines if not names & set(x.split()[:1])), *add])
    return model


def noise_terms(model: Any) -> tuple[list[str], str]:
    """The model's noise components, and what they hold in plain words."""
    parts = {k: part for k, part in model.components.items() if isinstance(part, NoiseComponent)}
    words = []
    for name, part in sorted(parts.items(), reverse=True):
        if name.startswith("PL"):
            words.append(part.category.removeprefix("pl_").replace("_", " "))  # as "red noise"
        else:
            kinds = Counter(p.rstrip("0123456789") for p in part.params if has(model, p))
            kinds.pop("TNEQ", None)  # PINT has made an EQUAD of each
            words += [f"{n} {kind}{'s' * (n > 1)}" for kind, n in kinds.items()]
    return list(parts), ", ".join(words)


def for_tempo2(model: Any) -> tuple[str, str]:
    """The model in tempo2's spelling and units, and the delays in it that tempo2 cannot hold.

    Lines that tempo2 would misread are comments to it, which `read_model` still reads.
    """
    model = copy.deepcopy(model)
    if has(model, "ECL") and model.ECL.value != "IERS2003":  # the only obliquity that it knows
        rotated = model.as_ECL(ecl="IERS2003")
        for name in ("ECL", "ELONG", "ELAT", "PMELONG", "PMELAT"):
            model[name].value = rotated[name].value
    _tempo2.convert_units(model, TO_TEMPO2)
    _tempo2.convert_shapiro(model, TO_TEMPO2)
    for name in model.params:
        rule = DIFFERENCES.get(getattr(model[name], "origin_name", name), _tempo2.Difference())
        getattr(model[name], "param_comp", model[name]).use_alias = rule.spelling or None
    lines = [
        f"{name} {rule.pint}"
        for name, rule in DIFFERENCES.items()
        if rule.pint and has(model, rule.beside) and not has(model, name)
    ]
    for line in model.as_parfile(include_info=False).splitlines():
        line = re.sub(r"^FD(\d+)JUMP", r"FDJUMP\1", line)
        unfit = _tempo2.OTHER_DELAYS.match(line) or _tempo2.OTHER_LINES.match(line)
        lines.append(_HIDDEN + line if unfit else line)
    header = "# For tempo2, which cannot use the lines marked below. PINT would misread this file."
    other = _other_delays([line.removeprefix(_HIDDEN) for line in lines])
    return "\n".join([header, "EPHVER 5", "MODE 1", *lines, ""]), other


def _other_delays(lines: list[str]) -> str:
    """The names, as a list in words, of those `_tempo2.OTHER_DELAYS` that are not zero."""
    found = (line.split() for line in lines if _tempo2.OTHER_DELAYS.match(line))
    names = [name for name, *rest in found if any(map(_number, rest[:1])) and "EPOCH" not in name]
    return ", ".join(dict.fromkeys(re.sub(r"_\d+$", "", name) for name in names))
