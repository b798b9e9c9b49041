"""What goes into each fit: stretches of subintegrations, and the bands observed with them."""

from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from .._pulsar import Pulsar, same_pulsar
from ..errors import MlanError
from ..io.psrfits import Archive
from ..io.sites import site_name
from ._options import BatchOptions

_LEAST_OVERLAP = 0.1  # of the shorter observation; less may be rounding between neighbours


class Piece(NamedTuple):
    """Consecutive subintegrations that are averaged into one observation."""

    archive: Archive
    rows: range


class Extent(NamedTuple):
    """What a piece covers: MJD in seconds, and MHz."""

    start: float
    end: float
    low: float
    high: float
    pulsar: Pulsar
    site: str


def group_archives(paths: Sequence[str], site: str | None) -> list[tuple[str, ...]]:
    """The files in groups that overlap in time, each from its lowest band up."""
    extents = {}
    for i, path in enumerate(paths):
        # One that cannot be read stays alone, and its own task reports the cause.
        with suppress(MlanError), Archive(path) as archive:
            extents[i] = extent_of(Piece(archive, range(len(archive))), site)
    return group_by_time(paths, extents)


def group_pieces(archives: Sequence[Archive], options: BatchOptions) -> list[Sequence[Piece]]:
    """For each fit, the piece that each band gives to it."""
    if options.average:
        return [[Piece(archive, range(len(archive))) for archive in archives]]
    pieces = [Piece(a, rows) for a in archives for rows in _stretches(a, options.tsub)]
    if len(archives) == 1:
        return [[piece] for piece in pieces]
    return group_by_time(
        pieces, {i: extent_of(piece, options.site) for i, piece in enumerate(pieces)}
    )


def _stretches(archive: Archive, seconds: float | None) -> list[range]:
    """Each takes the subintegrations whose middles lie within ``seconds`` of its start."""
    if seconds is None:
        return [range(row, row + 1) for row in range(len(archive))]
    firsts: list[int] = []
    start = archive.row(0).epoch
    for index, row in enumerate(map(archive.row, range(len(archive)))):
        # The microsecond keeps a middle that lies on the boundary from rounding either way.
        if not firsts or not 0 <= row.epoch - start < seconds - 1e-6:
            firsts.append(index)
            start = row.epoch + -row.duration / 2
    return list(map(range, firsts, [*firsts[1:], len(archive)]))


def extent_of(piece: Piece, site: str | None) -> Extent:
    """Found without reading any samples."""
    first, last = (piece.archive.row(piece.rows[i]) for i in (0, -1))
    start = first.epoch.mjd * 86400 - max(first.duration, 1) / 2
    end = last.epoch.mjd * 86400 + max(last.duration, 1) / 2
    labels = piece.archive.labels
    pulsar = Pulsar(labels["source"], labels["position"])
    site = site_name(labels["telescope"]) if site is None else site
    return Extent(start, end, first.freqs.min(), first.freqs.max(), pulsar, site)


def group_by_time(items: Sequence[Any], known: dict[int, Extent]) -> list[Any]:
    """``items`` in tuples, each from its lowest band up. The longest overlaps pair first.

    Their extents are ``known`` by index. One that has none stays alone.
    """
    order = sorted(known, key=lambda i: known[i].start)
    pairs = []
    for place, i in enumerate(order):
        end = bisect_left(order, known[i].end, key=lambda j: known[j].start)
        pairs += [(-_shared(known[i], known[j]), i, j) for j in order[place + 1 : end]]
    groups = {i: [i] for i in range(len(items))}
    for _, i, j in sorted(pairs):
        if all(_shared(known[a], known[b]) for a in groups[i] for b in groups[j]):
            merged = sorted(groups[i] + groups[j], key=lambda k: known[k].low)
            groups |= dict.fromkeys(merged, merged)
    return [tuple(items[k] for k in group) for i, group in groups.items() if i == min(group)]


def _shared(a: Extent, b: Extent) -> float:
    """Seconds in common; zero unless they are different bands of one pulsar and site."""
    return 0.0 if same_band(a, b) else overlap(a, b)


def overlap(a: Extent, b: Extent) -> float:
    """Seconds in common; zero unless they are of one pulsar and site."""
    seconds = min(a.end, b.end) - max(a.start, b.start)
    together = seconds > _LEAST_OVERLAP * min(a.end - a.start, b.end - b.start)
    same = a.site == b.site and same_pulsar(a.pulsar, b.pulsar)
    return seconds if together and same else 0.0


def same_band(a: Any, b: Any) -> bool:
    """Whether two ranges, from ``low`` to ``high`` MHz, share half of the narrower."""
    return min(a.high, b.high) - max(a.low, b.low) >= 0.5 * min(a.high - a.low, b.high - b.low)
