"""The two kinds of phase predictor in PSRFITS files. Both are polynomials, piece by piece.

Phases reach 1e11 turns and matter to 1e-7, so the sums are made in decimals.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from .._arrays import set_fields
from ..errors import MlanError
from ..observation import Epoch, exact

__all__ = ["Chebyshev", "Polyco", "PolycoBlock"]

_REACH = 0.55  # of a polyco block's span, to each side: PSRCHIVE allows 10% more than the span


class _Segment(NamedTuple):
    """One piece, as a function of x: the time since ``mjd`` in some unit."""

    mjd: Decimal
    scale: Decimal  # that unit's number in a day
    reach: float  # how far x may lie from zero
    freq: float  # MHz
    phase: Callable[[Any], Any]  # turns, in decimals
    slope: Callable[[float], Any]  # the derivative of that, in floats


class _Piecewise:
    """A `mlanlib.observation.Predictor` that takes each epoch from the nearest segment."""

    _segments: Sequence[_Segment]

    @exact()
    def _nearest(self, epoch: Epoch) -> tuple[_Segment, Decimal]:
        """The segment for an epoch, and the epoch's x in it."""
        mjd = epoch.decimal()
        places = [(segment, (mjd - segment.mjd) * segment.scale) for segment in self._segments]
        segment, x = min(places, key=lambda place: abs(place[1]))
        if abs(x) > segment.reach:
            raise MlanError(
                f"MJD {epoch.mjd:.6f} is outside the predictor's span; install a new one (pam -E)"
            )
        return segment, x

    @exact()
    def phase(self, epoch: Epoch) -> Decimal:
        """Turns."""
        segment, x = self._nearest(epoch)
        return segment.phase(x)

    def period(self, epoch: Epoch) -> float:
        """Seconds."""
        segment, x = self._nearest(epoch)
        frequency = float(segment.slope(float(x))) * float(segment.scale) / 86400
        if not 1e-6 < frequency < 1e6:
            raise MlanError(f"the predictor gives a spin frequency of {frequency:g} Hz")
        return 1 / frequency

    def freq(self, epoch: Epoch) -> float:
        """MHz."""
        return self._nearest(epoch)[0].freq


class PolycoBlock(NamedTuple):
    """One row of a POLYCO table."""

    mjd: float
    """REF_MJD."""
    phase: float
    """REF_PHS, in turns."""
    f0: float
    """REF_F0, in Hz."""
    freq: float
    """REF_FREQ, in MHz."""
    span: float
    """NSPAN, in minutes."""
    coefficients: tuple[float, ...]
    """Of powers of minutes since ``mjd``."""


@dataclass(frozen=True)
class Polyco(_Piecewise):
    """Tempo's polynomials: a `mlanlib.observation.Predictor`. Each epoch uses the nearest."""

    blocks: Sequence[PolycoBlock]
    """At least one."""

    @exact()
    def __post_init__(self) -> None:
        if not self.blocks or not all(block.coefficients for block in self.blocks):
            raise MlanError("the POLYCO table holds no coefficients")
        set_fields(self, _segments=[_polyco_segment(block) for block in self.blocks])


@dataclass(frozen=True)
class Chebyshev(_Piecewise):
    """Tempo2's `mlanlib.observation.Predictor`, in the middle of its frequency range.

    Make one with `parse`.
    """

    _segments: Sequence[_Segment]

    @classmethod
    @exact()
    def parse(cls, lines: Iterable[str]) -> "Chebyshev":
        """From the rows of a T2PREDICT table."""
        _, *models = re.split(r"ChebyModel\s+BEGIN", "\n".join(lines))
        if not models or not all(re.search(r"ChebyModel\s+END", model) for model in models):
            raise MlanError("the T2PREDICT table holds no complete ChebyModel")
        return cls([_chebyshev_segment(model) for model in models])


def _polyco_segment(block: PolycoBlock) -> _Segment:
    """x is in minutes."""
    mjd, phase, f0, _, _, *coefficients = map(_number, (*block[:5], *block.coefficients))
    series: Any = polynomial.polyadd(coefficients, [phase, 60 * f0])
    turns = partial(polynomial.polyval, c=series)
    slope = polynomial.Polynomial(series.astype(float)).deriv()
    # Tempo wrote the reference time to ten decimals; the float only approximates that.
    reach = _REACH * min(block.span, 1e6)
    return _Segment(round(mjd, 10), Decimal(1440), reach, block.freq, turns, slope)


def _chebyshev_segment(model: str) -> _Segment:
    """From the text of one ChebyModel. x runs from -1 to 1."""
    # A long record continues over lines, up to the next that starts with a keyword.
    records = [record.split() for record in re.split(r"\n[ \t]*(?=[A-Za-z])", model)]

    def numbers(key: str, count: int) -> list[Decimal]:
        found = [word for record in records if record[:1] == [key] for word in record[1:]]
        if len(found) != count:
            raise MlanError(f"the predictor's {key} holds {len(found)} numbers, not {count}")
        return [_number(word) for word in found]

    ntime, nfreq = (int(numbers(key, 1)[0]) for key in ("NCOEFF_TIME", "NCOEFF_FREQ"))
    start, end = numbers("TIME_RANGE", 2)
    freq = sum(numbers("FREQ_RANGE", 2), Decimal(0)) / 2
    if not (1 < ntime <= 200 and nfreq > 0 and end - start > 1e-6 and freq > 1):
        raise MlanError("the predictor's ranges or numbers of coefficients make no sense")
    table = np.array(numbers("COEFFS", ntime * nfreq)).reshape(ntime, nfreq)
    table[0] /= 2  # tempo2 halves the terms of order zero, in time and in frequency
    table[:, 0] /= 2
    series = chebyshev.chebval(0, table.T)  # 0 is the middle of the frequency range
    series[0] += numbers("DISPERSION_CONSTANT", 1)[0] / freq**2
    turns = partial(chebyshev.chebval, c=series)
    slope = chebyshev.Chebyshev(series.astype(float)).deriv()
    return _Segment((start + end) / 2, 2 / (end - start), 1.001, float(freq), turns, slope)


def _number(text: str | float) -> Decimal:
    with suppress(ArithmeticError):
        number = Decimal(text)
        if number.is_finite() and abs(number) < 10**18:
            return +number
    raise MlanError(f"the predictor holds {text!r} where a number belongs")
