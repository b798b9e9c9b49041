"""Template files: our .npz, PSRFITS, and PulsePortraiture's .spl and .gmodel."""

import io
import json
import math
import os
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, astuple, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._arrays import as_number, one, several
from .._files import (
    PathLike,
    decode,
    float_or_nan,
    head,
    parse_npz,
    read_bytes,
    read_lines,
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
    TemplateJitter,
    TemplateScattering,
    TemplateShapes,
)
from ._fits import looks_like_fits
from ._spl import format_spl, lost_in_spl, parse_spl
from ._standard import stored_id, stored_model, write_standard
from .psrfits import read_profiles

__all__ = ["read_template", "write_template"]

# Version 2 added position, scattering and shapes; 3, dm and further bands; 4, zero_id, provenance,
# tied_system and jitter. Each may be absent.
_FORMAT_VERSION = 4
_ARRAYS = ("mean_profile", "eigenprofiles", "knots", "coefficients")
_PSRFITS_ENDINGS = (".fits", ".fit", ".std", ".sm", ".ar")
_MANY_BANDS = "holds several bands, which pat cannot tell apart; for pat, build each band alone"
_GMODEL_NUMBERS = {"FREQ": "ref_freq", "DC": "baseline", "TAU": "scat_time", "ALPHA": "scat_index"}

TemplatesOrPaths = Template | PathLike | Sequence[Template | PathLike]


def read_template(path: PathLike, *, smooth: bool = False) -> Template:
    """Read a template of any supported kind, telling which by its content.

    Args:
        path: Our .npz, PSRFITS, or PulsePortraiture's .spl or .gmodel.
        smooth: Replace a PSRFITS template by a model of it without its noise, with the same
            zero of phase and DM. The other kinds are models already.
    """
    start = head(path)
    name = Path(path).name
    with naming(path):
        if looks_like_fits(start):
            return _read_standard(path, name, smooth)
        if start.startswith(b"PK"):
            return _read_npz(read_bytes(path), name)
        if start.startswith((b"\x80", b"(l", b"]")):
            return parse_spl(read_bytes(path), name)
        if "COMP" in (decode(read_bytes(path)) or "").upper():
            return _parse_gmodel(read_lines(path), name)
        raise MlanError(
            "is not a template: expected .npz, .spl, .gmodel or PSRFITS (convert another "
            "PSRCHIVE archive with psrconv -o PSRFITS)"
        )


def as_templates(given: Any, name: str = "template") -> list[Template]:
    """From a template or its path, or from a list of either."""
    wanted = "a Template or the path of one"
    items = several(given, Template | str | os.PathLike, name, wanted)
    return [item if isinstance(item, Template) else read_template(item) for item in items]


def write_template(
    path: PathLike, template: SplineTemplate | BandedTemplate, *, overwrite: bool = False
) -> None:
    """Save a spline template, in the format that the ending of ``path`` asks for.

    - ``.fits``, ``.std``, ``.sm`` or ``.ar``: a PSRFITS standard, which PSRCHIVE reads. It also
      holds our own model, so `read_template` loses nothing.
    - ``.spl``: for PulsePortraiture. It holds one band, and a warning says what else it loses.
    - Any other: our .npz.
    """
    one(path, str | os.PathLike, "path", "a file's name")
    bands = template.bands if isinstance(template, BandedTemplate) else (template,)
    if not all(isinstance(band, SplineTemplate) for band in bands):
        raise MlanError(f"{path}: only a spline template can be saved; see build_template")
    export = is_export(path, len(bands))
    lost = None
    with replacing(path, overwrite) as temporary:
        if export:
            temporary.write_bytes(format_spl(bands[0]))
            lost = lost_in_spl(bands[0])
        elif Path(path).suffix.lower() in _PSRFITS_ENDINGS:
            write_standard(temporary, bands, _format_npz(template, bands))
            lost = _MANY_BANDS if len(bands) > 1 else None
        else:
            temporary.write_bytes(_format_npz(template, bands))
    if lost:
        warnings.warn(f"{path}: {lost}", MlanWarning, stacklevel=2)


def _read_standard(path: PathLike, name: str, smooth: bool) -> Template:
    if model := stored_model(path):
        return _read_npz(model, name)
    template = read_profiles(path)
    if smooth:
        template = replace(smoothed(template), smoothed=True)
    return template.with_zero_id(stored_id(path))


def _format_npz(template: Template, bands: Sequence[SplineTemplate]) -> bytes:
    fields: dict[str, Any] = {"format_version": _FORMAT_VERSION}
    if isinstance(template, BandedTemplate):
        fields["ties"] = template.ties
    for i, band in enumerate(bands):
        fields |= {key + _suffix(i): value for key, value in _npz_fields(band).items()}
    content = io.BytesIO()
    np.savez(content, **fields)
    return content.getvalue()


def is_export(path: PathLike, bands: int) -> bool:
    """Whether ``path`` names a .spl, which is refused for more than one band."""
    if (export := Path(path).suffix.lower() == ".spl") and bands > 1:
        raise MlanError(
            f"{path}: a .spl holds one band, not {bands}; write an .npz, or each alone"
        )
    return export


def _suffix(band: int) -> str:
    return f"_{band}" if band else ""


class _Stored(NamedTuple):
    """How a field of a template becomes an entry of an .npz, and the reverse."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def _position(entry: Any) -> tuple[float, float]:
    ra, dec = (as_number(angle, "position") for angle in entry)
    return ra, dec


def _provenance(entry: Any) -> Provenance:
    record = json.loads(str(entry))
    return Provenance(
        tuple(record["archives"]),
        dict(record["options"]),
        str(record["version"]),
        tuple(map(float, record["channels"])),
    )


# A band's fields that are stored under their own names, unless they are None.
_FIELDS = {
    "degree": _Stored(int, int),
    "source": _Stored(str, str),
    "zero_point": _Stored(str, str),
    "position": _Stored(tuple, _position),
    "dm": _Stored(float, lambda entry: as_number(entry, "dm")),
    "scattering": _Stored(astuple, lambda entry: TemplateScattering(*entry)),
    "jitter": _Stored(astuple, lambda entry: TemplateJitter(*entry)),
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


def _read_npz(content: bytes, name: str) -> Template:
    with parse_npz(content, _FORMAT_VERSION) as saved:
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
