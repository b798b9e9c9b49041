"""The rules of PSRFITS that the real archives do not all exercise."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from helpers import (
    FREQS,
    PERIOD,
    TEMPLATE,
    archive,
    assert_same,
    editing,
    observation,
    one_quick,
    pulls,
    simulated,
)

import mlanlib
from mlanlib import Epoch, MlanError, measure, read_archive
from mlanlib.io.predictor import Polyco, PolycoBlock
from mlanlib.simulate import simulate_portrait


def table(name, **columns):
    rows = np.rec.fromarrays([np.array(c) for c in columns.values()], names=list(columns))
    return fits.BinTableHDU(rows, name=name)


def replace_columns(hdus, **columns):
    old = hdus["SUBINT"]
    kept = [c for c in old.columns if c.name not in columns]
    new = [fits.Column(k, f"{v.size}E", array=v.reshape(1, -1)) for k, v in columns.items()]
    hdus["SUBINT"] = fits.BinTableHDU.from_columns(kept + new, header=old.header)


def test_round_trip(tmp_path):
    portrait = replace(simulated(baseline=1e4, start_dm=0.14), weights=np.arange(32) % 5)
    labels = {"telescope": "gmrt", "frontend": "L", "backend_delay": -1.34, "position": (3, -0.5)}
    written = observation(portrait, Epoch(59000, 86399.123456789), **labels)
    mlanlib.write_archive(tmp_path / "a", written)
    read = read_archive(tmp_path / "a")
    assert abs(read.epoch - written.epoch) < 1e-10
    assert {key: getattr(read, key) for key in labels} == labels
    assert_same(measure(read.portrait, TEMPLATE), measure(portrait, TEMPLATE), 0.01)
    toa = mlanlib.measure_toa(read, TEMPLATE, ref_freq=750)
    assert toa.epoch - written.epoch == pytest.approx(0.1 * PERIOD - 1.34, abs=4 * toa.error)


@pytest.mark.parametrize(
    ("kind", "npol", "summed"),
    [("AABB", 2, 2), ("AABBCRCI", 4, 2), ("XXYYCRCI", 4, 2), ("LLRR", 2, 2), ("IQUV", 4, 1)]
    + [("STOKE", 4, 1), ("AA+BB", 1, 1), ("INTEN", 2, 1), ("*", 2, 2), ("*", 4, 1)],
)
@pytest.mark.parametrize("shared_scales", one_quick(False, True))
def test_total_intensity(tmp_path, kind, npol, summed, shared_scales):
    rng = np.random.default_rng(0)
    data = rng.integers(-99, 99, (npol, 32, 128))
    scales, offsets = rng.integers(0, 4, (2, 1 if shared_scales else npol, 32, 1))
    with editing(path := archive(tmp_path)) as hdus:
        replace_columns(hdus, DATA=data, DAT_SCL=scales, DAT_OFFS=offsets)
        hdus["SUBINT"].header.update(POL_TYPE=kind, NPOL=npol)
    expected = (data * np.maximum(scales, 1) + offsets)[:summed].sum(axis=0)
    assert np.array_equal(read_archive(path).portrait.data, expected)


@pytest.mark.parametrize(
    ("reffreq", "obsfreq", "used"), [(600.0, 700.0, 600), ("*", 700.0, 700), ("*", 0.0, 800)]
)
def test_dedispersed_archives(tmp_path, reffreq, obsfreq, used):
    portrait = simulated(1000, nbin=127, start_dm=0.14)  # odd: rotation loses no Nyquist term
    flat = replace(portrait, data=portrait.dedispersed(ref_freq=used), dm=0)
    mlanlib.write_archive(path := tmp_path / "a", observation(flat))
    with editing(path) as hdus:
        hdus.append(table("HISTORY", DEDISP=[0, 1], CTR_FREQ=[1.0, 800], DM=[9, 0.14]))
        hdus["SUBINT"].header["REFFREQ"], hdus[0].header["OBSFREQ"] = reffreq, obsfreq
    assert_same(measure(read_archive(path).portrait, TEMPLATE), measure(portrait, TEMPLATE), 0.05)


def test_a_dispersed_template_is_dedispersed(tmp_path):
    clean = simulated(noise=0, phase=0, dm=3.0, start_dm=3.0)
    mlanlib.write_archive(tmp_path / "t", observation(clean))
    template = mlanlib.read_template(tmp_path / "t")
    assert_same(measure(simulated(), template), measure(simulated(), TEMPLATE), 0.02)


def test_only_the_last_polyco_set_is_used(tmp_path):
    blocks = [
        PolycoBlock(59000 + x, 0, f0, 750, 60, (0.0,))
        for x, f0 in ((0.01, 50), (0.02, 100), (0.06, 70))
    ]
    with editing(path := archive(tmp_path, labels={"predictor": Polyco(blocks)})) as hdus:
        hdus["POLYCO"].data["NPBLK"] = 2
    assert read_archive(path).portrait.period == 0.01


def test_subintegrations_are_lined_up_and_weighted(mlan, tmp_path):
    polyco = Polyco([PolycoBlock(59000.0, 0.3, 100, 750, 120, (0, 0, 2))])
    rows = []
    for i, (seconds, weight) in enumerate(
        [(100.0012, 1), (700.005, 4), (1300.0077, 1), (1900, 0)]
    ):
        phase = 0.1 - 100 * seconds - 2 * (seconds / 60) ** 2
        truth = {"phase": phase, "dm": 5.0, "start_dm": 5.0, "ref_freq": 750, "seed": i}
        period, noise = 1 / (100 + 4 * seconds / 3600), 0.01 / (weight or 1e-6) ** 0.5
        portrait = simulate_portrait(TEMPLATE, FREQS, 128, period, noise=noise, **truth)
        portrait = replace(portrait, weights=weight)
        rows.append(observation(portrait, Epoch(59000, seconds), predictor=polyco))
    mlanlib.write_archive("a.ar", rows)
    average = read_archive("a.ar")
    m = measure(average.portrait, TEMPLATE)
    seconds = average.epoch.seconds
    assert np.abs(pulls(m, 0.1 - 100 * seconds - 2 * (seconds / 60) ** 2, 5.0)).max() < 4
    assert np.median(m.noise) == pytest.approx(0.01 / 6**0.5, 0.05) and average.duration == 1800

    mlanlib.write_archive("t.ar", observation(simulated(noise=0, phase=0, dm=0)))
    status, out, err = mlan("toas", "a.ar", "-m", "t.ar")
    assert status == 0 and out.count("a.ar") == 3 and "no live channel (subintegration 3)" in err
    assert mlan("toas", "a.ar", "-m", "t.ar", "-T")[1].count("a.ar") == 1


def test_a_leap_second_within_an_observation_is_refused(tmp_path):
    rows = [observation(simulated(), Epoch(57753, seconds)) for seconds in (86000, 86600)]
    mlanlib.write_archive(tmp_path / "a", rows)
    with mlanlib.Archive(tmp_path / "a") as opened, pytest.raises(MlanError, match="leap second"):
        assert opened[0].epoch.day == 57753
        opened[1]


@pytest.mark.parametrize("frame", ["ecliptic", "galactic"])
def test_position_when_ra_and_dec_are_blank(tmp_path, frame):
    from astropy.coordinates import SkyCoord

    sky = SkyCoord(188.5, 56.0, unit="deg")
    with editing(path := archive(tmp_path)) as hdus:
        hdus[0].header.update(RA="00:00:00.000", DEC="+00:00:00.000")
        if frame == "galactic":
            crd = {"STT_CRD1": str(sky.galactic.l.deg), "STT_CRD2": str(sky.galactic.b.deg)}
            hdus[0].header.update(COORD_MD="GALACTIC", **crd)
        else:
            e = sky.barycentricmeanecliptic
            hdus.append(table("PSRPARAM", PARAM=[f"ELONG {e.lon.deg}", f"ELAT {e.lat.deg}"]))
    assert read_archive(path).position == pytest.approx((188.5, 56.0), abs=1e-4)


def test_a_blank_pol_type_takes_that_of_the_history(tmp_path):
    data = np.random.default_rng(0).integers(-99, 99, (4, 32, 128))
    with editing(path := archive(tmp_path)) as hdus:
        replace_columns(hdus, DATA=data, DAT_SCL=np.ones(32), DAT_OFFS=np.zeros(32))
        hdus["SUBINT"].header.update(POL_TYPE="", NPOL=4)
        hdus.append(table("HISTORY", POL_TYPE=["IQUV", "AABBCRCI"]))
    assert np.array_equal(read_archive(path).portrait.data, data[0] + data[1])


@pytest.mark.parametrize(
    ("stored", "dm"),
    [
        ({"PSRPARAM": {"PARAM": ["DM1 0.3", "DM 1.039D+01 1 0.1"]}}, 10.39),
        ({"PSREPHEM": {"RAJ": ["12:34:00"], "DM": [10.39]}}, 10.39),
        ({"HISTORY": {"DM": [3.0]}, "PSREPHEM": {"DM": [10.39]}}, 3),
        ({}, 7),
    ],
)
def test_where_the_dm_is_kept(tmp_path, stored, dm):
    with editing(path := archive(tmp_path)) as hdus:
        hdus[0].header["CHAN_DM"], hdus["SUBINT"].header["DM"] = 7.0, "*"
        hdus.extend(table(name, **columns) for name, columns in stored.items())
    assert read_archive(path).portrait.dm == dm


@pytest.mark.parametrize("applied", [0, 1])
def test_aux_dm(tmp_path, applied):
    extras, portraits = np.array([0.002, 0.03]), [simulated(nbin=127, seed=i) for i in (1, 2)]
    for name, share in (("plain", 0), ("aux", applied)):
        moved = [
            p.dedispersed(share * dm, np.inf) for p, dm in zip(portraits, extras, strict=True)
        ]
        rows = [replace(p, data=data) for p, data in zip(portraits, moved, strict=True)]
        mlanlib.write_archive(tmp_path / name, [observation(p) for p in rows])
    with editing(tmp_path / "aux") as hdus:
        old, column = hdus["SUBINT"], fits.Column("AUX_DM", "D", array=extras)
        hdus["SUBINT"] = fits.BinTableHDU.from_columns(old.columns + column, header=old.header)
        hdus.append(table("HISTORY", AUX_DM_C=[applied]))
    with mlanlib.Archive(tmp_path / "plain") as plain, mlanlib.Archive(tmp_path / "aux") as aux:
        for one, other in zip([*plain, plain.average()], [*aux, aux.average()], strict=True):
            assert_same(measure(one.portrait, TEMPLATE), measure(other.portrait, TEMPLATE), 0.02)


@pytest.mark.parametrize(("backend", "used"), [("Jod", 800), ("ROACH", 700)])
def test_jodrell_banks_reference_frequency(tmp_path, backend, used):
    with editing(path := archive(tmp_path, labels={"backend": backend}, start_dm=2)) as hdus:
        hdus.append(table("HISTORY", DEDISP=[1], CTR_FREQ=[800.0]))
        hdus[0].header["OBSFREQ"] = 700.0
    expected = 2 / 2.41e-4 / PERIOD * (FREQS**-2 - used**-2.0)
    assert read_archive(path).portrait.shifts == pytest.approx(expected)


def test_a_sum_is_exact_across_a_leap_second(tmp_path):
    rows = [observation(simulated(), Epoch(day, 1000)) for day in (57700, 57800)]
    mlanlib.write_archive(tmp_path / "a", rows)
    with mlanlib.Archive(tmp_path / "a") as opened:
        assert opened[1].epoch == Epoch(57800, 1000)


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("lacks", ["STT_IMJD", "a predictor that reaches it"])
def test_a_template_needs_neither_epoch_nor_predictor(tmp_path, rows, lacks):
    clean = simulated(noise=0, phase=0, dm=3.0, start_dm=3.0)
    far = Polyco([PolycoBlock(50000.0, 0, 100, 750, 60, (0.0,))])
    mlanlib.write_archive(tmp_path / "t", [observation(clean, predictor=far)] * rows)
    if lacks == "STT_IMJD":
        fits.setval(tmp_path / "t", lacks, value="*")
    template = mlanlib.read_template(tmp_path / "t")
    assert_same(measure(simulated(), template), measure(simulated(), TEMPLATE), 0.02)


def test_a_polyco_reaches_a_tenth_past_its_span():
    polyco = Polyco([PolycoBlock(59000.0, 0, 100, 750, 60, (0.0,))])
    assert polyco.period(Epoch(59000, 32.9 * 60)) == 0.01
    with pytest.raises(MlanError, match="outside"):
        polyco.period(Epoch(59000, 33.1 * 60))


def test_what_psrchive_needs_of_a_written_archive(tmp_path):
    polyco = Polyco([PolycoBlock(59000.0, 0, 100, 750, 60, (0.0,))])
    labels = {"predictor": polyco, "telescope": "GBT"}
    with fits.open(archive(tmp_path, labels=labels, freqs=np.arange(990.0, 500, -20))) as hdus:
        assert (hdus[0].header["OBSBW"], hdus["SUBINT"].header["CHAN_BW"]) == (-500, -20)
        assert hdus["POLYCO"].data["NSITE"][0] == "1" and hdus[0].header["FD_POLN"] == "LIN"


def test_a_lone_channel_keeps_its_width(tmp_path):
    path = archive(tmp_path, labels={"bandwidth": 50.0}, freqs=FREQS[:1])
    assert read_archive(path).bandwidth == fits.getval(path, "OBSBW") == 50


def test_subintegrations_at_other_frequencies_make_no_template(tmp_path):
    rows = [observation(simulated(freqs=FREQS + offset)) for offset in (0, 200)]
    mlanlib.write_archive(tmp_path / "t", rows)
    with pytest.raises(MlanError, match="differ in frequency"):
        mlanlib.read_template(tmp_path / "t")
