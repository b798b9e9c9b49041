"""The ephemeris that a PSRFITS file stores, and where the file says that the pulsar is."""

from typing import Any

import erfa
import numpy as np

from .._files import float_or_nan
from ._fits import rows_of, text


def read_ephemeris(hdus: dict[str, Any]) -> dict[str, str]:
    """Values by name, from the lines of PSRPARAM or the columns of the older PSREPHEM."""
    values = {key: str(cell) for row in rows_of(hdus, "PSREPHEM") for key, cell in row.items()}
    lines = (text(row, "PARAM").upper().split() for row in rows_of(hdus, "PSRPARAM"))
    # Fortran writes an exponent with D.
    return values | {words[0]: words[1].replace("D", "E") for words in lines if len(words) > 1}


def read_position(header: Any, par: dict[str, str]) -> tuple[float, float] | None:
    """J2000 RA and Dec in degrees: from the header, else from the ephemeris."""
    frame = text(header, "COORD_MD").upper()[:3] or "J20"
    sources = [
        ("J20", text(header, "RA"), text(header, "DEC")),
        ("J20", par.get("RAJ"), par.get("DECJ")),
        ("ECL", par.get("ELONG", par.get("LAMBDA")), par.get("ELAT", par.get("BETA"))),
        (frame, text(header, "STT_CRD1"), text(header, "STT_CRD2")),
    ]
    for frame, first, second in sources:
        longitude = _angle(first)
        latitude = _angle(second)
        valid = abs(longitude) <= 360 and abs(latitude) <= 90
        unset = longitude == latitude == 0  # as some writers leave it
        if unset or not valid:
            continue
        if frame in ("J20", "EQU"):
            in_hours = ":" in str(first)
            return longitude * (15 if in_hours else 1), latitude
        angles = np.radians([longitude, latitude])
        if frame in ("GAL", "ECL"):
            found = erfa.g2icrs(*angles) if frame == "GAL" else erfa.eceq06(erfa.DJ00, 0, *angles)
            return float(np.degrees(found[0])), float(np.degrees(found[1]))
    return None


def _angle(value: str | None) -> float:
    """A decimal or sexagesimal angle, in the unit of its first part; NaN if it is neither."""
    size = sum(abs(float_or_nan(part)) / 60**i for i, part in enumerate(str(value).split(":")))
    return -size if str(value).startswith("-") else size
