"""Each public function takes what a user has at hand, or says what it wants."""

import inspect

import pytest
from helpers import FREQS, PAR, TEMPLATE, archive, gmodel, observation, simulated
from matplotlib import pyplot as plt

import mlanlib
from mlanlib import MlanError, plot, posterior, simulate, timing


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.par").write_text(PAR)
    yield
    plt.close("all")


WRONG = object()
CALLS = [
    (mlanlib.Archive, [WRONG]),
    (mlanlib.build_template, [WRONG]),
    (mlanlib.make_likelihood, [WRONG, TEMPLATE]),
    (mlanlib.measure, [WRONG, TEMPLATE]),
    (mlanlib.measure, [simulated(), WRONG]),
    (mlanlib.measure_archives, [WRONG, TEMPLATE]),
    (mlanlib.measure_archives, ["a.fits", WRONG]),
    (mlanlib.measure_toa, [WRONG, TEMPLATE]),
    (mlanlib.measure_toa, [observation(simulated()), WRONG]),
    (mlanlib.read_archive, [WRONG]),
    (mlanlib.read_template, [WRONG]),
    (mlanlib.write_archive, ["a.fits", WRONG]),
    (mlanlib.write_archive, [WRONG, observation(simulated())]),
    (mlanlib.write_template, ["t.npz", WRONG]),
    (mlanlib.write_template, [WRONG, TEMPLATE]),
    (mlanlib.write_tim, ["a.tim", WRONG]),
    (mlanlib.write_tim, [WRONG, []]),
    (plot.plot_alignment, [WRONG]),
    (plot.plot_fit, [WRONG]),
    (plot.plot_noise, [WRONG]),
    (plot.plot_processes, [WRONG]),
    (plot.plot_residuals, [WRONG]),
    (plot.plot_whitened, [WRONG]),
    (posterior.sample_posterior, [WRONG, [[0, 1], [0, 1]]]),
    (simulate.simulate_portrait, [WRONG, FREQS, 64, 0.01]),
    (timing.NoiseLikelihood, [WRONG]),
    (timing.NoiseResults, [WRONG, WRONG]),
    (timing.load_timing, [WRONG, []]),
    (timing.load_timing, ["p.par", WRONG]),
    (timing.prepare_noise, [WRONG]),
    (timing.sample_noise, [WRONG]),
    (timing.simulate_campaign, ["p.par", WRONG, [59000], FREQS, 64]),
]


@pytest.mark.parametrize(("call", "arguments"), CALLS, ids=[call.__name__ for call, _ in CALLS])
def test_a_thing_of_the_wrong_kind_is_refused_in_words(call, arguments):
    for wrong in (mlanlib.Epoch(59000), [mlanlib.batch.Outcome(("a.fits",))]):
        with pytest.raises(MlanError, match="must be|give a list|is not a|only a spline"):
            call(*(wrong if argument is WRONG else argument for argument in arguments))


def test_every_function_of_the_main_modules_is_tried():
    things = [getattr(module, name) for module in (mlanlib, timing) for name in module.__all__]
    assert set(filter(inspect.isfunction, things)) <= {call for call, _ in CALLS}


def test_paths_stand_for_what_they_hold(tmp_path):
    path, template = archive(tmp_path), gmodel(tmp_path)
    data, model = mlanlib.read_archive(path), mlanlib.read_template(template)
    toa = mlanlib.measure_toa(data, model)
    (outcome,) = mlanlib.measure_archives(path, template)
    assert str(mlanlib.measure_toa(path, template)) == str(outcome.toas[0]) == str(toa)
    assert mlanlib.measure(data, model).dm == toa.measurement.dm
    mlanlib.write_tim("one.tim", toa)
    assert (tmp_path / "one.tim").read_text() == f"FORMAT 1\n{toa}\n"
    assert plot.plot_fit(toa).get_suptitle() == plot.plot_fit(toa.measurement).get_suptitle()
    with pytest.raises(MlanError, match="keep no fit"):
        plot.plot_fit(outcome.toas[0])


def test_archives_of_different_days_make_no_one_toa(tmp_path):
    paths = [archive(tmp_path, f"{day}.ar", mlanlib.Epoch(day)) for day in (59000, 59014)]
    with pytest.raises(MlanError, match="not made at once.*measure_archives"):
        mlanlib.measure_toa(paths, gmodel(tmp_path))
