"""Template files: our .npz, PSRFITS, and PulsePortraiture's .spl and .gmodel."""

import json
import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import asdict, astuple, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._arrays import as_number
from .._files import (
    PathLike,
    decode,
    float_or_nan,
    head,
    read_bytes,
    read_lines,
    read_npz,
    replacing,
)
from ..alignment import smoothed
from ..errors import MlanError, MlanWarning, naming
from ..template import (
    BandedTemplate,
    GaussianTemplate,
    Provenance,
    SplineTemplate,
    Template,
    TemplateScattering,
    TemplateShapes,
    fingerprint,
)
from ._fits import looks_like_fits, reading
from ._spl import format_spl, lost_in_spl, parse_spl
from ._subints import Subints
from .psrfits import read_profiles

__all__ = ["read_template", "write_template"]

# Version 2 added position, scattering and shapes; 3, dm and further bands; 4, zero_id, provenance
# and tied_system. Each may be absent.
_FORMAT_VERSION = 4
_ARRAYS = ("mean_profile", "eigenprofiles", "knots", "coefficients")
_GMODEL_NUMBERS = {"FREQ": "ref_freq", "DC": "baseline", "TAU": "scat_time", "ALPHA": "scat_index"}


def read_template(path: PathLike, *, smooth: bool = False) -> Template:
    """Read a template of any supported kind, telling which by its content.

    Args:
        path: Our .npz, PSRFITS, or PulsePortraiture's .spl or .gmodel.
        smooth: Replace a PSRFITS template by a model of it without its noise, with the same
            zero of phase and DM. The other kinds are models already.
    """
    start, name = head(path), Path(path).name
    with naming(path):
        if looks_like_fits(start):
            template = read_profiles(path)
            if smooth:
                template = replace(smoothed(template), smoothed=True)
            return template.with_zero_id(fingerprint(_stored_numbers(path)))
        if start.startswith(b"PK"):
            return _read_npz(path, name)
        if start.startswith((b"\x80", b"(l", b"]")):
            return parse_spl(read_bytes(path), name)
        if "COMP" in (decode(read_bytes(path)) or "").upper():
            return _parse_gmodel(read_lines(path), name)
        raise MlanError(
            "is not a template: expected .npz, .spl, .gmodel or PSRFITS (convert another "
            "PSRCHIVE archive with psrconv -o PSRFITS)"
        )


def write_template(
    path: PathLike, template: SplineTemplate | BandedTemplate, *, overwrite: bool = False
) -> None:
    """Save a spline template: for PulsePortraiture if ``path`` ends in .spl, else as .npz.

    A .spl holds one band. It has no place for scattering or shapes, and a warning says what it
    loses.
    """
    bands = template.bands if isinstance(template, BandedTemplate) else (template,)
    if not all(isinstance(band, SplineTemplate) for band in bands):
        raise MlanError(f"{path}: only a spline template can be saved; see build_template")
    export = is_export(path, len(bands))
    fields: dict[str, Any] = {"format_version": _FORMAT_VERSION}
    if isinstance(template, BandedTemplate):
        fields["ties"] = template.ties
    for i, band in enumerate(bands):
        fields |= {key + _suffix(i): value for key, value in _npz_fields(band).items()}
    with replacing(path, overwrite) as temporary, open(temporary, "wb") as file:
        if export:
            file.write(format_spl(bands[0]))
        else:
            np.savez(file, **fields)
    if export and (lost := lost_in_spl(bands[0])):
        warnings.warn(f"{path}: {lost}", MlanWarning, stacklevel=2)


def is_export(path: PathLike, bands: int) -> bool:
    """Whether ``path`` names a .spl, which is refused for more than one band."""
    if (export := Path(path).suffix.lower() == ".spl") and bands > 1:
        raise MlanError(
            f"{path}: a .spl holds one band, not {bands}; write an .npz, or each alone"
        )
    return export


def _suffix(band: int) -> str:
    return f"_{band}" if band else ""


def _stored_numbers(path: PathLike) -> Iterator[Any]:
    """What a PSRFITS template holds. Its profiles would not do: each machine rounds an FFT."""
    with reading(path), ExitStack() as stack:
        subints = Subints(path, stack)
        for row in range(subints.table.rows):
            yield subints.intensity(row)
            if subints.nchan > 1:  # one channel is used as stored, whatever its header says
                yield from subints.channels(row)
        if subints.nchan > 1 and not subints.dedispersed:
            yield subints.dm, subints.ref_freq


class _Stored(NamedTuple):
    """How a field of a template becomes an entry of an .npz, and the reverse."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def _position(entry: Any) -> tuple[float, float]:
    ra, dec = (as_number(angle, "position") for angle in entry)
    return ra, dec


def _provenance(entry: Any) -> Provenance:
    record = json.loads(str(entry))
    return Provenance(tuple(record["archives"]), dict(record["options"]), str(record["version"]))


# A band's fields that are stored under their own names, unless they are None.
_FIELDS = {
    "degree": _Stored(int, int),
    "source": _Stored(str, str),
    "zero_point": _Stored(str, str),
    "position": _Stored(tuple, _position),
    "dm": _Stored(float, lambda entry: as_number(entry, "dm")),
    "scattering": _Stored(astuple, lambda entry: TemplateScattering(*entry)),
    "provenance": _Stored(lambda record: json.dumps(asdict(record), default=str), _provenance),
    "tied_system": _Stored(str, str),
}


def _npz_fields(template: SplineTemplate) -> dict[str, Any]:
    fields = {key: getattr(template, key) for key in (*_ARRAYS, "zero_id", "content_id")}
    for key, stored in _FIELDS.items():
        if (value := getattr(template, key)) is not None:
            fields[key] = stored.write(value)
    if template.shapes:
        fields |= {"shapes": template.shapes.profiles, "shape_span": template.shapes.span}
    return fields


def _read_npz(path: PathLike, name: str) -> Template:
    with read_npz(path, _FORMAT_VERSION) as saved:
        if "ties" not in saved:
            return _read_band(saved, "", name)
        bands = (_read_band(saved, _suffix(i), name) for i in range(len(saved["ties"])))
        return BandedTemplate(tuple(bands), tuple(map(int, saved["ties"])), name=name)


def _read_band(file: Any, suffix: str, name: str) -> SplineTemplate:
    saved = {key.removesuffix(suffix): file[key] for key in file if key.endswith(suffix)}
    fields: dict[str, Any] = {key: saved[key] for key in _ARRAYS}
    fields |= {key: stored.read(saved[key]) for key, stored in _FIELDS.items() if key in saved}
    stated = re.search(r"topocentric DM (-?[\d.]+)", fields["zero_point"])
    if stated and "dm" not in fields:
        fields["dm"] = float(stated[1])
    if "shapes" in saved:
        fields["shapes"] = TemplateShapes(saved["shapes"], saved["shape_span"])
    band = SplineTemplate(**fields, name=name)
    # Profiles that another program has changed no longer have the zero point that was stored.
    unchanged = str(saved.get("content_id")) == band.content_id
    return band.with_zero_id(str(saved["zero_id"])) if unchanged else band


def _parse_gmodel(lines: list[tuple[int, str]], name: str) -> GaussianTemplate:
    fields: dict[str, Any] = {"name": name}
    components = []
    for number, line in lines:
        key, *words = line.replace("\u2212", "-").split("#")[0].split()
        key = key.upper()
        with naming(f"line {number}"):
            if key == "MODEL":
                fields["source"] = " ".join(words)
            elif key == "CODE":
                if not re.fullmatch("[01]{3}", code := "".join(words)):
                    raise MlanError("CODE must be three digits, each 0 or 1")
                fields["linear"] = tuple(digit == "1" for digit in code)
            elif key in _GMODEL_NUMBERS:
                fields[_GMODEL_NUMBERS[key]] = _numbers(key, words[:1], 1)[0]
            elif key.startswith("COMP"):
                components.append(_numbers(key, words, 12)[::2])
    if "ref_freq" not in fields or not components:
        raise MlanError("a .gmodel needs a FREQ line and a COMP line")
    return GaussianTemplate(np.array(components), **fields)


def _numbers(key: str, words: list[str], count: int) -> list[float]:
    numbers = [float_or_nan(word.upper().replace("D", "E")) for word in words]
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise MlanError(f"{key!r} needs {count} number(s), not {' '.join(words)!r}")
    return numbers
