"""The posterior of the noise parameters (eq. 14), sampled with nautilus."""

import hashlib
import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .._arrays import Array, frozen
from ..errors import MlanError, MlanWarning
from ..io._files import PathLike, read_npz, replacing
from .noise import DEFAULT_PRIORS, NoiseLikelihood

__all__ = ["NoisePosterior", "sample_noise"]

_FORMAT_VERSION = 1
_WANTED = 4000  # effective samples


@dataclass(frozen=True, eq=False, repr=False)
class NoisePosterior:
    """Equally weighted samples. Index it by a parameter's name for that one's."""

    names: tuple[str, ...]
    """The parameters."""
    samples: Array
    """Shape (nsample, nparameter)."""
    bounds: Array
    """The uniform priors, shape (nparameter, 2)."""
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
    priors: Mapping[str, tuple[float, float]] | None = None,
    live_points: int = 500,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> NoisePosterior:
    """Sample the noise parameters.

    Args:
        likelihood: What to sample.
        priors: Uniform ranges that replace those of `mlanlib.timing.noise.DEFAULT_PRIORS`.
            A name without a system's suffix applies to every system.
        live_points: More are safer with many parameters, and take longer.
        seed: Makes the run repeatable.
        checkpoint: A folder in which to save progress. A run with the same data and settings
            resumes from it; any other starts afresh.
        progress: Show a progress bar.
    """
    from nautilus import Sampler  # it loads scikit-learn

    bounds = _bounds(likelihood, priors or {})
    if not 0 <= seed < 2**32:
        raise MlanError(f"seed must be from 0 to 2^32 - 1, not {seed}")
    if live_points < 10 * len(bounds):
        raise MlanError(f"{len(bounds)} parameters need {10 * len(bounds)} live points or more")
    low, width, file = bounds[:, 0], bounds[:, 1] - bounds[:, 0], None
    if checkpoint is not None:
        probes = [f"{likelihood(low + x * width):.6f}" for x in (0.1, 0.5, 0.9)]
        settings = json.dumps([likelihood.names, bounds.tolist(), live_points, seed, probes])
        file = Path(
            checkpoint, f"checkpoint-{hashlib.sha256(settings.encode()).hexdigest()[:12]}.h5"
        )
    try:
        sampler = Sampler(
            lambda cube: low + cube * width,
            likelihood,
            n_dim=len(low),
            n_live=live_points,
            n_networks=2,
            seed=seed,
            filepath=file,
        )
    except (OSError, KeyError):
        raise MlanError(f"{file}: the checkpoint is damaged; delete it to start afresh") from None
    # The matrices are too small to gain from threads, and would lose to their overhead.
    bar = tqdm(desc="likelihood calls", disable=not progress)
    with threadpool_limits(1), _interruptible(), bar:
        while not sampler.run(n_eff=_WANTED, n_like_max=sampler.n_like + 1000):
            bar.update(sampler.n_like - bar.n)
            if sampler.explored and sampler.n_like > 3 * sum(sampler.shell_end_exp) + 5 * _WANTED:
                break  # bounds drawn around too few points can leak without end
    points, log_weights, _ = sampler.posterior()
    weights = np.exp(log_weights - log_weights.max())
    samples = np.random.default_rng(seed).choice(points, 10000, p=weights / weights.sum())
    notes = _edges(likelihood, samples, bounds)
    if sampler.n_eff < _WANTED / 4:
        notes += (f"only {sampler.n_eff:.0f} effective samples; use more live points",)
    for note in notes:
        warnings.warn(note, MlanWarning, stacklevel=2)
    names = tuple(likelihood.names)
    return NoisePosterior(names, frozen(samples), frozen(bounds), float(sampler.log_z), notes)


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


def _bounds(likelihood: NoiseLikelihood, priors: Mapping[str, tuple[float, float]]) -> Array:
    if unknown := set(priors) - {*likelihood.names, *likelihood._kinds}:
        raise MlanError(
            f"no parameter {min(unknown)!r}; choose from {', '.join(likelihood.names)}"
        )
    bounds = []
    for name, kind in zip(likelihood.names, likelihood._kinds, strict=True):
        low, high = priors.get(name, priors.get(kind, DEFAULT_PRIORS[kind]))
        if not (0 if kind.endswith("efac") else -100) < low < high < 1000:
            raise MlanError(f"the prior of {name} must be a range of allowed values, low first")
        bounds.append((low, high))
    return np.array(bounds, float)


def _edges(likelihood: NoiseLikelihood, samples: Array, bounds: Array) -> tuple[str, ...]:
    notes = []
    for name, column, (low, high) in zip(likelihood.names, samples.T, bounds, strict=True):
        place = (column - low) / (high - low)
        for side, distance in (("lower", place), ("upper", 1 - place)):
            counts = np.histogram(distance, 20, (0, distance.max()))[0]
            # An undetected process is flat to its lowest amplitude and in its index.
            may_be_flat = "index" in name or (side == "lower" and name.startswith("log10"))
            if counts[0] > 0.3 * counts.max() and (
                not may_be_flat or np.mean(distance < 0.05) > 0.2
            ):
                notes.append(
                    f"{name} presses against the {side} edge of its prior ({low:g} to {high:g}); "
                    "look for outliers, or widen the prior"
                )
    return tuple(notes)
