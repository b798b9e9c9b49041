"""The likelihood of the noise parameters (eq. 15), with the timing model marginalised."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, frozen, one
from ..errors import MlanError, MlanWarning
from ._fitter import FreedomNote, beyond_limits, listed, record, stepped
from ._linear import mixture_error
from ._noise_model import (
    KINDS,
    NoiseModel,
    frequency_counts,
    has_free_dmx,
    par_scales,
    shared_epochs,
)
from ._par import edited, has
from ._posterior import NoisePosterior
from ._selectors import in_two_systems
from ._zero_points import jump_masks
from .solution import Timing

__all__ = ["DEFAULT_PRIORS", "NoiseLikelihood"]

DEFAULT_PRIORS = {kind: known.prior for kind, known in KINDS.items()}
"""Uniform ranges. EQUAD and ECORR are in seconds and DMEQUAD in pc/cm^3; amplitudes are PINT's
TNREDAMP and TNDMAMP."""

_DRAWS = 2000  # of the noise posterior: enough to find the tails of a timing parameter
_LONG_TAIL = 2  # a standard deviation over its error, where a normal distribution has 1
_MARGIN = 1e-4  # days between a DMX window's ends and its TOAs
# PINT's components that can imitate each process.
_RIVALS = {"red": ("Wave", "WaveX", "IFunc"), "dm": ("DMWaveX",)}


class NoiseLikelihood:
    """Call it with values in the order of `names`, or a mapping, for ln L up to a constant.

    A TOA's variance is EFAC^2 (sigma^2 + EQUAD^2) and a DM's is DMEFAC^2 (sigma^2 + DMEQUAD^2),
    for each system. If the par has ECORR, a system's simultaneous TOAs share one too. Red noise
    enters the TOAs; DM noise enters the TOAs and the DMs together.
    A call costs time in proportion to the number of TOAs.

    Args:
        timing: Its own noise parameters are set aside, as is DMX if there is DM noise. F0, F1
            and DM are freed, unless its free parameters were chosen. It is then fitted, and
            linearised about that fit. `prepare_noise` also checks it.
        red_noise: Include a power-law process that is the same at all radio frequencies.
        dm_noise: Include a power-law process in DM.
        nlinear: Fourier frequencies at 1, 2, 3, ... over the time span: one number, or one
            each for red and DM noise. None takes the par's TNREDC and TNDMC, or else 50.
        nlog: Further ones at 1/2, 1/4, ... over the time span. None takes the par's TNREDFLOG
            and TNDMFLOG, or else 4.
        dmequad: Include DMEQUAD; otherwise it is zero. None includes it if the par has any.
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
    frequencies: dict[str, Array]
    """Those Fourier frequencies themselves, in Hz."""
    warnings: tuple[str, ...] = ()
    """What `prepare_noise` found that may pass for noise, and did not fit."""
    outliers: tuple[str, ...] = ()
    """A line for each outlier that `prepare_noise` named."""

    def __init__(
        self,
        timing: Timing,
        *,
        red_noise: bool = True,
        dm_noise: bool = True,
        nlinear: int | tuple[int | None, int | None] | None = None,
        nlog: int | None = None,
        dmequad: bool | None = None,
        group_by: str = "f",
    ) -> None:
        one(timing, Timing, "timing", "what load_timing returns")
        self._flag = group_by.lstrip("-").lower()
        self._given = timing
        # Not public: what to blame if a system's noise, or for None a process, is too strong.
        self.suspects: dict[str | None, str] = {}
        labels = timing.flag(self._flag)
        if None in labels and (any(labels) or self._flag != "f"):
            raise MlanError(
                f"{labels.count(None)} of {len(labels)} TOAs have no -{self._flag} flag; give it "
                "to all, or name another flag with --group-by (group_by=)"
            )
        if count := in_two_systems(timing.toas, self._flag, labels):
            raise MlanError(
                f"{count} TOAs repeat -{self._flag} with the names of two systems, whose noise "
                "would both apply; keep one, or name another flag with --group-by (group_by=)"
            )
        processes = ["red"] * red_noise + ["dm"] * dm_noise
        self.counts, notes = frequency_counts(timing, processes, nlinear, nlog)
        self.par_has_dmequad = has(timing.model, "DMEQUAD1")  # not public
        self._dmequad = self.par_has_dmequad if dmequad is None else dmequad
        self._ecorr = has(timing.model, "ECORR1") and bool(shared_epochs(timing, self._flag))
        if dmequad is None and self._dmequad:
            notes.append(
                "the par has DMEQUAD, so each system gets one; --no-dmequad leaves it out"
            )
        if self._ecorr:
            notes.append("the par has ECORR, so each system with simultaneous TOAs gets one")
        self._linearise(_prepared(timing.noting(*notes), processes))

    def _linearise(self, timing: Timing) -> None:
        if timing.dof < 3 or not np.ptp(timing.mjds):
            raise MlanError(f"{len(timing)} TOAs are too few for this timing model and its noise")
        self.timing = timing
        model = NoiseModel(timing, self._flag, self.counts, self._dmequad, self._ecorr)
        self.noise_model = model  # not public: it is what the samplers work on
        self.systems = model.systems
        self.frequencies = model.frequencies
        self.names = [p.name for p in model.parameters]
        self.kinds = [p.kind for p in model.parameters]

    def __call__(self, values: Any) -> float:
        return self.noise_model.log_likelihood(self._vector(values))

    def chi2(self, values: Any) -> float:
        """The quadratic form of eq. 15."""
        model = self.noise_model
        vector = self._vector(values)
        return model.linear.solve(model.scales(vector), model.variances(vector)).chi2

    def refit(self, values: Any) -> Timing:
        """The timing model with these noise parameters in it, fitted as if they were known."""
        vector = self._vector(values)
        lines = []
        for system in self.systems:
            pairs = zip(self.noise_model.parameters, vector, strict=True)
            own = {p.kind: float(x) for p, x in pairs if p.system == system}
            which = f"-{self._flag} {system}" if system else _every_toa(self.timing)
            lines += [f"EFAC {which} {own['efac']}", f"DMEFAC {which} {own['dmefac']}"]
            lines += [f"EQUAD {which} {10 ** (own['log10_equad'] + 6)}"]  # in microseconds
            if "log10_dmequad" in own:
                lines += [f"DMEQUAD {which} {10 ** own['log10_dmequad']}"]
            if "log10_ecorr" in own:
                lines += [f"ECORR {which} {10 ** (own['log10_ecorr'] + 6)}"]
        model = edited(self.timing.model, add=lines + self.noise_model.process_lines(vector))
        return replace(self.timing, model=model).fit()

    def marginalise(self, posterior: NoisePosterior) -> Timing:
        """The timing model with its values and errors averaged over the noise posterior.

        Each sample of the noise gives a normal posterior of the timing parameters. The result
        has the mean of their mixture, errors of which 1.645 hold 90% of it, as for a normal
        distribution, and the median noise parameters. A note names any with far longer tails.
        """
        if list(posterior.names) != self.names:
            raise MlanError(f"the posterior must be of {', '.join(self.names)}")
        timing = self.refit(posterior.medians)
        about = timing.linearised
        noise = self.noise_model
        linear = about.linear(noise.basis)
        stride = -(-len(posterior.samples) // _DRAWS)
        draws = posterior.samples[::stride]
        solved = [linear.solve(noise.scales(x), noise.variances(x)) for x in draws]
        steps = np.array([s.steps for s in solved])
        errors = np.array([s.errors for s in solved])
        mean = steps.mean(axis=0)
        if beyond_limits(timing.model, about.by_name(mean)):
            mean = np.zeros_like(mean)  # stay at the fit, and state the errors about it
        else:
            model = stepped(timing.model, about.by_name(mean))
            timing = replace(timing, model=model, shape_bias=frozen(about.shape_bias(mean)))
            record(timing)
        quoted = np.array(list(map(mixture_error, (steps - mean).T, errors.T)))
        timing.model.set_param_uncertainties(about.by_name(quoted))
        ratios = np.sqrt(np.mean(errors**2 + (steps - mean) ** 2, axis=0)) / quoted
        if long := [f"{p} ({x:.0f})" for p, x in about.by_name(ratios).items() if x > _LONG_TAIL]:
            return timing.noting(
                f"noise that is allowed but not detected could move {listed(long)} by many "
                "errors; in brackets are their standard deviations over their errors"
            )
        return timing

    def enterprise_dict(self, values: Any) -> dict[str, float]:
        """These values, and the timing model's DMJUMPs, by enterprise's names.

        Its ``by_backend`` names systems by -group or -sys if the TOAs have those. Each of its
        systems that lies within one of ours gets that one's values too. A warning names any other.
        The spectra hold only for the `frequencies` that they were found with.
        """
        within = set(zip(_backends(self.timing), self.noise_model.labels, strict=True))
        ours = {b: system for b, system in within if sum(b == other for other, _ in within) == 1}
        if len(ours) < len(within):
            note = f"enterprise's by_backend would join our systems; select by -{self._flag}"
            warnings.warn(note, MlanWarning, stacklevel=2)

        model = self.timing.model
        named = {}
        for p, x in zip(self.noise_model.parameters, self._vector(values), strict=True):
            for name in (p.system, *sorted(b for b in ours if ours[b] == p.system)):
                named[name, KINDS[p.kind].enterprise] = x
        for jump in (model[p] for p in model.params if p.startswith("DMJUMP") and has(model, p)):
            if jump.key.startswith("-"):
                named[jump.key_value[0], "dmjump"] = jump.value
        return {"_".join(filter(None, (model.PSR.value, *k))): float(x) for k, x in named.items()}

    def with_dm_changes(self, spans: list[tuple[float, float]]) -> "NoiseLikelihood":
        """With a note of brief changes of DM between these MJDs, and if it may, DMX for each.

        :meta private:
        """
        if not spans:
            return self
        result = copy.copy(self)
        timing = self.timing
        days = listed([f"{first:.1f}" for first, _ in spans])
        note = f"kept the TOAs of MJD {days}, which stand out as a brief change of DM does"
        if timing.free_is_chosen or "DispersionDMX" in timing.model.components:
            result.timing = timing.noting(f"{note}; it will pass for noise")
            cause = "the likeliest cause is a brief change of DM"
            result.suspects = dict.fromkeys([None, *self.systems], cause) | self.suspects
            return result
        lines = []
        for i, (first, last) in enumerate(spans, 1):
            lines += [f"DMX_{i:04} 0 1", f"DMXR1_{i:04} {first - _MARGIN:.6f}"]
            lines += [f"DMXR2_{i:04} {last + _MARGIN:.6f}"]
        timing = replace(timing, model=edited(timing.model, add=lines))
        result._linearise(timing.noting(f"{note}, and fitted a DMX window to each").fit())
        return result

    def excess_errors(self, samples: Array) -> Array:
        """For each pair, its rows' errors over the par's own if DM noise replaced DMX; else zero.

        Whole errors are compared, since EFAC and EQUAD can trade against each other.

        :meta private:
        """
        had = set(self._given.model.components)
        noise = self.noise_model
        excess = np.zeros(noise.npair)
        if "dm" in self.counts and {"DispersionDMX", "ScaleToaError"} <= had:
            some = samples[:: len(samples) // _DRAWS + 1]
            ratios = np.median([noise.scales(x) for x in some], axis=0) / par_scales(self._given)
            for pair in np.unique(noise.row_pairs):
                excess[pair] = np.median(ratios[noise.row_pairs == pair])
        return excess

    def _vector(self, values: Any) -> Array:
        """The values as an array in the order of `names`."""
        if isinstance(values, Mapping):
            values = [values[name] for name in self.names if name in values]
        if len(values) != len(self.names):
            raise MlanError(f"give one value for each of {', '.join(self.names)}")
        return np.asarray(values, float)


def _backends(timing: Timing) -> list[str]:
    """Each TOA's system as enterprise 3.5 names it: by the first of these flags that it has."""
    flags = [timing.flag(name) for name in ("group", "g", "sys", "i", "f", "fe", "be")]
    return [
        next(filter(None, named), f"{fe}_{be}" if fe and be else "")
        for *named, fe, be in zip(*flags, strict=True)
    ]


def _every_toa(timing: Timing) -> str:
    """A par file's way to select them all: by a flag if possible, as tempo2 knows no other."""
    for flag in ("sys", "group", "be", "fe", "pta"):
        if len(values := set(timing.flag(flag))) == 1 and None not in values:
            return f"-{flag} {values.pop()}"
    return "mjd 0 99999"


def _with_free_zeros(timing: Timing) -> Timing:
    """With the spin and DM free, since the slowest noise looks like an error in those."""
    free = timing.model.free_params
    if spin := [p for p in ("F0", "F1") if p not in free]:
        note = f"freed {' and '.join(spin)}, which the par holds, lest an error pass for red noise"
        timing = timing.also_free(spin).noting(FreedomNote(note))
    if has(timing.model, "DM") and "DM" not in free and not has_free_dmx(timing.model):
        note = "freed DM, which the par holds, since a template has its own zero of DM"
        timing = timing.also_free(["DM"]).noting(FreedomNote(note))
    return timing


def _prepared(timing: Timing, processes: list[str]) -> Timing:
    """The fit to linearise about, with a note of whatever could pass for noise."""
    timing = timing.without_noise()
    if "dm" in processes:
        timing = timing.with_mean_dmx() if timing.free_is_chosen else timing.without_dmx()
    if not timing.free_is_chosen:
        timing = _with_free_zeros(timing)
    model = timing.model
    windows = [p for p in model.params if p.startswith("DMX_")]
    usual = ["F0", "F1", "RAJ", "DECJ", "ELONG", "ELAT", *(windows or ["DM"])]
    usual += [p for p, mask in jump_masks(model, timing.toas).items() if mask.any()]
    held = [p for p in usual if has(model, p) and model[p].frozen]
    risk = "at the par's values, so any error in them will pass for noise; --also-free frees them"
    if held:
        timing = timing.noting(FreedomNote(f"held {listed(held)} {risk}"))
    for process in processes:
        for name in set(_RIVALS[process]) & set(model.components):
            timing = timing.noting(f"kept the par's {name} terms, which absorb {process} noise")
    return timing.fit()
