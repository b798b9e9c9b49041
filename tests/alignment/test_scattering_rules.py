"""Each rule of the decision on scattering: on its statistics, and on a pulsar that needs it."""

import numpy as np
import population
import pytest
from helpers import observation, one_quick
from pulsars import breathing, event, observe

import mlanlib
from mlanlib.alignment import _verdict, align
from mlanlib.alignment._verdict import ChangeEvidence, Rule, TailEvidence

# Plain cases of scattering, which each test spoils in one respect.
TAIL = TailEvidence(
    time=0.01, time_err=0.001, width=0.02, gain=100, left=0, left_err=5, log_odds=0
)
CHANGES = ChangeEvidence(
    time=0.01,
    scat_index=-4,
    gain=100,
    left=0,
    lead=50,
    lead_err=4,
    time_given=False,
    index_given=False,
)


@pytest.mark.parametrize(
    ("spoilt", "lead", "rule"),
    [
        ({}, 50, Rule.TAIL),
        ({"time": 0.004}, 50, Rule.TOO_SHORT),
        ({"time": 0.005}, 50, Rule.TAIL),  # short in turns, but not beside this pulse
        ({"time": 0.007, "width": 0.1}, 50, Rule.TAIL),  # and the reverse
        ({"time": 0.07}, 50, Rule.TOO_LONG),
        ({"log_odds": -7}, 50, Rule.STEADY),
        ({"log_odds": -5}, 50, Rule.TAIL),
        ({"gain": 13}, 5, Rule.TOO_FAINT),
        ({"gain": 13, "log_odds": 1}, 5, Rule.TAIL),
        ({"gain": 8, "time": 0.013}, 5, Rule.LONG_TAIL),
        ({"gain": 6, "time": 0.013}, 5, Rule.TOO_FAINT),
        ({"gain": 8, "time": 0.013, "time_err": 0.02}, 5, Rule.TOO_FAINT),
        ({}, -11, Rule.EVEN_WIDENING),
        ({}, -9, Rule.TAIL),
        ({"left": 74}, 0, Rule.TAIL),
        ({"left": 76}, 41, Rule.LOPSIDED_TAIL),
        ({"left": 76}, 39, Rule.EVOLUTION),
        ({"left": 76, "gain": 20}, 13, Rule.EVOLUTION),
        ({"left": 76, "time": 0.005}, 50, Rule.EVOLUTION),
    ],
)
def test_rules_on_the_tail(spoilt, lead, rule):
    tail = TAIL._replace(**spoilt)
    veto = _verdict.tail_veto(tail) or _verdict.widening_veto(tail, lead)
    assert (veto or _verdict.tail_find(tail)) is rule


@pytest.mark.parametrize(
    ("spoilt", "tail_gain", "tail_counts", "rule"),
    [
        ({}, 0, False, Rule.CHANGES),
        ({"left": 21}, 100, True, Rule.OTHER_SHAPE),
        ({"left": 19}, 100, True, Rule.CHANGES),
        ({"lead": 5}, 0, False, Rule.ACHROMATIC),
        ({"lead": -9}, 100, True, Rule.CHANGES_AND_TAIL),
        ({"lead": -11}, 100, True, Rule.ACHROMATIC),
        ({"lead": 5}, 8, False, Rule.CHANGES_AND_TAIL),  # a hint of a tail of the same time
        ({"lead": 5, "time": 0.03}, 8, False, Rule.ACHROMATIC),
        ({"lead": 5, "time": 0.004}, 8, False, Rule.ACHROMATIC),
        ({"scat_index": -1.9}, 100, True, Rule.WRONG_INDEX),
        ({"scat_index": -6.6}, 100, True, Rule.WRONG_INDEX),
        ({"scat_index": -1.9, "index_given": True}, 100, True, Rule.CHANGES),
        ({"time": 0.11}, 100, False, Rule.NO_ROOM),
        ({"time": 0.09}, 100, False, Rule.CHANGES),
        ({"time": 0.11}, 100, True, Rule.CHANGES),
        ({"time": 0.11}, 0, False, Rule.CHANGES),  # a narrow band shows no tail to compare
        ({"time": 0.11, "time_given": True}, 100, False, Rule.CHANGES),
    ],
)
def test_rules_on_the_changes(spoilt, tail_gain, tail_counts, rule):
    changes = CHANGES._replace(**spoilt)
    veto = _verdict.changes_veto(changes, TAIL._replace(gain=tail_gain), tail_counts)
    assert (veto or _verdict.changes_find(changes)) is rule


def test_only_clear_changes_are_judged_and_weak_ones_take_the_tails_time():
    assert _verdict.times_vary(4.1) and not _verdict.times_vary(3.9)
    assert _verdict.tail_gives_time(TAIL._replace(log_odds=56), 59)
    assert not _verdict.tail_gives_time(TAIL._replace(log_odds=54), 59)
    assert not _verdict.tail_gives_time(TAIL._replace(log_odds=60), 61)


def decided(portraits):
    found = align(portraits, iterations=2, shapes=False)
    return found.scat_rule, found.template.scattering is not None


@pytest.mark.parametrize(
    ("seed", "rule"),
    [
        (77, "too_short"),
        (395, "too_long"),
        (654, "too_faint"),
        (749, "even_widening"),
        (572, "evolution"),
    ],
)
def test_an_unscattered_pulsar_that_only_one_veto_saves(seed, rule):
    data = population.DataSet(seed, "plain", real=False)
    assert decided([data.observe()[0] for _ in range(data.epochs)]) == (rule, False)


@pytest.mark.parametrize(
    ("seed", "rule"),
    one_quick(
        (74, "tail"),
        (32, "lopsided_tail"),
        (2093, "long_tail"),
        (43, "changes"),
        (71, "changes_and_tail"),
    ),
)
def test_a_scattered_pulsar_that_each_rule_finds(seed, rule):
    data = population.DataSet(seed, "scattering", real=False)
    assert decided([data.observe()[0] for _ in range(data.epochs)]) == (rule, True)


@pytest.mark.parametrize(
    ("pulse", "change", "options", "rule"),
    one_quick(
        (event, 0, {"tau": 0.02}, "steady"),
        (event, 0.3, {"tau": 0.02, "snr": 1000}, "other_shape"),
        (breathing, 0.2, {}, "wrong_index"),
    ),
)
def test_a_pulse_that_is_steady_or_changes_in_another_way(pulse, change, options, rule):
    rng = np.random.default_rng(0)
    changes = change * rng.normal(size=8)
    portraits = [observe(rng, pulse, change=c, nbin=128, **options)[0] for c in changes]
    assert decided(portraits) == (rule, False)


def test_no_rule_decides_if_none_is_asked_and_one_channel_has_no_band():
    rng = np.random.default_rng(0)
    found = align(observe(rng, nbin=64)[0], scattering=False, iterations=1)
    assert (found.scat_rule, found.scat_reason) == ("", "")
    assert decided(observe(rng, nbin=64, freqs=np.array([900.0]))[0]) == ("no_band", False)


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize(
    ("seed", "trait", "words"),
    [
        (74, "scattering", f"scattering will be fitted: {Rule.TAIL.value} (rule tail)"),
        (77, "plain", f"scattering will not be fitted: {Rule.TOO_SHORT.value} (rule too_short)"),
    ],
)
def test_the_command_says_which_rule_decided(mlan, seed, trait, words):
    data = population.DataSet(seed, trait, real=False)
    names = [f"{epoch}.ar" for epoch in range(data.epochs)]
    for name in names:
        mlanlib.write_archive(name, observation(data.observe()[0]))
    assert words in mlan("template", *names, "-o", "T.npz")[2]
