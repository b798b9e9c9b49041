"""Which observations were made at the same time in different bands."""

from collections.abc import Sequence
from typing import NamedTuple

from ..io.psrfits import Archive
from ..toas import same_pulsar

_LEAST_OVERLAP = 0.1  # of the shorter observation; less may be rounding between neighbours


class Extent(NamedTuple):
    """What an archive or a subintegration covers: MJD in seconds, and MHz."""

    start: float
    end: float
    low: float
    high: float
    source: str
    telescope: str


def extent(archive: Archive, first: int, last: int) -> Extent:
    """From subintegration ``first`` to ``last``, without reading their samples."""
    (start, _, one, freqs, *_), (end, _, other, *_) = archive.row(first), archive.row(last)
    times = start.mjd * 86400 - max(one, 1) / 2, end.mjd * 86400 + max(other, 1) / 2
    labels = archive.labels["source"], archive.labels["telescope"].lower()
    return Extent(*times, freqs.min(), freqs.max(), *labels)


def group(extents: Sequence[Extent | None]) -> list[list[int]]:
    """Indices in groups, each from its lowest band up. The longest overlaps pair first."""
    known = {i: e for i, e in enumerate(extents) if e is not None}
    order = sorted(known, key=lambda i: known[i].start)
    pairs = []
    for place, i in enumerate(order):
        for later in range(place + 1, len(order)):
            if known[j := order[later]].start >= known[i].end:
                break
            pairs.append((-_shared(known[i], known[j]), i, j))
    groups = {i: [i] for i in range(len(extents))}
    for _, i, j in sorted(pairs):
        if all(_shared(known[a], known[b]) for a in groups[i] for b in groups[j]):
            merged = sorted(groups[i] + groups[j], key=lambda k: known[k].low)
            groups |= dict.fromkeys(merged, merged)
    return [members for i, members in groups.items() if i == min(members)]


def _shared(a: Extent, b: Extent) -> float:
    """Seconds in common; zero unless they are different bands of one pulsar and site."""
    seconds = min(a.end, b.end) - max(a.start, b.start)
    megahertz = min(a.high, b.high) - max(a.low, b.low)
    together = seconds > _LEAST_OVERLAP * min(a.end - a.start, b.end - b.start)
    apart = megahertz < 0.5 * min(a.high - a.low, b.high - b.low)
    same = same_pulsar(a.source, b.source) and a.telescope == b.telescope
    return seconds if together and apart and same else 0.0
