import pytest
from helpers import archive

from mlanlib import MlanError, read_archive
from mlanlib.io.sites import site_name

NAMES = {"Lovell": "jodrell", "GreenBank": "gbt", "Green Bank": "gbt", "Westerbork": "wsrt"}
NAMES |= {"NRT": "nancay", "GB43m": "gb140", "DSS43": "dss_43", "Urumqi": "nanshan"}
NAMES |= {"LWA": "lwa1", "LWA-SV": "lwa_sv", "PKS": "parkes", "@": "barycenter", "0": "geocenter"}


@pytest.mark.parametrize("name", NAMES)
def test_aliases(name):
    assert site_name(name) == NAMES[name]


@pytest.mark.parametrize("name", ["PL611", "", "-"])
def test_an_unknown_site_says_how_to_give_it(name):
    with pytest.raises(MlanError, match="--site.*PINT_OBS_OVERRIDE"):
        site_name(name)


@pytest.mark.parametrize(
    ("telescope", "backend", "site"),
    [
        ("Lovell", "ROACH", "jbroach"),
        ("Jodrell", "Jod", "jbdfb"),
        ("Jodrell", "COBRA2", "jb_42ft"),
        ("Jodrell", "AFB", "jodrell"),
        ("JB_MKII", "ROACH", "jb_mkii_rch"),
        ("jbmk2", "Jod", "jb_mkii_dfb"),
        ("Effelsberg", "ROACH", "effelsberg"),
    ],
)
def test_jodrell_banks_site_follows_the_backend(tmp_path, telescope, backend, site):
    path = archive(tmp_path, labels={"telescope": telescope, "backend": backend})
    assert site_name(read_archive(path).telescope) == site
