"""The noise parameters: what kinds there are, and the variances and likelihood that they give.

The chapter on modelling the noise derives the likelihood, which is the paper's eq. 15.
"""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from ..errors import MlanError
from ._fitter import measured_errors
from ._par import PROCESSES, edited, noise_terms
from ._pint import quietly

_YEAR = 365.25 * 86400
_NLINEAR, _NLOG = 50, 4  # the paper's numbers of frequencies
_MAX_FREQUENCIES = 2000  # beyond this, one call takes many seconds
IGNORED = 1e8  # a factor on an error that leaves its row with no weight


class NoiseKind(NamedTuple):
    """What is known of a noise parameter, whichever system it belongs to."""

    prior: tuple[float, float]
    """The default uniform range."""
    enterprise: str
    """The end of its name in a noise dictionary."""
    is_factor: bool = False
    """Whether it multiplies errors, and so must be positive."""
    open_ends: tuple[str, ...] = ()
    """The ends of its prior that the posterior reaches if such noise is not detected."""


KINDS = {
    "efac": NoiseKind((0.1, 10.0), "efac", is_factor=True),
    "log10_equad": NoiseKind((-9.0, -4.0), "log10_t2equad", open_ends=("lower",)),
    "dmefac": NoiseKind((0.1, 10.0), "dmefac", is_factor=True),
    "log10_dmequad": NoiseKind((-7.0, -1.0), "log10_dmequad", open_ends=("lower",)),
    "log10_red_amp": NoiseKind((-20.0, -11.0), "red_noise_log10_A", open_ends=("lower",)),
    "red_index": NoiseKind((0.0, 7.0), "red_noise_gamma", open_ends=("lower", "upper")),
    "log10_dm_amp": NoiseKind((-20.0, -11.0), "dm_gp_log10_A", open_ends=("lower",)),
    "dm_index": NoiseKind((0.0, 7.0), "dm_gp_gamma", open_ends=("lower", "upper")),
}


class Parameter(NamedTuple):
    """One noise parameter."""

    name: str
    kind: str
    """A key of `KINDS`."""
    system: str | None
    """The system whose white noise it describes, or None for a parameter of a spectrum."""
    pair: int
    """A number that it shares with the parameter that it trades against: an EFAC with its
    EQUAD, a DMEFAC with any DMEQUAD, and the amplitude of a spectrum with its index."""


def frequency_counts(
    timing: Any, processes: list[str], nlinear: Any = None, nlog: int | None = None
) -> tuple[dict[str, tuple[int, int]], list[str]]:
    """Each process's numbers of linear and logarithmic frequencies, and a note for the user.

    A number that is None is taken from the par, which the note says, or else from the paper.
    """
    linear = dict(zip(("red", "dm"), np.broadcast_to(np.array(nlinear, object), 2), strict=True))
    counts, taken = {}, []
    for process in processes:
        pair = []
        for end, given, usual in (("C", linear.get(process), _NLINEAR), ("FLOG", nlog, _NLOG)):
            name = PROCESSES[process].prefix + end
            pair.append(timing.fourier_counts.get(name, usual) if given is None else int(given))
            if given is None and name in timing.fourier_counts:
                taken.append(f"{name} {pair[-1]}")
        if not (1 <= pair[0] <= _MAX_FREQUENCIES and 0 <= pair[1] <= 30):
            raise MlanError(
                f"nlinear must be from 1 to {_MAX_FREQUENCIES} and nlog from 0 to 30, not "
                f"{pair[0]} and {pair[1]}"
            )
        counts[process] = pair[0], pair[1]
    notes = [f"took the numbers of Fourier frequencies from the par: {', '.join(taken)}"]
    return counts, notes if taken else []


def par_scales(timing: Any) -> Array:
    """For each row, its error under the par's own white noise over its measured error."""
    with quietly("scaling the errors"):
        return timing.model.scaled_wideband_uncertainty(timing.toas) / measured_errors(timing.toas)


class NoiseModel:
    """White noise for each system and power-law processes, in the residuals of a timing model.

    Rows are the TOAs and then the DMs. A ``vector`` has one value for each of `parameters`.

    Args:
        timing: A `Timing`. Its own noise parameters are not used.
        flag: The tim flag that names the systems. TOAs without it form one more.
        counts: Each process's numbers of linear and logarithmic frequencies.
        dmequad: Whether each system has a DMEQUAD.
    """

    def __init__(
        self, timing: Any, flag: str, counts: dict[str, tuple[int, int]], dmequad: bool
    ) -> None:
        self.labels = labels = [label or "" for label in timing.flag(flag)]
        self.systems, self.counts = sorted(set(labels)), counts
        nsystem, system = len(self.systems), np.searchsorted(self.systems, labels)
        self.row_pairs = np.r_[system, nsystem + system]
        """For each row, the pair of white-noise parameters that applies to it."""
        self.ignored = np.zeros(len(self.row_pairs), bool)
        """Whether each row is left out. Only a model with DMEQUAD can leave out a DM."""

        first_pairs = {"efac": 0, "log10_equad": 0, "dmefac": nsystem}
        first_pairs |= {"log10_dmequad": nsystem} if dmequad else {}
        self.parameters = [
            Parameter(f"{kind}_{label}" if nsystem > 1 else kind, kind, label, pair)
            for kind, first in first_pairs.items()
            for pair, label in enumerate(self.systems, first)
        ]
        spectra = {process: (f"log10_{process}_amp", f"{process}_index") for process in counts}
        for pair, kinds in enumerate(spectra.values(), 2 * nsystem):
            self.parameters += [Parameter(kind, kind, None, pair) for kind in kinds]
        self.pairs = np.array([p.pair for p in self.parameters])
        self.is_white = self.pairs < 2 * nsystem
        """Whether each parameter is one of a system's white noise."""
        self.where = {k: [i for i, p in enumerate(self.parameters) if p.kind == k] for k in KINDS}
        """For each kind, the places of its parameters in a vector."""
        self._spectra = {p: self.where[a] + self.where[b] for p, (a, b) in spectra.items()}

        lines = self.process_lines(np.zeros(len(self.parameters)))
        model = edited(timing.model, remove=noise_terms(timing.model)[0], add=lines)
        bases, self.frequencies = [np.zeros((len(self.row_pairs), 0))], {}
        with quietly("making the noise bases"):
            for process in counts:
                component = model.components[PROCESSES[process].component]
                bases.append(np.array(component.get_wideband_noise_basis(timing.toas), float))
                self.frequencies[process] = component.get_time_frequencies(timing.toas)[1]  # Hz
        self.basis, self.errors = np.hstack(bases), timing.linearised.errors
        self.linear = timing.linearised.linear(self.basis)
        # Without DMEQUAD a system's DM rows share one scale, so their products are made once.
        blocks = (self.linear.rows[self.row_pairs == nsystem + i] for i in range(nsystem))
        self._dm_products = np.array([block.T @ block for block in blocks])

    def process_lines(self, vector: Array) -> list[str]:
        """The processes, as lines of a par file."""
        lines = []
        for process, (nlinear, nlog) in self.counts.items():
            key, (amp, index) = PROCESSES[process].prefix, vector[self._spectra[process]]
            lines += [f"{key}AMP {amp:.17g}", f"{key}GAM {index:.17g}", f"{key}C {nlinear}"]
            lines += [f"{key}FLOG {nlog}", f"{key}FLOG_FACTOR 2"] if nlog else []
        return lines

    def scales(self, vector: Array) -> Array:
        """For each row, its error under this white noise over its measured error."""
        factors = vector[self.where["efac"] + self.where["dmefac"]]
        added = 100 ** vector[self.where["log10_equad"] + self.where["log10_dmequad"]]
        added = np.append(added, np.zeros(len(factors) - len(added)))  # DMEQUAD may be absent
        scales = factors[self.row_pairs] * np.sqrt(1 + added[self.row_pairs] / self.errors**2)
        return np.where(self.ignored, IGNORED, scales)

    def variances(self, vector: Array) -> Array:
        """For each column of `basis`, the variance of its amplitude under these spectra."""
        variances = [np.zeros(0)]
        for process, hertz in self.frequencies.items():
            (amp, index), f = vector[self._spectra[process]], hertz * _YEAR
            widths = np.diff(f, prepend=0)
            variances.append(100**amp * _YEAR**2 / (12 * np.pi**2) * f**-index * widths)
        return np.concatenate(variances).repeat(2)  # a sine and a cosine

    def products(self, vector: Array) -> Array:
        """The Gram matrix of the linear model's rows, weighted by this white noise."""
        scales = self.scales(vector)
        if self.where["log10_dmequad"]:
            return self.linear.products(scales)
        dms = np.tensordot(vector[self.where["dmefac"]] ** -2, self._dm_products, 1)
        return self.linear.products(scales[: len(scales) // 2]) + dms

    def log_likelihood(self, vector: Array, products: Array | None = None) -> float:
        """Eq. 15, by the Woodbury identity and up to a constant.

        While only the spectra change, pass `LinearModel.without_steps` of the `products`. That
        is faster, and changes the constant.
        """
        scales, variances = self.scales(vector), self.variances(vector)
        products = self.products(vector) if products is None else products.copy()
        root = np.abs(self.linear.factor(scales, variances, products).diagonal())
        log_det = 2 * (np.log(scales).sum() + np.log(root[:-1]).sum()) + np.log(variances).sum()
        return -0.5 * float(root[-1] ** 2 + log_det)
