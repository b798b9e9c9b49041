"""The rules that decide, from a few statistics, whether each fit should measure the scattering.

`_scattering.py` measures the changes between observations, and `_tail.py` the average's tail.
A veto stops one kind of false find. The thresholds were chosen by trial, to find scattering in
about 1% of simulated pulsars that have none. Times are in turns.
"""

from enum import Enum
from typing import NamedTuple

# Chi-square that a tail must gain in the average.
_CLEAR = 14.0
_HINT = 7.0  # enough where nothing but noise could be taken for the tail

# The changes between observations.
_LOG_ODDS = 4.0  # by which they must favour a time that varies
_UNEXPLAINED = 0.2  # of the chi-square that they gain: the most that may be left of them
_CHROMATIC = 6.0  # chi-square by which they must beat a change that is alike at all frequencies
_AGREEMENT = 2.0  # their time and the tail's agree if they are within this factor
_INDICES = -6.5, -2.0  # a wider range than any screen gives
_LONGER = 10.0  # times the average's tail: the longest time that they may ask for
_STRONG = 60.0  # log odds; weaker changes give too short a time

# The tail of the average. Shares are of the pulse's width.
_SHORTEST = 0.006  # turns
_SHORTEST_SHARE = 0.22
_LONG_SHARE = 0.6  # no ordinary evolution mimics a longer tail
_LONGEST_SHARE = 3.0
_STEADY = 6.0  # log odds against varying; high, since two times are often alike by chance
_EVOLUTION = 0.7  # of the tail's gain; if more is left over, the pulse also evolves in other ways
_EVEN = 10.0  # chi-square by which an even widening must beat the tail, to rule it out
_LOPSIDED = 0.4  # of the tail's gain: its least lead over an even widening, if the pulse evolves


class Rule(Enum):
    """What settled the decision. Each value tells the user why."""

    # Scattering is fitted.
    CHANGES = "the observations differ as changes of scattering would make them"
    CHANGES_AND_TAIL = "the observations differ as scattering might, and the average has a tail"
    TAIL = "the pulse grows a tail toward low frequencies, and nothing shows that it is steady"
    LONG_TAIL = "the pulse has a faint tail, too long to be its own, that may not be steady"
    LOPSIDED_TAIL = "the pulse evolves, but also grows a lopsided tail that may not be steady"

    # It is not: there is nothing to judge by.
    NO_BAND = "fewer than two parts of the band hold usable data"

    # The observations differ, but not by scattering.
    OTHER_SHAPE = "the observations differ, but not in the shape that scattering would give"
    ACHROMATIC = "the observations differ, but not clearly more at low frequencies"
    WRONG_INDEX = "the observations differ, but not by a power of frequency that scattering has"
    NO_ROOM = "the observations differ as if by a far longer tail than the average has"

    # They are not seen to differ, and the tail does not count.
    TOO_SHORT = "no tail grows across the band by more than a pulse's own widening might"
    TOO_LONG = "the tail that fits best is too long for so narrow a pulse"
    STEADY = "the observations show that any tail varies little, so the template holds it"
    TOO_FAINT = "any tail is too faint to tell from noise"
    EVEN_WIDENING = "the pulse widens evenly toward low frequencies, and grows no tail"
    EVOLUTION = "the pulse evolves so much that any tail may be its own"


class TailEvidence(NamedTuple):
    """The average, modelled as one profile that is scattered more at lower frequencies."""

    time: float
    time_err: float
    """From the fit alone."""
    width: float
    """The pulse's: one over the rms angular frequency of its power."""
    gain: float
    """The chi-square that the tail removes."""
    left: float
    """The chi-square that remains, less its degrees of freedom."""
    left_err: float
    """The rms of that, if only noise remains."""
    log_odds: float
    """That the observations' times vary about this one."""

    @property
    def evolves(self) -> bool:
        """Whether the pulse changes across the band in ways that the tail does not explain."""
        return self.left >= _EVOLUTION * self.gain + self.left_err

    @property
    def support(self) -> float:
        """The chi-square in its favour, from the average and from the changes together."""
        return self.gain + 2 * self.log_odds


class ChangeEvidence(NamedTuple):
    """The differences between observations, modelled as changes of the scattering time."""

    time: float
    """The mean time that they ask for."""
    scat_index: float
    gain: float
    """The chi-square that the changes remove."""
    left: float
    """The chi-square, beyond noise, that remains and still rises and falls with them."""
    lead: float
    """The chi-square by which they beat a change that is alike at all frequencies."""
    lead_err: float
    """The rms of that, if both models only fit noise."""
    time_given: bool
    index_given: bool


def times_vary(log_odds: float) -> bool:
    """Whether the observations differ enough for `changes_veto` to be asked about them."""
    return log_odds >= _LOG_ODDS


def changes_veto(changes: ChangeEvidence, tail: TailEvidence, tail_counts: bool) -> Rule | None:
    """Why the changes are not scattering; None if they are."""
    # A component that comes and goes is partly fitted by a change of tail.
    if changes.left > _UNEXPLAINED * changes.gain:
        return Rule.OTHER_SHAPE
    # Jitter can look like a change of tail, but it is alike at all frequencies. It leaves no tail
    # in the average either, so with such a tail the changes need only not lose clearly.
    backed = _backs(tail, changes)
    least_lead = -_CHROMATIC - changes.lead_err if backed else _CHROMATIC
    if changes.lead < least_lead:
        return Rule.ACHROMATIC
    # A change in the pulsar itself may depend on frequency, but by any power.
    if not changes.index_given and not _INDICES[0] < changes.scat_index < _INDICES[1]:
        return Rule.WRONG_INDEX
    # Red noise that channels share looks like changes of a tail about a turn long.
    far_longer = not changes.time_given and changes.time > _LONGER * tail.time
    if far_longer and backed and not tail_counts:
        return Rule.NO_ROOM
    return None


def changes_find(changes: ChangeEvidence) -> Rule:
    """How changes that no veto stopped have shown scattering."""
    return Rule.CHANGES if changes.lead >= _CHROMATIC else Rule.CHANGES_AND_TAIL


def _backs(tail: TailEvidence, changes: ChangeEvidence) -> bool:
    """Whether the average has a clear tail, or a hint of the very tail that the changes give."""
    agree = changes.time / _AGREEMENT < tail.time < _AGREEMENT * changes.time
    return tail.gain > (_HINT if agree else _CLEAR)


def tail_gives_time(tail: TailEvidence, log_odds: float) -> bool:
    """Whether a tail that counts knows the time better than changes with these ``log_odds``."""
    allowed = tail.log_odds > log_odds - _LOG_ODDS
    return allowed and log_odds < _STRONG


def tail_veto(tail: TailEvidence) -> Rule | None:
    """Why the tail does not count. If None, it must still pass `widening_veto`."""
    # Most pulses narrow with frequency, which mimics a short tail.
    if tail.time <= min(_SHORTEST, _SHORTEST_SHARE * tail.width):
        return Rule.TOO_SHORT
    # A fit to noise or evolution can run off to a tail that would have made the pulse wider.
    if tail.time >= _LONGEST_SHARE * tail.width:
        return Rule.TOO_LONG
    # Fitting a time that never changes would only widen the errors.
    if tail.log_odds < -_STEADY:
        return Rule.STEADY
    # Noise gives every average some tail.
    long = tail.time > max(_LONG_SHARE * tail.width, tail.time_err)
    if tail.support < (_HINT if long else _CLEAR):
        return Rule.TOO_FAINT
    return None


def widening_veto(tail: TailEvidence, lead: float) -> Rule | None:
    """Why the tail is the pulse's own, if it beats an even widening by ``lead`` in chi-square."""
    # A tail also fits part of a pulse that widens on both sides.
    if not tail.evolves:
        return Rule.EVEN_WIDENING if lead <= -_EVEN else None
    # It also fits part of a trailing component that grows toward low frequencies.
    lopsided = lead > max(_CLEAR, _LOPSIDED * tail.gain)
    return None if lopsided and tail.time > _SHORTEST else Rule.EVOLUTION


def tail_find(tail: TailEvidence) -> Rule:
    """How a tail that no veto stopped has shown scattering."""
    if tail.evolves:
        return Rule.LOPSIDED_TAIL
    return Rule.TAIL if tail.support >= _CLEAR else Rule.LONG_TAIL
