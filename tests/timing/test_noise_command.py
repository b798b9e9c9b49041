import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from timing_helpers import K, noisy, pulls

import mlanlib
from mlanlib.timing import (
    NoisePosterior,
    load_timing,
)


@pytest.mark.trial
def test_injected_noise_is_recovered_by_the_command(mlan, campaign, files):
    mlanlib.write_tim("b.tim", noisy(campaign, efac=1.5, dmefac=2.5))
    priors = "--prior log10_equad -9 -8 --normal-prior efac 1.5 0.5 --prior dmefac 0.5 5"
    priors += " --prior log10_dm_amp -15 -12"
    command = ["noise", files[0], "b.tim", "-o", "out", "--no-red-noise", "--live-points", 100]
    command += ["--dm-freqs", 25, "--ephem", "DE440", "--also-free", "DM1", "--no-shapes"]
    status, _, err = mlan(*command, *priors.split())
    assert status == 0 and "Shapiro-Wilk" in err and "not normal" not in err
    posterior = NoisePosterior.load("out/samples.npz")
    for name, true in {"efac": 1.5, "dmefac": 2.5, "log10_dm_amp": -13.3, "dm_index": 3}.items():
        assert 0.005 < np.mean(posterior[name] < true) < 0.995
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["dmefac"]["high"] - summary["dmefac"]["low"] < 0.7
    for name in ("fitted.par", "fitted.tempo2.par"):
        fitted = load_timing(f"out/{name}", "b.tim")
        assert fitted.model.EFAC1.value == pytest.approx(summary["efac"]["median"])
        assert fitted.model.TNDMAMP.value == pytest.approx(summary["log10_dm_amp"]["median"])
        assert fitted.model.TNDMC.value == 25 and "DM1" in fitted.model.free_params
    fitted.model.DM1.frozen = True
    assert np.abs(pulls(fitted, campaign.model)).max() < 3
    evidence, named = (
        json.loads(Path(f"out/{x}.json").read_text()) for x in ("evidence", "enterprise")
    )
    assert evidence["log_evidence"] == posterior.log_evidence
    assert evidence["effective_samples"] > 1000 and "%|" not in err
    hertz = json.loads(Path("out/frequencies.json").read_text())["dm"]
    cycles = np.array(hertz) * np.ptp(fitted.mjds) * 86400
    assert cycles == pytest.approx([1 / 16, 1 / 8, 1 / 4, 1 / 2, *range(1, 26)], rel=1e-5)
    assert named["J1234+5678_A_dmefac"] == summary["dmefac"]["median"]
    table = np.loadtxt("out/residuals.txt")
    assert table.shape == (60, 10) and table[:, -2:].std(axis=0) == pytest.approx(1, abs=0.2)
    assert {"corner.png", "residuals.png", "whitened.png"} < set(os.listdir("out"))
    assert "--overwrite" in mlan(*command)[2]


@pytest.mark.usefixtures("blank_figures")
def test_an_outlier_is_named_and_dropped(mlan, campaign, files, monkeypatch):
    monkeypatch.setattr("mlanlib.timing.sampling._WANTED", 100)
    monkeypatch.setattr("mlanlib.timing.sampling._ENOUGH", 10)
    monkeypatch.setattr("mlanlib.timing.sampling._NETWORK", {"n_networks": 0})
    toas = noisy(campaign)
    toas[20] = replace(toas[20], epoch=toas[20].epoch + 1e-4)
    mlanlib.write_tim("b.tim", toas)
    options = "-o out --no-red-noise --no-dm-noise --live-points 50 --drop-outliers"
    status, _, err = mlan("noise", files[0], "b.tim", *options.split())
    assert status == 0 and err.count("outlier: ") == 1
    assert f"outlier: MJD {toas[20].epoch.mjd:.1f}" in err
    assert json.loads(Path("out/evidence.json").read_text())["ntoa"] == 59
    assert len(load_timing("out/fitted.par", "out/fitted.tim")) == 59
    assert Path("out/fitted.tim").read_text().count("\nC ") == 1


@pytest.mark.trial
def test_changes_of_dm_that_only_dmx_follows_are_named(mlan, campaign, files):
    par, toas = files[0], noisy(campaign)
    lines = ["EFAC -f A 1"]
    for i, change in enumerate(np.random.default_rng(0).normal(0, 4e-4, 30)):
        pair = toas[2 * i : 2 * i + 2]
        start, end = pair[0].epoch.mjd - 1e-3, pair[1].epoch.mjd + 1e-3
        lines += [f"DMX_{i + 1:04} 0 1", f"DMXR1_{i + 1:04} {start}", f"DMXR2_{i + 1:04} {end}"]
        toas[2 * i : 2 * i + 2] = [
            replace(t, epoch=t.epoch + K * change / t.freq**2, dm=t.dm + change) for t in pair
        ]
    par.write_text(par.read_text() + "\n".join(lines))
    mlanlib.write_tim("b.tim", toas)
    options = "-o out --no-red-noise --dm-freqs 5 --live-points 100"
    status, _, err = mlan("noise", par, "b.tim", *options.split())
    assert status == 0 and "times the par's own" in err and "--no-dm-noise keeps it" in err
    assert "times the par's own" in Path("out/evidence.json").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--normal-prior efac one 2", "a name and two numbers"),
        ("--normal-prior efac 1 2 --prior efac 1 2", "give one"),
        ("--ephem DE999", "DE999 is not in astropy's cache"),
    ],
)
def test_refusals(mlan, files, options, message):
    status, _, err = mlan("noise", *files, "-o", "out", *options.split())
    assert status == 1 and message in err and not Path("out").exists()


def test_systems_share_the_panels_of_a_corner_plot():
    from matplotlib import pyplot as plt

    from mlanlib.plot import plot_noise

    names = [f"{kind}_{s}" for kind in ("efac", "log10_equad", "dmefac") for s in ("A", "$B", "C")]
    samples = np.random.default_rng(0).normal(size=(500, 10))
    posterior = NoisePosterior((*names, "red_index"), samples, np.zeros((10, 2)), 0.0)
    figure = plot_noise({"": posterior})
    assert len(figure.axes) == 4**2 and len(figure.legends[0].get_texts()) == 3
    assert len(plot_noise({"": posterior}, ["efac_$B", "red_index"]).axes) == 2**2
    plt.close("all")
