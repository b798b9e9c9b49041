"""What ``mlan toas`` says about a run."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from statistics import median

import numpy as np

from .. import TOA
from ..batch import ASSESSED, Outcome, copies_among
from ..doubts import KINDS
from ._common import count, say, say_grouped

_LARGE_RATIO = 1.3  # of robust to Hessian errors; noise alone seldom gives as much
_SAME_RUN = 0.5  # days, within which the first TOAs of two copies lie, however they were averaged
_COSTLY = 1.1  # the factor in scatter above which a template's noise is worth a line


def summarise(outcomes: Sequence[Outcome], toas: Sequence[TOA], args: Namespace) -> None:
    """The problems, and unless quiet the totals. ``toas`` are those that pass the cut in S/N."""
    skipped = [message for outcome in outcomes for message in outcome.skipped]
    undetected = [message for outcome in outcomes for message in outcome.undetected]
    failures = [message for outcome in outcomes for message in outcome.failures]
    paths = [path for outcome in outcomes for path in outcome.paths]
    names = paths + [" + ".join(outcome.paths) for outcome in outcomes]
    _say_doubts(toas, args)
    say_grouped("warning", _repeats(outcomes), names)
    say_grouped("skipped", skipped, names)
    say_grouped("no TOA", undetected, names)
    say_grouped("error", failures, names)

    cut = sum(len(outcome.toas) for outcome in outcomes) - len(toas)
    if toas and not args.quiet:
        lost = {
            "failed": len(failures),
            "skipped": len(skipped),
            "without a detection": len(undetected),
            "below --snr_cut": cut,
        }
        tail = "".join(f"; {number} {what}" for what, number in lost.items() if number)
        verb = "appended" if args.append else "written"
        where = f"{verb} to {args.outfile or 'standard output'}"
        say(f"{count(len(toas), 'TOA')} from {count(len(paths), 'archive')} {where}{tail}")
        _say_quality(outcomes, toas, args)
    elif cut and not args.quiet:
        say(f"nothing written: {count(cut, 'TOA')} below --snr_cut")


def _repeats(outcomes: Sequence[Outcome]) -> list[str]:
    """A message for each archive whose TOAs repeat another's. Only likely ones are read again."""
    timed = [outcome for outcome in outcomes if outcome.toas]
    starts = np.array([min(toa.epoch.mjd for toa in outcome.toas) for outcome in timed])
    order = np.argsort(starts)
    close = np.flatnonzero(np.diff(starts[order]) < _SAME_RUN)
    suspects = np.union1d(order[close], order[close + 1])
    copies = copies_among([path for i in suspects for path in timed[i].paths])
    return [f"{c.name}: {c.finding}, so its TOAs count twice" for c in copies.values()]


def _say_doubts(toas: Sequence[TOA], args: Namespace) -> None:
    """One line for each kind of warning, the gravest first."""
    for kind in KINDS:
        if doubted := [toa for toa in toas if kind in toa.doubts]:
            first = doubted[0]
            more = len(doubted) - 1
            note = next(note for note in first.warnings if getattr(note, "kind", "") == kind)
            who = f"{first.name} and {count(more, 'more TOA')}" if more else first.name
            say(f"warning: {who}: {note} (-doubts {kind})")
    held = sum(toa.dm is None for toa in toas)
    if held and not (args.fix_dm or args.narrowband):
        say(f"one live channel gives no DM, so it was held for {count(held, 'TOA')} (-held_dm)")


def _say_quality(outcomes: Sequence[Outcome], toas: Sequence[TOA], args: Namespace) -> None:
    """How good the TOAs are, and what would make them better."""
    error, snr, gof = np.median([[toa.error, toa.snr, toa.gof] for toa in toas], axis=0)
    channels = sum((outcome.channels for outcome in outcomes), Counter[str]())
    dropped = f"{channels['dropped']} of {channels.total()} channels dropped"
    say(f"median error {error * 1e6:.3g} us, S/N {snr:.0f}, gof {gof:.2f}; {dropped}")
    for toa in toas:
        if freqs := ", ".join(f"{freq:.2f}" for freq in toa.nonwhite):
            say(f"{toa.name}: dropped as not white: {freqs} MHz")

    if jitters := [toa.jitter * 1e6 for toa in toas if toa.jitter]:
        where = "shared by the channels of" if args.narrowband else "in the errors of"
        which = count(len(jitters), "TOA")
        say(f"jitter of about {median(jitters):.2g} us is {where} {which} (-jitter)")

    large = [toa.error_ratio for toa in toas if toa.error_ratio > _LARGE_RATIO]
    # Among many TOAs, a few ratios are large by chance.
    if len(large) > len(toas) // 20 and args.errors == "hessian":
        say(
            f"robust errors are {median(large):.1f} times those written for "
            f"{count(len(large), 'TOA')}: use --errors robust, or a better template"
        )

    for name in dict.fromkeys(name for outcome in outcomes for name in outcome.noise_costs):
        costs = [outcome.noise_costs[name] for outcome in outcomes if name in outcome.noise_costs]
        if (cost := median(costs[:ASSESSED])) > _COSTLY:
            harm = f"widens the scatter about {cost:.1f} times"
            say(f"the noise of {name} {harm}; --smooth removes it")
