"""TOAs of templates with different zeros of phase and DM."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import TEMPLATE, one_quick
from timing_helpers import CASE_PAR, FREQS, MJDS, K, case_tim, noisy, pulls

from mlanlib import write_tim
from mlanlib.io.tim import shortened
from mlanlib.timing import load_timing, simulate_campaign

LONG = "J1909-3744.B3.InPTADR1.nchn64.nbin512.spl"


@pytest.mark.parametrize(("turns", "spread"), one_quick((0.1, 0), (0.5, 0), (-0.49, 20)))
def test_the_offsets_are_marginalised(par, turns, spread):
    toas, dm = [], 0.003
    # The second template's TOAs are referred to two frequencies, `spread` MHz apart.
    for i, (name, shift) in enumerate([("a", 0), ("b", 0), ("a", 0), ("b", spread)]):
        campaign = simulate_campaign(par, TEMPLATE, MJDS[i::4], FREQS + shift, 16, seed=0)
        for toa in campaign.true_toas:
            if name == "b":
                late = K * dm / toa.freq**2 + turns / 202.79
                toa = replace(toa, epoch=toa.epoch + late, dm=toa.dm + dm)
            toas.append(replace(toa, flags={"tmplt": name}))
    rng = np.random.default_rng(0)
    toas = [
        replace(t, epoch=t.epoch + rng.normal(0, 1e-6), dm=rng.normal(t.dm, 1e-4)) for t in toas
    ]
    timing = load_timing(campaign.model, toas).with_template_jumps().fit()
    assert "added and marginalised JUMP -tmplt b, DMJUMP -tmplt b" in str(timing.notes)
    assert ("FDJUMPDM" in timing.parfile()) == bool(spread)
    assert timing.chi2 / timing.dof == pytest.approx(1, abs=0.3)
    for dialect in ("pint", "tempo2"):
        (back := par.with_name("back.par")).write_text(timing.parfile(dialect))
        again = load_timing(back, toas)
        assert (
            again.chi2 == pytest.approx(timing.chi2, 1e-3) and again.with_template_jumps() is again
        )
    assert np.abs(pulls(timing.with_free(["F0", "F1", "RAJ", "DECJ"]), campaign.model)).max() < 3


@pytest.mark.parametrize(
    ("lines", "names", "added"),
    [
        ("", "a a a a", []),
        ("", "a a b a+b", ["JUMP a+b", "JUMP b", "DMJUMP a+b", "DMJUMP b"]),
        ("JUMP -fe 0 0\nDMJUMP -fe 0 0", "a a b b", []),
        ("JUMP -fe 1 0 1", "a a b b", ["DMJUMP b"]),
        ("JUMP mjd 59001 59009 0 1\nFDJUMPDM -fe 1 0", "a a b b", ["JUMP b"]),
        ("JUMP -fe 1 0\nDMJUMP -fe 1 0", "a a b c", ["JUMP b", "DMJUMP b"]),
        ("", "/data/x/t.spl ../x/t.spl t.spl ./t.spl", []),
        ("", "x/t.spl x/t.spl x/t.spl y/t.spl", ["JUMP y/t.spl", "DMJUMP y/t.spl"]),
        ("", f"{LONG} {LONG} {shortened(LONG)} {LONG}", []),
    ],
)
def test_only_what_the_par_lacks_is_added(load, lines, names, added):
    tim = case_tim([f"-fe {i // 2} -tmplt {name}" for i, name in enumerate(names.split())])
    model = load(CASE_PAR + lines, tim).with_template_jumps().model
    jumps = [model[p] for p in model.free_params if model[p].key == "-tmplt"]
    assert sorted(f"{p.origin_name} {p.key_value[0]}" for p in jumps) == sorted(added)


def test_chosen_parameters_are_not_added_to(load):
    timing = load(tim=case_tim(["-tmplt a", "-tmplt b"]), free=["F0"]).with_template_jumps()
    assert timing.model.free_params == ["F0"] and "par lacks JUMP -tmplt b" in timing.notes[-1]


@pytest.mark.parametrize("name", ["B1855+09/B1855+09.12yv4.wb", "J2124-3358/J2124-3358.WB"])
def test_published_files_are_unaffected(fetch, clocks, name):
    timing = load_timing(fetch(f"{name}.par"), fetch(f"{name}.tim"), ephem="DE440")
    assert len(set(timing.flag("tmplt"))) == 2 and timing.with_template_jumps() is timing
    assert "repeated" not in str(timing.notes)


@pytest.mark.trial
def test_the_command_adds_the_jumps_and_writes_them(mlan, par, files):
    toas = noisy(simulate_campaign(par, TEMPLATE, MJDS, FREQS, 16, seed=0))
    for i, toa in enumerate(toas):
        moved = replace(toa, epoch=toa.epoch + 1e-3 * (i % 2), dm=toa.dm + 0.01 * (i % 2))
        toas[i] = replace(moved, flags={"tmplt": "ab"[i % 2]})
    write_tim("b.tim", toas)
    options = ["--no-red-noise", "--no-dm-noise", "--live-points", 100]
    status, _, err = mlan("noise", files[0], "b.tim", "-o", "out", *options)
    assert status == 0 and "added and marginalised JUMP -tmplt b, DMJUMP -tmplt b" in err
    for name in ("fitted.par", "fitted.tempo2.par"):
        model = load_timing(f"out/{name}", "b.tim").model
        assert model.JUMP1.value == pytest.approx(-1e-3, abs=1e-6)
        assert model.DMJUMP1.value == pytest.approx(-0.01, abs=1e-4)  # PINT subtracts it
        assert model.DMEFAC1.value == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("lines", "added"),
    [
        ("a:z1 b:z1 a:z1", []),
        ("a:z1 a:z1 a:z2", ["-zero z2"]),
        ("a a:z1 a:z1", ["-zero z1"]),
        ("a b:z1 b:z1", ["-tmplt a"]),
        ("a a b a:z1 b:z2", ["-tmplt b", "-zero z1", "-zero z2"]),
        ("a a b a:z1 b:z2 c:z2", ["-tmplt b", "-tmplt c", "-zero z1", "-zero z2"]),
    ],
)
def test_a_zero_flag_outranks_the_name_and_lines_without_one_stand_apart(load, lines, added):
    """Each zero point is late by its own time, which the jumps must take out."""
    pairs = [line.partition(":")[::2] for line in lines.split()]
    lateness = {"a": 0, "b": 1e-3, "z1": 2e-3, "z2": 4e-3}
    flags = [
        f"-tmplt {name}{f' -zero {zero}' * bool(zero)} -to {lateness[zero or name]}"
        for name, zero in pairs
    ]
    timing = load(tim=case_tim(flags, site="@")).with_template_jumps()
    jumps = [timing.model[p] for p in timing.model.free_params if p.startswith("JUMP")]
    assert sorted(f"{p.key} {p.key_value[0]}" for p in jumps) == added
    assert np.ptp(timing.toa_residuals) < 1e-6
