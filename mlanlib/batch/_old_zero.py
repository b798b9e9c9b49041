"""A new template given the zero point of an old one, so that their TOAs join on.

The band's own observations are timed with both, and the new template is moved by the mean
difference. Two templates that differ in shape have no other offset that means anything.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._pulsar import Pulsar, same_pulsar
from ..alignment import Alignment
from ..dispersion import wrap
from ..errors import MlanError
from ..template import BandedTemplate, Template
from ..toas import choose_for, for_any_band
from ._bands import FolderBand
from ._entries import Entry
from ._moving import Pair, brief_fit, moved

_MOST = 64  # observations, evenly spread; more would not change the move
_POOR = 1.0  # errors rms, by which two templates' TOAs or DMs of the same data may differ
_LEAST_SNR = 0.9  # of the new template's, which an old one of the same pulse attains
_GRAVE = {"inverted", "leftover", "misfit"}  # doubts which say that a template does not fit


class OldZero(NamedTuple):
    """The ``templates`` whose zero points are to be kept."""

    templates: Sequence[Template]
    pulsar: Pulsar

    def check(self, entries: Sequence[Entry]) -> None:
        """Refuse, before any work is done, an old template that cannot be meant."""
        for old in self.templates:
            if not same_pulsar(old, self.pulsar):
                theirs = old.source if old.source != self.pulsar.source else "another position"
                raise MlanError(f"cannot align to {old.name}: it is of {theirs}, unlike the data")
        if self.templates and not any(map(self.serving, entries)):
            names = " or ".join(old.name for old in self.templates)
            raise MlanError(f"cannot align to {names}: it has none of the data's frequencies")

    def serving(self, band: FolderBand | Entry) -> Template | None:
        """The one that ``mlan toas`` would use here, unless that would only graze the band."""
        freqs = np.linspace(band.low, band.high, 66)[1:-1]
        olds = [old.for_band(freqs) for old in self.templates]
        useful = []
        for old in olds:
            reach = for_any_band(old) if len(olds) == 1 else old
            narrower = min(band.high - band.low, reach.span[1] - reach.span[0])
            if reach.covers(freqs).mean() * (band.high - band.low) >= narrower / 2:
                useful.append(old)
        if len(useful) > 1:
            useful = [useful[choose_for(freqs, self.pulsar, "--align-to", useful)]]
        return for_any_band(useful[0]) if useful else None

    def zero_id(self, band: FolderBand) -> str | None:
        old = self.serving(band)
        return old.zero_id if old else None

    def is_tied(self, old: Template) -> bool:
        """Whether a band of an old template shares its zero point with another."""
        banded = (t for t in self.templates if isinstance(t, BandedTemplate))
        return sum(band.zero_id == old.zero_id for t in banded for band in t.bands) > 1


def with_old_zero(
    part: Alignment, band: FolderBand, zero: OldZero
) -> tuple[Alignment, str | None]:
    """The band with the old zero point, and a warning if the two templates agree poorly."""
    olds = {entry: old for entry in band.entries if (old := zero.serving(entry))}
    # Archives near the edge of an old band may be served by its neighbour.
    zero_id = Counter(old.zero_id for old in olds.values()).most_common(1)[0][0]
    entries = [entry for entry, old in olds.items() if old.zero_id == zero_id]
    chosen = np.linspace(0, len(entries) - 1, min(len(entries), _MOST)).round().astype(int)
    old = olds[entries[0]]
    olds = {entries[i]: olds[entries[i]] for i in chosen}
    if not (pairs := list(_pairs(olds, part))):
        raise MlanError(f"cannot align to {old.name}: it detects no pulse at {band}")
    part, _ = moved(part, pairs)

    # Timing them again also shows any error in the move itself.
    pairs = list(_pairs(olds, part))
    in_toa, in_dm = _rms_differences(pairs)
    agreement = (
        f"the two templates' TOAs of {len(pairs)} archive(s) differ by {in_toa:.2f} of an error "
        f"rms, and their DMs by {in_dm:.2f}"
    )
    words = f"that of {old.name}; {agreement}"
    template = replace(part.template, zero_point=words, tied_system=_system(band, old, zero))
    part = replace(part, template=template.with_zero_id(zero_id))
    if _unlike(pairs):
        agreement = "it does not describe the pulse"
    elif max(in_toa, in_dm) <= _POOR:
        return part, None
    return part, (
        f"{band} aligns poorly with {old.name}: {agreement}. They agree only on average; check "
        "that it is the right template, or measure the old archives again with the new one"
    )


def _system(band: FolderBand, old: Template, zero: OldZero) -> str:
    """The old tie is kept, so it holds for the old system: if unrecorded, the earliest one."""
    if old.tied_system or not zero.is_tied(old):
        return old.tied_system
    return min(band.entries, key=lambda s: s.extent.start if s.extent else np.inf).system


def _pairs(olds: dict[Entry, Template], part: Alignment) -> Iterator[Pair]:
    """Each entry's fits with both templates, in the channels that the old one has."""
    for entry, old in olds.items():
        with suppress(MlanError):  # the old template misses its pulse, or all its channels
            p = entry.read().portrait
            p = replace(p, weights=p.weights * old.prepared(p.freqs, p.nbin, p.period).live)
            lone = len(part.freqs) == 1 or np.count_nonzero(p.live) == 1
            yield Pair(brief_fit(p, part.template, lone), brief_fit(p, old, lone))


def _unlike(pairs: Sequence[Pair]) -> bool:
    """Whether the old template fails to fit most of the pulses."""
    grave = [bool(_GRAVE & set(old.doubts)) for _, old in pairs]
    shares = [old.snr / new.snr for new, old in pairs]
    return bool(np.mean(grave) > 0.5 or np.median(shares) < _LEAST_SNR)


def _rms_differences(pairs: Sequence[Pair]) -> tuple[float, float]:
    """Of TOAs and of DMs, each in units of the larger of its two errors."""
    toas = []
    dms = []
    for new, old in pairs:
        gap = wrap(new.phase - old.phase_at(new.ref_freq))
        toas.append(gap / max(new.phase_err, old.phase_err))
        dms.append((new.dm - old.dm) / (max(new.dm_err, old.dm_err) or np.inf))
    return float(np.mean(np.square(toas)) ** 0.5), float(np.mean(np.square(dms)) ** 0.5)
