"""A portrait with its time and place."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from decimal import ROUND_HALF_EVEN, Context, Decimal, InvalidOperation, localcontext
from typing import Protocol

from ._arrays import as_number
from .errors import MlanError
from .portrait import Portrait

__all__ = ["Epoch", "Observation", "Predictor"]


@contextmanager
def exact() -> Iterator[None]:
    """Compute with 40 decimal digits, whatever the caller's program has set."""
    with localcontext(Context(40, ROUND_HALF_EVEN)):
        yield


@dataclass(frozen=True, order=True)
class Epoch:
    """A time on the site's clock. One float would hold an MJD to only 0.3 microseconds.

    Every day has 86,400 seconds, as in tim files. Add seconds to an epoch, or subtract two.
    """

    day: int
    """The MJD's whole part."""
    seconds: float = 0.0
    """Since midnight."""

    def __post_init__(self) -> None:
        fraction = (self.day - int(self.day)) * 86400
        days, seconds = divmod(as_number(self.seconds, "seconds", "s") + fraction, 86400)
        object.__setattr__(self, "day", int(self.day) + int(days) + (seconds == 86400))
        object.__setattr__(self, "seconds", seconds % 86400)

    @classmethod
    @exact()
    def from_mjd(cls, mjd: str | float) -> "Epoch":
        """From an MJD; give it as text to keep all its digits."""
        try:
            day, fraction = divmod(Decimal(mjd), 1)
            return cls(int(day), float(fraction * 86400))
        except (InvalidOperation, ValueError):
            raise MlanError(f"{mjd!r} is not an MJD") from None

    @property
    def mjd(self) -> float:
        """The MJD as one float, good for plots and not for timing."""
        return self.day + self.seconds / 86400

    def __add__(self, seconds: float) -> "Epoch":
        return Epoch(self.day, self.seconds + seconds)

    def __sub__(self, other: "Epoch") -> float:
        return (self.day - other.day) * 86400 + (self.seconds - other.seconds)

    @exact()
    def __str__(self) -> str:
        return f"{self.decimal():.15f}"

    @exact()
    def decimal(self) -> Decimal:
        """The MJD with all its digits."""
        return self.day + Decimal(self.seconds) / 86400


class Predictor(Protocol):
    """The polynomial for pulse phase that an observation was folded with."""

    def phase(self, epoch: Epoch) -> Decimal:
        """Turns, with more digits than a float holds."""

    def period(self, epoch: Epoch) -> float:
        """The topocentric period in seconds."""

    def freq(self, epoch: Epoch) -> float:
        """The radio frequency in MHz whose pulses it follows."""


@dataclass(frozen=True, eq=False)
class Observation:
    """One subintegration of an archive, or the average of them all."""

    portrait: Portrait
    """The data."""
    epoch: Epoch
    """The time of bin 0: the t_obs of eq. 3."""
    _: KW_ONLY
    duration: float = 0.0
    """Seconds."""
    source: str = ""
    """The pulsar's name."""
    telescope: str = "geocenter"
    """A site name that PINT knows."""
    frontend: str = ""
    """The receiver."""
    backend: str = ""
    """The instrument that folded it."""
    backend_delay: float = 0.0
    """Seconds to add to a TOA."""
    position: tuple[float, float] | None = None
    """J2000 right ascension and declination in degrees."""
    predictor: Predictor | None = None
    """None if the archive gives only a period."""
    name: str = "observation"
    """The file that it came from."""
    subint: int = 0
    """Its row in that file, or the first of those averaged."""
    warnings: tuple[str, ...] = ()
    """Reasons to doubt any TOA from it, such as a pulse that drifted while it was averaged."""
    bandwidth: float = 0.0
    """MHz, as the header states it; 0 if unknown."""
    recorded_nchan: int = 0
    """The number of channels before any were averaged; 0 if unknown."""

    def turns_until(self, other: "Observation") -> float:
        """How far the pulsar turns, less whole turns, from this bin 0 to that of ``other``."""
        end = other.epoch + (other.backend_delay - self.backend_delay)
        spin = (1 / self.portrait.period + 1 / other.portrait.period) / 2
        return turns_between(self.predictor, self.epoch, end, spin)


@exact()
def turns_between(predictor: Predictor | None, start: Epoch, end: Epoch, spin: float) -> float:
    """Fractional turns from ``start`` to ``end``: by the predictor, or else at ``spin`` Hz."""
    if predictor is None:
        turns = Decimal((end - start) * spin)
    else:
        turns = predictor.phase(end) - predictor.phase(start)
    return float(turns - round(turns))
