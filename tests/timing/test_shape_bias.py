from dataclasses import replace

import numpy as np
import pytest
from helpers import TEMPLATE, observation, simulated
from timing_helpers import (
    FREQS,
    MJDS,
    K,
    case_tim,
    noisy,
    pulls,
)

import mlanlib
from mlanlib.template import TemplateShapes
from mlanlib.timing import NoiseLikelihood, load_timing, simulate_campaign


@pytest.fixture(scope="module")
def steady(par):
    return simulate_campaign(par, TEMPLATE, MJDS, FREQS, 16, seed=0)


def biased(campaign):
    """An event that biases TOAs and DMs, by other amounts under each of two templates."""
    rng, toas, biases = np.random.default_rng(2), [], []
    event = np.exp(-(MJDS - 59000) / 250) * (MJDS > 59000)
    for i, toa in enumerate(noisy(campaign)):
        shapes = np.array([4 * event[i], rng.normal()]) * (i != 3)
        delay, dm = ([8e-6, -3e-6], [6e-4, 2e-4]) if i % 2 else ([2e-6, 5e-6], [-4e-4, 0])
        delay, dm, freq = shapes @ delay, shapes @ dm, rng.uniform(340, 460)
        biases.append([delay + K * dm * (freq**-2 - 400**-2), dm])
        seen = mlanlib.TOA("x", freq, toa.epoch, 1e-6, "geocenter", 14.6, 1e-4)
        toas.append((toa, seen, shapes))
    start = load_timing(campaign.model, [seen for _, seen, _ in toas])
    dopplers = start.model.barycentric_radio_freq(start.toas).value / start.toas.get_freqs().value
    lines = []  # each moved to its frequency along the true sweep, as the moving Earth sees it
    for i, (toa, seen, shapes) in enumerate(toas):
        sweep = K * 14.6 * (seen.freq**-2 - 400**-2) / float(dopplers[i])
        flags = {"tmplt": "ab"[i % 2]}
        flags |= {f"shape{k}": f"{x:.4f}" for k, x in enumerate(shapes, 1) if i != 3}
        epoch, dm = toa.epoch + sweep + biases[i][0], toa.dm + biases[i][1]
        lines.append(replace(toa, freq=seen.freq, epoch=epoch, dm=dm, flags=flags))
    return lines, np.transpose(biases)


@pytest.mark.trial
def test_timing_parameters_come_back(steady):
    toas, bias = biased(steady)
    timing = load_timing(steady.model, toas).fit()
    assert np.abs(pulls(timing, steady.model)).max() < 3
    assert timing.dof == 120 - 6 - 12 and abs(timing.chi2 - timing.dof) < 3 * np.sqrt(2 * 102)
    assert np.all((timing.shape_bias - bias).std(axis=1) < 0.1 * bias.std(axis=1))
    assert timing.weighted_rms < 1.2e-6 and not len(timing.outliers())
    assert timing.drop([0]).dm_residuals == pytest.approx(timing.dm_residuals[1:])
    assert "4 pulse-shape amplitude(s) of 2" in str(timing.notes) and "1 TOAs lack" in str(
        timing.notes
    )

    ignoring = load_timing(steady.model, toas, shapes=False).fit()
    assert np.abs(pulls(ignoring, steady.model)).max() > 10 and "ignored" in str(ignoring.notes)
    for fit, honest in ((timing, True), (ignoring, False)):
        likelihood = NoiseLikelihood(fit, red_noise=False, dm_noise=False)
        assert (likelihood([1, -9, 1]) > likelihood([2, -9, 2])) == honest


def test_a_template_rebuilt_under_its_name_has_shapes_of_its_own(load):
    def flags(seed):
        profiles = np.random.default_rng(seed).normal(0, 1e-3, (1, 1, 128))
        template = replace(TEMPLATE, shapes=TemplateShapes(profiles, (500, 1000)))
        line = str(mlanlib.measure_toa(observation(simulated()), template))
        return line[line.index(" -tmplt") :]

    for seeds, count in (((0, 0), 1), ((0, 1), 2)):
        notes = load(tim=case_tim([flags(seed) for seed in seeds])).notes
        assert f"{count} pulse-shape amplitude(s) of {count} template(s)" in str(notes)
