"""The priors of the noise parameters, as a map from the unit cube."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from .._arrays import Array
from ..errors import MlanError
from .noise import DEFAULT_PRIORS

_TAIL = 1e-9  # of a distribution, left out at each end so that its range is finite
_LEAST_FACTOR = 0.01  # where a distribution of EFAC or DMEFAC is cut off


class Prior:
    """Call it with points of the unit cube, shape (npoint, nparameter), for their values."""

    bounds: Array
    """Shape (nparameter, 2)."""

    def __init__(self, names: list[str], kinds: list[str], given: Mapping[str, Any]) -> None:
        if unknown := set(given) - {*names, *kinds}:
            raise MlanError(f"no parameter {min(unknown)!r}; choose from {', '.join(names)}")
        self._names, self._laws, bounds = names, [], []
        for name, kind in zip(names, kinds, strict=True):
            law, factor = given.get(name, given.get(kind, DEFAULT_PRIORS[kind])), "efac" in kind
            if hasattr(law, "ppf"):
                with np.errstate(invalid="ignore"):
                    low, high = law.ppf([_TAIL, 1 - _TAIL])
                low = max(low, _LEAST_FACTOR) if factor else low
            else:
                low, high = law if np.shape(law) == (2,) else (np.nan, np.nan)
                law = stats.uniform(low, high - low)
            if not (0 if factor else -100) < low < high < 1000:
                raise MlanError(
                    f"the prior of {name} must be a range of allowed values, low first, or a "
                    "distribution of positive width within them"
                )
            self._laws.append((law, *law.cdf([low, high])))
            bounds.append((low, high))
        self.bounds = np.array(bounds, float)

    def __call__(self, cube: Array) -> Array:
        pairs = zip(self._laws, cube.T, strict=True)
        return np.transpose([law.ppf(low + x * (high - low)) for (law, low, high), x in pairs])

    def edges(self, samples: Array) -> tuple[str, ...]:
        """A warning for each parameter whose samples press against an end of its prior."""
        notes = []
        for name, column, (low, high) in zip(self._names, samples.T, self.bounds, strict=True):
            place = (column - low) / (high - low)
            for side, distance in (("lower", place), ("upper", 1 - place)):
                counts = np.histogram(distance, 20, (0, distance.max()))[0]
                # An undetected process is flat to its lowest amplitude and in its index.
                may_be_flat = "_index" in name or (side == "lower" and name.startswith("log10"))
                if counts[0] > 0.3 * counts.max() and (
                    not may_be_flat or np.mean(distance < 0.05) > 0.2
                ):
                    notes.append(
                        f"{name} presses against the {side} edge of its prior ({low:g} to "
                        f"{high:g}); look for outliers, or widen the prior"
                    )
        return tuple(notes)
