"""Files that hold one observation: the same pulsar, time and band, and the same noise.

A copy may have been renamed, compressed, zapped, cut, or averaged in time, frequency or phase.
"""

import hashlib
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._lined_up import edge_harmonics
from ..dispersion import phasors
from ..errors import MlanError
from ..observation import Observation
from ._entries import Entry, archive_entry
from ._pairing import overlap, same_band

_ALIKE = 0.7  # the correlation of two copies' noise; weighting them differently lowers it from 1
_RIVALS = 8  # different observations of one time and band; only simulations have more
_CHANCE = 6.0  # standard deviations that the correlation of independent noise does not reach
_IDENTICAL = 0.999  # enough, however few the samples


class Copy(NamedTuple):
    name: str
    original: str

    @property
    def finding(self) -> str:
        if self.name == self.original:
            return "was given more than once"
        return f"holds the same observation as {self.original}"


def copies_among(paths: Sequence[str]) -> dict[int, Copy]:
    """`find_copies` for archives, by position. Those that cannot be read are passed over."""
    places = {}
    for place, path in enumerate(paths):
        with suppress(MlanError):  # whoever reads it reports the cause
            places[archive_entry(path)] = place
    return {places[entry]: copy for entry, copy in find_copies(list(places)).items()}


def find_copies(entries: Sequence[Entry]) -> dict[Entry, Copy]:
    """Those that repeat another, which is the best of its kind or else the first."""
    place = {entry: i for i, entry in enumerate(entries)}
    copies: dict[Entry, Copy] = {}
    for crowd in _crowds(entries):
        copies |= _copies_in(sorted(crowd, key=place.__getitem__))
    return copies


def _copies_in(crowd: list[Entry]) -> dict[Entry, Copy]:
    merits = {}
    for entry in crowd:
        with suppress(MlanError):  # whoever reads it next reports the cause
            merits[entry] = _merit(entry, entry.read())
    copies = {}
    by_digest: dict[bytes, Entry] = {}
    originals: deque[tuple[Entry, Observation]] = deque(maxlen=_RIVALS)
    for entry in sorted(merits, key=merits.__getitem__, reverse=True):
        whole = entry.read()
        digest = hashlib.sha256(whole.portrait.data.tobytes()).digest()
        alike = (o for o, seen in originals if _coincide(entry, o) and _same_noise(whole, seen))
        if twin := by_digest.get(digest) or next(alike, None):
            copies[entry] = Copy(entry.name, twin.name)
        else:
            by_digest[digest] = entry
            originals.append((entry, whole))
    return copies


def _merit(entry: Entry, whole: Observation) -> tuple[bool, int, int]:
    """A copy whose pulse does not drift is best, then the longest, then that with most samples."""
    return not whole.warnings, round(whole.duration), entry.rows * whole.portrait.data.size


def _coincide(a: Entry, b: Entry) -> bool:
    return bool(a.extent and b.extent and overlap(a.extent, b.extent) and same_band(a, b))


def _crowds(entries: Sequence[Entry]) -> Iterator[list[Entry]]:
    """Groups whose headers leave it open that they are copies. Most folders have none."""
    extents = {entry: entry.extent for entry in entries if entry.extent}
    crowds: list[list[Entry]] = []
    ongoing: list[list[Entry]] = []
    for entry in sorted(extents, key=lambda entry: extents[entry].start):
        start = extents[entry].start
        ongoing = [crowd for crowd in ongoing if any(extents[s].end > start for s in crowd)]
        crowd = next((c for c in ongoing if any(_coincide(entry, other) for other in c)), [])
        if not crowd:
            crowds.append(crowd)
            ongoing.append(crowd)
        crowd.append(entry)
    return (crowd for crowd in crowds if len(crowd) > 1)


def _same_noise(first: Observation, second: Observation) -> bool:
    """Whether the upper harmonics that both have, in the channels of the coarser, correlate."""
    coarse, fine = sorted((first, second), key=lambda observation: observation.portrait.nchan)
    nharm = (min(coarse.portrait.nbin, fine.portrait.nbin) - 1) // 2
    a, b = (_upper_harmonics(own, coarse, nharm) for own in (coarse, fine))
    shared = a.any(axis=1) & b.any(axis=1)
    if not shared.any():
        return False
    a = _without_pulse(a[shared])
    b = _without_pulse(b[shared])
    shorter, longer = sorted(max(own.duration, 1) for own in (first, second))
    expected = _ALIKE * np.sqrt(shorter / longer)  # one may be a part of the other
    needed = np.clip(_CHANCE / np.sqrt(2 * a.size), expected, _IDENTICAL)
    return bool(np.vdot(a, b).real > needed * np.linalg.norm(a) * np.linalg.norm(b))


def _upper_harmonics(own: Observation, like: Observation, nharm: int) -> Array:
    """The top half of ``nharm`` harmonics, dedispersed, on the channels and epoch of ``like``."""
    p = own.portrait
    grid = like.portrait
    spectra = edge_harmonics(p.dedispersed(grid.dm, grid.centre_freq), nharm)
    if own.epoch != like.epoch:
        with suppress(MlanError):  # the predictor of a part may not reach over the whole
            spectra *= phasors(np.array([-like.turns_until(own)]), nharm)
    order = np.argsort(grid.freqs)
    cells = np.rint(np.interp(p.freqs, grid.freqs[order], np.arange(grid.nchan))).astype(int)
    sums = np.zeros((grid.nchan, nharm), complex)
    np.add.at(sums, cells, spectra * np.asarray(p.weights)[:, None])
    return sums[:, nharm // 2 :]


def _without_pulse(spectra: Array) -> Array:
    """Channels of equal power, less what they share: a sharp pulse reaches these harmonics."""
    spectra = spectra / np.linalg.norm(spectra, axis=1, keepdims=True)
    return spectra - spectra.mean(axis=0) if len(spectra) > 1 else spectra
