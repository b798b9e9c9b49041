"""The noise parameters: what kinds there are, and the variances and likelihood that they give.

The chapter on modelling the noise derives the likelihood, which is the paper's eq. 15.
"""

from typing import Any, NamedTuple

import numpy as np
from pint.models.noise_model import get_ecorr_epochs

from .._arrays import Array
from ..errors import MlanError
from ._fitter import measured_errors
from ._linear import log_likelihood
from ._par import PROCESSES, edited, noise_terms
from ._pint import quietly

_YEAR = 365.25 * 86400
_NLINEAR = 50  # the paper's numbers of frequencies
_NLOG = 4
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
    is_amplitude: bool = False
    """Whether it is the log of a size, which has only an upper limit if it is not detected."""


def _amplitude(prior: tuple[float, float], enterprise: str) -> NoiseKind:
    return NoiseKind(prior, enterprise, open_ends=("lower",), is_amplitude=True)


KINDS = {
    "efac": NoiseKind((0.1, 10.0), "efac", is_factor=True),
    "log10_equad": _amplitude((-9.0, -4.0), "log10_t2equad"),
    "dmefac": NoiseKind((0.1, 10.0), "dmefac", is_factor=True),
    "log10_dmequad": _amplitude((-7.0, -1.0), "log10_dmequad"),
    "log10_ecorr": _amplitude((-9.0, -4.0), "log10_ecorr"),
    "log10_red_amp": _amplitude((-20.0, -11.0), "red_noise_log10_A"),
    "red_index": NoiseKind((0.0, 7.0), "red_noise_gamma", open_ends=("lower", "upper")),
    "log10_dm_amp": _amplitude((-20.0, -11.0), "dm_gp_log10_A"),
    "dm_index": NoiseKind((0.0, 7.0), "dm_gp_gamma", open_ends=("lower", "upper")),
}

WIDE_PRIORS = {kind: known.prior for kind, known in KINDS.items()}
"""For the checks before sampling, where the noise may be as strong as a young pulsar's."""
WIDE_PRIORS |= {"log10_equad": (-9, -2), "log10_red_amp": (-18, -8), "log10_dm_amp": (-18, -9)}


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
    counts = {}
    taken = []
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


def has_free_dmx(model: Any) -> bool:
    return any(name.startswith("DMX_") for name in model.free_params)


def shared_epochs(timing: Any, flag: str) -> dict[str, list[Array]]:
    """For each system that has any, the groups of TOAs that were taken at once, as for ECORR."""
    labels = np.array([label or "" for label in timing.flag(flag)])
    seconds = np.array(timing.toas.table["tdbld"] * 86400, float)
    epochs = {}
    for system in sorted(set(labels)):
        own = np.flatnonzero(labels == system)
        epochs[str(system)] = [own[group] for group in get_ecorr_epochs(seconds[own])]
    return {system: groups for system, groups in epochs.items() if groups}


class NoiseModel:
    """White noise for each system and power-law processes, in the residuals of a timing model.

    Rows are the TOAs and then the DMs. A ``vector`` has one value for each of `parameters`.

    Args:
        timing: A `Timing`. Its own noise parameters are not used.
        flag: The tim flag that names the systems. TOAs without it form one more.
        counts: Each process's numbers of linear and logarithmic frequencies.
        dmequad: Whether each system has a DMEQUAD.
        ecorr: Whether each system that has `shared_epochs` has an ECORR.
    """

    def __init__(
        self,
        timing: Any,
        flag: str,
        counts: dict[str, tuple[int, int]],
        dmequad: bool,
        ecorr: bool = False,
    ) -> None:
        self.flag = flag
        self.labels = [label or "" for label in timing.flag(flag)]
        self.systems = sorted(set(self.labels))
        self.counts = counts
        self._epochs = shared_epochs(timing, flag) if ecorr else {}
        nsystem = len(self.systems)
        system = np.searchsorted(self.systems, self.labels)
        self.row_pairs = np.r_[system, nsystem + system]
        """For each row, the pair of white-noise parameters that applies to it."""
        self.ignored = np.zeros(len(self.row_pairs), bool)
        """Whether each row is left out. Only a model with DMEQUAD can leave out a DM."""

        self.parameters = self._parameters(dmequad)
        self.pairs = np.array([p.pair for p in self.parameters])
        self.npair = self.pairs.max() + 1
        self.is_white = self.pairs < 2 * nsystem
        """Whether each parameter scales a system's errors."""
        self.where = {k: [i for i, p in enumerate(self.parameters) if p.kind == k] for k in KINDS}
        """For each kind, the places of its parameters in a vector."""
        self._factors = np.array(self.where["efac"] + self.where["dmefac"])
        self._added = np.array(self.where["log10_equad"] + self.where["log10_dmequad"])
        self._spectra = {
            p: self.where[f"log10_{p}_amp"] + self.where[f"{p}_index"] for p in counts
        }

        self.frequencies: dict[str, Array] = {}
        """Of each process, in Hz."""
        self.basis = np.hstack([self._fourier_basis(timing), self._epoch_basis()])
        self._log_variances, self._levers = self._variance_terms()
        self.errors = timing.linearised.errors
        self.linear = timing.linearised.linear(self.basis)
        # Without DMEQUAD a system's DM rows share one scale, so their products are made once.
        blocks = (self.linear.rows[self.row_pairs == nsystem + i] for i in range(nsystem))
        self._dm_products = None if dmequad else np.array([block.T @ block for block in blocks])

    def _parameters(self, dmequad: bool) -> list[Parameter]:
        nsystem = len(self.systems)

        def of_system(kind: str, system: str, pair: int) -> Parameter:
            return Parameter(f"{kind}_{system}" if nsystem > 1 else kind, kind, system, pair)

        first_pairs = {"efac": 0, "log10_equad": 0, "dmefac": nsystem}
        first_pairs |= {"log10_dmequad": nsystem} if dmequad else {}
        parameters = [
            of_system(kind, system, pair)
            for kind, first in first_pairs.items()
            for pair, system in enumerate(self.systems, first)
        ]
        for pair, system in enumerate(self._epochs, 2 * nsystem):
            parameters.append(of_system("log10_ecorr", system, pair))
        for pair, process in enumerate(self.counts, 2 * nsystem + len(self._epochs)):
            kinds = f"log10_{process}_amp", f"{process}_index"
            parameters += [Parameter(kind, kind, None, pair) for kind in kinds]
        return parameters

    def _fourier_basis(self, timing: Any) -> Array:
        """A sine and a cosine for each frequency of each process. It sets `frequencies`."""
        lines = self.process_lines(np.zeros(len(self.parameters)))
        # PINT is slow to copy DMX, which has no bearing on the bases.
        windows = {"DispersionDMX"} & set(timing.model.components)
        model = edited(timing.model, remove=[*noise_terms(timing.model)[0], *windows], add=lines)
        bases = [np.zeros((len(self.row_pairs), 0))]
        with quietly("making the noise bases"):
            for process in self.counts:
                component = model.components[PROCESSES[process].component]
                bases.append(np.array(component.get_wideband_noise_basis(timing.toas), float))
                self.frequencies[process] = component.get_time_frequencies(timing.toas)[1]
        return np.hstack(bases)

    def _epoch_basis(self) -> Array:
        """A column for each shared epoch, which is 1 at its TOAs."""
        groups = [group for own in self._epochs.values() for group in own]
        basis = np.zeros((len(self.row_pairs), len(groups)))
        for column, group in enumerate(groups):
            basis[group, column] = 1
        return basis

    def _variance_terms(self) -> tuple[Array, Array]:
        """The logs of `variances` are linear in a vector: their constant, and their matrix."""
        unit = np.eye(len(self.parameters))
        constants = [np.zeros(0)]
        levers = [unit[:0]]
        for process, hertz in self.frequencies.items():
            amp, index = unit[self._spectra[process]]
            f = hertz * _YEAR
            widths = np.diff(f, prepend=0)
            # Each serves a sine and a cosine.
            constants.append(np.log(_YEAR**2 / (12 * np.pi**2) * widths).repeat(2))
            levers.append(np.log(100) * amp - np.outer(np.log(f).repeat(2), index))
        for ecorr, groups in zip(self.where["log10_ecorr"], self._epochs.values(), strict=True):
            constants.append(np.zeros(len(groups)))
            levers.append(np.tile(np.log(100) * unit[ecorr], (len(groups), 1)))
        return np.concatenate(constants), np.vstack(levers)

    def process_lines(self, vector: Array) -> list[str]:
        """The processes, as lines of a par file."""
        lines = []
        for process, (nlinear, nlog) in self.counts.items():
            key = PROCESSES[process].prefix
            (amp, index) = vector[self._spectra[process]]
            lines += [f"{key}AMP {amp:.17g}", f"{key}GAM {index:.17g}", f"{key}C {nlinear}"]
            lines += [f"{key}FLOG {nlog}", f"{key}FLOG_FACTOR 2"] if nlog else []
        return lines

    def scales(self, vector: Array) -> Array:
        """For each row, its error under this white noise over its measured error."""
        scales = vector[self._factors][self.row_pairs] * np.sqrt(1 + self._excess(vector))
        scales[self.ignored] = IGNORED
        return scales

    def _excess(self, vector: Array) -> Array:
        """For each row, the square of its EQUAD or DMEQUAD over its measured error."""
        added = np.zeros(len(self._factors))  # DMEQUAD may be absent
        added[: len(self._added)] = 100 ** vector[self._added]
        return added[self.row_pairs] / self.errors**2

    def variances(self, vector: Array) -> Array:
        """For each column of `basis`, the variance of its amplitude."""
        return np.exp(self._log_variances + self._levers @ vector)

    def products(self, vector: Array) -> Array:
        """The Gram matrix of the linear model's rows, weighted by this white noise."""
        scales = self.scales(vector)
        if self._dm_products is None:
            return self.linear.products(scales)
        dms = np.tensordot(vector[self.where["dmefac"]] ** -2, self._dm_products, 1)
        return self.linear.products(scales[: len(scales) // 2]) + dms

    def log_likelihood(self, vector: Array, products: Array | None = None) -> float:
        """Eq. 15, up to a constant.

        While only the spectra change, pass `LinearModel.without_steps` of the `products`. That
        is faster, and changes the constant.
        """
        scales = self.scales(vector)
        variances = self.variances(vector)
        products = self.products(vector) if products is None else products.copy()
        return log_likelihood(self.linear.factor(scales, variances, products), scales, variances)

    def gradient(self, vector: Array, by_scale: Array, by_variance: Array) -> Array:
        """Derivatives by the parameters, from those by the logs of `scales` and `variances`."""
        gradient = by_variance @ self._levers
        gradient[self._factors] = np.bincount(self.row_pairs, by_scale) / vector[self._factors]
        excess = self._excess(vector)
        by_added = np.bincount(self.row_pairs, by_scale * excess / (1 + excess))
        gradient[self._added] = np.log(10) * by_added[: len(self._added)]
        return gradient
