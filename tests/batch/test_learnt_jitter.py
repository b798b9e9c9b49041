"""The jitter of a band: learnt by its template, and updated by each archive."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import PERIOD, TEMPLATE
from scipy import stats
from subints import subints, write_subints

import mlanlib
from mlanlib._subintegrations import Phases, band_jitter, updated
from mlanlib._subintegrations._jitter import log_likelihoods
from mlanlib.template import TemplateJitter

RECIPE = {"method": "adaptive", "errors": "robust"}


def archive_phases(rng, jitter, count=8):
    """With the noise of a random S/N. ``jitter`` is in turns, for each of the 10 s."""
    errors = np.full(count, 1e-4 * rng.uniform(1, 3.3))
    times = 10.0 * np.arange(count)
    offsets = rng.normal(0, np.hypot(errors, jitter)) + rng.normal(0, 1e-5) * times
    return Phases(times, offsets, errors**2, np.full(count, 10.0))


def test_the_likelihood_is_that_of_a_dense_gaussian_with_a_wide_prior_on_the_track():
    phases = archive_phases(np.random.default_rng(0), 3e-4)
    track, rates, width = phases.track(), np.array([0, 1e-7, 1e-6, 1e-4]), 1.0
    dense = []
    for rate in rates:
        covariance = np.diag(phases.variances + rate / 10) + width**2 * track @ track.T
        whitened = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
        dense.append(stats.multivariate_normal(np.zeros(8), whitened).logpdf(phases.offsets))
    assert np.ptp(log_likelihoods(phases, track, rates) - dense) < 1e-3


def test_a_band_finds_jitter_that_no_archive_could_and_one_odd_archive_keeps_its_own():
    rng = np.random.default_rng(0)
    archives = [archive_phases(rng, 2e-4) for _ in range(40)]
    odd = archive_phases(rng, 1e-2)
    usual = band_jitter([*archives, odd])
    assert usual.rate == pytest.approx(10 * 2e-4**2, rel=0.4)
    assert [updated(usual, one).rate for one in archives] == pytest.approx([usual.rate] * 40, 0.6)
    assert updated(usual, odd).rate > 300 * usual.rate


def test_a_steady_band_has_none_whatever_one_archive_shows():
    rng = np.random.default_rng(0)
    archives = [archive_phases(rng, 0) for _ in range(20)]
    odd = archive_phases(rng, 3e-3)
    usual = band_jitter([*archives, odd])
    assert usual.rate == 0 and not any(updated(usual, one).rate for one in archives)
    assert updated(usual, odd).rate > 1e-5
    assert band_jitter([archive_phases(rng, 1e-3, count=1)]) is None


@pytest.mark.trial
@pytest.mark.parametrize("count", [3, 8])
@pytest.mark.parametrize("jitter", [0, 1e-4, 2e-4, 2e-3])
def test_errors_hold_for_the_smaller_and_the_larger_half(count, jitter):
    rng, pulls, growth = np.random.default_rng(0), [], []
    for _ in range(10):
        archives = [archive_phases(rng, jitter, count) for _ in range(60)]
        usual = band_jitter(archives)
        noise = np.array([one.variances[0] for one in archives])
        quoted = noise + [updated(usual, one).rate / 10 for one in archives]
        pulls.append(((noise + jitter**2) / quoted)[np.argsort(quoted)].reshape(2, -1).mean(1))
        growth.append(np.mean((quoted / noise) ** 0.5))
    assert all(0.8 < pull < 1.25 for pull in np.sqrt(np.mean(pulls, axis=0)))
    assert jitter or max(growth) < 1.05


@pytest.mark.usefixtures("blank_figures")
def test_the_template_keeps_it_for_archives_too_short_to_show_it(mlan):
    rng, jitter = np.random.default_rng(0), 0.003
    names = [write_subints(f"{i}.ar", rng.normal(0, jitter, 7), 100, seed=i) for i in range(4)]
    quick = "--iterations", 1, "--no-scattering", "--no-shapes"
    status, _, err = mlan("template", *names, "-o", "T.npz", *quick)
    assert status == 0 and "the pulse jitters" in err
    template = mlanlib.read_template("T.npz")
    learnt = (template.jitter.rate / 10) ** 0.5
    assert learnt == pytest.approx(jitter, rel=0.45)  # from 16 degrees of freedom

    def toa(name, template=template, **options):
        (outcome,) = mlanlib.measure_archives(name, template, average=True, **RECIPE | options)
        return outcome.toas[0]

    assert toa(names[0]).jitter == pytest.approx(learnt * PERIOD / 7**0.5, rel=0.25)
    assert not toa(names[0], replace(template, jitter=None)).jitter
    single = toa(write_subints("one.ar", [0.0], 100))
    assert single.jitter == pytest.approx(learnt * PERIOD) and single.error > single.jitter
    assert not toa("one.ar", errors="hessian").jitter
    same = mlanlib.measure_toa(mlanlib.read_archive("one.ar"), template, warn=False, **RECIPE)
    assert (same.error, same.flags["jitter"]) == (single.error, single.flags["jitter"])
    with pytest.warns(mlanlib.MlanWarning, match="cannot store the pulsar's jitter"):
        mlanlib.write_template("T.spl", template)


def test_an_observation_of_unknown_length_gets_none():
    template = replace(TEMPLATE, jitter=TemplateJitter([0, 1e-4], [0, 1]))
    (row,) = subints([0.0], 100)
    assert mlanlib.measure_toa(row, template, errors="robust").jitter > 0
    assert mlanlib.measure_toa(replace(row, duration=0.0), template, errors="robust").jitter == 0


@pytest.mark.parametrize(
    ("rates", "chances"), [([0, 1], [1]), ([1, 2], [1, 1]), ([0, 0], [1, 1]), ([0, 1], [0, 0])]
)
def test_a_malformed_jitter_is_refused(rates, chances):
    with pytest.raises(mlanlib.MlanError, match="the jitter"):
        TemplateJitter(rates, chances)


@pytest.mark.trial
def test_j2145_has_the_same_jitter_with_a_template_that_learnt_it(fetch):
    path = fetch("other/J2145-0750_gbt.ar")
    template = mlanlib.build_template(path, iterations=1, shapes=False, scattering=False)
    learnt, alone = (
        next(mlanlib.measure_archives(path, t, average=True, **RECIPE)).toas[0].jitter
        for t in (template, replace(template, jitter=None))
    )
    assert template.jitter.rate and learnt == pytest.approx(alone, rel=0.03)
    assert learnt * 216**0.5 == pytest.approx(2.9e-6, rel=0.1)
