"""The likelihood of the noise parameters (eq. 15), with the timing model marginalised."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array, frozen
from ..errors import MlanError
from ._fitter import FreedomNote, beyond_limits, listed, record, set_errors, stepped
from ._linear import mixture_errors
from ._par import PROCESSES, edited, has
from ._pint import quietly
from ._zero_points import jump_masks
from .solution import Timing

if TYPE_CHECKING:
    from .sampling import NoisePosterior

__all__ = ["DEFAULT_PRIORS", "NoiseLikelihood"]

DEFAULT_PRIORS = {
    "efac": (0.1, 10.0),
    "log10_equad": (-9.0, -4.0),
    "dmefac": (0.1, 10.0),
    "log10_dmequad": (-7.0, -1.0),
    "log10_red_amp": (-20.0, -11.0),
    "red_index": (0.0, 7.0),
    "log10_dm_amp": (-20.0, -11.0),
    "dm_index": (0.0, 7.0),
}
"""Uniform ranges. EQUAD is in seconds and DMEQUAD in pc/cm^3; amplitudes are PINT's TNREDAMP
and TNDMAMP."""

_NLINEAR, _NLOG = 50, 4  # the paper's
_MAX_FREQUENCIES = 2000  # beyond this, one call takes many seconds
_YEAR = 365.25 * 86400
_DRAWS = 2000  # of the noise posterior: enough to find the tails of a timing parameter
_LONG_TAIL = 2  # a standard deviation over its error, where a normal distribution has 1
_RIVALS = {"red": ("Wave", "WaveX", "IFunc"), "dm": ("DMWaveX",)}


class NoiseLikelihood:
    """Call it with values in the order of `names`, or a mapping, for ln L up to a constant.

    A TOA's variance is EFAC^2 (sigma^2 + EQUAD^2) and a DM's is DMEFAC^2 (sigma^2 + DMEQUAD^2),
    for each system. Red noise enters the TOAs; DM noise enters the TOAs and the DMs together.
    A call costs time in proportion to the number of TOAs.

    Args:
        timing: Its own noise parameters are set aside, as is DMX if there is DM noise. F0 and
            F1 are freed, unless its free parameters were chosen. It is then fitted, and
            linearised about that fit.
        red_noise: Include a power-law process that is the same at all radio frequencies.
        dm_noise: Include a power-law process in DM.
        nlinear: Fourier frequencies at 1, 2, 3, ... over the time span: one number, or one
            each for red and DM noise. None takes the par's TNREDC and TNDMC, or else 50.
        nlog: Further ones at 1/2, 1/4, ... over the time span. None takes the par's TNREDFLOG
            and TNDMFLOG, or else 4.
        dmequad: Include DMEQUAD; otherwise it is zero.
        group_by: The tim flag whose values are the systems.
    """

    timing: Timing
    """The fit that it is linearised about."""
    systems: list[str]
    """The values of the flag ``group_by``, sorted."""
    names: list[str]
    """The parameters. White-noise names end in the system's if there are several."""
    kinds: list[str]
    """The same without the systems: keys of `DEFAULT_PRIORS`."""
    counts: dict[str, tuple[int, int]]
    """The numbers of linear and logarithmic frequencies of ``"red"`` and ``"dm"`` noise."""

    def __init__(
        self,
        timing: Timing,
        *,
        red_noise: bool = True,
        dm_noise: bool = True,
        nlinear: int | tuple[int | None, int | None] | None = None,
        nlog: int | None = None,
        dmequad: bool = False,
        group_by: str = "f",
    ) -> None:
        self._flag = group_by.lstrip("-").lower()
        labels = _labels(timing, self._flag)
        self.systems = sorted(set(labels))
        self._system = np.searchsorted(self.systems, labels)
        self.counts, notes = _counts(
            timing, ["red"] * red_noise + ["dm"] * dm_noise, nlinear, nlog
        )
        self.timing = timing = _prepared(timing.noting(*notes), list(self.counts))
        if timing.dof < 3 or not np.ptp(timing.mjds):
            raise MlanError(f"{len(timing)} TOAs are too few for this timing model and its noise")

        white = ["efac", "log10_equad", "dmefac"] + ["log10_dmequad"] * dmequad
        suffixes = [f"_{system}" for system in self.systems] if len(self.systems) > 1 else [""]
        kinds = [(kind, kind + suffix) for kind in white for suffix in suffixes]
        self._nwhite, self._dmequad = len(kinds), dmequad
        kinds += [(k, k) for p in self.counts for k in (f"log10_{p}_amp", f"{p}_index")]
        self.kinds, self.names = map(list, zip(*kinds, strict=True))
        self._linearise()

    def _linearise(self) -> None:
        timing, n = self.timing, len(self.timing)
        model = edited(timing.model, add=self._process_lines(np.zeros(len(self.names))))
        bases, self._freqs = [np.zeros((2 * n, 0))], []
        with quietly("making the noise bases"):
            for process in self.counts:
                component = model.components[PROCESSES[process][1]]
                bases.append(np.array(component.get_wideband_noise_basis(timing.toas), float))
                per_year = component.get_time_frequencies(timing.toas)[1] * _YEAR
                self._freqs.append((per_year.repeat(2), np.diff(per_year, prepend=0).repeat(2)))
        self._basis, self._errors = np.hstack(bases), timing.linearised.errors.reshape(2, n)
        self._linear = timing.linearised.linear(self._basis)
        # Without DMEQUAD a system's DM rows share one scale, so their products are made once.
        blocks = (self._linear.rows[n:][self._system == i] for i in range(len(self.systems)))
        self._dm_products = np.array([(block.T @ block).ravel() for block in blocks])

    def __call__(self, values: Any) -> float:
        chi2, log_det = self._terms(values)
        return -0.5 * (chi2 + log_det)

    def chi2(self, values: Any) -> float:
        """The quadratic form of eq. 15."""
        return self._terms(values)[0]

    def refit(self, values: Any) -> Timing:
        """The timing model with these noise parameters in it, fitted as if they were known."""
        vector, lines = self._vector(values), []
        for system, white in zip(self.systems, self._white(vector).T, strict=True):
            which = f"-{self._flag} {system}" if system else _every_toa(self.timing)
            lines += [f"EFAC {which} {white[0]:.17g}", f"DMEFAC {which} {white[2]:.17g}"]
            lines += [f"EQUAD {which} {10 ** (white[1] + 6):.17g}"]
            lines += [f"DMEQUAD {which} {10**x:.17g}" for x in white[3:]]
        model = edited(self.timing.model, add=lines + self._process_lines(vector))
        return replace(self.timing, model=model).fit()

    def marginalise(self, posterior: "NoisePosterior") -> Timing:
        """The timing model with its values and errors averaged over the noise posterior.

        Each sample of the noise gives a normal posterior of the timing parameters. The result
        has the mean of their mixture, errors of which 1.645 hold 90% of it, as for a normal
        distribution, and the median noise parameters. A note names any with far longer tails.
        """
        if list(posterior.names) != self.names:
            raise MlanError(f"the posterior must be of {', '.join(self.names)}")
        timing = self.refit(posterior.medians)
        about = timing.linearised
        linear, stride = about.linear(self._basis), -(-len(posterior.samples) // _DRAWS)
        solved = [linear.solve(*self._noise(sample))[:2] for sample in posterior.samples[::stride]]
        steps, errors = np.transpose(solved, (1, 0, 2))
        mean = steps.mean(axis=0)
        if beyond_limits(timing.model, about.names, mean):
            mean = np.zeros_like(mean)  # stay at the fit, and state the errors about it
        else:
            model = stepped(timing.model, about.names, mean)
            timing = replace(timing, model=model, shape_bias=frozen(about.shape_bias(mean)))
            record(timing)
        quoted = mixture_errors(steps - mean, errors)
        set_errors(timing.model, about.names, quoted)
        ratios = np.sqrt(np.mean(errors**2 + (steps - mean) ** 2, axis=0)) / quoted
        pairs = zip(about.names, ratios, strict=False)
        if long := [f"{p} ({x:.0f})" for p, x in pairs if x > _LONG_TAIL and p != "Offset"]:
            return timing.noting(
                f"noise that is allowed but not detected could move {listed(long)} by many "
                "errors; in brackets are their standard deviations over their errors"
            )
        return timing

    def enterprise_dict(self, values: Any) -> dict[str, float]:
        """These values, and the timing model's DMJUMPs, by enterprise's names and conventions."""
        vector, model = self._vector(values), self.timing.model
        named: dict[tuple[str, str], float] = {}
        for system, white in zip(self.systems, self._white(vector).T, strict=True):
            keys = ("efac", "log10_t2equad", "dmefac")
            named |= {(system, key): x for key, x in zip(keys, white, strict=False)}
            if self._dmequad:  # its DMEFAC does not multiply DMEQUAD
                named[system, "log10_dmequad"] = white[3] + np.log10(white[2])
        for process, (amp, index) in zip(self.counts, self._spectra(vector), strict=True):
            signal = {"red": "red_noise", "dm": "dm_gp"}[process]
            named |= {(signal, "log10_A"): amp, (signal, "gamma"): index}
        for jump in (model[p] for p in model.params if p.startswith("DMJUMP") and has(model, p)):
            if jump.key.startswith("-"):
                named[jump.key_value[0], "dmjump"] = jump.value
        return {"_".join(filter(None, (model.PSR.value, *k))): float(x) for k, x in named.items()}

    def _vector(self, values: Any) -> Array:
        if isinstance(values, Mapping):
            values = [values[name] for name in self.names if name in values]
        if len(values) != len(self.names):
            raise MlanError(f"give one value for each of {', '.join(self.names)}")
        return np.asarray(values, float)

    def _white(self, vector: Array) -> Array:
        return vector[: self._nwhite].reshape(-1, len(self.systems))

    def _spectra(self, vector: Array) -> Array:
        return vector[self._nwhite :].reshape(-1, 2)

    def _process_lines(self, vector: Array) -> list[str]:
        lines = []
        for process, (amp, index) in zip(self.counts, self._spectra(vector), strict=True):
            key, (nlinear, nlog) = PROCESSES[process][0], self.counts[process]
            lines += [f"{key}AMP {amp:.17g}", f"{key}GAM {index:.17g}", f"{key}C {nlinear}"]
            lines += [f"{key}FLOG {nlog}", f"{key}FLOG_FACTOR 2"] if nlog else []
        return lines

    def _noise(self, vector: Array) -> tuple[Array, Array]:
        """The factors on the measured errors, and the variances of the Fourier amplitudes."""
        efac, equad, dmefac, *dmequad = self._white(vector)[:, self._system]
        scales = [efac * np.hypot(1, 10**equad / self._errors[0]), dmefac]
        if dmequad:
            scales[1] = dmefac * np.hypot(1, 10 ** dmequad[0] / self._errors[1])
        variances = [
            100**amp * _YEAR**2 / (12 * np.pi**2) * f**-index * df
            for (amp, index), (f, df) in zip(self._spectra(vector), self._freqs, strict=True)
        ]
        return np.concatenate(scales), np.concatenate([[], *variances])

    def _terms(self, values: Any) -> tuple[float, float]:
        """y^T C^-1 y and ln det C, by the Woodbury identity."""
        vector, n, products = self._vector(values), len(self._system), None
        scales, prior = self._noise(vector)
        if not self._dmequad:
            rows = self._linear.rows[:n] / scales[:n, None]
            products = rows.T @ rows
            products += (self._white(vector)[2] ** -2 @ self._dm_products).reshape(products.shape)
        root = np.abs(self._linear.factor(scales, prior, products).diagonal())
        log_det = 2 * (np.log(scales).sum() + np.log(root[:-1]).sum()) + np.log(prior).sum()
        return float(root[-1] ** 2), float(log_det)


def _labels(timing: Timing, flag: str) -> list[str]:
    labels = [label or "" for label in timing.flag(flag)]
    if "" in labels and (any(labels) or flag != "f"):
        raise MlanError(
            f"{labels.count('')} of {len(labels)} TOAs have no -{flag} flag; give it to all, or "
            "name another flag with --group-by (group_by=)"
        )
    return labels


def _every_toa(timing: Timing) -> str:
    """A par file's way to select them all: by a flag if possible, as tempo2 knows no other."""
    for flag in ("sys", "group", "be", "fe", "pta"):
        if len(values := set(timing.flag(flag))) == 1 and None not in values:
            return f"-{flag} {values.pop()}"
    return "mjd 0 99999"


def _counts(
    timing: Timing, processes: list[str], nlinear: Any, nlog: int | None
) -> tuple[dict[str, tuple[int, int]], list[str]]:
    """Each process's numbers of frequencies, and a note of those that came from the par."""
    linear = dict(zip(PROCESSES, np.broadcast_to(np.array(nlinear, object), 2), strict=True))
    counts, taken = {}, []
    for process in processes:
        pair = []
        for end, given, usual in (("C", linear[process], _NLINEAR), ("FLOG", nlog, _NLOG)):
            name = PROCESSES[process][0] + end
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


def _prepared(timing: Timing, processes: list[str]) -> Timing:
    """The fit to linearise about, with a note of whatever could pass for noise."""
    timing = timing.without_noise()
    if "dm" in processes:
        timing = timing.with_mean_dmx() if timing.free_is_chosen else timing.without_dmx()
    spin = [p for p in ("F0", "F1") if p not in timing.model.free_params]
    if spin and not timing.free_is_chosen:
        note = f"freed {' and '.join(spin)}, which the par holds, lest an error pass for red noise"
        timing = timing.also_free(spin).noting(FreedomNote(note))
    model = timing.model
    windows = [p for p in model.params if p.startswith("DMX_")]
    usual = ["F0", "F1", "RAJ", "DECJ", "ELONG", "ELAT", *(windows or ["DM"])]
    usual += [p for p, mask in jump_masks(model, timing.toas).items() if mask.any()]
    held = [p for p in usual if has(model, p) and model[p].frozen]
    risk = "at the par's values, so any error in them will pass for noise; --also-free frees them"
    if held and not any(note.endswith(risk) for note in timing.notes):
        timing = timing.noting(FreedomNote(f"held {listed(held)} {risk}"))
    for process in processes:
        for name in set(_RIVALS[process]) & set(model.components):
            timing = timing.noting(f"kept the par's {name} terms, which absorb {process} noise")
    return timing.fit()
