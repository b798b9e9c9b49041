"""The priors of the noise parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from .._arrays import Array
from ..errors import MlanError
from ._noise_model import KINDS, Parameter

_TAIL = 1e-9  # of a distribution, left out at each end so that its range is finite
_LEAST_FACTOR = 0.01  # where a distribution of EFAC or DMEFAC is cut off
_CELLS = 20000  # in the table of each density; SciPy's own is too slow for a Markov chain


class Edge(NamedTuple):
    """An end of a parameter's prior."""

    parameter: Parameter
    side: str
    """``"lower"`` or ``"upper"``."""
    bounds: tuple[float, float]


class Prior:
    """Call it with points of the unit cube, shape (npoint, nparameter), for their values.

    Args:
        parameters: Those of the model.
        given: A range or a distribution for each parameter, by its name or else by its kind.
            Kinds that the model lacks are ignored.
    """

    bounds: Array
    """Shape (nparameter, 2)."""

    def __init__(self, parameters: list[Parameter], given: Mapping[str, Any]) -> None:
        names = [p.name for p in parameters]
        if unknown := set(given) - {*names, *KINDS}:
            raise MlanError(f"no parameter {min(unknown)!r}; choose from {', '.join(names)}")
        self._parameters = parameters
        self._laws = []
        bounds = []
        densities = []
        for p in parameters:
            law = given.get(p.name, given[p.kind])
            factor = KINDS[p.kind].is_factor
            if hasattr(law, "ppf"):
                with np.errstate(invalid="ignore"):
                    low, high = law.ppf([_TAIL, 1 - _TAIL])
                low = max(low, _LEAST_FACTOR) if factor else low
            else:
                low, high = law if np.shape(law) == (2,) else (np.nan, np.nan)
                law = stats.uniform(low, high - low)
            if not (0 if factor else -100) < low < high < 1000:
                raise MlanError(
                    f"the prior of {p.name} must be a range of allowed values, low first, or a "
                    "distribution of positive width within them"
                )
            self._laws.append((law, *law.cdf([low, high])))
            bounds.append((low, high))
            shares = np.diff(law.cdf(np.linspace(low, high, _CELLS + 1))).clip(1e-300)
            densities.append(np.log(shares / shares.sum() * _CELLS / (high - low)))
        self.bounds = np.array(bounds, float)
        self._low, self._high = np.transpose(bounds)
        self._densities = np.pad(densities, ((0, 0), (1, 1)), constant_values=-np.inf)

    def __call__(self, cube: Array) -> Array:
        pairs = zip(self._laws, cube.T, strict=True)
        return np.transpose([law.ppf(low + x * (high - low)) for (law, low, high), x in pairs])

    def clip(self, values: Array) -> Array:
        """The nearest values within the bounds, where the likelihood is safe to call."""
        return values.clip(self._low, self._high)

    def log_density(self, values: Array) -> Array:
        """The log of each parameter's prior density, which is zero beyond the bounds."""
        cells = 1 + (values - self._low) / (self._high - self._low) * _CELLS
        return self._densities[np.arange(len(self._low)), cells.clip(0, _CELLS + 1).astype(int)]

    def edges(self, samples: Array) -> list[Edge]:
        """The ends of the priors that the samples press against."""
        edges = []
        for p, column, (low, high) in zip(self._parameters, samples.T, self.bounds, strict=True):
            place = (column - low) / (high - low)
            for side, distance in (("lower", place), ("upper", 1 - place)):
                counts = np.histogram(distance, 20, (0, distance.max()))[0]
                reaches = counts[0] > 0.3 * counts.max()
                piles_up = np.mean(distance < 0.05) > 0.2
                if reaches and (piles_up or side not in KINDS[p.kind].open_ends):
                    edges.append(Edge(p, side, (low, high)))
        return edges
