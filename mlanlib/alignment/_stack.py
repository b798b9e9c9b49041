"""The weighted sums behind an average, and how those of different numbers of bins are joined."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._lined_up import edge_harmonics, edge_profiles
from ._one_profile import amplitudes_of
from ._splines import fit_spline_template

_PLAIN = 5.0  # the S/N of a harmonic whose alias would do more harm than the noise


class Stack(NamedTuple):
    """Sums over portraits, in each channel of a grid. Harmonics are those of `LinedUp`."""

    sums: Array
    """Of weighted harmonics, shape (nchan, nharm)."""
    norms: Array
    """What to divide those by, shape (nchan, nharm)."""
    weights: Array
    """The inverse variance of one bin, shape (nchan,)."""
    moments: Array
    """Of weight times MHz, shape (nchan,)."""

    @classmethod
    def empty(cls, nchan: int, nharm: int) -> "Stack":
        shape = nchan, nharm
        return cls(np.zeros(shape, complex), np.zeros(shape), np.zeros(nchan), np.zeros(nchan))

    def means(self) -> tuple[Array, Array, Array]:
        """Harmonics, MHz and the rms of one bin, for the channels that have weight."""
        seen = self.weights > 0
        weights = self.weights[seen]
        return self.sums[seen] / self.norms[seen], self.moments[seen] / weights, weights**-0.5


def joined(stacks: dict[int, Stack], nbin: int) -> Stack:
    """One stack for profiles of ``nbin`` bins, from one for each number of bins."""
    finest, *others = sorted(stacks, reverse=True)
    total = stacks[finest]
    for coarse in others:
        completed = _completed(stacks[coarse], coarse, total, nbin)
        total = Stack(*map(np.add, total, completed))
    return total


def _completed(stack: Stack, coarse: int, finer: Stack, nbin: int) -> Stack:
    """A stack of ``coarse`` bins, with the harmonics that it lacks taken from a ``finer`` one.

    They come from a smooth model of that. Its raw harmonics would be noisier than the rest of
    the average, and the template would keep that noise.
    """
    spectra, freqs, noise = finer.means()
    model = fit_spline_template(edge_profiles(spectra, nbin), freqs, noise)
    held = _sound_harmonics(edge_harmonics(model(freqs, nbin), nbin // 2), noise, coarse)
    own, freqs, noise = stack.means()
    own = own[:, :held]
    pulse = edge_harmonics(model(np.clip(freqs, *model.span), nbin), nbin // 2)

    def misfit(response: Array) -> float:
        smeared = pulse[:, :held] * response
        left = own - amplitudes_of(smeared, own) * smeared
        return float(np.sum(np.abs(left / noise[:, None]) ** 2))

    # Folding averages the pulse over each bin. Resampled and simulated profiles are not smeared.
    k = np.arange(1, held + 1)
    sharp = own / min(np.sinc(k / coarse) / np.sinc(k / nbin), np.ones(held), key=misfit)
    pulse *= amplitudes_of(pulse[:, :held], sharp)
    pulse[:, :held] = sharp
    sums = np.zeros_like(stack.sums)
    sums[stack.weights > 0] = pulse * stack.norms[stack.weights > 0]
    return stack._replace(sums=sums)


def _sound_harmonics(pulse: Array, noise: Array, coarse: int) -> int:
    """How many harmonics of ``coarse`` bins are free of aliases that a finer stack would show.

    Harmonic ``coarse - k`` of the ``pulse`` (nchan, nharm) lands on harmonic k.
    """
    squared_snrs = 2 * pulse.shape[1] * noise**-2 @ np.abs(pulse) ** 2
    highest = np.max(np.flatnonzero(squared_snrs > _PLAIN**2), initial=-1) + 1
    below_nyquist = (coarse - 1) // 2  # the Nyquist harmonic has no phase
    return int(np.clip(coarse - highest - 1, below_nyquist // 4 + 1, below_nyquist))
