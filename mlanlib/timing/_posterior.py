"""Samples of the noise parameters, and their file."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._files import PathLike, read_npz, replacing

_FORMAT_VERSION = 1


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
            evidence = float(saved["log_evidence"])
            worth = float(saved.get("effective_samples", np.nan))
            return cls(names, saved["samples"], saved["bounds"], evidence, notes, worth)
