"""The sampler for large models. Small ones are sent to it here, where the answer is known."""

import io
import sys

import numpy as np
import pytest
from helpers import one_quick
from scipy import signal, special, stats
from timing_helpers import noisy

from mlanlib import MlanWarning
from mlanlib.timing import NoiseLikelihood, NoisePosterior, _gibbs, load_timing, sample_noise
from mlanlib.timing import sampling as module
from mlanlib.timing._evidence import log_evidence
from mlanlib.timing._prior import Prior
from mlanlib.timing.noise import DEFAULT_PRIORS

pytestmark = pytest.mark.filterwarnings("ignore:.*presses against")


@pytest.fixture(scope="module")
def many(campaign):
    """Twelve parameters: the white noise of four systems."""
    timing = load_timing(campaign.model, noisy(campaign, systems="ABCD"))
    return NoiseLikelihood(timing, red_noise=False, dm_noise=False)


@pytest.fixture(autouse=True)
def never_nested(monkeypatch):
    monkeypatch.setattr(module, "_MOST_NESTED", 0)


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(module, "_ENOUGH", 100)


@pytest.mark.trial
def test_posterior_and_evidence_against_a_sum_over_the_prior(timing, monkeypatch):
    monkeypatch.setattr(module, "_ENOUGH", 400)
    likelihood = NoiseLikelihood(timing, red_noise=False, nlinear=12, nlog=1)
    laws = {"efac": stats.norm(1.2, 0.2), "log10_equad": stats.uniform(-7.5, 1.5)}
    laws |= {"dmefac": stats.norm(1, 0.15), "log10_dm_amp": stats.uniform(-13.8, 1)}
    laws |= {"dm_index": stats.uniform(1, 4)}
    posterior = sample_noise(likelihood, priors=laws)

    cube = stats.qmc.Sobol(8, seed=0).random(2**15).T
    points = np.transpose([laws[k].ppf(x) for k, x in zip(likelihood.kinds, cube, strict=True)])
    heights = np.array([likelihood(point) for point in points])
    weights = special.softmax(heights)
    assert 1 / np.sum(weights**2) > 400
    mean = weights @ points
    sigma = np.sqrt(weights @ (points - mean) ** 2)
    assert np.abs((posterior.samples.mean(axis=0) - mean) / sigma).max() < 0.2
    assert posterior.samples.std(axis=0) == pytest.approx(sigma, rel=0.12)
    expected = special.logsumexp(heights) - np.log(len(heights))
    assert posterior.log_evidence == pytest.approx(expected, abs=0.15)


def test_no_evidence_from_samples_that_disagree(many):
    prior, rng = Prior(many.noise_model.parameters, DEFAULT_PRIORS), np.random.default_rng(0)
    here, there = (np.repeat([x, -7, x], 4) + rng.normal(0, 0.02, (1000, 12)) for x in (1, 3))
    assert np.isnan(log_evidence(many.noise_model, prior, np.vstack([there, here]), 0))


def test_effective_samples_of_known_chains():
    rng = np.random.default_rng(0)
    chains = signal.lfilter([1], [1, -0.8], rng.normal(size=(20000, 4, 2)), axis=0)
    chains[:, 0, 1] += 2  # one chain is elsewhere, by little more than a standard deviation
    mixed, stuck = _gibbs.effective_samples(_gibbs.settled(chains))
    assert mixed == pytest.approx(60000 * (1 - 0.8) / (1 + 0.8), rel=0.15) and stuck < 50


def test_poor_convergence_is_reported(many, monkeypatch, tmp_path):
    monkeypatch.setattr(module, "_MOST_SWEEPS", 50)
    with pytest.warns(MlanWarning, match="effective samples; the chains have not converged"):
        posterior = sample_noise(many)
    posterior.save(tmp_path / "samples.npz")
    again = NoisePosterior.load(tmp_path / "samples.npz")
    assert again.effective_samples == posterior.effective_samples < 200
    assert again.samples.shape == (10000, 12) and "not converged" in str(again.warnings)


def test_a_resumed_run_equals_an_unbroken_one(many, brief, monkeypatch, tmp_path, capsys):
    advance, lengths = _gibbs.advance, []

    def interrupted(model, prior, chains, *rest):
        lengths.append(len(chains))
        if len(lengths) == 2:
            raise KeyboardInterrupt
        return advance(model, prior, chains, *rest)

    monkeypatch.setattr(module, "_ENOUGH", 150)
    whole = sample_noise(many)
    monkeypatch.setattr(module, "_SAVE_EVERY", 0)
    monkeypatch.setattr(_gibbs, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sample_noise(many, checkpoint=tmp_path)
    resumed = sample_noise(many, checkpoint=tmp_path, progress=True)
    assert "resumed the run from checkpoint-" in capsys.readouterr().err
    assert lengths[2] == lengths[1] and np.array_equal(resumed.samples, whole.samples)
    assert resumed.log_evidence == whole.log_evidence

    with pytest.raises(MlanWarning, match="other settings or another version; starting afresh"):
        sample_noise(many, checkpoint=tmp_path, seed=1)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:500])
    with pytest.raises(MlanWarning, match="damaged; starting afresh"):
        sample_noise(many, checkpoint=tmp_path)


@pytest.mark.parametrize("terminal", one_quick(True, False))
def test_progress_shows_only_on_a_terminal(many, brief, monkeypatch, terminal):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    sample_noise(many, progress=True)
    shown = stream.getvalue()
    assert ("100%" in shown and "to go" in shown) if terminal else shown == ""
