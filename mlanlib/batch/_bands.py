"""A folder's archives sorted into bands, and the bands' templates tied to one zero point.

The chapter on several bands derives the tie.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._pulsar import Pulsar, same_pulsar
from ..alignment import Alignment, delayed
from ..dispersion import channel_phases, derivative, rotate, wrap
from ..errors import MlanError
from ..fitting import measure
from ..io.psrfits import Archive
from ..measurement import Measurement
from ..observation import Observation
from ..template import BandedTemplate, SplineTemplate
from ._pairing import group_archives, same_band

_NARROWEST = 1.0  # MHz that one channel is taken to cover, if its header does not say
_OUTLIER = 4.0  # errors from the median, beyond which an epoch has no say in a tie
_MAD_TO_RMS = 1.4826  # for a Gaussian


class Receiver(NamedTuple):
    """The archives of one receiver, and the MHz that they cover."""

    low: float
    high: float
    paths: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.low:.0f}-{self.high:.0f} MHz"


def sort_archives(paths: Sequence[str]) -> tuple[Pulsar, list[Receiver], list[MlanError]]:
    """From the headers: the commonest pulsar, its bands from the lowest up, and why each other
    file was left out."""
    found, errors = [], []
    for path in paths:
        try:
            with Archive(path) as archive:
                labels, freqs = archive.labels, archive.row(0).freqs
            edge = max(labels["bandwidth"], _NARROWEST) / len(freqs) / 2
            band = Receiver(freqs.min() - edge, freqs.max() + edge, (path,))
            found.append((band, Pulsar(labels["source"], labels["position"])))
        except MlanError as error:
            errors.append(error)
    named = {own.source: own for _, own in found if any(own)}.values()
    pulsar = max(named, key=lambda p: sum(same_pulsar(p, o) for _, o in found), default=Pulsar(""))
    bands: list[Receiver] = []
    for band, own in sorted(found, key=lambda pair: pair[0].low):
        if not same_pulsar(pulsar, own):
            errors.append(MlanError(f"{band.paths[0]}: is of {own.source}, not {pulsar.source}"))
        elif bands and same_band(last := bands[-1], band):
            bands[-1] = Receiver(last.low, max(last.high, band.high), last.paths + band.paths)
        else:
            bands.append(band)
    bands = [band._replace(paths=tuple(sorted(band.paths, key=paths.index))) for band in bands]
    return pulsar, bands, errors


def tie_bands(
    built: Mapping[Receiver, Alignment], read: Callable[[str], Observation]
) -> tuple[BandedTemplate, list[Alignment]]:
    """One template from those of several bands, and their alignments as they were moved.

    The band with the most precise DM keeps its zero point. Those observed at once with it are
    moved to agree, then those observed with them, and so on. The rest start again.
    """
    parts = {b: replace(part, template=_spanning(part.template, b)) for b, part in built.items()}
    waiting, ties = sorted(parts, key=lambda band: -_dm_information(parts[band])), {}
    while waiting:
        tied = [waiting.pop(0)]
        for fixed in tied:  # which grows
            for band in list(waiting):
                if pairs := list(_simultaneous({b: parts[b] for b in (band, fixed)}, read)):
                    parts[band] = _moved(parts[band], pairs, fixed)
                    waiting.remove(band)
                    tied.append(band)
        # A joint fit replaces the scattering in all bands, so each must say what it holds.
        laws = [law for band in tied if (law := parts[band].template.scattering)]
        for band in tied:
            ties[band], own = list(parts).index(tied[0]) + 1, parts[band].template
            if laws and not own.scattering:
                own = replace(own, scattering=replace(laws[0], varies=False))
                parts[band] = replace(parts[band], template=own)
    templates = tuple(part.template for part in parts.values())
    return BandedTemplate(templates, tuple(ties[band] for band in parts)), list(parts.values())


def _spanning(template: SplineTemplate, band: Receiver) -> SplineTemplate:
    """A template of one channel would cover all frequencies; this gives it the band's."""
    if len(template.knots):
        return template
    knots = np.repeat([band.low, band.high], 4)
    return replace(template, knots=knots, coefficients=np.zeros((0, 4)), degree=3)


def _dm_information(part: Alignment) -> float:
    """In proportion to the inverse variance of a DM from the band's average: eq. C7b."""
    slopes = derivative(part.template(part.freqs, part.profiles.shape[1]))
    weights, x = np.sum(slopes**2, axis=1) / part.noise**2, part.freqs**-2
    return float(weights @ (x - np.average(x, weights=weights)) ** 2)


def _simultaneous(
    parts: dict[Receiver, Alignment], read: Callable[[str], Observation]
) -> Iterator[list[Measurement]]:
    """For each time that two bands were observed at once, each one's fit from a common epoch."""
    for group in group_archives([path for band in parts for path in band.paths], None):
        paths = {band: path for path in group for band in parts if path in band.paths}
        if len(paths) == 2:
            with suppress(MlanError):
                seen = {band: read(path) for band, path in paths.items()}
                yield [_fit(seen[band], part, seen[min(seen)]) for band, part in parts.items()]


def _fit(observation: Observation, part: Alignment, first: Observation) -> Measurement:
    p, lone = observation.portrait, len(part.freqs) == 1
    p = replace(p, shifts=p.shifts + first.turns_until(observation))
    m = measure(p, part.template, method="adaptive", errors="robust", fix_dm=lone, warn=False)
    return replace(m, bands=())  # without the data, so that memory stays flat


def _moved(part: Alignment, pairs: list[list[Measurement]], fixed: Receiver) -> Alignment:
    """A band moved so that its fits, the first of each pair, agree with the second on average."""
    period, freq = pairs[0][0].period, float(np.median([own.ref_freq for own, _ in pairs]))
    steps = [(a.dm - b.dm, np.hypot(a.dm_err, b.dm_err)) for a, b in pairs if a.dm_err * b.dm_err]
    dm = _robust_mean(*np.transpose(steps))[0] if steps else 0.0
    gaps = np.array([a.phase_at(freq) - b.phase_at(freq) for a, b in pairs])
    errors = np.array([np.hypot(_error_at(a, freq), _error_at(b, freq)) for a, b in pairs])
    middle = np.angle(np.exp(2j * np.pi * gaps).sum()) / (2 * np.pi)
    phase, error = _robust_mean(middle + wrap(gaps - middle), errors)
    delays = partial(channel_phases, phase, dm, period=period, ref_freq=freq)
    moved = delayed(part.template, delays, float(np.linalg.norm(part.profiles.T / part.noise)))
    words = f"tied to {fixed} within {error:.1g} turn, by {len(pairs)} simultaneous pair(s)"
    moved = replace(moved, zero_point=words, dm=moved.dm and moved.dm - dm)
    return replace(part, template=moved, profiles=rotate(part.profiles, delays(part.freqs)))


def _error_at(m: Measurement, freq: float) -> float:
    """Of the phase at ``freq`` MHz, for a fit whose phase and DM are independent."""
    return float(np.hypot(m.phase_err, channel_phases(0, m.dm_err, freq, m.period, m.ref_freq)))


def _robust_mean(values: Array, errors: Array) -> tuple[float, float]:
    """The weighted mean of those near the median, and its error."""
    # The median is no surer than a typical value, so a precise one may lie that far from it.
    pulls = np.abs(values - np.median(values)) / np.maximum(errors, np.median(errors))
    scale = max(1.0, _MAD_TO_RMS * float(np.median(pulls)))
    weights = (pulls < _OUTLIER * scale) / errors**2
    return float(np.average(values, weights=weights)), scale * weights.sum() ** -0.5
