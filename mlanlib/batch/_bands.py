"""A folder sorted into bands, each of which gets one template.

Headers sort it into receivers. One receiver joins another's band only if the data tie them: every
observation has its own phase and DM, so nothing but shared frequencies can line two up.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from .._arrays import Array
from .._pulsar import Pulsar, same_pulsar
from ..alignment import Information
from ._entries import Entry

_SAME_RECEIVER = 0.8  # of the wider range, shared by two archives that differ only in tuning
_GUEST = 0.5  # of a receiver's range, which a band must cover to take it in


@dataclass(frozen=True, eq=False)
class FolderBand:
    """The observations of one receiver, or of several that one template is to serve."""

    entries: tuple[Entry, ...]

    @property
    def low(self) -> float:
        return min(entry.low for entry in self.entries)

    @property
    def high(self) -> float:
        return max(entry.high for entry in self.entries)

    def __str__(self) -> str:
        return f"{self.low:.0f}-{self.high:.0f} MHz"


def commonest_pulsar(entries: Sequence[Entry]) -> Pulsar:
    pulsars = [entry.pulsar for entry in entries]
    named = {pulsar.source: pulsar for pulsar in pulsars if any(pulsar)}.values()
    return max(named, key=lambda p: sum(same_pulsar(p, o) for o in pulsars), default=Pulsar(""))


def sort_into_bands(
    entries: Sequence[Entry],
    measure: Callable[[FolderBand], Information | None],
    zero_id: Callable[[FolderBand], str | None],
) -> list[FolderBand]:
    """Bands from the lowest up, each with its entries in the order given.

    Args:
        entries: Of one pulsar.
        measure: What a receiver's data tell, or None if they show no pulse. It is asked only
            of receivers that overlap.
        zero_id: The zero point that a receiver must keep, if any. A band can have only one.
    """
    measure = cache(measure)
    groups = [[receiver] for receiver in _receivers(entries)]
    while pair := _next_join(groups, measure, zero_id):
        host, guest = pair
        groups.remove(guest)
        host.extend(guest)
    place = {entry: i for i, entry in enumerate(entries)}
    bands = [FolderBand(tuple(sorted(_union(g).entries, key=place.__getitem__))) for g in groups]
    return sorted(bands, key=lambda band: (band.low, band.high))


def _receivers(entries: Sequence[Entry]) -> list[FolderBand]:
    """Each holds the entries whose frequencies are nearly those of its first."""
    found: list[list[Entry]] = []
    for entry in entries:
        if group := next((group for group in found if _alike(group[0], entry)), None):
            group.append(entry)
        else:
            found.append([entry])
    return [FolderBand(tuple(group)) for group in found]


def _alike(a: Entry, b: Entry) -> bool:
    return _shared(a, b) >= _SAME_RECEIVER * max(a.high - a.low, b.high - b.low)


def _shared(a: FolderBand | Entry, b: FolderBand | Entry) -> float:
    return min(a.high, b.high) - max(a.low, b.low)


def _union(group: Sequence[FolderBand]) -> FolderBand:
    return FolderBand(tuple(entry for receiver in group for entry in receiver.entries))


def _next_join(
    groups: list[list[FolderBand]],
    measure: Callable[[FolderBand], Information | None],
    zero_id: Callable[[FolderBand], str | None],
) -> tuple[list[FolderBand], list[FolderBand]] | None:
    """A group of receivers and another that it can take in. The best filled is asked first."""
    ranges = [(group, _union(group)) for group in groups]
    for host, wide in sorted(ranges, key=lambda pair: -len(pair[1].entries)):
        for guest, narrow in ranges:
            if guest is host or _shared(wide, narrow) < _GUEST * (narrow.high - narrow.low):
                continue
            if len({zero_id(receiver) for receiver in host + guest} - {None}) > 1:
                continue
            known = [found for receiver in host if (found := measure(receiver))]
            if known and all(_ties(known, receiver, measure(receiver)) for receiver in guest):
                return host, guest
    return None


def _ties(host: list[Information], guest: FolderBand, own: Information | None) -> bool:
    """Whether the ``host`` fixes phase and DM at the guest's frequencies as well as one of the
    guest's observations does. Their zero points then agree to about one error."""
    if own is None:  # it may still be detected with the host's template
        return True
    freqs = np.concatenate([found.freqs for found in host])
    weights = np.concatenate([found.weights * _inside(found.freqs, guest) for found in host])
    if not weights.sum() >= own.weights.sum() / own.size:
        return False
    return dm_information(freqs, weights) >= dm_information(own.freqs, own.weights) / own.size


def _inside(freqs: Array, band: FolderBand) -> Array:
    """The share of each channel that lies within a band."""
    if len(freqs) == 1:
        return (band.low <= freqs) & (freqs <= band.high)
    width = np.median(np.diff(freqs))
    shared = np.minimum(freqs + width / 2, band.high) - np.maximum(freqs - width / 2, band.low)
    return np.maximum(shared, 0) / width


def dm_information(freqs: Array, weights: Array) -> float:
    """In proportion to the inverse variance of a DM, from those of channels' phases: eq. C7b."""
    if len(freqs) == 1:
        return 0.0
    x = freqs**-2
    return float(weights @ (x - np.average(x, weights=weights)) ** 2)
