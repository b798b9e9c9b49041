"""The kinds of white noise that a par asks for, upper limits, advice, and the set of files."""

import os
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats
from timing_helpers import noisy

from mlanlib import MlanError
from mlanlib._files import replacing_all
from mlanlib.timing import NoiseLikelihood, NoisePosterior, _limits, load_timing
from mlanlib.timing._advice import advice
from mlanlib.timing._prior import Prior
from mlanlib.timing._stand_in import StandIn
from mlanlib.timing.noise import DEFAULT_PRIORS


@pytest.fixture(scope="module")
def white(timing):
    return NoiseLikelihood(timing, red_noise=False, dm_noise=False)


def test_the_pars_kinds_of_white_noise_are_fitted(campaign, files):
    par = files[0]
    par.write_text(par.read_text() + "DMEQUAD -f A 1e-4\nECORR -f A 0.5\n")
    toas = noisy(campaign, systems="AB")[:30]
    toas += [replace(t, name="again") for t in toas[:12:2]]
    timing = load_timing(par, toas)
    likelihood = NoiseLikelihood(timing, red_noise=False, dm_noise=False)
    assert likelihood.names[-3:] == ["log10_dmequad_A", "log10_dmequad_B", "log10_ecorr_A"]
    assert "log10_dmequad" not in NoiseLikelihood(timing, nlinear=1, dmequad=False).kinds
    # PINT makes its own ECORR of the par's line.
    values = [1, 1, -7, -7, 1, 1, -4, -4, -5.5]
    final = likelihood.refit(values)
    assert final.model.ECORR1.value == pytest.approx(10**0.5)
    assert final.chi2 == pytest.approx(likelihood.chi2(values), abs=0.02)
    assert likelihood.chi2([*values[:-1], -9]) > final.chi2 + 1


def test_an_upper_limit_does_not_depend_on_the_bottom_of_the_prior():
    def summary(logs, low):
        names = ("log10_red_amp", "red_index")
        samples, bounds = np.c_[logs, logs], np.array([(low, -11)] * 2)
        return NoisePosterior(names, samples, bounds, 0.0).summary()

    rng = np.random.default_rng(0)
    for low in (-20, -17):  # a likelihood that is half a normal in the amplitude
        logs = rng.uniform(low, -11, 400000)
        logs = logs[rng.random(len(logs)) < np.exp(-0.5 * (10 ** (logs + 14)) ** 2)]
        rows = summary(logs, low)
        assert rows["log10_red_amp"]["upper_limit"] == pytest.approx(np.log10(1.96e-14), abs=0.02)
        assert not rows["log10_red_amp"]["detected"] and len(rows["red_index"]) == 3
    found = summary(rng.normal(-14, 0.3, 1000), -20)["log10_red_amp"]
    assert found["detected"] and "upper_limit" not in found


def test_a_spectrums_limit_equals_that_of_a_sum_over_a_grid(timing, monkeypatch):
    monkeypatch.setattr(_limits, "_NSAMPLE", 2)
    likelihood = NoiseLikelihood(timing, nlinear=6, nlog=0)
    prior = Prior(likelihood.noise_model.parameters, DEFAULT_PRIORS)
    logs = np.linspace(-20, -11, 601)
    points = [[1, 1, -8, -8, 1, 1, log, 3, -13.3, 3] for log in logs]
    shares = np.cumsum(special.softmax([likelihood(point) for point in points]) * 10**logs)
    limits = _limits.spectrum_limits(likelihood.noise_model, prior, np.array(points))
    assert limits[6] == pytest.approx(np.interp(0.95, shares / shares[-1], logs), abs=0.03)
    assert np.isnan(np.delete(limits, 6)).all()


def test_advice_names_one_cause_for_many_edges(white):
    prior, rng = Prior(white.noise_model.parameters, DEFAULT_PRIORS), np.random.default_rng(0)
    samples = rng.normal([1, 1, -7, -7, 10, 10], 0.1, (4000, 6))
    samples[:, 4:] = 10 - abs(samples[:, 4:] - 10)
    (warning,) = advice(white, prior, samples)
    assert "dmefac_A presses" in warning and "dmefac_B" in warning and "--dmequad" in warning
    samples[:, 0] = rng.uniform(0.1, 10, 4000)  # as where EQUAD rules
    assert "only its product" in advice(white, prior, samples)[0]


def test_the_stand_ins_density_is_that_of_its_draws(white):
    """At its own draws, the mean of the prior over its density is the prior's integral."""
    laws = {"efac": stats.norm(2, 0.3), "log10_equad": stats.norm(-6, 0.3)}
    prior = Prior(white.noise_model.parameters, DEFAULT_PRIORS | laws)
    rng = np.random.default_rng(0)
    stand_in = StandIn(white.noise_model, prior(rng.random((500, 6))))
    ratios = np.exp(stand_in.log_ratios(stand_in.draw(20000, rng), prior))
    assert ratios.mean(axis=0) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("stop", range(6))
def test_a_set_of_files_is_replaced_whole(tmp_path, monkeypatch, stop):
    """The interrupt comes while writing, or just after one of the five renamings."""

    def contents():
        return {path.name: path.read_text() for path in tmp_path.iterdir()}

    def write(interrupt=False, overwrite=True):
        with replacing_all(tmp_path, "abc", overwrite) as paths:
            for path in paths.values():
                path.write_text("new")
            if interrupt:
                raise KeyboardInterrupt

    def rename(*paths):
        real(*paths)
        calls.append(paths)
        assert len({path.read_text() for path in tmp_path.glob("[abc]")}) <= 1
        if len(calls) == stop:
            raise KeyboardInterrupt

    real, calls = os.replace, []
    for name in "ac":
        (tmp_path / name).write_text("old")
    monkeypatch.setattr(os, "replace", rename)
    with pytest.raises(KeyboardInterrupt):
        write(interrupt=stop == 0)
    assert contents() == dict.fromkeys("ac", "old")
    with pytest.raises(MlanError, match="already exists"):
        write(overwrite=False)
    write()
    assert contents() == dict.fromkeys("abc", "new")
