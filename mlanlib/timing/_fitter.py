"""The wideband timing fit. PINT gives residuals and derivatives, and `LinearModel` the steps.

PINT 1.1.8's own fitters judge their steps by a chi-square that leaves DM noise out of the DMs,
and either take time as the cube of the number of TOAs, or cut off singular values that steep
noise makes small, which shrinks the errors.
"""

import copy
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
from pint.residuals import WidebandTOAResiduals

from .._arrays import Array, frozen
from ._linear import LinearModel, Solution, independent
from ._shape_bias import shape_columns

_LIMITS = {  # the lowest and highest values that are physical; PINT refuses most others
    **dict.fromkeys(("SINI", "ECC", "STIGMA"), (0, 1)),
    **dict.fromkeys(("M2", "MTOT", "PX", "A1", "PB", "FB0"), (0, np.inf)),
    "SHAPMAX": (-np.log(2), np.inf),
}
_DONE = 1e-4  # a gain in chi-square: the next step would be a hundredth of an error bar
_ROUNDING = 0.1  # a gain that the rounding of parameters and phases can hide
_MAX_STEPS = 30
_MAX_HALVINGS = 8


class FreedomNote(str):
    """A note of which parameters were freed or held. Choosing them anew makes it untrue."""


def residuals(model: Any, toas: Any) -> Array:
    """The residuals of the TOAs in seconds, followed by those of the DMs."""
    return WidebandTOAResiduals(toas, model).calc_wideband_resids()


def measured_errors(toas: Any) -> Array:
    """The errors that the tim file states, in the order and units of `residuals`."""
    return np.array(np.r_[toas.get_errors().to_value("s"), toas.get_dm_errors().value], float)


class Noise:
    """A model's own noise parameters, as the scales, basis and prior of a `LinearModel`."""

    def __init__(self, model: Any, toas: Any) -> None:
        self.scales = model.scaled_wideband_uncertainty(toas) / measured_errors(toas)
        bases = [np.zeros((len(self.scales), 0))]
        priors = [np.zeros(0)]
        owners = []
        for name, part in model.components.items():
            if getattr(part, "introduces_correlated_errors", False):
                weights = np.array(part.get_noise_weights(toas), float)
                bases.append(np.array(part.get_wideband_noise_basis(toas), float)[:, weights > 0])
                priors.append(weights[weights > 0])
                owners += [name] * len(priors[-1])
        self.basis = np.hstack(bases)
        self.prior = np.hstack(priors)
        self.owners = np.array(owners, str)  # the name of each column's component in PINT


@dataclass(frozen=True, eq=False)
class Linearised:
    """A timing model near its present values. Rows are the TOAs and then the DMs."""

    residuals: Array
    errors: Array
    design: Array
    """A column for each of `names`, and then those of the pulse shapes."""
    names: list[str]
    """The phase offset, and the free parameters that the data can tell apart."""

    @classmethod
    def of(cls, model: Any, toas: Any, shapes: bool) -> "Linearised":
        design, names, *_ = model.wideband_designmatrix(toas)
        errors = measured_errors(toas)
        n = len(toas)
        if not {"Offset", "PHOFF"} & set(names):
            design = np.column_stack([np.repeat([1.0, 0], n), design])
            names = ["Offset", *names]
        design = np.hstack([design, shape_columns(toas)] if shapes else [design]).astype(float)
        jumps = [i for i, name in enumerate(names) if name.startswith("DMJUMP")]
        # With a free jump on every DM, the measured DMs no longer bear on the model's DM.
        if "DM" in names and design[n:, jumps].any(axis=1).all():
            design[:, jumps[0]] = 0
        keep = independent(design / errors[:, None])
        return cls(residuals(model, toas), errors, design[:, keep], list(compress(names, keep)))

    def linear(self, basis: Array) -> LinearModel:
        """The linear model, with these columns for correlated noise."""
        return LinearModel(self.design, basis, self.residuals, self.errors)

    def solve(self, noise: Noise) -> Solution:
        """The best steps in the parameters, under this noise."""
        return self.linear(noise.basis).solve(noise.scales, noise.prior)

    def by_name(self, values: Array) -> dict[str, float]:
        """Of a value for each column of the design, those of the model's own parameters."""
        return {p: x for p, x in zip(self.names, values, strict=False) if p != "Offset"}

    def without(self, names: list[str]) -> "Linearised":
        """With these parameters held."""
        design = np.delete(self.design, [self.names.index(name) for name in names], axis=1)
        return replace(self, design=design, names=[p for p in self.names if p not in names])

    def chi2(self, noise: Noise) -> float:
        """Chi-square at the present parameters, with the offset and the shapes' bias fitted."""
        held = [p for p in self.names if p not in ("Offset", "PHOFF")]
        return self.without(held).solve(noise).chi2

    def shape_bias(self, steps: Array) -> Array:
        """What the pulse shapes' part of ``steps`` adds to TOAs and DMs, shape (2, ntoa)."""
        return (self.design[:, len(self.names) :] @ steps[len(self.names) :]).reshape(2, -1)


def fit(timing: Any) -> tuple[Any, bool]:
    """A `Timing` at its best fit, with new values and uncertainties, and whether that converged.

    It takes Gauss-Newton steps, each halved until it lowers chi-square.
    """
    model = copy.deepcopy(timing.model)
    toas = timing.toas
    shapes = timing.shapes
    noise = Noise(model, toas)
    about = Linearised.of(model, toas, shapes)
    explained = (*about.names, *model.get_params_of_component_type("NoiseComponent"))
    if held := listed([p for p in model.free_params if p not in explained]):
        timing = timing.noting(FreedomNote(f"held {held}: degenerate with other free parameters"))
    model.free_params = [p for p in model.free_params if p in about.names]
    for _ in range(_MAX_STEPS):
        moving = about
        step = about.solve(noise)
        chi2 = about.chi2(noise)
        while beyond := beyond_limits(model, moving.by_name(step.steps)):
            moving = moving.without(beyond)  # holding these may push another past its limit
            step = moving.solve(noise)
        if (gain := chi2 - step.chi2) < _DONE:
            break
        for halvings in range(1 if gain < _ROUNDING else _MAX_HALVINGS):
            trial = stepped(model, moving.by_name(step.steps / 2**halvings))
            if _chi2_of(trial, toas, about, noise) < chi2:
                model = trial
                about = Linearised.of(trial, toas, shapes)
                break
        else:
            break
    if stuck := listed([p for p in about.names if p not in moving.names]):
        note = f"left {stuck} short of the best fit, which is not physical: held there"
        timing = timing.noting(note)
    model.set_param_uncertainties(about.by_name(about.solve(noise).errors))
    timing = replace(timing, model=model, shape_bias=frozen(moving.shape_bias(step.steps)))
    vars(timing)["linearised"] = about  # it takes seconds with many DMX windows
    record(timing)
    return timing, gain < _ROUNDING * max(1, chi2 / len(noise.scales))


def _chi2_of(trial: Any, toas: Any, about: Linearised, noise: Noise) -> float:
    """A trial model's chi-square; infinite if PINT refuses it, as for a sine above 1."""
    try:
        trial.validate()
        return replace(about, residuals=residuals(trial, toas)).chi2(noise)
    except ValueError:
        return np.inf


def beyond_limits(model: Any, steps: dict[str, float]) -> list[str]:
    """The parameters that these steps would take out of their physical range.

    One that is outside it already, as a published parallax may be, is left to move.
    """
    beyond = []
    for name, step in steps.items():
        if limits := _LIMITS.get(name.removesuffix("_2")):  # the suffix of an outer orbit
            (low, high) = limits
            value = model[name].value
            if low <= value <= high and not low <= value + step <= high:
                beyond.append(name)
    return beyond


def stepped(model: Any, steps: dict[str, float]) -> Any:
    """A copy of the model, with the steps added to its parameters."""
    model = copy.deepcopy(model)
    model.set_param_values({name: model[name].value + step for name, step in steps.items()})
    return model


def listed(names: list[str]) -> str:
    """The first few names and a count of the rest, for a note: a par can hold hundreds."""
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def record(timing: Any) -> None:
    """Write a `Timing`'s span and goodness of fit into its model, as a par file states them."""
    model = timing.model
    toas = timing.toas
    model.START.value = toas.first_MJD
    model.FINISH.value = toas.last_MJD
    model.NTOA.value = len(toas)
    model.DMDATA.value = True
    model.CHI2.value = timing.chi2
    model.CHI2R.value = timing.chi2 / max(timing.dof, 1)
    model.TRES.value = timing.weighted_rms * 1e6
    model.DMRES.value = np.average(timing.dm_residuals**2, weights=timing.dm_errors**-2) ** 0.5
