"""A prior for each channel's S/N, from the other channels."""

import numpy as np

from .._arrays import Array
from ._regression import positive_fit

_FEWEST_CHANNELS = 6  # fewer cannot tell a mean from a spread, and have little to gain
_NEAR = 4  # how many of the narrowest averages also enter squared
_PASSES = 2  # the second weights each channel by the variance that the first found


def learn_prior(snrs: Array, freqs: Array) -> Array:
    """The mean and variance of each channel's true S/N, shape (2, nchan).

    ``snrs`` (nchan,) are measured, with unit variance. The mean is the mixture of averages
    over neighbours that best predicts them. A channel is left out of its own averages, so
    only structure that is really shared can help. The variance is what the prediction
    misses, beyond noise. It may grow with the mean, since scintillation multiplies.
    """
    prior = np.array([np.zeros(len(snrs)), np.full(len(snrs), np.inf)])
    if len(snrs) < _FEWEST_CHANNELS:
        return prior
    order = np.argsort(freqs, kind="stable")
    z = snrs[order]
    averages = np.maximum(_neighbours(z), 0)
    # A square is large only in a bright scintle. So there the nearest neighbours can set the
    # mean, while in faint stretches the wide averages, which are less noisy, set it.
    terms = np.vstack([averages, averages[:_NEAR] ** 2])
    variance = np.zeros(len(z))
    for _ in range(_PASSES):
        mean = positive_fit(terms, z, 1 / (1 + variance)) @ terms
        powers = np.array([np.ones(len(z)), mean, mean**2])
        variance = positive_fit(powers, (z - mean) ** 2 - 1, (1 + variance) ** -2) @ powers
    prior[:, order] = mean, variance
    return prior


def expected_snrs(snrs: Array, freqs: Array) -> Array:
    """The posterior mean of each channel's true S/N, under the prior of `learn_prior`."""
    mean, variance = learn_prior(snrs, freqs)
    return snrs - (snrs - mean) / (1 + variance)


def _neighbours(z: Array) -> Array:
    """Means of the other channels within 1, 2, 4, ... places, up to all; (nwidth, nchan)."""
    total = np.append(0, np.cumsum(z))
    places = np.arange(len(z))
    reach = 2 ** np.arange((len(z) - 2).bit_length() + 1)[:, None]
    first = np.maximum(places - reach, 0)
    last = np.minimum(places + reach + 1, len(z))
    return (total[last] - total[first] - z) / (last - first - 1)
