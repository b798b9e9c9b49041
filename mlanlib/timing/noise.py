"""The likelihood of the noise parameters (eq. 15), with the timing model marginalised."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pint.models.noise_model import powerlaw
from scipy import linalg

from .._arrays import Array
from ..errors import MlanError
from .solution import Timing

__all__ = ["DEFAULT_PRIORS", "NoiseLikelihood"]

DEFAULT_PRIORS = {
    "efac": (0.1, 10.0),
    "log10_equad": (-9.0, -4.0),
    "dmefac": (0.1, 10.0),
    "log10_red_amp": (-20.0, -11.0),
    "red_index": (0.0, 7.0),
    "log10_dm_amp": (-20.0, -11.0),
    "dm_index": (0.0, 7.0),
}
"""Uniform ranges. EQUAD is in seconds; amplitudes are PINT's TNREDAMP and TNDMAMP."""

_WHITE = ("efac", "log10_equad", "dmefac")
_PROCESSES = {"red": ("TNRED", "PLRedNoise"), "dm": ("TNDM", "PLDMNoise")}


class NoiseLikelihood:
    """Call it with values in the order of `names`, or a mapping, for ln L up to a constant.

    A TOA's variance is EFAC^2 (sigma^2 + EQUAD^2) and a DM's is DMEFAC^2 sigma^2, for each
    ``-f`` system. Red noise enters the TOAs; DM noise enters the TOAs and the DMs together.
    A call costs time in proportion to the number of TOAs.

    Args:
        timing: Its own noise parameters are set aside, as is DMX if there is DM noise. It is
            then fitted, and linearised about that fit.
        red_noise: Include a power-law process that is the same at all radio frequencies.
        dm_noise: Include a power-law process in DM.
        nlinear: Fourier frequencies at 1, 2, 3, ... over the time span.
        nlog: Further ones at 1/2, 1/4, ... over the time span.
    """

    timing: Timing
    """The fit that it is linearised about."""
    systems: list[str]
    """The values of ``-f``, sorted."""
    names: list[str]
    """The parameters. White-noise names end in the system's if there are several."""

    def __init__(
        self,
        timing: Timing,
        *,
        red_noise: bool = True,
        dm_noise: bool = True,
        nlinear: int = 50,
        nlog: int = 4,
    ) -> None:
        if nlinear < 1 or nlog < 0:
            raise MlanError("nlinear must be at least 1, and nlog at least 0")
        timing = timing.without_noise()
        self.timing = timing = (timing.without_dmx() if dm_noise else timing).fit()
        if timing.dof < 3 or not np.ptp(timing.mjds):
            raise MlanError(f"{len(timing)} TOAs are too few for this timing model and its noise")
        labels = [label or "" for label in timing.flag("f")]
        self.systems = sorted(set(labels))
        if len(self.systems) > 1 and "" in labels:
            raise MlanError(f"{labels.count('')} TOAs have no -f flag; give it to all or none")
        self._system = np.searchsorted(self.systems, labels)
        self._processes = ["red"] * red_noise + ["dm"] * dm_noise
        self._counts = nlinear, nlog

        suffixes = [f"_{system}" for system in self.systems] if len(self.systems) > 1 else [""]
        kinds = [(kind, kind + suffix) for kind in _WHITE for suffix in suffixes]
        kinds += [(k, k) for p in self._processes for k in (f"log10_{p}_amp", f"{p}_index")]
        self._kinds, self.names = map(list, zip(*kinds, strict=True))
        self._linearise()

    def _linearise(self) -> None:
        timing, n = self.timing, len(self.timing)
        errors = np.append(timing.toa_errors, timing.dm_errors)
        model = timing._edited(add=self._process_lines(np.zeros(len(self.names)))).model
        columns = []
        with timing._session("making the noise bases"):
            for process in self._processes:
                component = model.components[_PROCESSES[process][1]]
                columns.append(np.array(component.get_wideband_noise_basis(timing.toas), float))
                self._freqs = component.get_time_frequencies(timing.toas)[1]
        # Marginalising absorbs whatever lies along the timing model. Taking that out first,
        # and making its basis orthonormal, changes only a constant and saves many digits.
        design = np.linalg.qr(timing._whitened_design)[0]
        rest = np.column_stack([*columns, timing._residuals]) / errors[:, None]
        rows = np.hstack([design, rest - design @ (design.T @ rest)])
        self._ntiming, self._toa_rows, self._toa_errors = design.shape[1], rows[:n], errors[:n]
        self._dm_rows = rows[n:]
        dm_rows = [rows[n:][self._system == i] for i in range(len(self.systems))]
        self._dm_products = np.array([block.T @ block for block in dm_rows])

    def __call__(self, values: Any) -> float:
        chi2, log_det = self._terms(values)
        return -0.5 * (chi2 + log_det)

    def chi2(self, values: Any) -> float:
        """The quadratic form of eq. 15."""
        return self._terms(values)[0]

    def refit(self, values: Any) -> Timing:
        """The timing model with these noise parameters in it, fitted again."""
        vector, lines = self._vector(values), []
        for system, (efac, equad, dmefac) in zip(self.systems, self._white(vector).T, strict=True):
            which = f"-f {system}" if system else "mjd 0 99999"
            lines += [f"EFAC {which} {efac:.17g}", f"DMEFAC {which} {dmefac:.17g}"]
            lines.append(f"EQUAD {which} {10 ** (equad + 6):.17g}")
        return self.timing._edited(add=lines + self._process_lines(vector)).fit()

    def _vector(self, values: Any) -> Array:
        if isinstance(values, Mapping):
            values = [values[name] for name in self.names if name in values]
        if len(values) != len(self.names):
            raise MlanError(f"give one value for each of {', '.join(self.names)}")
        return np.asarray(values, float)

    def _white(self, vector: Array) -> Array:
        return vector[: 3 * len(self.systems)].reshape(3, -1)

    def _spectra(self, vector: Array) -> Array:
        return vector[3 * len(self.systems) :].reshape(-1, 2)

    def _process_lines(self, vector: Array) -> list[str]:
        lines, (nlinear, nlog) = [], self._counts
        for process, (amp, index) in zip(self._processes, self._spectra(vector), strict=True):
            key = _PROCESSES[process][0]
            lines += [f"{key}AMP {amp:.17g}", f"{key}GAM {index:.17g}", f"{key}C {nlinear}"]
            lines += [f"{key}FLOG {nlog}", f"{key}FLOG_FACTOR 2"] if nlog else []
        return lines

    def _terms(self, values: Any) -> tuple[float, float]:
        """y^T C^-1 y and ln det C, by the Woodbury identity."""
        vector = self._vector(values)
        efac, equad, dmefac = self._white(vector)[:, self._system]
        scales = efac * np.hypot(1, 10**equad / self._toa_errors)
        rows = self._toa_rows / scales[:, None]
        products = rows.T @ rows
        for block, factor in zip(self._dm_products, self._white(vector)[2], strict=True):
            products += block / factor**2

        variances = [
            powerlaw(self._freqs, 10**amp, index) * np.diff(self._freqs, prepend=0)
            for amp, index in self._spectra(vector)
        ]
        prior = np.repeat(variances, 2)
        noise = self._ntiming + np.arange(len(prior))
        products[noise, noise] += 1 / prior
        # The residuals are the last column, so the factor's last entry is the root of chi2.
        try:
            root = linalg.cholesky(products.T, overwrite_a=True, check_finite=False).diagonal()
        except linalg.LinAlgError:  # extreme priors; QR is slower, but keeps twice the digits
            ridge = np.eye(len(products))[noise] / np.sqrt(prior)[:, None]
            stacked = np.vstack([rows, self._dm_rows / dmefac[:, None], ridge])
            root = np.abs(linalg.qr(stacked, mode="r")[0].diagonal())
        log_det = 2 * (np.log(scales * dmefac).sum() + np.log(root[:-1]).sum())
        return float(root[-1] ** 2), float(log_det + np.log(prior).sum())
