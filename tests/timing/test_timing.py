import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import PAR, TEMPLATE
from pint.residuals import WidebandTOAResiduals
from scipy import linalg

import mlanlib
from mlanlib import MlanError, MlanWarning
from mlanlib.timing import (
    Imperfections,
    NoiseLikelihood,
    NoisePosterior,
    load_timing,
    sample_noise,
    simulate_campaign,
)

FREQS = np.linspace(300, 500, 16)
MJDS = np.sort(np.random.default_rng(0).uniform(58300, 59700, 60))
K = 1 / 2.41e-4


@pytest.fixture(scope="module")
def par(tmp_path_factory):
    path = tmp_path_factory.mktemp("par") / "true.par"
    path.write_text(PAR)
    return path


@pytest.fixture(scope="module")
def campaign(par):
    flaws = Imperfections(dm_noise=(-13.3, 3.0))
    return simulate_campaign(par, TEMPLATE, MJDS, FREQS, 64, imperfections=flaws, seed=0)


def noisy(campaign, efac=1.0, dmefac=1.0, systems="A"):
    rng, toas = np.random.default_rng(1), []
    for i, toa in enumerate(campaign.true_toas):
        scale = rng.uniform(0.5, 2)
        epoch, dm = (
            toa.epoch + efac * scale * rng.normal(0, 1e-6),
            rng.normal(toa.dm, dmefac * 1e-4),
        )
        flags = {"f": systems[i % len(systems)]}
        toas.append(replace(toa, epoch=epoch, error=scale * 1e-6, dm=dm, flags=flags))
    return toas


@pytest.fixture
def files(campaign, tmp_path):
    (tmp_path / "a.par").write_text(campaign.model.as_parfile(include_info=False))
    mlanlib.write_tim(tmp_path / "a.tim", noisy(campaign))
    return tmp_path / "a.par", tmp_path / "a.tim"


@pytest.mark.parametrize("site", ["geocenter", "gmrt"])
def test_archives_return_the_injected_model(par, tmp_path, request, site):
    if site == "gmrt":
        request.getfixturevalue("fetch")
    campaign = simulate_campaign(par, TEMPLATE, MJDS, FREQS, 128, snr=3000, site=site, seed=0)
    paths = campaign.write(tmp_path)
    start = load_timing(campaign.model, campaign.true_toas).model
    start.F0.value += 1e-11
    start.DECJ.value += 1e-6

    def fit(**options):
        outcomes = mlanlib.measure_archives(paths, TEMPLATE, **options)
        return load_timing(start, [outcome.toas[0] for outcome in outcomes]).fit()

    timing = fit()
    assert abs(timing.chi2 - timing.dof) < 3.5 * np.sqrt(2 * timing.dof)
    for name in ("F0", "F1", "RAJ", "DECJ", "DM"):
        found, true = timing.model[name], campaign.model[name]
        assert abs(found.quantity - true.quantity) < 4 * found.uncertainty
    assert np.abs((timing.toas.get_dms().value - 14.6) / timing.dm_errors).max() < 4
    assert fit(barycentric=False).chi2 > 100 * timing.dof


def test_each_imperfection_has_its_stated_size(par):
    def fits(**flaws):
        options = {"snr": 3000, "imperfections": Imperfections(**flaws), "seed": 0}
        campaign = simulate_campaign(par, TEMPLATE, MJDS[:20], FREQS, 128, **options)
        return campaign, [mlanlib.measure_toa(o, TEMPLATE) for o in campaign.observations]

    campaign, toas = fits(dm_noise=(-13, 3), jitter=3e-6)
    assert np.std([t.dm - 14.6 for t in toas] - campaign.dm_variations) < 0.2 * np.std(
        campaign.dm_variations
    )
    for toa, true, jitter in zip(toas, campaign.true_toas, campaign.jitter, strict=True):
        m = toa.measurement
        late = m.phase_at(400) - (true.epoch - toa.epoch) / m.period - m.phase
        assert abs(((late + 0.5) % 1 - 0.5) * m.period - jitter) < 1e-6
    powers = [t.measurement.noise**2 for t in fits(misfit=0.02)[1]]
    assert np.mean(powers) - 1 == pytest.approx((0.02 * 3000) ** 2 / 2048, 0.25)
    noise = np.array([t.measurement.noise for t in fits(interference=0.2)[1]])
    assert np.mean(noise > 5) == pytest.approx(0.2, abs=0.08)
    gains = np.array([t.measurement.amplitudes for t in fits(scintillation=15)[1]])
    assert np.mean(gains.std(axis=1) / gains.mean(axis=1)) > 0.5


def dense_covariance(timing, values):
    """Eq. 15's C, from the definitions alone."""
    n, systems = len(timing), timing.flag("f")
    efac, equad, dmefac = (
        np.array([values[f"{kind}_{s}"] for s in systems])
        for kind in ("efac", "log10_equad", "dmefac")
    )
    white = [efac**2 * (timing.toa_errors**2 + 100**equad), (dmefac * timing.dm_errors) ** 2]
    t = (timing.toas.table["tdbld"].value * 86400).astype(float)
    f = np.r_[1 / 16, 1 / 8, 1 / 4, 1 / 2, 1:51] / np.ptp(t)
    year = 365.25 * 86400
    nu = timing.model.barycentric_radio_freq(timing.toas).value.astype(float)
    covariance = np.diag(np.ravel(white))
    responses = {
        "red": np.r_[np.ones(n), np.zeros(n)],
        "dm": 1400**2 * np.r_[nu**-2, np.ones(n) / K],
    }
    for name, response in responses.items():
        spectrum = 100 ** values[f"log10_{name}_amp"] / 12 / np.pi**2 * year**3
        spectrum = spectrum * (f * year) ** -values[f"{name}_index"] * np.diff(f, prepend=0)
        kernel = np.cos(2 * np.pi * (t[:, None] - t)[..., None] * f) @ spectrum
        covariance += np.tile(kernel, (2, 2)) * np.outer(response, response)
    return covariance


def dense(timing, values):
    """The log-likelihood, and the errors of the timing parameters."""
    design, names, *_ = timing.model.wideband_designmatrix(timing.toas)
    covariance = dense_covariance(timing, values)
    scale = np.sqrt(np.diag(covariance))
    root = np.linalg.cholesky(covariance / np.outer(scale, scale))
    y = np.linalg.solve(root, np.r_[timing.toa_residuals, timing.dm_residuals] / scale)
    q, r = np.linalg.qr(np.linalg.solve(root, np.array(design, float) / scale[:, None]))
    half_log_det = np.log(np.abs(np.r_[scale, np.diag(root), np.diag(r)])).sum()
    errors = dict(zip(names, np.linalg.norm(np.linalg.inv(r), axis=1), strict=True))
    return -0.5 * np.sum((y - q @ (q.T @ y)) ** 2) - half_log_det, errors


def test_likelihood_equals_a_dense_one(campaign):
    likelihood = NoiseLikelihood(load_timing(campaign.model, noisy(campaign, systems="AB")))
    low = [0.7, 0.7, -8, -8, 0.7, 0.7, -18, 1, -13.8, 1]
    high = [3, 3, -5, -5, 3, 3, -13, 4, -13, 3.5]
    points = np.random.default_rng(0).uniform(low, high, (8, 10))
    points = [dict(zip(likelihood.names, point, strict=True)) for point in points]
    assert np.ptp([likelihood(p) - dense(likelihood.timing, p)[0] for p in points]) < 1e-8
    assert np.isfinite(likelihood([0.1, 0.1, -9, -9, 0.1, 0.1, -11, 7, -11, 7]))

    values = points[0] | {"log10_red_amp": -19.5}
    final = likelihood.refit(values)
    assert final.chi2 == pytest.approx(likelihood.chi2(values), abs=0.02)
    for name in final.model.free_params:
        expected = dense(likelihood.timing, values)[1][name]
        assert final.model[name].uncertainty_value == pytest.approx(expected, rel=1e-3, abs=0)


def test_chi_square_agrees_with_pint_on_nanograv_data(tmp_path, monkeypatch):
    import astropy.units as u
    from astropy.utils import iers
    from pint.config import examplefile
    from pint.observatory import Observatory, topo_obs

    for site in (Observatory, topo_obs.TopoObs):
        monkeypatch.setattr(site, "clock_corrections", lambda _, t, **__: np.zeros(t.shape) * u.s)
    text = Path(examplefile("J1614-2230_NANOGrav_12yv3.wb.gls.par")).read_text()
    (tmp_path / "p").write_text(text.replace("DE436", "DE440"))
    with iers.conf.set_temp("auto_download", False):
        timing = load_timing(tmp_path / "p", examplefile("J1614-2230_NANOGrav_12yv3.wb.tim"))
        likelihood = NoiseLikelihood(timing)
        assert len(likelihood.systems) == 4 and "removed DMX" in str(likelihood.timing.notes)
        white = [1.1, 0.9, 1.3, 1.0, -7, -6.5, -6.8, -6.2, 1.2, 1.0, 1.5, 0.8]
        final = likelihood.refit(values := [*white, -13.5, 3.0, -13.2, 2.5])
        with final._session("checking"):
            covariance = final.model.wideband_covariance_matrix(final.toas)
        y = np.r_[final.toa_residuals, final.dm_residuals]
        solved = linalg.cho_solve(
            linalg.cho_factor(covariance), np.c_[y, np.arange(len(y)) < len(final)]
        )
        chi2 = (
            y @ solved[:, 0] - solved[: len(final), 0].sum() ** 2 / solved[: len(final), 1].sum()
        )
        assert [likelihood.chi2(values), final.chi2] == pytest.approx([chi2, chi2], 1e-4)

        # PINT's own chi-square leaves DM noise out of the DMs, so compare it on red noise.
        likelihood = NoiseLikelihood(likelihood.timing, dm_noise=False)
        final = likelihood.refit(values[:-2])
        with final._session("checking"):
            chi2 = float(WidebandTOAResiduals(final.toas, final.model).chi2)
        assert likelihood.chi2(values[:-2]) == pytest.approx(chi2, 1e-4)


def test_injected_noise_is_recovered_by_the_command(mlan, campaign, files):
    mlanlib.write_tim("b.tim", noisy(campaign, efac=1.5, dmefac=2.5))
    priors = "--prior log10_equad -9 -8 --prior efac 0.5 4 --prior dmefac 0.5 5"
    priors += " --prior log10_dm_amp -15 -12"
    command = ["noise", files[0], "b.tim", "-o", "out", "--no-red-noise", "--live-points", 100]
    assert mlan(*command, *priors.split())[0] == 0
    posterior = NoisePosterior.load("out/samples.npz")
    for name, true in {"efac": 1.5, "dmefac": 2.5, "log10_dm_amp": -13.3, "dm_index": 3}.items():
        assert 0.005 < np.mean(posterior[name] < true) < 0.995
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["dmefac"]["high"] - summary["dmefac"]["low"] < 0.7
    assert load_timing("out/fitted.par", "b.tim").model.EFAC1.value == pytest.approx(
        summary["efac"]["median"]
    )
    assert {"corner.png", "residuals.png"} < set(os.listdir("out"))
    assert "--overwrite" in mlan(*command)[2]


def test_prior_edge_warns_and_a_checkpoint_resumes(campaign, tmp_path, monkeypatch):
    timing = load_timing(campaign.model, noisy(campaign, dmefac=12))
    likelihood = NoiseLikelihood(timing, red_noise=False, dm_noise=False)
    options = {"live_points": 60, "checkpoint": tmp_path}
    with pytest.warns(MlanWarning):
        first = sample_noise(likelihood, **options)
    assert "dmefac presses against the upper edge" in str(first.warnings)
    calls, original = [], NoiseLikelihood.__call__
    monkeypatch.setattr(NoiseLikelihood, "__call__", lambda *a: calls.append(1) or original(*a))
    with pytest.warns(MlanWarning):
        assert np.array_equal(sample_noise(likelihood, **options).samples, first.samples)
    assert len(calls) < 10
    with pytest.raises(MlanError, match="no parameter 'efca'"):
        sample_noise(likelihood, priors={"efca": (1, 2)})


def test_an_interrupt_during_training_stops_the_sampler(campaign, monkeypatch):
    from sklearn.neural_network import MLPRegressor

    def interrupt(*_):
        raise KeyboardInterrupt

    likelihood = NoiseLikelihood(load_timing(campaign.model, noisy(campaign)))
    monkeypatch.setattr(MLPRegressor, "_backprop", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sample_noise(likelihood, live_points=70)


def test_real_toas_and_their_outliers(fetch):
    timing = load_timing(*(fetch(f"J2124-3358/J2124-3358.WB.{end}") for end in ("par", "tim")))
    timing = timing.without_noise().without_dmx()
    timing = timing.with_free(["RAJ", "DECJ", "F0", "F1", "DM", "DM1", "DM2"]).fit()
    assert len(timing) == 48 and timing.mjds[timing.outliers()].round(1).tolist() == [
        59360.1,
        59468.6,
    ]
    assert timing.drop(timing.outliers()).fit().weighted_rms == pytest.approx(1.04e-6, 0.01)


def test_the_users_settings_are_left_alone(files):
    from astropy.config import get_cache_dir
    from astropy.coordinates import solar_system_ephemeris
    from astropy.utils import iers
    from pint.solar_system_ephemerides import loaded_ephems

    def state():
        return (
            get_cache_dir(),
            solar_system_ephemeris.get(),
            iers.conf.auto_download,
            {**loaded_ephems},
        )

    before = state()
    load_timing(*files).fit()
    assert state() == before


def test_untidy_par_and_tim_give_the_same_residuals(files):
    par, tim = files
    expected = load_timing(par, tim).toa_residuals
    lines = [line.replace("./simulated", "simulated") for line in tim.read_text().splitlines()[1:]]
    lines[0] += " -lonely"
    lines[1] = lines[1].replace("-pp_dm ", "-lonely -pp_dm ").replace(" ", "\t")
    tim.with_name("b c.tim").write_text("\n".join(lines[30:]))
    text = "\r\n".join(["C a comment", f"C {lines[5]}", "", *lines[:30], "INCLUDE b c.tim"])
    tim.write_bytes(text.encode("utf-8-sig"))
    text = "# comment\n\n" + par.read_text().replace("e-16", "D-16").replace("F0 ", "F0\t")
    par.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    timing = load_timing(par, tim)
    assert np.array_equal(timing.toa_residuals, expected)
    assert all(word in str(timing.notes) for word in ("FORMAT 1", "included", "2 flags"))


def test_tempo2_dialect_is_converted_aloud(files):
    par, tim = files
    binary = "BINARY T2\nPB 1.5\nA1 1e-9\nTASC 59000\nEPS1 0\nEPS2 0\n"
    par.write_text(par.read_text().replace("TDB", "TCB") + binary)
    notes = str(load_timing(par, tim).notes)
    assert "TCB to TDB" in notes and "T2 binary model to ELL1" in notes


@pytest.mark.parametrize(("number", "spoilt"), [(60, "-x"), (3, "-x"), (1, "-pp_dm nan -x")])
def test_toas_without_a_dm_are_counted(mlan, files, number, spoilt):
    par, tim = files
    tim.write_text(tim.read_text().replace("-pp_dm ", f"{spoilt} ", number))
    status, _, err = mlan("noise", par, tim, "-o", "out")
    assert status == 1 and f"a.tim: {number} of 60 TOAs have no DM" in err


def test_a_garbled_tim_line_is_refused_not_skipped(files):
    par, tim = files
    tim.write_text(tim.read_text() + "sim.ar 400,0 59000,1 1,0 gmrt\n")
    with pytest.raises(MlanError, match="line 62"):
        load_timing(par, tim)


def test_degeneracies_are_resolved_aloud(campaign, files):
    par, _ = files
    extra = "DMJUMP -f A 0 1\nDMJUMP -f B 0 1\nJUMP -f A 0 1\nJUMP -f B 0 1\n"
    par.write_text(par.read_text() + extra)
    timing = load_timing(par, noisy(campaign, systems="AB")).fit()
    assert "held" in timing.notes[-1] and "DMJUMP1" in timing.notes[-1]
    assert sum("JUMP" in name for name in timing.model.free_params) == 2


def test_jump_blocks_are_fitted(files):
    par, tim = files
    lines = tim.read_text().splitlines()
    tim.write_text("\n".join([*lines[:31], "JUMP", "TIME 0.0005", *lines[31:], "JUMP"]))
    timing = load_timing(par, tim).with_free(["F0", "F1", "RAJ", "DECJ", "DM", "JUMP1"]).fit()
    assert abs(timing.model.JUMP1.value) == pytest.approx(5e-4, 0.05)
    assert "JUMP1" in load_timing(par, tim).model.free_params and "JUMP" in str(timing.notes)


def test_skip_ends_with_its_file_and_is_counted(files):
    par, tim = files
    lines = tim.read_text().splitlines()
    narrow = lines[11].split(" -pp_dm")[0]
    tim.with_name("b.tim").write_text("\n".join([*lines[:11], "SKIP", "free text", narrow]))
    tim.write_text("\n".join(["FORMAT 1", "INCLUDE b.tim # old", *lines[12:]]))
    timing = load_timing(par, tim)
    assert len(timing) == 59 and "left out 1 TOAs" in str(timing.notes)


@pytest.mark.parametrize(
    ("which", "old", "new", "message"),
    [(0, "\nF0 ", "\n# ", "a.par: has no F0"), (1, "geocenter", "foo", "a.tim: .*site 'foo'")],
)
def test_refusals_name_the_cause(files, which, old, new, message):
    files[which].write_text(files[which].read_text().replace(old, new))
    with pytest.raises(MlanError, match=message):
        load_timing(*files)
