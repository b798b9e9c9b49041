"""Array types, and the checks made on numbers where they enter the library."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import MlanError

Array = NDArray[Any]

MIN_BINS = 8
_LOWEST_FREQ = 10  # MHz; the ionosphere closes the sky below this
_HIGHEST_FREQ = 5e5  # MHz; no pulsar is timed above this
_ROUNDING = 1e-13  # of a profile's level; a smaller range is only rounding error


def frozen(array: Array) -> Array:
    """Make an array that we own read-only."""
    array.flags.writeable = False
    return array


def set_fields(instance: object, **checked: Any) -> None:
    """Store checked values in a frozen dataclass."""
    vars(instance).update(checked)


def one(value: Any, kind: Any, name: str, wanted: str) -> Any:
    """``value``, if it is a ``kind``. The refusal says that the argument must be ``wanted``."""
    if not isinstance(value, kind):
        raise MlanError(f"{name} must be {wanted}, not {type(value).__name__}")
    return value


def several(value: Any, kind: Any, name: str, wanted: str) -> list[Any]:
    """A list, from one ``kind`` or from any collection of them."""
    alone = isinstance(value, kind | str) or not isinstance(value, Iterable)
    wanted = f"{wanted}, or a list of such"
    return [one(item, kind, name, wanted) for item in ([value] if alone else value)]


def as_floats(value: Any, name: str, unit: str | None = None) -> Array:
    """A read-only float64 copy. Quantities are converted and masked values become NaN."""
    try:
        if unit and hasattr(value, "to_value"):
            value = value.to_value(unit)
        if np.iscomplexobj(value):
            raise TypeError("they are complex")
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(float), np.nan)
        return frozen(np.array(value, dtype=float, order="C"))
    except (TypeError, ValueError) as error:
        expected = f"real numbers in {unit}" if unit else "real numbers"
        raise MlanError(f"{name} must hold {expected}: {error}") from None


def as_number(value: Any, name: str, unit: str | None = None, positive: bool = False) -> float:
    """One finite number."""
    number = as_floats(value, name, unit)
    if number.ndim or not np.isfinite(number) or (positive and number <= 0):
        kind = "positive" if positive else "finite"
        raise MlanError(f"{name} must be one {kind} number, not {value}")
    return float(number)


def as_freqs(value: Any, name: str = "freqs") -> Array:
    """Radio frequencies in MHz, shape (nchan,)."""
    freqs = np.atleast_1d(as_floats(value, name, "MHz"))
    if freqs.ndim != 1 or not freqs.size or not np.all(np.isfinite(freqs) & (freqs > 0)):
        raise MlanError(f"{name} must be a list of positive frequencies in MHz")
    if not _LOWEST_FREQ <= freqs.max() <= _HIGHEST_FREQ:
        guess = "GHz" if freqs.max() < _LOWEST_FREQ else "Hz"
        raise MlanError(f"{name} must be in MHz, but {freqs.max():g} looks like {guess}")
    return freqs


def as_profiles(value: Any, nchan: int, name: str) -> Array:
    """One profile per channel, shape (nchan, nbin)."""
    data = np.atleast_2d(as_floats(value, name))
    if data.ndim != 2 or len(data) != nchan:
        hint = "; transpose it" if data.ndim == 2 and data.shape[1] == nchan else ""
        raise MlanError(
            f"{name} has shape {data.shape}, but must be (nchan, nbin) with one row for each "
            f"of the {nchan} freqs{hint}"
        )
    if data.shape[1] < MIN_BINS:
        raise MlanError(f"{name} has {data.shape[1]} phase bins; a fit needs {MIN_BINS}")
    return data


def varies(profiles: Array) -> Array:
    """Which profiles are finite and not constant."""
    with np.errstate(invalid="ignore"):
        spread = np.ptp(profiles, axis=-1)
    return np.isfinite(spread) & (spread > _ROUNDING * np.abs(profiles[..., 0]))
