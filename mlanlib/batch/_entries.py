"""What a template is built from: archives, observations or portraits, each read when needed."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from .._arrays import Array
from .._pulsar import Pulsar
from ..errors import MlanError
from ..io.psrfits import Archive, read_archive
from ..observation import Epoch, Observation
from ..portrait import Portrait
from ..toas import system_of
from ._pairing import Extent, Piece, extent_of

_NARROWEST = 1.0  # MHz that a band is taken to cover, if its header does not say


@dataclass(frozen=True, eq=False)
class Entry:
    """One observation, as far as its header tells."""

    name: str
    low: float
    """MHz at the band's lower edge."""
    high: float
    read: Callable[[], Observation] = field(repr=False)
    """Gives the average of its subintegrations."""
    pulsar: Pulsar = Pulsar("")
    system: str = ""
    extent: Extent | None = None
    """When and where it was observed. A bare portrait does not say."""
    rows: int = 1
    """How many subintegrations there are in the file ``name``."""

    def left_out(self, why: object) -> str:
        return f"{self.name}{':' if self.extent else ''} was left out: {why}"


def entries_of(data: Any) -> tuple[list[Entry], list[MlanError]]:
    """An entry for each item of ``data``, and an error for each file that cannot be opened."""
    if isinstance(data, str | os.PathLike | Observation | Portrait):
        data = [data]
    if not isinstance(data, Iterable):
        raise MlanError(f"give a list of archives, observations or portraits, not {data!r}")
    entries = []
    errors = []
    again = _Again(data)
    for index, item in enumerate(data):
        if isinstance(item, str | os.PathLike):
            try:
                entries.append(archive_entry(os.fspath(item)))
            except MlanError as error:
                errors.append(error)
        elif not isinstance(item, Observation | Portrait):
            kind = type(item).__name__
            raise MlanError(f"item {index} is not a path, an Observation or a Portrait: {kind}")
        elif isinstance(data, Iterator):
            raise MlanError("give portraits and observations as a list, not a generator")
        else:
            entries.append(_held_entry(item, index, partial(again.observation, index)))
    return entries, errors


def archive_entry(path: str) -> Entry:
    with Archive(path) as archive:
        labels = archive.labels
        return Entry(
            path,
            *_edges(archive.row(0).freqs, labels["bandwidth"]),
            read=partial(read_archive, path),
            pulsar=Pulsar(labels["source"], labels["position"]),
            system=system_of(labels["frontend"], labels["backend"]),
            extent=extent_of(Piece(archive, range(len(archive))), labels["telescope"]),
            rows=len(archive),
        )


def _held_entry(
    item: Observation | Portrait, index: int, read: Callable[[], Observation]
) -> Entry:
    if isinstance(item, Portrait):
        return Entry(f"portrait {index}", *_edges(item.freqs, 0), read)
    freqs = item.portrait.freqs
    pulsar = Pulsar(item.source, item.position)
    middle = item.epoch.mjd * 86400
    half = max(item.duration, 1) / 2
    extent = Extent(middle - half, middle + half, freqs.min(), freqs.max(), pulsar, item.telescope)
    name = f"observation {index}" if item.name == "observation" else item.name
    system = system_of(item.frontend, item.backend)
    return Entry(name, *_edges(freqs, item.bandwidth), read, pulsar, system, extent)


def _edges(freqs: Array, bandwidth: float) -> tuple[float, float]:
    half_channel = max(bandwidth, _NARROWEST) / len(freqs) / 2
    return float(freqs.min() - half_channel), float(freqs.max() + half_channel)


class _Again:
    """Looks items up in a collection that may only be iterable, and holds none of them."""

    def __init__(self, data: Iterable[Any]) -> None:
        self._data = data
        self._items: Iterator[tuple[int, Any]] = iter(())
        self._last = float("inf")

    def observation(self, index: int) -> Observation:
        item = self._data[index] if isinstance(self._data, Sequence) else self._advance(index)
        return item if isinstance(item, Observation) else Observation(item, Epoch(0))

    def _advance(self, index: int) -> Any:
        if index <= self._last:
            self._items = enumerate(self._data)
        self._last = index
        for place, item in self._items:
            if place == index:
                return item
        raise MlanError("the collection gave fewer items when it was read again; give a list")
