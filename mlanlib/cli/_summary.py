"""What ``mlan toas`` says about a run."""

import argparse
from collections import Counter, defaultdict
from collections.abc import Sequence
from statistics import median

import numpy as np

from ..batch import ASSESSED, Outcome
from ..doubts import KINDS
from ._common import count, say, say_grouped

_LARGE_RATIO = 1.3  # of robust to Hessian errors; noise alone seldom gives as much
_COSTLY = 1.1  # the factor in scatter above which a template's noise is worth a line


class Summary:
    """The outcomes of a run, and the TOAs that pass its cut in S/N."""

    def __init__(self, outcomes: Sequence[Outcome], args: argparse.Namespace) -> None:
        self._outcomes, self._args = outcomes, args
        measured = [toa for outcome in outcomes for toa in outcome.toas]
        self.toas = [toa for toa in measured if toa.snr >= args.snr_cut]
        self.failures = [message for outcome in outcomes for message in outcome.failures]
        self._undetected = [message for outcome in outcomes for message in outcome.undetected]
        self._skipped = [message for outcome in outcomes for message in outcome.skipped]
        self._cut = len(measured) - len(self.toas)

    def problems(self) -> None:
        """One line for each kind of warning, the gravest first, and for each fault."""
        for kind in KINDS:
            if doubted := [toa for toa in self.toas if kind in toa.doubts]:
                first, more = doubted[0], len(doubted) - 1
                note = next(note for note in first.warnings if getattr(note, "kind", "") == kind)
                who = f"{first.name} and {count(more, 'more TOA')}" if more else first.name
                say(f"warning: {who}: {note} (-doubts {kind})")
        held = [toa for toa in self.toas if toa.dm is None]
        if held and not (self._args.fix_dm or self._args.narrowband):
            toas = count(len(held), "TOA")
            say(f"one live channel gives no DM, so it was held for {toas} (-held_dm)")
        names = [" + ".join(outcome.paths) for outcome in self._outcomes]
        names += [path for outcome in self._outcomes for path in outcome.paths]
        say_grouped("skipped", self._skipped, names)
        say_grouped("no TOA", self._undetected, names)
        say_grouped("error", self.failures, names)

    def totals(self, destination: str) -> None:
        """What was written, how good it is, and what would make it better."""
        if not self.toas:
            if self._cut:
                say(f"nothing written: {count(self._cut, 'TOA')} below --snr_cut")
            return
        others = {
            "failed": len(self.failures),
            "skipped": len(self._skipped),
            "without a detection": len(self._undetected),
            "below --snr_cut": self._cut,
        }
        archives = count(sum(len(outcome.paths) for outcome in self._outcomes), "archive")
        tail = "".join(f"; {number} {what}" for what, number in others.items() if number)
        say(f"{count(len(self.toas), 'TOA')} from {archives} {destination}{tail}")
        error, snr, gof = np.median([[toa.error, toa.snr, toa.gof] for toa in self.toas], axis=0)
        channels = sum((outcome.channels for outcome in self._outcomes), Counter[str]())
        dropped = f"{channels['dropped']} of {channels.total()} channels dropped"
        say(f"median error {error * 1e6:.3g} us, S/N {snr:.0f}, gof {gof:.2f}; {dropped}")
        for toa in self.toas:
            if toa.nonwhite:
                freqs = ", ".join(f"{freq:.2f}" for freq in toa.nonwhite)
                say(f"{toa.name}: dropped as not white: {freqs} MHz")
        self._errors()
        self._templates()

    def _errors(self) -> None:
        """Say if jitter was found, or if robust errors would be much larger."""
        if jitters := [toa.jitter for toa in self.toas if toa.jitter]:
            where = "shared by the channels of" if self._args.narrowband else "in the errors of"
            microseconds, toas = median(jitters) * 1e6, count(len(jitters), "TOA")
            say(f"jitter of about {microseconds:.2g} us is {where} {toas} (-jitter)")
        large = [toa.error_ratio for toa in self.toas if toa.error_ratio > _LARGE_RATIO]
        # Among many TOAs, a few ratios are large by chance.
        if len(large) > len(self.toas) // 20 and self._args.errors == "hessian":
            say(
                f"robust errors are {median(large):.1f} times those written for "
                f"{count(len(large), 'TOA')}: use --errors robust, or a better template"
            )

    def _templates(self) -> None:
        """Name each template whose own noise is worth removing."""
        costs = defaultdict(list)
        for outcome in self._outcomes:
            for name, cost in outcome.noise_costs.items():
                costs[name].append(cost)
        for name, found in costs.items():
            if (cost := median(found[:ASSESSED])) > _COSTLY:
                say(
                    f"the noise of {name} widens the scatter about {cost:.1f} times; "
                    "--smooth removes it"
                )
