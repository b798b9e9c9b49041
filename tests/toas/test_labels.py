"""The flags that say what was observed, and that tempo2 has room for all of ours."""

import shutil

import pytest
from helpers import archive, pint_toas

from mlanlib.doubts import KINDS, Doubt
from mlanlib.toas._flags import doubt_flags


def test_long_names_fit_tempo2(mlan, tmp_path):
    labels = {"frontend": "the wide receiver", "backend": "the-newest-of-the-backends"}
    low = archive(tmp_path, "l" * 40 + ".ar", labels=labels)
    template = shutil.copy("t.gmodel", "t" * 40 + ".gmodel")
    status, out, err = mlan("toas", low, "-m", template)
    assert status == 0 and "tempo2" not in err
    assert max(map(len, out.splitlines()[1].split()[5:])) == 31
    assert (
        "tempo2 will garble -mine"
        in mlan("toas", low, "-m", template, "--flags", "mine," + "x" * 32)[2]
    )


def test_every_kind_of_doubt_is_kept():
    flags = doubt_flags([Doubt(kind, "") for kind in KINDS])
    assert flags.pop("warnings") == str(len(KINDS)) and max(map(len, flags.values())) <= 31
    assert sorted("+".join(flags.values()).split("+")) == sorted(KINDS)


def test_a_one_channel_archive_has_its_bandwidth_and_original_channels(mlan, fetch):
    data = fetch("other/J0737-3039A_meerkat.std")
    assert mlan("toas", data, "-m", data, "-o", "o.tim")[0] == 0
    (toa,) = pint_toas("o.tim")
    assert [toa.flags[key] for key in ("bw", "chbw", "nch")] == ["775.750", "775.750", "928"]


@pytest.mark.parametrize("factor", [1, 4])
def test_a_narrowband_toa_counts_the_channels_averaged(mlan, tmp_path, factor):
    path = archive(tmp_path)
    mlan("toas", path, "-m", "t.gmodel", "--narrowband", "--fscrunch", factor, "-o", "o.tim")
    flags = pint_toas("o.tim")[0].flags
    assert flags["nch"] == str(factor)
    assert float(flags["bw"]) == pytest.approx(factor * 500 / 31, rel=0.01)
