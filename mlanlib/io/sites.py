"""Telescope sites, and the Doppler factor of their motion."""

import importlib.util
import json
import os
import re
from functools import cache
from pathlib import Path
from typing import Any

import erfa
import numpy as np

from .._files import refusing
from ..errors import MlanError, naming
from ..observation import Epoch

__all__ = ["doppler_factor", "site_name"]

_BARYCENTRE = "barycenter"
_EARTH_SPIN = 7.292115e-5  # radians per second

# Names that observatories write in TELESCOP, and that PINT does not know.
_ALIASES = {
    "jodrell": ["Lovell", "Jodrell Bank", "JBO"],
    "jb_mkii": ["MkII", "Mk2"],
    "jb_42ft": ["42ft"],
    "gbt": ["GreenBank"],
    "gb140": ["GB43m"],
    "gmrt": ["uGMRT"],
    "lwa1": ["LWA"],
    "nancay": ["NRT"],
    "nanshan": ["Urumqi"],
    "parkes": ["Murriyang"],
    "srt": ["Sardinia"],
    "wsrt": ["Westerbork"],
}

# At Jodrell Bank each backend has its own clock, and so its own site.
_BY_BACKEND = {
    "jodrell": {"ROACH": "jbroach", "JOD": "jbdfb", "COBRA2": "jb_42ft"},
    "jb_mkii": {"ROACH": "jb_mkii_rch", "JOD": "jb_mkii_dfb"},
}


@cache
def _sites() -> dict[str, dict[str, Any]]:
    """PINT's entries by every `_bare` alias. They are read as a file, as PINT imports slowly."""
    spec = importlib.util.find_spec("pint")
    table = Path(spec and spec.origin or "").parent / "data" / "runtime" / "observatories.json"
    entries: dict[str, Any] = {
        "geocenter": {"aliases": ["coe", "geo"], "tempo_code": "0", "itrf_xyz": [0, 0, 0]},
        _BARYCENTRE: {"aliases": ["ssb", "bary", "bat"], "tempo_code": "@", "itrf_xyz": [0, 0, 0]},
    }
    for file in filter(None, [str(table), os.getenv("PINT_OBS_OVERRIDE")]):
        with naming(file), refusing("is not a table of sites ({})", TypeError):
            sites = dict(json.loads(Path(file).read_text(encoding="utf-8")))
            entries |= {name: dict(entry) for name, entry in sites.items()}
    # If two sites share a word the later entry wins, so PINT's names beat its aliases, and ours.
    words = [(alias, name) for name in entries for alias in _ALIASES.get(name, [])]
    for name, entry in entries.items():
        aliases = (*entry.get("aliases", []), entry.get("tempo_code"), entry.get("itoa_code"))
        words += [(str(alias), name) for alias in aliases if alias]
    words += [(name, name) for name in entries]
    return {_bare(word): entries[name] | {"name": name} for word, name in words}


def _bare(name: str) -> str:
    """Without case and separators, so that DSS43 is dss_43."""
    return re.sub(r"[\s_-]", "", name.lower())


def _site(telescope: str) -> dict[str, Any]:
    if site := _sites().get(_bare(telescope)):
        return site
    raise MlanError(
        f"PINT knows no telescope {telescope!r}; give its PINT name with --site (site), or add "
        "it to a file that PINT_OBS_OVERRIDE names"
    )


def site_name(telescope: str) -> str:
    """PINT's name for a telescope, from any of its aliases."""
    return _site(telescope)["name"]


def site_of_backend(telescope: str, backend: str) -> str:
    """The telescope as given, unless its backend makes it another site."""
    name = _sites().get(_bare(telescope), {}).get("name", "")
    return _BY_BACKEND.get(name, {}).get(backend.upper(), telescope)


def tempo_code(telescope: str) -> str:
    """The character by which a polyco names a site; that of the geocentre if it has none."""
    return _sites().get(_bare(telescope), {}).get("tempo_code") or "0"


def doppler_factor(telescope: str, epoch: Epoch, position: tuple[float, float]) -> float:
    """1 - v.n/c, which turns a topocentric DM into a barycentric one.

    v is the site's barycentric velocity, and n points to ``position`` (RA and Dec, degrees).
    Polar motion and UT1 - UTC change it by under 1e-9, so no Earth-orientation data is used.
    """
    name = site_name(telescope)
    xyz = _site(telescope).get("itrf_xyz", [])
    if name == _BARYCENTRE:
        return 1.0
    if len(xyz) != 3:
        raise MlanError(f"site {name} has no itrf_xyz; add it, or use --no_bary")
    utc = (2400000.5 + epoch.day, epoch.seconds / 86400)
    # The bare ufuncs return a status, where their wrappers would warn of a future date.
    tt = erfa.taitt(*erfa.ufunc.utctai(*utc)[:2])
    orbit = erfa.ufunc.epv00(*tt)[1]["v"] * erfa.DAU / erfa.DAYSEC
    spin = np.cross([0, 0, _EARTH_SPIN], xyz) @ erfa.c2t00b(*tt, *utc, 0, 0)
    return float(1 - (orbit + spin) @ erfa.s2c(*np.radians(position)) / erfa.CMPS)
