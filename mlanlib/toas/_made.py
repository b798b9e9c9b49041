"""The flags that say how a TOA was made: its zero point, its options, and our version."""

from collections.abc import Iterator, Sequence

from .._version import __version__
from ..io.tim import shortened
from ..measurement import BandFit
from ..observation import Observation
from ..template import Template, fingerprint
from ._flags import Flags, listing
from ._options import ToaOptions
from ._templates import untied_systems

# Numbers that can move a TOA and show in no other flag, with their defaults. Two are a batch's.
_NUMBERS = {"fscrunch": 1, "dm": None, "dm_range": None, "noise_fraction": 0.25}


def flags(
    bands: Sequence[Observation],
    fits: Sequence[BandFit],
    offsets: Sequence[float],
    options: ToaOptions,
    has_dm: bool,
) -> Flags:
    templates = [fit.template for fit in fits]
    words = ["no_bary"] if has_dm and not options.barycentric else []
    if any(offsets):
        words.append("band_offset=" + ",".join(f"{offset:.8g}" for offset in offsets))
    for name, default in _NUMBERS.items():
        if (value := getattr(options, name, default)) != default:
            words.append(f"{name}={value:.10g}")
    for template in templates:
        words += _template_words(template, options)
    made = {"zero": _zero(bands, templates, offsets), "mlanlib": __version__}
    return made | listing("options", [shortened(word) for word in dict.fromkeys(words)])


def _template_words(template: Template, options: ToaOptions) -> Iterator[str]:
    held = template.scattering
    if getattr(template, "smoothed", False):
        yield "smooth"
    if held and template.scattering_stated:
        yield f"held_scat={held.time * 1e6:.5g},{held.ref_freq:.5g},{held.index:.3g}"
    if held and held.varies and options.fit_scattering is False:
        yield "no_fit_scat"


def _zero(
    bands: Sequence[Observation], templates: Sequence[Template], offsets: Sequence[float]
) -> str:
    """The templates' zero points. An offset moves one, and so may a backend that was not tied."""
    zeros = [
        _moved(template.zero_id, f"{offset:.12g}") if offset else template.zero_id
        for template, offset in zip(templates, offsets, strict=True)
    ]
    zero = "+".join(dict.fromkeys(zeros))
    if systems := untied_systems(bands, templates):
        zero = _moved(zero, " ".join(systems))
    return shortened(zero)


def _moved(zero: str, cause: str) -> str:
    return fingerprint([list(ascii(f"{zero} {cause}").encode())])
