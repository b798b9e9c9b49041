"""Fluxes, and the match of an observation to its template."""

from contextlib import suppress
from dataclasses import replace

import pytest
from helpers import FREQS, TEMPLATE, observation, simulated

import mlanlib
from mlanlib import MlanError, measure_toa, read_archive, read_template
from mlanlib.simulate import gaussian_template
from mlanlib.template import ArrayTemplate, GaussianTemplate


def test_flux_against_pulseportraiture(fetch):
    data = read_archive(fetch("J1909-3744/J1909-3744_59630.163925_500.rfiClean.fits"))
    weights = data.portrait.weights * (data.portrait.freqs > 300.5)
    data = replace(data, portrait=replace(data.portrait, weights=weights))
    template = GaussianTemplate([[0.32, 0, 0.022, -0.3, 1, 0], [0.332, 0, 0.03, 0, 0.2, -1]], 400)
    flags = measure_toa(data, template, method="standard", flux=True, warn=False).flags
    assert (flags["flux"], flags["flux_err"]) == ("0.07009", "0.00023")
    # One unit in the last digit: rounding the samples to single precision moves it by three.
    assert float(flags["flux_ref_freq"]) == pytest.approx(466.24799, abs=1.1e-5)


@pytest.mark.parametrize("scale", [1, 1e-6])
@pytest.mark.parametrize("kind", ["true", "built", "no mean"])
def test_flux_is_the_mean_above_the_baseline(kind, scale):
    pulse = GaussianTemplate([0.5, 0, 0.05, 0, 1, 0], 750)
    portrait, profiles = simulated(1000, template=pulse, baseline=7), pulse(FREQS, 128)
    template = {
        "true": lambda: pulse,
        "built": lambda: mlanlib.build_template([simulated(1000, template=pulse, seed=2)]),
        "no mean": lambda: ArrayTemplate(3 * (profiles - profiles.mean()), FREQS),
    }[kind]()
    data = observation(replace(portrait, data=scale * portrait.data))
    flags = measure_toa(data, template, flux=True).flags
    assert float(flags["flux"]) == pytest.approx(scale * profiles.mean(), 0.02)
    assert float(flags["flux_err"]) == pytest.approx(scale * profiles.mean() / 1000, 0.1)


def test_a_standard_of_another_band_is_used_only_if_it_is_alone(fetch):
    path = fetch("other/J0737-3039A_meerkat.ar")
    standard = read_template(fetch("other/J0737-3039A_meerkat.std"))
    (outcome,) = mlanlib.measure_archives([path], standard)
    (toa,) = outcome.toas
    assert "other_band" in toa.doubts and toa.dm == pytest.approx(48.91, abs=0.1)
    lower = replace(standard, freqs=[800.0])
    (outcome,) = mlanlib.measure_archives([path], [standard, lower])
    assert not outcome.toas and "no template is of its band" in outcome.failures[0]


def test_a_standard_serves_the_channels_just_past_its_edge():
    profile = GaussianTemplate([0.5, 0, 0.05, 0, 1, 0], 750)
    standard = ArrayTemplate(profile([780.0], 128), [780.0], 500.0)
    assert measure_toa(observation(simulated(template=profile)), standard).flags["nchx"] == "32"


def test_shapes_go_on_the_line(monkeypatch):
    fit = mlanlib.toas.fit
    monkeypatch.setattr(mlanlib.toas, "fit", lambda *a: replace(fit(*a), shapes=(1.5, -0.25)))
    assert " -shape1 1.5000 -shape2 -0.2500" in str(
        measure_toa(observation(simulated()), TEMPLATE)
    )


def test_an_unknown_keyword():
    with pytest.raises(MlanError, match="no option 'nu_ref'"):
        measure_toa(observation(simulated()), TEMPLATE, nu_ref=700)
    with pytest.raises(MlanError, match="did you mean average"):
        mlanlib.measure_archives([], TEMPLATE, tscrunch=True)


@pytest.mark.parametrize(("name", "dm"), [("J1740-3015", 152.963), ("J1243-6423", 297.25)])
def test_no_wrong_dm_under_real_interference_goes_unwarned(fetch, name, dm):
    path = fetch(f"other/{name}_iar.fits")
    toas, options = [], {"barycentric": False, "warn": False}
    with mlanlib.Archive(path) as opened:
        for row in range(10, 60, 10):
            with suppress(mlanlib.NoDetectionError):
                toas.append(mlanlib.measure_toa(opened[row], gaussian_template(0.006), **options))
    wrong = [toa for toa in toas if abs(toa.dm - dm) > 6 * toa.dm_err]
    assert wrong and all("interference" in toa.doubts for toa in wrong)
