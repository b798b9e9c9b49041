"""The posterior of the noise parameters (eq. 14): nested sampling, or Gibbs if they are many."""

import hashlib
import json
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .._arrays import Array, frozen, one
from .._files import PathLike, read_npz, replacing
from ..errors import TURN, MlanError, MlanWarning, naming
from . import _gibbs
from ._advice import advice
from ._evidence import log_evidence
from ._limits import spectrum_limits
from ._posterior import NoisePosterior
from ._prior import Prior
from .noise import DEFAULT_PRIORS, NoiseLikelihood

__all__ = ["NoisePosterior", "sample_noise"]

_MOST_NESTED = 8  # parameters, as for one system; nested sampling slows sharply with more
_NSAMPLE = 10000  # rows of the result
_ENOUGH = 1000  # effective samples, which give a median to 0.04 standard deviations
_SAVE_EVERY = 10  # seconds between checkpoints
_BAR = "sampling: {percentage:3.0f}%|{bar}| {elapsed} so far, about {remaining} to go"

_WANTED = 4000  # effective samples from nested sampling, where the last ones are cheap
# Drawing a bound costs nautilus thousands of our likelihood calls, so it draws few and with one
# small network. That bears only on its efficiency: every point is still weighted exactly.
_NETWORK = {"n_networks": 1, "neural_network_kwargs": {"hidden_layer_sizes": (32, 16)}}
_NEW_POINTS = 3  # between bounds, for each live point

_MOST_SWEEPS = 20000  # of each Gibbs chain; without DMX, a tenth of that is usually enough
_LESSON = 50  # sweeps, at least, before the chains learn anew from their past


def sample_noise(
    likelihood: NoiseLikelihood,
    *,
    priors: Mapping[str, Any] | None = None,
    live_points: int = 500,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> NoisePosterior:
    """Sample the noise parameters, and find the evidence.

    Up to 8 parameters get nested sampling by nautilus, as in the paper. More get Gibbs sampling,
    until each has 1,000 effective samples. A warning says if either falls short of that number.

    Args:
        likelihood: What to sample.
        priors: In place of those of `mlanlib.timing.noise.DEFAULT_PRIORS`: a uniform range
            ``(low, high)``, or a distribution such as ``scipy.stats.norm(1, 0.25)``. A name
            without a system's suffix applies to every system that has such a parameter.
        live_points: For nested sampling. More are safer, and take longer.
        seed: Makes the run repeatable.
        checkpoint: A folder in which to save progress. A run with the same data and settings
            resumes from it; any other starts afresh, with a warning.
        progress: Say on standard error if the run resumes, and show a bar if that is a terminal.
    """
    one(likelihood, NoiseLikelihood, "likelihood", "what prepare_noise returns")
    prior = Prior(likelihood.noise_model.parameters, {**DEFAULT_PRIORS, **(priors or {})})
    if not 0 <= seed < 2**32:
        raise MlanError(f"seed must be from 0 to 2^32 - 1, not {seed}")
    file = None
    nested = len(likelihood.names) <= _MOST_NESTED
    if checkpoint is not None:
        probes = prior(np.outer([0.1, 0.5, 0.9], np.ones(len(likelihood.names))))
        heights = [f"{likelihood(probe):.6f}" for probe in probes]
        settings = json.dumps([likelihood.names, probes.tolist(), live_points, seed, heights])
        digest = hashlib.sha256(settings.encode()).hexdigest()[:12]
        file = Path(checkpoint, f"checkpoint-{digest}.{'h5' if nested else 'npz'}")
    bar = tqdm(total=1, bar_format=_BAR, smoothing=0, disable=not progress or None)
    sampler = partial(_nested, live_points=live_points) if nested else _chains
    # The matrices are too small to gain from threads, and would lose to their overhead.
    with threadpool_limits(1), bar:
        samples, evidence, worth = sampler(likelihood, prior, seed, _Progress(file, bar, progress))
        limits = frozen(spectrum_limits(likelihood.noise_model, prior, samples))

    notes = advice(likelihood, prior, samples)
    if worth < _ENOUGH:
        remedy = "use more live points" if nested else "the chains have not converged"
        notes.append(f"only {worth:.0f} effective samples; {remedy}")
    if np.isnan(evidence):
        notes.append("the evidence is unknown: the posterior is too tangled to integrate")
    for note in notes:
        warnings.warn(note, MlanWarning, stacklevel=2)
    names = tuple(likelihood.names)
    bounds = frozen(prior.bounds)
    return NoisePosterior(
        names, frozen(samples), bounds, evidence, tuple(notes), worth, limits=limits
    )


@dataclass
class _Progress:
    """A run's checkpoint, if it has one, and its progress bar."""

    file: Path | None
    bar: tqdm
    talks: bool
    saved: float = -np.inf

    def resume(self, read: Callable[[Path], Any]) -> Any:
        """What ``read`` makes of the checkpoint, or None. One that is of no use gets a warning."""
        if self.file and (found := list(self.file.parent.glob("checkpoint-*"))):
            cause = f"{min(found)}: is of other data, other settings or another version"
            if self.file in found:
                with suppress(OSError, KeyError, MlanError):
                    saved = read(self.file)
                    if self.talks:
                        tqdm.write(f"note: resumed the run from {self.file.name}", sys.stderr)
                    return saved
                cause = f"{self.file}: is damaged"
            warnings.warn(f"{cause}; starting afresh", MlanWarning, stacklevel=4)
        return None

    def reach(self, share: float, write: Callable[[Path], None]) -> None:
        """Show the share of the work that is done. Save it now and then, and when it is 1."""
        self.bar.update(max(share - self.bar.n, 0))
        if self.file and (share == 1 or time.monotonic() - self.saved > _SAVE_EVERY):
            with naming(self.file):
                self.file.parent.mkdir(parents=True, exist_ok=True)
            with replacing(self.file, overwrite=True) as temporary:
                write(temporary)
            self.saved = time.monotonic()


def _nested(
    likelihood: NoiseLikelihood, prior: Prior, seed: int, progress: _Progress, live_points: int
) -> tuple[Array, float, float]:
    """Samples by nested sampling, the log of the evidence, and the effective number of samples."""
    from nautilus import Sampler  # it loads scikit-learn

    if live_points < 10 * (ndim := len(likelihood.names)):
        raise MlanError(f"{ndim} parameters need {10 * ndim} live points or more")
    options = {"n_dim": ndim, "n_live": live_points, "n_update": _NEW_POINTS * live_points}
    heights = partial(np.apply_along_axis, likelihood, 1)
    make = partial(Sampler, prior, heights, vectorized=True, seed=seed, **options, **_NETWORK)
    sampler = progress.resume(lambda file: make(filepath=file)) or make()
    done = False
    sampler.filepath = None  # nautilus would write in place, where an interrupt ruins the file
    while not done:
        # Bounds drawn around too few points can leak without end.
        most = 3 * sum(sampler.shell_end_exp) + 5 * _WANTED if sampler.explored else np.inf
        done = _run(sampler, min(sampler.n_like + 1000, most)) or sampler.n_like >= most
        # The effective samples grow about exponentially, as the bounds close in on the peak.
        share = np.log(max(sampler.n_eff, 1)) / np.log(_WANTED)
        progress.reach(1 if done else min(share, 0.99), sampler.write)
    points, log_weights, _ = sampler.posterior()
    samples = np.random.default_rng(seed).choice(points, _NSAMPLE, p=special.softmax(log_weights))
    return samples, float(sampler.log_z), float(sampler.n_eff)


def _run(sampler: Any, ncall: float) -> bool:
    """Run nautilus up to ``ncall`` likelihood calls in all. Returns whether it is done.

    scikit-learn, which trains its networks, turns Ctrl-C into a mere warning, so that is undone.
    """
    with TURN, warnings.catch_warnings():
        warnings.filterwarnings("error", "Training interrupted by user")
        try:
            return sampler.run(n_eff=_WANTED, n_like_max=ncall)
        except UserWarning as warning:
            if isinstance(warning.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise


def _chains(
    likelihood: NoiseLikelihood, prior: Prior, seed: int, progress: _Progress
) -> tuple[Array, float, float]:
    """The same by Gibbs sampling, with four chains that begin far apart and must come to agree."""

    def read(file: Path) -> Array:
        with read_npz(file, 1) as saved:
            return saved["chains"]

    model = likelihood.noise_model
    chains = progress.resume(read)
    chains = _gibbs.start(prior, 4, np.random.default_rng(seed)) if chains is None else chains
    while True:
        samples = _gibbs.settled(chains)
        worth = float(_gibbs.effective_samples(samples).min())
        # A fifth more than enough, since the count is an estimate and may be high by luck.
        share = min(max(worth / (1.2 * _ENOUGH), len(chains) / _MOST_SWEEPS), 1)
        progress.reach(share, partial(np.savez, format_version=1, chains=chains))
        if share == 1:
            samples = samples[np.arange(_NSAMPLE) * len(samples) // _NSAMPLE]
            return samples, log_evidence(model, prior, samples, seed), worth
        # Seeded by the place reached, so that a resumed run equals an unbroken one.
        rng = np.random.default_rng([seed, len(chains)])
        nsweep = max(_LESSON, len(chains) // 10)
        chains = _gibbs.advance(model, prior, chains, nsweep, rng, len(chains) > _LESSON)
