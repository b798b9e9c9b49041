import pytest
from astropy.utils.data import conf
from helpers import PAR, TEMPLATE
from timing_helpers import CASE_PAR, FREQS, MJDS, case_tim, noisy

import mlanlib
from mlanlib.timing import Imperfections, load_timing, simulate_campaign


@pytest.fixture(autouse=True)
def no_downloads():
    with conf.set_temp("allow_internet", False):
        yield


@pytest.fixture
def clocks(fetch, monkeypatch):
    """Real clock files, where PINT will find them."""
    paths = [fetch(name) for name in mlanlib.datasets.SOURCES if name.startswith("clock/")]
    monkeypatch.setenv("MLANLIB_DATA", str(paths[0].parent.parent))


@pytest.fixture(scope="session")
def par(tmp_path_factory):
    path = tmp_path_factory.mktemp("par") / "true.par"
    path.write_text(PAR)
    return path


@pytest.fixture(scope="session")
def campaign(par):
    flaws = Imperfections(dm_noise=(-13.3, 3.0))
    return simulate_campaign(par, TEMPLATE, MJDS, FREQS, 64, imperfections=flaws, seed=0)


@pytest.fixture
def files(campaign, tmp_path):
    (tmp_path / "a.par").write_text(campaign.model.as_parfile(include_info=False))
    mlanlib.write_tim(tmp_path / "a.tim", noisy(campaign))
    return tmp_path / "a.par", tmp_path / "a.tim"


@pytest.fixture(scope="session")
def timing(campaign):
    """Of two systems, with honest errors."""
    return load_timing(campaign.model, noisy(campaign, systems="AB"))


@pytest.fixture
def load(tmp_path):
    """Loads a par and a tim file that are given as text."""

    def run(par=CASE_PAR, tim=None, **options):
        (tmp_path / "case.par").write_text(par)
        (tmp_path / "case.tim").write_text(tim or case_tim())
        return load_timing(tmp_path / "case.par", tmp_path / "case.tim", **options)

    return run
