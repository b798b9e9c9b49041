"""Which template an observation gets, and the doubts that the match raises."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeGuard

import numpy as np

from .._arrays import Array
from .._pulsar import same_pulsar
from ..doubts import Doubt
from ..errors import MlanError
from ..observation import Observation
from ..template import ArrayTemplate, Template

# Of the live channels. A standard's stated band is rough, and its edges often miss the data's.
_MOST_OUTSIDE = 1 / 3


def choose_template(observation: Observation, templates: Sequence[Template]) -> int:
    """The index of the template that suits an observation's pulsar and frequencies best."""
    return choose_for(observation.portrait.freqs, observation, observation.name, templates)


def choose_for(freqs: Array, pulsar: Any, name: str, templates: Sequence[Template]) -> int:
    """As `choose_template`, for data called ``name``. ``pulsar`` has the fields of a `Pulsar`."""
    templates = [template.for_band(freqs) for template in templates]
    ours = [same_pulsar(pulsar, template) for template in templates]

    def merit(template: Template, same: bool) -> tuple[Any, ...]:
        low, high = template.span
        middle = getattr(template, "ref_freq", (low + high) / 2)
        inside = np.sum(template.covers(freqs) & (freqs >= low) & (freqs <= high))
        usable = inside > 0 or (same and sum(ours) == 1 and _is_standard(template))
        return usable, same, 2 * inside > len(freqs), -abs(middle - freqs.mean())

    merits = list(map(merit, templates, ours))
    best = merits.index(max(merits))
    if len(templates) > 1 and not merits[best][0] and _is_standard(templates[best]):
        raise MlanError(
            f"{name}: no template is of its band ({freqs.min():.1f}-"
            f"{freqs.max():.1f} MHz); add one, or give only the standard to use"
        )
    if merits.count(merits[best]) > 1:
        raise MlanError(f"{name}: two templates suit it equally; give only one")
    return best


@lru_cache(maxsize=8)  # one copy, so that its harmonics stay cached
def for_any_band(template: Template) -> Template:
    """A one-channel standard profile is applied to every channel, as pat applies it."""
    return replace(template, bandwidth=None) if _is_standard(template) else template


def mismatches(band: Observation, template: Template) -> list[Doubt]:
    """Doubts about using this template on this observation."""
    found = []
    if not same_pulsar(band, template):
        theirs = template.source if template.source != band.source else "another position"
        finding = f"the data are of {band.source}, but {template.name} is of {theirs}"
        found.append(Doubt("other_pulsar", finding))
    freqs = band.portrait.freqs[band.portrait.live]
    if _is_standard(template) and np.sum(~template.covers(freqs)) > _MOST_OUTSIDE * len(freqs):
        own = "{:.0f}-{:.0f} MHz".format(*template.span)
        finding = f"is a standard for {own}, used at {freqs.min():.0f}-{freqs.max():.0f} MHz"
        found.append(Doubt("other_band", f"{template.name} {finding}"))
    return found


def system_of(frontend: str, backend: str) -> str:
    """A receiver and a backend, which together have their own delay."""
    return f"{frontend or 'unknown'}_{backend or 'unknown'}"


def untied_systems(bands: Sequence[Observation], templates: Sequence[Template]) -> dict[str, str]:
    """Each system of a joint fit that did not make its band's tie, with the one that did."""
    found = {}
    for band, template in zip(bands, templates, strict=True):
        own = system_of(band.frontend, band.backend)
        if len(bands) > 1 and template.tied_system not in ("", own):
            found[own] = template.tied_system
    return found


def _is_standard(template: Template) -> TypeGuard[ArrayTemplate]:
    return isinstance(template, ArrayTemplate) and len(template.freqs) == 1
