"""Samples of the noise parameters, and their file."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._files import PathLike, read_npz, replacing
from ._noise_model import KINDS

_FORMAT_VERSION = 1
_AMPLITUDES = tuple(kind for kind, known in KINDS.items() if known.is_amplitude)
_WEAKEST = 0.1  # the share of a prior's range that stands for no noise at all
_DETECTED = 20  # the Bayes factor against that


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
    """Up to a constant that only the TOAs and the timing model set. It is nan, with a warning,
    if the samples could not give it."""
    warnings: tuple[str, ...] = ()
    """Reasons to doubt the result, such as poor convergence or a parameter at its prior's edge."""
    effective_samples: float = np.nan
    """How many independent samples these are worth, for the parameter that has fewest. It is nan
    for a file that does not say."""

    def __getitem__(self, name: str) -> Array:
        return self.samples[:, self.names.index(name)]

    @property
    def medians(self) -> dict[str, float]:
        """By name."""
        return {name: row["median"] for name, row in self.summary().items()}

    def summary(self) -> dict[str, dict[str, float]]:
        """Each parameter's ``median``, and the ``low`` and ``high`` ends of the central 68%.

        The log of an amplitude, such as ``log10_red_amp``, also says whether it is ``detected``.
        If not, its prior set those three, and the result to quote is its 95% ``upper_limit``.
        That is for a prior uniform in the amplitude itself, as timing arrays quote theirs.
        """
        summary = {}
        for name, column, bounds in zip(self.names, self.samples.T, self.bounds, strict=True):
            median, low, high = np.percentile(column, [50, 16, 84]).tolist()
            summary[name] = {"median": median, "low": low, "high": high}
            if name.startswith(_AMPLITUDES):
                summary[name] |= _detection(column, *bounds)
        return summary

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a .npz file without pickles."""
        with replacing(path, overwrite) as temporary, open(temporary, "wb") as file:
            np.savez(file, format_version=_FORMAT_VERSION, **vars(self))

    @classmethod
    def load(cls, path: PathLike) -> "NoisePosterior":
        """Read what `save` wrote."""
        with read_npz(path, _FORMAT_VERSION) as saved:
            names, notes = (tuple(map(str, saved[key])) for key in ("names", "warnings"))
            evidence = float(saved["log_evidence"])
            worth = float(saved.get("effective_samples", np.nan))
            return cls(names, saved["samples"], saved["bounds"], evidence, notes, worth)


def _detection(logs: Array, low: float, high: float) -> dict[str, float]:
    """Whether the samples of an amplitude's log have left the bottom of their prior."""
    # The Bayes factor is the prior's share there over the posterior's (Savage and Dickey).
    if np.mean(logs < low + _WEAKEST * (high - low)) < _WEAKEST / _DETECTED:
        return {"detected": True}
    ranked = np.sort(logs)
    shares = np.cumsum(10 ** (ranked - ranked[-1]))
    limit = ranked[np.searchsorted(shares, 0.95 * shares[-1])]
    return {"detected": False, "upper_limit": float(limit)}
