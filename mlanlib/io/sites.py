"""Telescope sites, and the Doppler factor of their motion."""

import importlib.util
import json
import os
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import erfa
import numpy as np

from ..errors import MlanError
from ..observation import Epoch

__all__ = ["doppler_factor", "site_name"]

_BARYCENTRE = "barycenter"


@cache
def _sites() -> dict[str, tuple[str, list[float]]]:
    """PINT's table by every alias. It is read as a file: importing PINT takes seconds."""
    spec = importlib.util.find_spec("pint")
    table = Path(spec.origin if spec and spec.origin else "").parent / "data" / "runtime"
    files: list[Any] = [
        table / "observatories.json",
        *filter(None, [os.getenv("PINT_OBS_OVERRIDE")]),
    ]
    entries: dict[str, Any] = {
        "geocenter": {"aliases": ["coe", "geo", "0"], "itrf_xyz": [0, 0, 0]},
        _BARYCENTRE: {"aliases": ["@", "ssb", "bary", "bat"], "itrf_xyz": [0, 0, 0]},
    }
    for file in files:
        try:
            entries |= json.loads(Path(file).read_text(encoding="utf-8"))
        except (OSError, ValueError) as error:
            raise MlanError(f"cannot read PINT's table of sites: {error}") from None
    aliases = {
        str(alias).lower(): name
        for name, site in entries.items()
        for alias in (*site.get("aliases", []), site.get("tempo_code"), site.get("itoa_code"))
        if alias
    } | {name.lower(): name for name in entries}
    return {a: (name, entries[name].get("itrf_xyz", [])) for a, name in aliases.items()}


def _site(telescope: str) -> tuple[str, list[float]]:
    try:
        return _sites()[telescope.strip().lower()]
    except KeyError:
        raise MlanError(
            f"PINT knows no telescope {telescope!r}; give its PINT name with --site (site)"
        ) from None


def site_name(telescope: str) -> str:
    """PINT's name for a telescope, from any of its aliases."""
    return _site(telescope)[0]


def doppler_factor(telescope: str, epoch: Epoch, position: tuple[float, float]) -> float:
    """1 - v.n/c, which turns a topocentric DM into a barycentric one.

    v is the site's barycentric velocity, and n points to ``position`` (RA and Dec, degrees).
    Polar motion and UT1 - UTC change it by under 1e-9, so no Earth-orientation data is used.
    """
    name, xyz = _site(telescope)
    if name == _BARYCENTRE:
        return 1.0
    if len(xyz) != 3:
        raise MlanError(f"site {name} has no itrf_xyz; add it, or use --no_bary")
    utc = (2400000.5 + epoch.day, epoch.seconds / 86400)
    with warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning):  # future dates
        tt = erfa.taitt(*erfa.utctai(*utc))
        orbit = erfa.epv00(*tt)[1]["v"] * erfa.DAU / erfa.DAYSEC
    spin = np.cross([0, 0, 7.292115e-5], xyz) @ erfa.c2t00b(*tt, *utc, 0, 0)
    return float(1 - (orbit + spin) @ erfa.s2c(*np.radians(position)) / erfa.CMPS)
