"""Jitter in the error of a TOA."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._subintegrations import Variances
from ..io.tim import TOA
from ..measurement import Measurement
from ..observation import Observation


def by_duration(band: Observation, m: Measurement, rate: float) -> Variances | None:
    """For a ``band`` of the fit ``m`` whose subintegrations are unknown, at a ``rate`` of jitter.

    Nothing then tells how much of the fit's error is jitter, so all of it counts as noise. Each
    band is taken to hold an equal share of the fit's information.
    """
    if not (rate and band.duration):
        return None
    return Variances(len(m.bands) * m.phase_err**2, rate / band.duration)


def usual_rates(m: Measurement) -> list[float]:
    """The jitter that the template of each band has learnt; zero unless the errors are robust."""
    known = [band.template.jitter if m.errors == "robust" else None for band in m.bands]
    return [jitter.rate if jitter else 0.0 for jitter in known]


def with_jitter(toa: TOA, bands: Sequence[Variances | None], steady: float, period: float) -> TOA:
    """``toa`` with the jitter that its ``bands`` share, and without the ``steady`` variance.

    Variances are in turns squared. A TOA with no jitter is returned as it is.
    """
    known = [band for band in bands if band]
    if not any(band.jitter for band in known):
        return toa
    weights = [1 / band.noise for band in known]
    jitter = period * float(np.average([band.jitter**0.5 for band in known], weights=weights))
    # What the quoted variance has beyond noise is jitter that it has seen already.
    noise = min(toa.error**2, period**2 / sum(weights))
    quoted = toa.error**2 - steady * period**2
    error = float(max(quoted, noise + jitter**2) ** 0.5)
    flags = {**toa.flags, "jitter": toa.flags.get("jitter", f"{jitter * 1e6:.4g}")}
    return replace(toa, error=error, jitter=jitter, flags=flags)
