"""The two kinds of phase predictor in PSRFITS files.

Phases reach 1e11 turns and matter to 1e-7, so the sums are made in decimals.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from .._arrays import Array
from ..errors import MlanError
from ..observation import Epoch, exact

__all__ = ["Chebyshev", "Polyco", "PolycoBlock"]

_REACH = 0.55  # of a polyco block's span, to each side: PSRCHIVE allows 10% more than the span


def _number(text: str | float) -> Decimal:
    with suppress(ArithmeticError):
        number = Decimal(text)
        if number.is_finite() and abs(number) < 10**18:
            return +number
    raise MlanError(f"the predictor holds {text!r} where a number belongs")


def _period(frequency: float) -> float:
    if not 1e-6 < frequency < 1e6:
        raise MlanError(f"the predictor gives a spin frequency of {frequency:g} Hz")
    return 1 / frequency


def _outside(epoch: Epoch) -> MlanError:
    return MlanError(
        f"MJD {epoch.mjd:.6f} is outside the predictor's span; install a new one (pam -E)"
    )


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
class Polyco:
    """Tempo's polynomials. Each epoch uses the nearest block."""

    blocks: Sequence[PolycoBlock]
    """At least one."""

    def __post_init__(self) -> None:
        if not self.blocks or not all(block.coefficients for block in self.blocks):
            raise MlanError("the POLYCO table holds no coefficients")
        for block in self.blocks:
            for value in (*block[:5], *block.coefficients):
                _number(value)

    @exact()
    def _nearest(self, epoch: Epoch) -> tuple[PolycoBlock, Decimal]:
        """The block for an epoch, and the minutes since that block's reference time."""
        block = min(self.blocks, key=lambda block: abs(block.mjd - epoch.mjd))
        # Tempo wrote the reference time to ten decimals; the float only approximates that.
        minutes = (epoch.decimal() - Decimal(f"{block.mjd:.10f}")) * 1440
        if abs(minutes) > _REACH * min(block.span, 1e6):
            raise _outside(epoch)
        return block, minutes

    @exact()
    def phase(self, epoch: Epoch) -> Decimal:
        """Turns."""
        block, minutes = self._nearest(epoch)
        rest = _number(float(polynomial.polyval(float(minutes), block.coefficients)))
        return Decimal(block.phase) + 60 * minutes * Decimal(block.f0) + rest

    def period(self, epoch: Epoch) -> float:
        """Seconds."""
        block, minutes = self._nearest(epoch)
        rate = polynomial.polyval(float(minutes), polynomial.polyder(block.coefficients))
        return _period(block.f0 + float(rate) / 60)

    def freq(self, epoch: Epoch) -> float:
        """MHz."""
        return self._nearest(epoch)[0].freq


class _Segment(NamedTuple):
    start: Decimal
    end: Decimal
    freq: Decimal
    dispersion: Decimal
    coefficients: Array  # decimals, of T_i(time), in the middle of the frequency range


@dataclass(frozen=True)
class Chebyshev:
    """Tempo2's predictor, in the middle of its frequency range. Make one with `parse`."""

    _segments: Sequence[_Segment]

    @classmethod
    @exact()
    def parse(cls, lines: Iterable[str]) -> "Chebyshev":
        """From the rows of a T2PREDICT table."""
        _, *models = re.split(r"ChebyModel\s+BEGIN", "\n".join(lines))
        if not models or not all(re.search(r"ChebyModel\s+END", model) for model in models):
            raise MlanError("the T2PREDICT table holds no complete ChebyModel")
        return cls([_segment(model) for model in models])

    @exact()
    def _nearest(self, epoch: Epoch) -> tuple[_Segment, Any]:
        """The segment for an epoch, and the place in it: a decimal from -1 to 1."""
        mjd = epoch.decimal()
        places = [(s, (2 * mjd - s.start - s.end) / (s.end - s.start)) for s in self._segments]
        segment, x = min(places, key=lambda place: abs(place[1]))
        if abs(x) > 1.001:
            raise _outside(epoch)
        return segment, x

    @exact()
    def phase(self, epoch: Epoch) -> Decimal:
        """Turns."""
        segment, x = self._nearest(epoch)
        return chebyshev.chebval(x, segment.coefficients) + segment.dispersion / segment.freq**2

    @exact()
    def period(self, epoch: Epoch) -> float:
        """Seconds."""
        segment, x = self._nearest(epoch)
        slope = chebyshev.chebder(segment.coefficients.astype(float))
        half_span = float((segment.end - segment.start) * 43200)
        return _period(float(chebyshev.chebval(float(x), slope)) / half_span)

    def freq(self, epoch: Epoch) -> float:
        """MHz."""
        return float(self._nearest(epoch)[0].freq)


def _segment(model: str) -> _Segment:
    """One ChebyModel, from its text."""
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
    coefficients = chebyshev.chebval(0, table.T)  # 0 is the middle of the frequency range
    return _Segment(start, end, freq, numbers("DISPERSION_CONSTANT", 1)[0], coefficients)
