import numpy as np
import pytest
from scipy import signal

from mlanlib.dispersion import resample, rotate


@pytest.mark.parametrize(("old", "new"), [(64, 32), (64, 16), (32, 64), (64, 33), (33, 64)])
def test_resampling_is_scipys_and_then_a_shift_of_the_bin_centres(old, new):
    profile = np.random.default_rng(0).standard_normal(old)
    expected = rotate(signal.resample(profile, new), 0.5 / old - 0.5 / new)
    assert resample(profile, new) == pytest.approx(expected)
