"""Samples of the noise parameters, and their file."""

from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from .._arrays import Array
from .._files import PathLike, read_npz, replacing
from ._limits import is_detected, upper_limit
from ._noise_model import KINDS

_FORMAT_VERSION = 1
_AMPLITUDES = tuple(kind for kind, known in KINDS.items() if known.is_amplitude)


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
    _: KW_ONLY
    limits: Array = field(default_factory=lambda: np.zeros(0))
    """Each parameter's upper limit if that is known better than from the samples; else nan.

    :meta private:
    """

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
        for i, (name, column) in enumerate(zip(self.names, self.samples.T, strict=True)):
            median, low, high = np.percentile(column, [50, 16, 84]).tolist()
            summary[name] = {"median": median, "low": low, "high": high}
            if name.startswith(_AMPLITUDES):
                summary[name] |= self._detection(i)
        return summary

    def _detection(self, i: int) -> dict[str, float]:
        logs = self.samples[:, i]
        if is_detected(logs, *self.bounds[i]):
            return {"detected": True}
        is_known = len(self.limits) and np.isfinite(self.limits[i])
        limit = float(self.limits[i]) if is_known else upper_limit(np.sort(logs))
        return {"detected": False, "upper_limit": limit}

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
            samples = saved["samples"]
            limits = saved.get("limits", np.zeros(0))
            return cls(names, samples, saved["bounds"], evidence, notes, worth, limits=limits)
