import numpy as np
import pytest
from timing_helpers import case_tim

from mlanlib import MlanError
from mlanlib.timing import NoiseLikelihood, load_timing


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
    [(0, "\nF0 ", "\n# ", "a.par: has no F0"), (1, " coe ", " foo ", "a.tim: .*site 'foo'")],
)
def test_refusals_name_the_cause(files, which, old, new, message):
    files[which].write_text(files[which].read_text().replace(old, new))
    with pytest.raises(MlanError, match=message):
        load_timing(*files)


def milliseconds_late(timing):
    mjds = timing.toas.get_mjds(high_precision=True)
    return [round(((t.jd1 % 1) + t.jd2 + 0.5) % 1 * 86400e3 - 43200e3, 4) for t in mjds]


def test_addsat_to_and_time_add_up(load):
    timing = load(tim=case_tim(["", "", "", "-addsat 0.001"]))
    assert milliseconds_late(timing) == [0, 0, 0, 1] and "-addsat to 1" in str(timing.notes)
    tim = case_tim(["", "-to 2e-3", "-addsat -4D-3 -to 2e-3"]).replace("\n", "\nTIME 0.001\n", 1)
    assert milliseconds_late(load(tim=tim)) == [1, 3, -1]
    with pytest.raises(MlanError, match="line 2: -addsat needs a number"):
        load(tim=case_tim(["-addsat soon"]))


def test_commands_hold_in_their_own_file(load, tmp_path):
    (tmp_path / "a.tim").write_text("TIME 0.001\nEFAC 2\n" + case_tim(["", ""]))
    (tmp_path / "b.tim").write_text(case_tim(["", ""], 59002))
    top = "TIME 0.005\nEFAC 3\nINCLUDE a.tim\nINCLUDE b.tim\n" + case_tim([""], 59004)
    timing = load(tim=top + "FMIN 500\n" + case_tim([""], 59005))
    assert milliseconds_late(timing) == [1, 1, 0, 0, 5]
    assert timing.toa_errors * 1e6 == pytest.approx([2, 2, 1, 1, 3])
    assert "left out 1 TOAs beyond" in str(timing.notes)


def test_cut_toas_are_left_out_aloud(load):
    timing = load(tim=case_tim(["", "-cut snr", "", ""]))
    assert timing.mjds.round(1).tolist() == [59000.5, 59002.5, 59003.5]
    assert "left out 1 TOAs marked -cut" in str(timing.notes)


def test_flags_that_pint_reserves_lose_no_toa(load):
    timing = load(tim=case_tim(["-freq 1400", "-name y", "-error 9", "-format Blank -MJD 1"]))
    assert timing.toas.get_freqs().value.tolist() == [400] * 4
    assert timing.toa_errors == pytest.approx(1e-6) and timing.flag("tim_freq")[0] == "1400"
    assert all(f"renamed -{flag}" in str(timing.notes) for flag in ("freq", "name", "error"))


def test_a_toa_of_two_systems_is_refused_by_the_noise_analysis(load):
    with pytest.raises(MlanError, match="1 TOAs repeat -f with the names of two systems"):
        NoiseLikelihood(load(tim=case_tim(["-f a", "-f a -f b", "-f c -f b", "-f b"])))
