"""Par files: read as their authors meant them, and edited."""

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
from ._events import put_events_in_dms
from ._pint import families, quietly
from ._selectors import match_repeated_flags
from ._tempo2 import DIFFERENCES, HIDDEN, TO_PINT, has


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
_COMMENT = re.compile(r"^CC?\s.*|(^|\s)#.*")
_SERIES = re.compile(r"(F|FB|FD|DM|CM|NE_SW)(\d\d?)")
_SWITCHES = ("PLANET_SHAPIRO", "CORRECT_TROPOSPHERE", "DILATEFREQ")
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
    stated, notes = _statements(lines)
    spelt = {name.upper(): value.upper() for name, value, *_ in stated}
    tempo2 = _tempo2.is_tempo2s(spelt)
    rows, said = _once_each(stated, tempo2)
    notes += said
    if "F0" not in rows:
        raise MlanError("has no F0, so it is not a timing model")
    if tempo2:
        notes += _assume_as_tempo2(rows)
    notes += _assume_indices(rows)
    _respell_values(rows)
    notes = _settle(rows, ephem) + notes
    model, heard = _build(rows)
    model.meta["from_tempo2"] = tempo2
    notes += _keep_harmonics(model, rows)
    notes += _tempo2.to_pint(model, spelt)
    notes += put_events_in_dms(model)
    match_repeated_flags(model)
    return model, notes + heard


def _statements(lines: list[str]) -> tuple[list[list[str]], list[str]]:
    """The words of each line that gives a value, and notes of the lines that give none."""
    bare = [_COMMENT.sub("", line.removeprefix(HIDDEN)).replace("\u2212", "-") for line in lines]
    rows = [line.split() for line in bare]
    lone = [words[0].upper() for words in rows if len(words) == 1]
    notes = []
    if "NO_SS_SHAPIRO" in lone:
        notes.append(
            "ignored NO_SS_SHAPIRO: PINT always applies the Sun's Shapiro delay; refit the model"
        )
    if others := [word for word in lone if word not in ("NO_SS_SHAPIRO", "C", "CC")]:
        notes.append(f"ignored the par's lines that give no value: {families(others)}")
    return [words for words in rows if len(words) > 1], notes


def _once_each(stated: list[list[str]], tempo2: bool) -> tuple[Rows, list[str]]:
    """Merge the lines that give one parameter, under any of its names. Also returns notes."""
    rows: Rows = {}
    clashes = []
    for i, (first, value, *rest) in enumerate(stated):
        first = _RESPELT.get(first.upper(), first)
        name = _identity([first, value, *rest]) or f"line {i}"
        _, earlier, *flags = rows.get(name, [first, value])
        if earlier != value and _number(earlier) != _number(value):
            if not tempo2:
                raise MlanError(f"gives {name} twice, as {earlier} and {value}; keep one line")
            clashes.append(f"the par gives {name} as {earlier} and {value}; took the last")
        rows[name] = [first, value, *(rest or flags)]
    if len(clashes) > 1:
        return rows, [f"{clashes[0]}, and likewise for {len(clashes) - 1} more lines"]
    return rows, clashes


def _identity(words: list[str]) -> str | None:
    """What two lines share if they say the same thing. None if the line may recur."""
    first, *rest = words
    try:
        known, _ = _KNOWN.alias_to_pint_param(first.upper())
    except UnknownParameter:
        return None
    if "JUMP" in known:  # both programs add up a JUMP that is given twice
        return None
    return " ".join([known, *rest]) if known in _KNOWN.repeatable_param else known


def _assume_indices(rows: Rows) -> list[str]:
    """Add the chromatic indices that a par may leave out, and PINT needs. Returns a note."""
    needed = {}
    for name in rows:
        if name.startswith("EXPDIPEP_"):
            needed[name.replace("DIPEP", "DIPIDX")] = "-2"  # as tempo2 does
        elif name.startswith(("TNCHROM", "CMX", "CMWX")):
            needed["TNCHROMIDX"] = "4"  # as for scattering
    lacking = {name: [name, value] for name, value in needed.items() if name not in rows}
    rows |= lacking
    assumed = families([" ".join(words) for words in lacking.values()])
    return [f"the par gives no chromatic index; assumed {assumed}"] if lacking else []


def _respell_values(rows: Rows) -> None:
    """Change what PINT would misread."""
    for name in _SWITCHES:
        if name in rows and _number(rows[name][1]) == -1:  # tempo2's "off" is true to PINT
            rows[name] = [name, "N"]
    if "CHI2R" in rows:  # PINT would keep the degrees of freedom that follow, as an uncertainty
        rows["CHI2R"] = rows["CHI2R"][:2]
    rows.pop("STIGMA" if "H4" in rows else "NHARMS", None)  # H4 outranks STIGMA, as in tempo2


def _build(rows: Rows) -> tuple[Any, list[str]]:
    """PINT's model of these rows, and its remarks."""
    with quietly("reading the par file") as heard:
        _fill_gaps(rows)
        _unify_orbit(rows)
        if "BINARY" in rows and rows["BINARY"][1].upper() == "T2" and not guess_binary_model(rows):
            raise MlanError("has a T2 orbit with parameters that no one model of PINT's has")
        text = io.StringIO("\n".join(map(" ".join, rows.values())))
        model = get_model(text, allow_name_mixing=True, allow_tcb=True, allow_T2=True)
    # PINT takes this order from a set. It orders the parameters, and so moves a sampler's path.
    model.component_types.sort()
    return model, heard


def _keep_harmonics(model: Any, rows: Rows) -> list[str]:
    """Put back a number of harmonics that PINT has raised. Returns a note of that."""
    if "NHARMS" not in rows:
        return []
    count = int(float(rows["NHARMS"][1]))
    if count >= model.NHARMS.value:
        return []
    model.NHARMS.value = count
    return [f"kept {count} harmonics (NHARM); PINT reads such a par with 7"]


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


def _fill_gaps(rows: Rows) -> None:
    """Add the terms that a series skips, as zeros. PINT stops at a gap, or refuses it."""
    for term in filter(None, map(_SERIES.fullmatch, list(rows))):
        prefix, order = term.groups()
        for name in (f"{prefix}{n}" for n in range(1, int(order))):
            rows.setdefault(name, [name, "0"])


def _unify_orbit(rows: Rows) -> None:
    """Describe the orbit by its frequency or by its period, but not by both.

    tempo2 lets PB go with FB1, and FB0 with PBDOT. PINT refuses the one, and ignores the other.
    """
    if "FB1" in rows:
        old = "PB"
        new = "FB0"
    elif "PBDOT" in rows and _number(rows["PBDOT"][1]):
        old = "FB0"
        new = "PB"
    else:
        return
    if old in rows and new not in rows:
        _, value, *fitted = rows.pop(old)
        rows[new] = [new, str(1 / (86400 * _number(value))), *fitted[:1]]


def _settle(rows: Rows, ephem: str | None) -> list[str]:
    """State the units, clock and ephemeris that PINT will use. Returns what that changes."""
    given = {name: words[1].upper() for name, words in rows.items()}
    notes: list[str] = []
    rows["UNITS"] = ["UNITS", _units(given.get("UNITS"), notes)]
    rows["CLOCK"] = ["CLK", _clock(given.get("CLOCK"), notes)]
    rows["EPHEM"] = ["EPHEM", _ephemeris(given.get("EPHEM"), ephem, notes)]
    if given.get("DILATEFREQ") == "0":
        given["DILATEFREQ"] = "N"
    changes = [
        f"{name} {value} for {given[name]}"
        for name, value in _PINT_ALWAYS.items()
        if given.get(name, value) != value
    ]
    if changes:
        notes.append(f"PINT uses {', '.join(changes)}; refit the model")
    return notes


def _units(given: str | None, notes: list[str]) -> str:
    if given in ("TCB", "SI"):
        notes.append("converted the par from TCB to TDB, which is approximate until refitted")
        return "TCB"
    if not given:
        notes.append("the par states no UNITS; assumed TDB (tempo2 would assume TCB)")
    elif given != "TDB":
        raise MlanError(f"has UNITS {given}; they must be TDB, TCB or SI")
    return "TDB"


def _clock(given: str | None, notes: list[str]) -> str:
    if given == "UNCORR":
        notes.append("the par's clock is UNCORR, but PINT still corrects the site's to TT(TAI)")
    if given and re.fullmatch(r"TT\((TAI|BIPM\d+)\)|UNCORR", given):
        return given
    cause = f"PINT lacks the par's clock {given}" if given else "the par names no clock"
    notes.append(f"{cause}; using TT({bipm_default})")
    return f"TT({bipm_default})"


def _ephemeris(given: str | None, chosen: str | None, notes: list[str]) -> str:
    kernel = (chosen or given or "DE440").upper()
    if not re.fullmatch(r"\w+", kernel):
        raise MlanError(f"{kernel!r} is no name of an ephemeris; give one as --ephem DE440")
    if not given:
        notes.append(f"the par names no solar-system ephemeris; using {kernel}")
    elif kernel != given:
        notes.append(f"using the ephemeris {kernel} in place of the par's {given}")
    return kernel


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
