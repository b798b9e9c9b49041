"""The posterior of the noise parameters (eq. 14), sampled with nautilus."""

import hashlib
import json
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .._arrays import Array, frozen
from .._files import PathLike, read_npz, replacing
from ..errors import MlanError, MlanWarning, naming
from ._prior import Prior
from .noise import NoiseLikelihood

__all__ = ["NoisePosterior", "sample_noise"]

_FORMAT_VERSION = 1
_WANTED = 4000  # effective samples
_SAVE_EVERY = 10  # seconds between checkpoints
# Drawing a bound costs nautilus thousands of our likelihood calls, so it draws few and with one
# small network. That bears only on its efficiency: every point is still weighted exactly.
_NETWORK = {"n_networks": 1, "neural_network_kwargs": {"hidden_layer_sizes": (32, 16)}}
_NEW_POINTS = 3  # between bounds, for each live point


@dataclass(frozen=True, eq=False, repr=False)
class NoisePosterior:
    """Equally weighted samples. Index it by a parameter's name for that one's."""

    names: tuple[str, ...]
    """The parameters."""
    samples: Array
    """Shape (nsample, nparameter)."""
    bounds: Array
    """The ranges of the priors, shape (nparameter, 2)."""
    log_evidence: float
    """Up to a constant that only the TOAs and the timing model set."""
    warnings: tuple[str, ...] = ()
    """Parameters that press against their priors, and too few effective samples."""

    def __getitem__(self, name: str) -> Array:
        return self.samples[:, self.names.index(name)]

    @property
    def medians(self) -> dict[str, float]:
        """By name."""
        return {name: row["median"] for name, row in self.summary().items()}

    def summary(self) -> dict[str, dict[str, float]]:
        """Each parameter's ``median``, and the ``low`` and ``high`` ends of the central 68%."""
        rows = np.percentile(self.samples, [50, 16, 84], axis=0).T.tolist()
        return {
            name: {"median": median, "low": low, "high": high}
            for name, (median, low, high) in zip(self.names, rows, strict=True)
        }

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a .npz file without pickles."""
        with replacing(path, overwrite) as temporary, open(temporary, "wb") as file:
            np.savez(file, format_version=_FORMAT_VERSION, **vars(self))

    @classmethod
    def load(cls, path: PathLike) -> "NoisePosterior":
        """Read what `save` wrote."""
        with read_npz(path, _FORMAT_VERSION) as saved:
            names, notes = (tuple(map(str, saved[key])) for key in ("names", "warnings"))
            return cls(
                names, saved["samples"], saved["bounds"], float(saved["log_evidence"]), notes
            )


def sample_noise(
    likelihood: NoiseLikelihood,
    *,
    priors: Mapping[str, Any] | None = None,
    live_points: int = 500,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> NoisePosterior:
    """Sample the noise parameters.

    Args:
        likelihood: What to sample.
        priors: In place of those of `mlanlib.timing.noise.DEFAULT_PRIORS`: a uniform range
            ``(low, high)``, or a distribution such as ``scipy.stats.norm(1, 0.25)``. A name
            without a system's suffix applies to every system.
        live_points: More are safer with many parameters, and take longer.
        seed: Makes the run repeatable.
        checkpoint: A folder in which to save progress. A run with the same data and settings
            resumes from it; any other starts afresh.
        progress: Show a progress bar.
    """
    prior = Prior(likelihood.names, likelihood.kinds, priors or {})
    ndim = len(likelihood.names)
    if not 0 <= seed < 2**32:
        raise MlanError(f"seed must be from 0 to 2^32 - 1, not {seed}")
    if live_points < 10 * ndim:
        raise MlanError(f"{ndim} parameters need {10 * ndim} live points or more")
    file = None
    if checkpoint is not None:
        probes = prior(np.outer([0.1, 0.5, 0.9], np.ones(ndim)))
        heights = [f"{likelihood(probe):.6f}" for probe in probes]
        settings = json.dumps([likelihood.names, probes.tolist(), live_points, seed, heights])
        digest = hashlib.sha256(settings.encode()).hexdigest()[:12]
        file = Path(checkpoint, f"checkpoint-{digest}.h5")
    sampler = _start(likelihood, prior, live_points, seed, file)
    _run(sampler, file, progress)

    points, log_weights, _ = sampler.posterior()
    weights = np.exp(log_weights - log_weights.max())
    samples = np.random.default_rng(seed).choice(points, 10000, p=weights / weights.sum())
    notes = prior.edges(samples)
    if sampler.n_eff < _WANTED / 4:
        notes += (f"only {sampler.n_eff:.0f} effective samples; use more live points",)
    for note in notes:
        warnings.warn(note, MlanWarning, stacklevel=2)
    names, evidence = tuple(likelihood.names), float(sampler.log_z)
    return NoisePosterior(names, frozen(samples), frozen(prior.bounds), evidence, notes)


def _start(
    likelihood: NoiseLikelihood, prior: Prior, live_points: int, seed: int, file: Path | None
) -> Any:
    """A sampler, resumed from ``file`` if there is one."""
    from nautilus import Sampler  # it loads scikit-learn

    def heights(points: Array) -> Array:
        return np.array([likelihood(point) for point in points])

    options = {"n_dim": len(likelihood.names), "seed": seed, **_NETWORK}
    options |= {"n_live": live_points, "n_update": _NEW_POINTS * live_points}
    try:
        sampler = Sampler(prior, heights, vectorized=True, filepath=file, **options)
    except (OSError, KeyError):
        warnings.warn(f"{file}: is damaged; starting afresh", MlanWarning, stacklevel=3)
        sampler = Sampler(prior, heights, vectorized=True, **options)
    sampler.filepath = None  # nautilus would write in place, where an interrupt ruins the file
    return sampler


def _run(sampler: Any, file: Path | None, progress: bool) -> None:
    bar = tqdm(desc="likelihood calls", initial=sampler.n_like, unit="", disable=not progress)
    saved, done = -np.inf, False
    # The matrices are too small to gain from threads, and would lose to their overhead.
    with threadpool_limits(1), _interruptible(), bar:
        while not done:
            # Bounds drawn around too few points can leak without end.
            most = 3 * sum(sampler.shell_end_exp) + 5 * _WANTED if sampler.explored else np.inf
            done = sampler.run(n_eff=_WANTED, n_like_max=min(sampler.n_like + 1000, most))
            done = done or sampler.n_like >= most
            bar.update(sampler.n_like - bar.n)
            if file and (done or time.monotonic() - saved > _SAVE_EVERY):
                with naming(file):
                    file.parent.mkdir(parents=True, exist_ok=True)
                with replacing(file, overwrite=True) as temporary:
                    sampler.write(temporary)
                saved = time.monotonic()


@contextmanager
def _interruptible() -> Iterator[None]:
    """scikit-learn, which trains nautilus's networks, turns Ctrl-C into a mere warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Training interrupted by user")
        try:
            yield
        except UserWarning as warning:
            if isinstance(warning.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
