import tracemalloc
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import FREQS, TEMPLATE, archive, editing, simulated

import mlanlib
from mlanlib import MlanError, MlanWarning, Template, build_template, datasets, measure
from mlanlib.dispersion import bin_centres, wrap
from mlanlib.simulate import scintillation


@pytest.fixture(scope="module")
def built():
    return build_template([simulated(2000, seed=seed, start_dm=0.15) for seed in range(2)])


def test_the_zero_point_is_the_brightest_portrait_at_its_own_dm():
    bright = simulated(2000, phase=0.3, start_dm=0.151)
    template = build_template([simulated(200, phase=-0.2, dm=0.3), bright])
    m = measure(bright, template, ref_freq=750)
    assert abs(m.phase) < 3 * m.phase_err and abs(m.dm - 0.151) < 3 * m.dm_err
    assert "0.1510000 (its header's)" in template.zero_point


@pytest.mark.trial
def test_built_template_times_as_well_as_the_true_one():
    rng = np.random.default_rng(0)
    gains = np.vstack([scintillation(FREQS, size=128, seed=rng)[::6] for _ in range(10)])
    truth = rng.uniform(-1, 1, (220, 2)) * [0.5, 0.3]
    portraits = [
        simulated(200, phase=phase, dm=dm, amplitudes=a, seed=rng)
        for (phase, dm), a in zip(truth, rng.permutation(gains), strict=True)
    ]
    scatters = []
    for template in (build_template(portraits[:20]), TEMPLATE):
        fits = [measure(p, template, ref_freq=750, warn=False) for p in portraits[20:]]
        errors = [(m.phase, m.dm) for m in fits] - truth[20:]
        scatters.append(np.std(wrap(errors - errors[0]), axis=0))
    assert np.all(scatters[0] / scatters[1] < 1.1)


@pytest.mark.parametrize(("slope", "ncomp"), [(0, 0), (0.3, 1)])
def test_components_are_counted_for_a_pulse_with_no_off_pulse(slope, ncomp):
    def shape(phase, freq):
        x = 2 * np.pi * phase
        return 2 + np.cos(x) + 0.5 * np.cos(2 * x) + slope * (freq / 250 - 3) * np.cos(3 * x)

    true = Template.from_function(shape)
    template = build_template(simulated(1000, nbin=100, template=true, phase=0, dm=0))
    assert len(template.eigenprofiles) == ncomp
    assert np.corrcoef(template([950], 100)[0], shape(bin_centres(100), 950))[0, 1] > 0.9999


def test_portraits_on_other_grids_and_without_a_pulse():
    other = simulated(500, np.linspace(700, 1200, 50), 256, phase=0.4)
    with pytest.warns(MlanWarning, match="portrait 2 was left out"):
        template = build_template([simulated(1000, start_dm=0.15), other, simulated(amplitudes=0)])
    assert measure(simulated(100, np.linspace(500, 1200, 64), seed=5), template).gof < 1.12


@pytest.mark.trial
def test_memory_does_not_grow_with_the_number_of_portraits(built):
    class Many:
        def __init__(self, number):
            self.number = number

        def __iter__(self):
            return (simulated(nbin=512, seed=seed) for seed in range(self.number))

    peaks = []
    for number in (3, 30):
        tracemalloc.start()
        build_template(Many(number), ncomp=0, iterations=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_command(mlan, tmp_path):
    names = [archive(tmp_path, f"{i}.ar", phase=i / 7, seed=i, start_dm=0.15) for i in range(3)]
    status, _, err = mlan("template", *names, "absent.ar", "-o", "T.npz", "--ncomp", 2)
    assert status == 1 and "absent.ar" in err and "2 eigenprofiles from 3 archives" in err
    assert Path("T.npz.png").stat().st_size > 10000
    assert mlan("toas", *names, "-m", "T.npz")[1].count("-tmplt T.npz") == 3


def test_real_template_fits_as_well_as_ppsplines(fetch):
    paths, noisy = datasets.j1909_archives(3)
    template = build_template(mlanlib.read_archive(noisy).portrait)
    fits = [
        measure(mlanlib.read_archive(p).portrait, template, method="standard", warn=False)
        for p in paths
    ]
    assert np.mean([m.gof for m in fits]) <= 1.07


def test_deep_scintillation_leaves_a_steady_template(fetch):
    portrait = mlanlib.read_archive(fetch("J2124-3358/J2124-3358_b3_200.UB303.std")).portrait
    template = build_template(portrait)
    assert np.corrcoef(template(np.linspace(302, 496, 40), 512)).min() > 0.85


def test_a_header_dm_that_is_far_off():
    template = build_template(simulated(1000, dm=3.0))  # nearly four turns of sweep
    assert float(template.zero_point.split("DM ")[1].split()[0]) == pytest.approx(3, abs=0.03)
    with pytest.warns(MlanWarning, match="do not line up"):
        build_template(simulated(1000, dm=40.0))


def test_separate_bands_are_not_aligned_together():
    with pytest.raises(MlanError, match="one template for each"):
        mlanlib.alignment.build_template([simulated(), simulated(freqs=FREQS + 900)])


def test_a_built_template_has_the_true_flux_even_in_format_1(built):
    p = simulated(1000, amplitudes=3.0, baseline=7.0)
    true = 3 * TEMPLATE(FREQS, 128).mean(axis=1)
    parts = {name: getattr(built, name) for name in ("mean_profile", "eigenprofiles")}
    old = replace(built, **{k: v - v.mean(axis=-1, keepdims=True) for k, v in parts.items()})
    assert built(FREQS, 128).mean(axis=1) == pytest.approx(built.mean_levels(FREQS, 128))
    for template in (built, old):
        fluxes = measure(p, template).amplitudes * template.mean_levels(FREQS, 128)
        assert fluxes == pytest.approx(true, rel=0.05)


@pytest.mark.usefixtures("blank_figures")
def test_calibrator_scans_are_skipped_and_named(mlan, tmp_path):
    names = [archive(tmp_path, f"{i}.ar", snr=300 * 9**i, start_dm=0.15) for i in range(2)]
    with editing(names[1]) as hdus:
        hdus[0].header["OBS_MODE"] = "CAL"
    status, _, err = mlan("template", *names, "-o", "T.npz")
    assert status == 0 and err.count("1.ar") == 1 and "from 1 archive" in err
    assert mlan("template", names[1], "-o", "U.npz")[0] == 1 and not Path("U.npz").exists()


def test_the_brightest_portrait_is_left_out_if_it_is_interference():
    good = [simulated(dm=5, start_dm=5, seed=seed) for seed in range(2)]
    with pytest.warns(MlanWarning, match="portrait 0 was left out: undispersed"):
        template = build_template([simulated(3000, dm=0, start_dm=5), *good])
    assert measure(good[0], template).dm == pytest.approx(5, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "status", "cause"),
    [
        ("J1740-3015", 1, "undispersed"),
        ("J1243-6423", 0, "undispersed"),
        ("J1327-6222", 1, "drift"),
    ],
)
def test_real_archives_with_interference_or_drift(fetch, mlan, name, status, cause):
    result, _, err = mlan(
        "template", fetch(f"other/{name}_iar.fits"), "-o", "T.npz", "--no-shapes"
    )
    assert result == status and cause in err and "no pulse" not in err
    if status == 0:  # the pulse, without the stripes around it
        profiles = mlanlib.read_template("T.npz")([1420, 1465], 512)
        assert np.corrcoef(profiles)[0, 1] > 0.99 and np.mean(profiles > profiles.max() / 2) < 0.03


@pytest.mark.parametrize(("strength", "ncomp"), [(0.01, 1), (0.15, 0)])
def test_interference_costs_the_eigenprofiles_only_if_it_outweighs_evolution(strength, ncomp):
    p = simulated(1000, dm=5, start_dm=5)
    ripple = strength * np.ptp(p.data) * np.sin(2 * np.pi * 20 * bin_centres(128))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        template = build_template(replace(p, data=p.data + ripple), iterations=2)
    assert (len(template.eigenprofiles), len(caught)) == (ncomp, 1 - ncomp)
