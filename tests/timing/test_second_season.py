"""Simulated archives through all three commands, with the template rebuilt half way."""

import numpy as np
import pytest
from helpers import TEMPLATE
from timing_helpers import MJDS

from mlanlib.timing import NoisePosterior, simulate_campaign


@pytest.mark.trial
@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize("case", ["rebuilt", "aligned"])
def test_a_rebuilt_template_leaves_an_efac_near_one(mlan, par, case):
    snrs = np.linspace(200, 300, 30)  # so the brightest archive changes
    freqs = np.linspace(500, 1000, 16)
    campaign = simulate_campaign(par, TEMPLATE, MJDS[::2], freqs, 128, snr=snrs, seed=0)
    paths = campaign.write(".")
    build = "template", "-o", "p.npz", "--overwrite", "-q"
    append = "toas", "-m", "p.npz", "-o", "p.tim", "--append", "-q", "--method", "adaptive"
    mlan(*build, *paths[:15])
    mlan(*append, *paths[:15])
    mlan(*build, *paths, *["--align-to", "p.npz"] * (case == "aligned"))
    assert ("zero point" in mlan(*append, *paths[15:])[2]) == (case != "aligned")

    white = "--no-red-noise", "--no-dm-noise", "--live-points", 100
    status, _, err = mlan("noise", par, "p.tim", "-o", "out", *white)
    assert status == 0 and ("JUMP -zero" in err) == (case != "aligned")
    medians = NoisePosterior.load("out/samples.npz").medians
    assert [medians["efac"], medians["dmefac"]] == pytest.approx([1, 1], abs=0.35)
    assert medians["log10_equad"] < -6
