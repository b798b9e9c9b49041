"""The templates of bands that were observed at once, tied to one zero point."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..alignment import Alignment, Information
from ..errors import MlanError
from ..io.sites import site_name
from ..measurement import Measurement
from ..observation import Observation
from ..template import BandedTemplate, SplineTemplate
from ._bands import FolderBand, dm_information
from ._entries import Entry
from ._moving import Pair, brief_fit, moved
from ._pairing import group_by_time

Parts = dict[FolderBand, Alignment]


def tie_bands(
    built: Mapping[FolderBand, Alignment], kept: Collection[FolderBand] = ()
) -> tuple[BandedTemplate, Parts]:
    """One template from those of several bands, and their alignments as they were moved.

    Bands that have ``kept`` an old zero point stay where they are. Those observed at once with
    them are moved to agree, then those observed with these, and so on. The rest start again,
    from the band with the most precise DM.
    """
    parts = {b: replace(part, template=_spanning(part.template, b)) for b, part in built.items()}
    waiting = sorted(parts, key=lambda band: (band not in kept, -_dm_information(parts[band])))
    ties: dict[FolderBand, int] = {}
    while waiting:
        zero_id = parts[waiting[0]].template.zero_id
        tied = [b for b in waiting if b in kept and parts[b].template.zero_id == zero_id]
        tied = tied or waiting[:1]
        waiting = [band for band in waiting if band not in tied]
        for fixed in tied:  # which grows
            for band in list(waiting):
                if band not in kept and _tie(parts, band, fixed):
                    waiting.remove(band)
                    tied.append(band)
        _share_scattering(parts, tied)
        ties |= dict.fromkeys(tied, list(parts).index(tied[0]) + 1)
    templates = tuple(part.template for part in parts.values())
    return BandedTemplate(templates, tuple(ties[band] for band in parts)), parts


def _spanning(template: SplineTemplate, band: FolderBand) -> SplineTemplate:
    """A template of one channel would cover all frequencies; this gives it the band's."""
    if len(template.knots):
        return template
    knots = np.repeat([band.low, band.high], 4)
    return replace(template, knots=knots, coefficients=np.zeros((0, 4)), degree=3)


def _dm_information(part: Alignment) -> float:
    found = Information.of(part.template, part.profiles.shape[1], part.freqs, part.noise, 1)
    return dm_information(found.freqs, found.weights)


def _relabel(parts: Parts, band: FolderBand, **fields: Any) -> None:
    parts[band] = replace(parts[band], template=replace(parts[band].template, **fields))


def _share_scattering(parts: Parts, tied: Sequence[FolderBand]) -> None:
    """A joint fit replaces the scattering in all bands, so each must say what it holds."""
    laws = [law for band in tied if (law := parts[band].template.scattering)]
    for band in tied:
        if laws and not parts[band].template.scattering:
            _relabel(parts, band, scattering=replace(laws[0], varies=False))


def _tie(parts: Parts, band: FolderBand, fixed: FolderBand) -> bool:
    """Move ``band`` to agree with ``fixed``, if they were observed at once.

    Each backend has its own delay, so only the commonest pair of them makes the tie.
    """
    by_systems = defaultdict(list)
    for own, other in _simultaneous(band, fixed):
        if parts[fixed].template.tied_system in ("", other.system):
            with suppress(MlanError):  # no pulse in one, or no predictor that spans both
                pair = _fits(own.read(), parts[band], other.read(), parts[fixed])
                by_systems[own.system, other.system].append(pair)
    if not by_systems:
        return False
    (own_system, other_system), pairs = max(by_systems.items(), key=lambda item: len(item[1]))
    parts[band], error = moved(parts[band], pairs)
    words = f"tied to {fixed} within {error:.1g} turn, by {len(pairs)} simultaneous pair(s)"
    if others := sum(map(len, by_systems.values())) - len(pairs):
        words += f" of {own_system} and {other_system}, and not for the backends of {others} more"
    _relabel(parts, band, zero_point=words, tied_system=own_system)
    _relabel(parts, fixed, tied_system=other_system)
    return True


def _simultaneous(band: FolderBand, other: FolderBand) -> list[tuple[Entry, Entry]]:
    """An entry of each band, for each time that both were observed. The earliest come first."""
    entries = band.entries + other.entries
    extents = {}
    for i, entry in enumerate(entries):
        with suppress(MlanError):  # an unknown telescope ties nothing
            if entry.extent:
                extents[i] = entry.extent._replace(site=site_name(entry.extent.site))
    pairs = []
    for group in group_by_time(range(len(entries)), extents):
        if min(group) < len(band.entries) <= max(group):
            pairs.append((min(group), max(group)))
    pairs.sort(key=lambda pair: extents[pair[0]].start)
    return [(entries[i], entries[j]) for i, j in pairs]


def _fits(own: Observation, part: Alignment, other: Observation, fixed: Alignment) -> Pair:
    """Each band's fit, from the epoch of the lower, as a joint fit takes it."""
    first = min(own, other, key=lambda observation: observation.portrait.freqs.min())

    def fit(observation: Observation, alignment: Alignment) -> Measurement:
        p = observation.portrait
        p = replace(p, shifts=p.shifts + first.turns_until(observation))
        return brief_fit(p, alignment.template, fix_dm=len(alignment.freqs) == 1)

    return Pair(fit(own, part), fit(other, fixed))
