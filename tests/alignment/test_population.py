"""A small part of ``tests/population.py``, and the real archives that templates failed on."""

import numpy as np
import population
import pytest
from helpers import one_quick

import mlanlib
from mlanlib import MlanWarning, build_template, simulate
from mlanlib.alignment import align
from mlanlib.dispersion import derivative, wrap


@pytest.mark.trial
@pytest.mark.parametrize("trait", population.TRAITS)
def test_built_templates_time_like_the_true_ones(trait):
    def quick(seed):
        data = population.DataSet(seed, trait, real=False)
        return 6 <= data.epochs <= 12 and len(data.freqs) * data.nbin <= 2**14 and data.snr > 40

    seeds = list(filter(quick, range(5000, 5400)))[:9]
    scores = [population.score(seed, trait, real=False) for seed in seeds]
    # Few epochs measure a scatter poorly, and weak scattering can go unseen in them.
    assert np.median([s.scatter for s in scores]) < (1.15 if trait == "loud" else 1.1)
    unseen = 2 * (trait == "scattering")
    assert sum(s.pull > 1.25 * max(s.true_pull, 1.2) for s in scores) <= unseen
    assert sum(s.scattering != (trait == "scattering") for s in scores) <= max(unseen, 1)


@pytest.mark.trial
def test_evolution_that_looks_like_a_sweep_does_not_move_the_dms():
    assert population.score(323, real=False).scatter < 1.2


@pytest.mark.trial
def test_a_loud_channel_does_not_shape_the_template():
    assert population.score(5075, "loud", real=False).pull < 1.4


@pytest.mark.trial
def test_a_loud_channel_among_four_is_kept_out_of_the_first_template(fetch):
    assert population.score(2024, "loud").scatter < 1.5
    assert not population.score(2095, "loud").scattering


@pytest.mark.trial
def test_a_template_that_loud_channels_cross_is_still_built(fetch):
    assert population.score(49, "loud").pull < 1.4


@pytest.mark.trial
def test_red_noise_is_not_lined_up_as_a_sweep():
    data = population.DataSet(138, "red", real=False)  # its pulse does not evolve
    built = build_template([data.observe()[0] for _ in range(data.epochs)])
    assert len(built.eigenprofiles) == 0
    # One doubted TOA has two peaks, and its errors allow for both.
    score = population.score(138, "red", real=False)
    assert score.doubted < 0.5 and score.pull < 1.3 and score.undoubted_pull < 1.6


@pytest.mark.trial
def test_a_bend_that_scintillation_hides_is_removed_in_a_few_rounds():
    assert population.score(5025, real=False).scatter < 1.15


@pytest.mark.trial
def test_evolution_among_few_bright_channels_is_not_taken_for_noise(fetch):
    assert population.score(1166).scatter < 1.15


@pytest.mark.parametrize("seed", one_quick(38, 117, 412))
def test_a_short_tail_is_found_on_a_narrow_pulse(seed):
    assert population.score(seed, "scattering", real=False).scattering


@pytest.mark.trial
def test_faint_observations_do_not_sharpen_their_template():
    def sharpness(profile):
        return np.sum(derivative(profile) ** 2) / profile.var()

    true, freqs = simulate.gaussian_template(0.1), np.linspace(1200, 1600, 16)
    options = {"nbin": 256, "period": 0.01, "noise": simulate.noise_for_snr(true(freqs, 256), 12)}
    for rng in map(np.random.default_rng, range(5)):
        portraits = [
            simulate.simulate_portrait(true, freqs, phase=rng.random(), seed=rng, **options)
            for _ in range(40)
        ]
        built = align(portraits).template.mean_profile
        assert sharpness(built) == pytest.approx(sharpness(true(freqs, 256)[8]), rel=0.07)


def test_a_faint_real_pulse_grows_no_ringing(fetch):
    portrait = mlanlib.read_archive(fetch("other/J1136-5525_iar.fits")).portrait
    found = align(portrait)
    template, weights = found.template, found.noise**-2
    model = weights @ template(found.freqs, 256)
    model -= model.mean()
    assert weights @ found.profiles @ model / (model @ model) == pytest.approx(1, abs=0.25)
    assert template.scattering is None
    profiles = template(portrait.freqs, 256)
    slope = np.sum((np.roll(profiles, -1, axis=1) - profiles) ** 2, axis=0)
    far = np.abs(wrap((np.arange(256) - profiles.sum(axis=0).argmax()) / 256)) > 0.15
    assert slope[far].sum() < 0.1 * slope.sum()


def test_interference_that_was_not_zapped_gives_the_same_pulse(fetch):
    means = []
    for name in ("magnetar_effelsberg.ar", "magnetar_effelsberg_raw.ar"):
        portrait = mlanlib.read_archive(fetch(f"other/{name}")).portrait
        with pytest.warns(MlanWarning, match="interference"):
            mean = build_template(portrait, iterations=2).mean_profile
        means.append(np.roll(mean, -mean.argmax()))
    assert np.corrcoef(means)[0, 1] > 0.95
