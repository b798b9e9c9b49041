"""Real archives, against PSRCHIVE, PulsePortraiture, the authors' code and InPTA's DMs."""

import shutil
import zlib
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from reference_values import ARCHIVES, TOAS

import mlanlib
from mlanlib import Epoch, MlanError, datasets, measure_toa, read_archive, read_template
from mlanlib.dispersion import DM_CONSTANT, wrap
from mlanlib.io.sites import doppler_factor
from mlanlib.simulate import gaussian_template
from mlanlib.template import GaussianTemplate

TWO_COMPONENTS = GaussianTemplate(
    [[0.32, 0, 0.022, -0.3, 1, 0], [0.332, 0, 0.03, 0, 0.2, -1]], 400
)


@pytest.mark.parametrize("name", ARCHIVES)
def test_against_psrchive(fetch, name):
    dm, dedispersed, day, nsub, peaks, total, subints = ARCHIVES[name]
    with mlanlib.Archive(fetch(name)) as archive:
        rows = list(archive)
    data = np.array([row.portrait.data for row in rows])
    assert (len(rows), rows[0].portrait.dm, rows[0].portrait.shifts.any()) == (
        nsub,
        dm,
        dedispersed,
    )
    assert zlib.crc32(data.argmax(axis=2).astype("<i4").tobytes()) == peaks
    assert data.sum() == pytest.approx(total, 1e-5)
    for i, (seconds, period, doppler) in subints.items():
        row = rows[i]
        assert abs(row.epoch - Epoch(day, seconds)) < 1e-9
        assert abs(row.portrait.period / period - 1) < 1e-12
        assert abs(doppler_factor(row.telescope, row.epoch, row.position) - doppler) < 1e-7


EPOCHS = {  # PSRCHIVE's first epoch, with 1 ms added to OFFS_SUB: VALID, MIDTIME, no keyword
    "J1909-3744/J1909-3744_59590.303334_500.rfiClean.fits": (
        27705.012464924657, 27705.011464924692, 27705.011464924687),
    "other/J0337+17_gbt.ar": (85895.289541584470, 85895.291274428372, 85895.288053666020),
}  # fmt: skip


@pytest.mark.parametrize("name", EPOCHS)
@pytest.mark.parametrize("case", range(3))
def test_epochs_keyword(fetch, tmp_path, name, case):
    with fits.open(shutil.copyfile(fetch(name), tmp_path / "a"), "update") as hdus:
        hdus["SUBINT"].data["OFFS_SUB"] += 1e-3
        del hdus["SUBINT"].header["EPOCHS"]
        if case < 2:
            hdus["SUBINT"].header["EPOCHS"] = ("VALID", "MIDTIME")[case]
    with mlanlib.Archive(tmp_path / "a") as archive:
        assert abs(archive[0].epoch.seconds - EPOCHS[name][case]) < 1e-9


@pytest.mark.parametrize("run", TOAS, ids=str)
def test_against_pulseportraiture_and_the_authors_code(fetch, run):
    method, kind, band, fixed = run
    paths, path = datasets.j1909_archives(band)
    if kind == "spl":
        path = fetch("J1909-3744/J1909-3744.B3.InPTADR1.nchn64.nbin512.spl")
    template = TWO_COMPONENTS if kind == "gmodel" else read_template(path)
    for path, (freq, mjd, error, dm, dm_err, snr, gof) in zip(paths, TOAS[run], strict=True):
        data = read_archive(path)
        # Those runs masked the one channel that is dead only in the PSRFITS template.
        weights = data.portrait.weights * (data.portrait.freqs > 300.5)
        data = replace(data, portrait=replace(data.portrait, weights=weights))
        options = {"ref_freq": freq, "barycentric": False} if fixed else {}
        toa = measure_toa(data, template, method=method, warn=False, **options)
        m = toa.measurement
        gap = toa.epoch - Epoch.from_mjd(mjd) + DM_CONSTANT * m.dm * (freq**-2 - toa.freq**-2)
        assert abs(gap) < 0.05 * toa.error and abs(toa.dm - dm) < 0.05 * toa.dm_err
        assert abs(toa.freq - freq) < 0.01 and toa.flags["nchx"] == {3: "126", 5: "990"}[band]
        assert (toa.error * 1e6, toa.dm_err) == pytest.approx((error, dm_err), 0.02)
        assert (m.snr, m.gof) == pytest.approx((snr, gof or m.gof), 0.005)


def test_command_and_inptas_published_dms(fetch, mlan):
    from mlanlib.timing import load_timing

    (low, template3), (high, template5) = map(datasets.j1909_archives, (3, 5))
    command = ("toas", *low, *high, "-m", template3, "-m", template5, "-o")
    assert mlan(*command, "apart.tim")[0] == mlan(*command, "joint.tim", "--combine")[0] == 0
    par = fetch("J1909-3744/J1909-3744.nonesw.par")
    apart, joint = load_timing(par, "apart.tim"), load_timing(par, "joint.tim")
    assert (len(apart), len(joint)) == (6, 3) and joint.weighted_rms < 5e-6
    dms = apart.toas.get_dms().value[:3]
    assert np.all(np.abs(dms - [10.391068, 10.390917, 10.390848]) < [1.8e-5, 1.5e-5, 1.8e-5])
    assert joint.toas.get_dms().value[1:] == pytest.approx([10.390899, 10.390818], abs=2e-5)
    assert np.all(1.5 * joint.dm_errors[1:] < apart.dm_errors[1:3])


def test_scattering_against_pulseportraiture(fetch):
    data = read_archive(fetch("other/J1644-4559_meerkat.ar"))
    template = GaussianTemplate([0.5, 0, 0.0125, 0, 1, 0], 1284)
    options = {"fit_scattering": True, "fix_scat_index": True, "scat_ref_freq": 1284}
    options["warn"] = False  # one Gaussian is not quite the pulse's shape
    toa = measure_toa(
        data, template, method="standard", ref_freq=1284, barycentric=False, **options
    )
    assert float(toa.flags["scat_time"]) == pytest.approx(4738.551, 0.005)
    assert abs(toa.dm - 477.2333454) < 0.05 * toa.dm_err
    assert abs(toa.epoch - Epoch.from_mjd("58702.654118585402004")) < 0.05 * toa.error


def test_gbt_subintegrations_average_coherently(fetch):
    path, template = fetch("other/J0337+17_gbt.ar"), gaussian_template(0.02)
    average = read_archive(path)
    with pytest.warns(mlanlib.MlanWarning, match="far larger than noise"):
        whole = mlanlib.measure(average.portrait, template, fix_dm=True)
    with mlanlib.Archive(path) as archive:
        options = {"fix_dm": True, "min_significance": 0, "warn": False}
        parts = [
            (average.turns_until(r), mlanlib.measure(r.portrait, template, **options))
            for r in archive
        ]
    assert whole.snr > 0.85 * np.linalg.norm([m.snr for _, m in parts])
    assert abs(np.median([wrap(m.phase + turns - whole.phase) for turns, m in parts])) < 0.005


def test_a_psrchive_archive_that_is_not_fits(fetch):
    with pytest.raises(MlanError, match="not_psrfits.ar.*psrconv"):
        read_archive(fetch("other/not_psrfits.ar"))
