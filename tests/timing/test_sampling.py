from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from timing_helpers import noisy

from mlanlib import MlanError, MlanWarning
from mlanlib.timing import NoiseLikelihood, load_timing, sample_noise
from mlanlib.timing.noise import DEFAULT_PRIORS


@pytest.fixture(scope="module")
def white(campaign):
    timing = load_timing(campaign.model, noisy(campaign, dmefac=12))
    return NoiseLikelihood(timing, red_noise=False, dm_noise=False)


@pytest.mark.trial
def test_priors_and_evidence_against_a_grid(white):
    priors = {"efac": stats.norm(3, 0.25), "log10_equad": (-9, -8.99), "dmefac": (1, 10)}
    with pytest.warns(MlanWarning):
        posterior = sample_noise(white, priors=DEFAULT_PRIORS | priors, live_points=200)
    assert "dmefac presses against the upper edge" in str(posterior.warnings)
    efacs, dmefacs = np.linspace(2, 4.5, 26), np.arange(1.025, 10, 0.05)
    grid = np.array([[white([e, -9, d]) for d in dmefacs] for e in efacs])
    weights = np.exp(grid - grid.max()) * (priors["efac"].pdf(efacs) * 0.1 * 0.05 / 9)[:, None]
    assert posterior.log_evidence == pytest.approx(np.log(weights.sum()) + grid.max(), abs=0.1)
    assert posterior["efac"].mean() == pytest.approx(
        np.average(efacs, weights=weights.sum(1)), 0.01
    )


@pytest.mark.parametrize(
    ("priors", "message"),
    [({"efca": (1, 2)}, "no parameter 'efca'")]
    + [
        ({"efac": bad}, "prior of efac")
        for bad in ((2, 1), 3, stats.norm(1, 0), stats.norm(-9, 1))
    ],
)
def test_bad_priors(white, priors, message):
    with pytest.raises(MlanError, match=message):
        sample_noise(white, priors=priors)


@pytest.mark.trial
@pytest.mark.filterwarnings("ignore:.*presses against")
def test_a_checkpoint_survives_an_interrupt_in_mid_write(white, tmp_path, monkeypatch):
    import nautilus

    from mlanlib.timing import sampling

    write, call, saved, calls = nautilus.Sampler.write, NoiseLikelihood.__call__, [], []

    def failing(sampler, path, **options):
        saved.append(sampler.n_like)
        if len(saved) == 3:
            Path(path).write_bytes(b"\x89HDF")
            raise KeyboardInterrupt
        write(sampler, path, **options)

    monkeypatch.setattr(sampling, "_SAVE_EVERY", 0)
    monkeypatch.setattr(nautilus.Sampler, "write", failing)
    monkeypatch.setattr(NoiseLikelihood, "__call__", lambda *a: calls.append(1) or call(*a))
    priors = {"efac": (1, 30), "dmefac": (5, 20)}
    options = {"live_points": 60, "checkpoint": tmp_path, "priors": priors}
    with pytest.raises(KeyboardInterrupt):
        sample_noise(white, **options)
    (file,) = tmp_path.iterdir()
    calls.clear()
    first = sample_noise(white, **options)
    assert len(calls) <= saved[-1] - saved[1] + 3  # three calls name the file
    assert abs(first.medians["dmefac"] - 12) < 3 * first["dmefac"].std()
    calls.clear()
    assert (
        np.array_equal(sample_noise(white, **options).samples, first.samples) and len(calls) == 3
    )
    with pytest.raises(MlanWarning, match=f"{file.name}: is of other data, other settings"):
        sample_noise(white, **options, seed=1)
    file.write_bytes(b"spoilt")
    with pytest.raises(MlanWarning, match="damaged; starting afresh"):
        sample_noise(white, **options)


def test_an_interrupt_during_training_stops_the_sampler(white, monkeypatch):
    from sklearn.neural_network import MLPRegressor

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(MLPRegressor, "_backprop", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sample_noise(white, live_points=70)
