"""Whether two files are of one pulsar, by their names and positions."""

import re
from typing import Any, NamedTuple

import erfa
import numpy as np

Position = tuple[float, float]

# Degrees. A header may hold where the telescope pointed, which is within a beam of the pulsar.
_BEAM = 0.5
_SAME_SPOT = 0.05  # positions this close outweigh names that differ
_NAME_CELL = 0.75  # a name gives a position only to this, as it may stop at whole degrees

# As in J1909-3744: the equinox, hours, minutes, sign, degrees, and any further digits.
_COORDINATES = re.compile(r"([BJ]?)(\d\d)(\d\d)([+-])(\d\d)(\d{0,2})")
# The letters that end a name such as J0737-3039A, Ter5ad or 47TucC.
_LETTER = re.compile(
    r"(?:\d{4}[+-]\d{2,4}|^(?:Ter|M|NGC)_?\d+|^47_?Tuc)([A-Z]{1,2})(?![A-Z])", re.I
)


class Pulsar(NamedTuple):
    """All that `same_pulsar` looks at. Observations and templates have the same two fields."""

    source: str
    position: Position | None = None


def same_pulsar(one: Any, other: Any) -> bool:
    """True unless something shows otherwise. Each has the two fields of a `Pulsar`.

    Pulsars of one cluster or binary share a position, so their letters come first.
    """
    names = (one.source, other.source)
    positions = (one.position, other.position)
    letters = {match[1].upper() for name in names if (match := _LETTER.search(name))}
    if len(letters) > 1:
        return False
    apart = _separation(*positions) if all(positions) else None
    a, b = (_COORDINATES.search(name) for name in names)
    if not (a and b) or _names_agree(a, b):
        return apart is None or apart < _BEAM
    # A pulsar is renamed as its position improves, but never to another part of the sky.
    renamed = _frames(a) != _frames(b) or _separation(_centre(a), _centre(b)) < 2 * _NAME_CELL
    return renamed and apart is not None and apart < _SAME_SPOT


def _names_agree(a: re.Match[str], b: re.Match[str]) -> bool:
    """Whether one abbreviates the other, or is its B1950 form."""
    short, long = sorted((match[0].lstrip("BJ") for match in (a, b)), key=len)
    return long.startswith(short) or _precesses_to(a, b) or _precesses_to(b, a)


def _precesses_to(old: re.Match[str], new: re.Match[str]) -> bool:
    """Whether ``old``, read as a B1950 name, is at the place of ``new``, read as a J2000 one."""
    if "B" not in _frames(old) or "J" not in _frames(new):
        return False
    precessed = np.degrees(erfa.fk45z(*np.radians(_centre(old)), 1950))
    return _separation(precessed, _centre(new)) < _NAME_CELL


def _frames(name: re.Match[str]) -> str:
    """The equinoxes that a name may be of: B, J or both."""
    return name[1] or ("J" if len(name[6]) == 2 else "BJ")


def _centre(name: re.Match[str]) -> Position:
    """The middle of the patch of sky that a name stands for, in degrees."""
    _, hours, minutes, sign, degrees, rest = name.groups()
    ra = 15 * (int(hours) + (int(minutes) + 0.5) / 60)
    # Two further digits are minutes of arc, and one is tenths of a degree.
    per_degree = 60 if len(rest) == 2 else 10
    dec = int(degrees) + ((int(rest) + 0.5) / per_degree if rest else 0.5)
    return ra, -dec if sign == "-" else dec


def _separation(one: Any, other: Any) -> float:
    return float(np.degrees(erfa.seps(*np.radians(one), *np.radians(other))))
