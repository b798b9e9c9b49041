from dataclasses import replace

import numpy as np
import population
import pytest
from helpers import observation, one_quick, pulls, simulated
from pulsars import CENTRE, PERIOD, breathing, broad, event, observe, triple
from pulsars import pulls as campaign_pulls
from scipy import stats

import mlanlib
from mlanlib import MlanError, MlanWarning, Template, build_template, datasets, measure
from mlanlib.alignment import align
from mlanlib.dispersion import scatter, wrap
from mlanlib.simulate import gaussian_template
from mlanlib.template import TemplateScattering


def campaign(tau, count, spread=0.2, **options):
    rng = np.random.default_rng(0)
    taus = tau * (1 + spread * rng.normal(size=count))
    return taus, *zip(*[observe(rng, tau=t, **options) for t in taus], strict=True)


def scattered(seconds):
    """A Gaussian with that much scattering at 1000 MHz."""
    return simulated(3000, template=gaussian_template(0.02), scat_time=seconds * 0.75**-4)


@pytest.fixture(scope="module")
def few():
    return campaign(0.03, 8, snr=1000, nbin=128)


@pytest.mark.trial
@pytest.mark.parametrize("tau", [0.003, 0.1])  # the main component's FWHM is 0.028
def test_errors_are_honest_when_scattering_varies(tau):
    taus, portraits, truths = campaign(tau, 60, snr=500, nbin=128)
    found = align(portraits[:30], iterations=3)
    known = found.template.scattering
    assert known.varies and (known.ref_freq, known.index) == (CENTRE, -4)
    assert found.template.shapes is None
    fits = [measure(p, found.template, warn=False) for p in portraits]
    # Against the true pulse, with the same noise, so that few trials tell.
    true = true_template(tau)
    best = campaign_pulls([measure(p, true, warn=False) for p in portraits], truths)
    assert np.all(best < 1.25) and np.all(campaign_pulls(fits, truths) < 1.15 * best)
    gaps = [m.scattering.time for m in fits] - taus * PERIOD
    assert abs(np.median(gaps)) < 1.3 * found.scat_time_err < 0.16 * tau * PERIOD


def test_a_short_time_is_not_taken_for_its_negative_twin():
    taus, portraits, _ = campaign(0.003, 40, snr=300)
    true = Template.from_function(lambda phase, freq: triple(phase, freq / CENTRE))
    fits = [
        measure(p, true.with_scattering(0, CENTRE, varies=True), warn=False) for p in portraits
    ]
    assert [m.scattering.time for m in fits] == pytest.approx(taus * PERIOD, rel=0.5)


def true_template(tau):
    """`triple` with ``tau`` turns of scattering at `CENTRE`, which it says may vary."""

    def pulse(phase, freq):
        return scatter(triple(phase, freq / CENTRE), tau * (freq[:, 0] / CENTRE) ** -4)

    return Template.from_function(pulse).with_scattering(tau * PERIOD, CENTRE, varies=True)


@pytest.mark.trial
def test_a_time_that_is_hardly_measured_keeps_wide_errors():
    freqs = np.linspace(820, 980, 8)
    taus, portraits, _ = campaign(0.003, 200, snr=150, nbin=128, freqs=freqs)
    template = true_template(0.003)
    options = {"errors": "robust", "min_significance": 0, "warn": False}
    found = [measure(p, template, **options).scattering for p in portraits]
    times, errors = np.transpose([(s.time, s.time_err) for s in found])
    assert np.any(np.abs(times) < 0.1 * taus * PERIOD)  # where the sandwich alone collapses
    misses = (times - taus * PERIOD) / errors
    assert np.abs(misses).max() < 4 and 0.7 < misses.std() < 1.2


@pytest.mark.parametrize("method", ["mlan", "adaptive"])
def test_robust_errors_gain_what_an_error_in_the_templates_time_would_do(method):
    portrait = observe(np.random.default_rng(0), tau=0.03, snr=3000)[0]
    template, error = true_template(0.02), 0.0004 * PERIOD
    known = template.scattering
    options = {"method": method, "errors": "robust", "ref_freq": CENTRE, "warn": False}
    sure, unsure, wrong = (
        measure(portrait, replace(template, scattering=law), **options)
        for law in (known, replace(known, time_err=error), replace(known, time=known.time + error))
    )
    assert (unsure.phase, unsure.dm) == (sure.phase, sure.dm)
    added = np.sqrt((unsure.covariance - sure.covariance).diagonal()[:2])
    assert added == pytest.approx(np.abs([wrong.phase - sure.phase, wrong.dm - sure.dm]), rel=0.1)


def test_a_template_keeps_the_time_that_it_is_given_through_many_rounds():
    data = population.DataSet(495, "scattering", real=False)
    portraits, time = [data.observe()[0] for _ in range(6)], data.tau * population.PERIOD
    found = align(portraits, scat_time=time, scat_ref_freq=data.centre, iterations=12)
    assert np.mean(list(found.scat_times.values())) == pytest.approx(time, rel=0.1)


@pytest.mark.trial
def test_an_index_far_from_four_is_found():
    portraits = campaign(0.03, 10, index=-3.2, snr=2000, nbin=128)[1]
    assert build_template(portraits, iterations=2).scattering.index == pytest.approx(-3.2, abs=0.1)


@pytest.mark.parametrize(
    ("pulse", "change", "options"),
    one_quick(
        (event, 0, {"tau": 0.05, "snr": 3000}),  # constant scattering
        (event, 0.1, {"tau": 0.02}),
        (breathing, 0.2, {}),
        (broad, 0, {"red": 100}),
    ),
)
def test_nothing_else_passes_for_it(pulse, change, options):
    rng = np.random.default_rng(0)
    changes = change * rng.normal(size=16)
    portraits = [observe(rng, pulse, change=c, nbin=128, **options)[0] for c in changes]
    template = build_template(portraits, iterations=2)
    assert template.scattering is None and bool(template.shapes) == bool(change)


def test_the_time_can_be_given_or_the_search_turned_off(few):
    given = {"scat_time": 1e-4, "scat_ref_freq": 1000, "scat_index": -4.1, "iterations": 1}
    assert build_template(few[1], **given).scattering == TemplateScattering(1e-4, 1000, -4.1, True)
    held = build_template(few[1], scattering=False, **given).scattering
    assert held == TemplateScattering(1e-4, 1000, -4.1, False)
    assert build_template(few[1], scattering=False, iterations=1).scattering is None
    with pytest.raises(MlanError, match="not negative"):
        build_template(few[1], scat_time=-1)


@pytest.mark.usefixtures("blank_figures")
def test_command_says_that_two_archives_can_hide_it(mlan):
    rng, names = np.random.default_rng(0), ["0.ar", "1.ar", "2.ar"]
    for name in names:
        mlanlib.write_archive(name, observation(observe(rng)[0]))
    assert "can hide scattering" in mlan("template", *names[:2], "-o", "two.npz")[2]
    assert "can hide scattering" not in mlan("template", *names, "-o", "three.npz")[2]


@pytest.mark.usefixtures("blank_figures")
def test_command_says_and_stores_it_and_an_export_says_what_it_loses(mlan, few):
    names = [f"{i}.ar" for i in range(4)]
    for name, portrait in zip(names, few[1], strict=False):
        mlanlib.write_archive(name, observation(portrait))
    status, _, err = mlan("template", *names, "-o", "T.npz", "--iterations", 2)
    assert status == 0 and "scattering varies" in err
    template = mlanlib.read_template("T.npz")
    assert np.load("T.npz")["format_version"] == 4
    assert f"+- {template.scattering.time_err * 1e6:.4g} us" in err
    assert template.position == pytest.approx((188.5, 56))
    times = [measure(p, template).scattering.time for p in few[1]]
    assert times == pytest.approx(few[0] * PERIOD, rel=0.1)
    with pytest.warns(MlanWarning, match="cannot store the scattering"):
        mlanlib.write_template("T.spl", template)


def test_a_gaussians_tau_is_replaced_and_follows_its_changes():
    bare = gaussian_template(0.02)
    model = replace(bare, scat_time=100e-6)
    data = scattered(150e-6)
    options = {"fit_scattering": True, "fix_scat_index": True, "scat_ref_freq": 1000}
    for template in (model, replace(model, scat_time=70e-6), replace(model, scat_time=0)):
        m = measure(data, template, **options)
        assert abs(m.scattering.time - 150e-6) < 3 * m.scattering.time_err < 1e-6
        assert np.abs(pulls(m)).max() < 3
    assert measure(data, model.with_scattering(1600e-6, 500, varies=True)).scattering
    with pytest.raises(MlanError, match="its own scattering"):
        model.with_scattering(150e-6, 1000)


def test_a_template_that_cannot_know_is_told():
    freqs, bare = np.linspace(500, 1000, 32), gaussian_template(0.02)
    template = mlanlib.Template.from_array(replace(bare, scat_time=1e-4)(freqs, 128, 0.01), freqs)
    data = scattered(6e-5)
    blind = measure(data, template, fit_scattering=True, fix_scat_index=True, warn=False)
    m = measure(data, template.with_scattering(1e-4, 1000, varies=True))
    assert abs(m.scattering.time - 6e-5) < 3 * m.scattering.time_err and max(abs(pulls(m))) < 3
    assert blind.warnings and abs(pulls(blind)).max() > 10


@pytest.mark.trial
def test_lentatis_simulation(fetch, mlan):
    """The README's two commands, in fewer passes, against the simulation's own record."""
    names = [n for n in datasets.SOURCES if n.endswith("dzTf8p")]
    paths = sorted(map(fetch, names), key=lambda path: mlanlib.read_archive(path).epoch)
    truth = np.loadtxt(fetch("J1643-simulated/SimDMVals.dat"))[:30]
    assert mlan("template", *paths, "-o", "T.npz", "--iterations", 2)[0] == 0
    out = mlan("toas", *paths, "-m", "T.npz", "--errors", "robust")[1]
    rows = [line.split() for line in out.splitlines() if "-pp_dm" in line]
    dms, errors = (
        np.array([float(row[row.index(flag) + 1]) for row in rows])
        for flag in ("-pp_dm", "-pp_dme")
    )
    gaps = dms - truth - np.average(dms - truth, weights=errors**-2)
    assert gaps.std() < 0.0036 and 0.75 < np.std(gaps / errors) < 1.25

    built, true = mlanlib.read_template("T.npz"), gaussian_template(0.118 / 2.3548)
    true, lags = true.with_scattering(0, 1400, varies=True), []
    for portrait in (mlanlib.read_archive(path).portrait for path in paths):
        lags.append(
            np.subtract(*(measure(portrait, t, ref_freq=1400).phase for t in (built, true)))
        )
    assert np.std(wrap(lags - lags[0])) * portrait.period < 2e-6


@pytest.mark.parametrize("band", [3, 5])
def test_j1909_does_not_switch_it_on(fetch, band):
    portraits = [mlanlib.read_archive(p).portrait for p in datasets.j1909_archives(band)[0]]
    assert build_template(portraits, iterations=2).scattering is None


@pytest.mark.trial
@pytest.mark.parametrize("seed", [0, 2, 3])
def test_shared_red_noise_is_not_a_tail_that_the_average_lacks(seed):
    rng = np.random.default_rng(seed)
    portraits = [observe(rng, nbin=128, red=30, shared=30)[0] for _ in range(20)]
    assert build_template(portraits, iterations=2).scattering is None


def test_the_prior_on_the_time_has_the_right_derivatives():
    portrait = observe(np.random.default_rng(0), tau=0.02, snr=60, nbin=128)[0]
    likelihood = mlanlib.make_likelihood(portrait, true_template(0.02), method="adaptive")
    m = measure(portrait, true_template(0.02), method="adaptive", ref_freq=CENTRE, warn=False)
    usual = 0.02 * PERIOD
    point, scales = np.array([m.phase, m.dm, 1.5 * usual]), np.array([0.01, 0.01, usual])

    def slopes(function):
        steps = np.diag(scales) * 1e-5
        return np.array([function(point + h) - function(point - h) for h in steps]) / 2e-5

    flat, student = replace(likelihood, usual_scat_time=0), stats.t(4, usual, 0.35 * usual)
    expected = student.logpdf(point[2]) - student.logpdf(usual)
    assert likelihood.value(point) - flat.value(point) == pytest.approx(expected)
    assert likelihood.evaluate(point).value == pytest.approx(likelihood.value(point), 1e-12)
    np.testing.assert_allclose(likelihood.gradient(point) * scales, slopes(likelihood.value), 1e-5)
    hessian = likelihood.hessian(point) * scales[:, None]
    np.testing.assert_allclose(hessian, slopes(likelihood.gradient), 1e-5)


@pytest.mark.trial
@pytest.mark.parametrize("snr", [60, 300])
def test_the_prior_lets_a_threefold_event_through(snr):
    rng, template = np.random.default_rng(0), true_template(0.01)
    options = {"method": "adaptive", "errors": "robust", "ref_freq": CENTRE, "warn": False}
    misses = []
    for _ in range(30):
        portrait, (phase, _) = observe(rng, tau=0.03, snr=snr, nbin=128)
        m = measure(portrait, template, **options)
        misses.append(wrap(m.phase - phase) / m.phase_err)
    assert abs(np.mean(misses)) < 1 and np.abs(misses).max() < 4


@pytest.mark.trial
@pytest.mark.parametrize("seed", [2024, 2131])
def test_the_templates_time_is_the_mean_and_not_the_sharpest_portraits(seed, fetch):
    data = population.DataSet(seed, "scattering")
    found = align([data.observe()[0] for _ in range(min(data.epochs, 10))], shapes=False)
    mean = np.mean(list(found.scat_times.values()))
    assert found.template.scattering.time == pytest.approx(mean, rel=0.03)


@pytest.mark.trial
@pytest.mark.parametrize(
    "seed",
    [
        2032,  # a narrow band, where the changes and a faint tail give one time
        2057,  # evolution lengthens the tail, and the changes rule that time out
        2093,  # a faint tail that is too long to be evolution
        2157,  # a lopsided tail on a pulse that evolves strongly too
        2495,  # four epochs that have nearly one time by chance
    ],
)
def test_weak_signs_of_it_are_enough_where_nothing_else_gives_them(seed, fetch):
    score = population.score(seed, "scattering")
    assert score.scattering and score.pull < 1.4


@pytest.mark.trial
def test_a_pulse_that_widens_evenly_has_no_tail(fetch):
    data = population.DataSet(2546)
    assert build_template([data.observe()[0] for _ in range(data.epochs)]).scattering is None
