"""Wideband timing with PINT: a model, its TOAs, and their residuals."""

import copy
import io
import os
import warnings
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pint.models.noise_model import NoiseComponent
from pint.toa import get_TOAs

from .._arrays import Array, frozen
from ..errors import MlanError, MlanWarning, naming
from ..io._files import PathLike
from ..io.tim import TOA
from ._fitter import Fitter, Residuals
from ._pint import session
from ._text import check_wideband, parse_model, read_model, read_tim

__all__ = ["Timing", "load_timing"]


def load_timing(
    par: PathLike | Any, toas: PathLike | Iterable[TOA], *, free: Sequence[str] | None = None
) -> "Timing":
    """Load a timing model and wideband TOAs, without fitting.

    Args:
        par: A par file, or a PINT model. `Timing.notes` says what had to be converted.
        toas: A tim file, or TOAs in memory.
        free: The parameters to fit; by default, those that the par marks.
    """
    model, notes = read_model(par)
    if isinstance(toas, str | os.PathLike):
        name, (lines, said) = str(toas), read_tim(toas)
    else:
        name, lines, said = "toas", [str(toa) for toa in toas], []
    with naming(name), session("loading the TOAs", model, check_wideband(lines)) as heard:
        text = io.StringIO("\n".join(["FORMAT 1", *lines, ""]))
        table = get_TOAs(text, model=model)
        if any("tim_jump" in flags for flags in table.table["flags"]):
            model.jump_flags_to_params(table)
            said.append("gave each JUMP block of the tim file a free JUMP parameter")
    timing = Timing(model, table, (*notes, *said, *heard))
    return timing if free is None else timing.with_free(free)


@dataclass(frozen=True, eq=False, repr=False)
class Timing:
    """A timing model with its TOAs. Methods return a new one; arrays have shape (ntoa,)."""

    model: Any
    """PINT's ``TimingModel``."""
    toas: Any
    """PINT's ``TOAs``."""
    notes: tuple[str, ...] = ()
    """What was converted, held or removed on the way here."""

    def __len__(self) -> int:
        return len(self.toas)

    def __repr__(self) -> str:
        return f"<Timing of {self.model.PSR.value}, {len(self)} TOAs>"

    @property
    def mjds(self) -> Array:
        """The TOAs as floats."""
        return np.array(self.toas.get_mjds().value, float)

    @property
    def toa_residuals(self) -> Array:
        """Seconds, less their weighted mean."""
        return self._residuals[: len(self)]

    @property
    def dm_residuals(self) -> Array:
        """pc/cm^3."""
        return self._residuals[len(self) :]

    @property
    def toa_errors(self) -> Array:
        """Seconds, as measured: no EFAC or EQUAD."""
        return np.array(self.toas.get_errors().to_value("s"), float)

    @property
    def dm_errors(self) -> Array:
        """pc/cm^3, as measured: no DMEFAC."""
        return np.array(self.toas.get_dm_errors().value, float)

    @property
    def weighted_rms(self) -> float:
        """Of the TOA residuals, in seconds."""
        weights = self.toa_errors**-2
        centred = self.toa_residuals - np.average(self.toa_residuals, weights=weights)
        return float(np.average(centred**2, weights=weights) ** 0.5)

    @property
    def dof(self) -> int:
        """TOAs and DMs, less the free parameters and the phase offset."""
        return 2 * len(self) - len(self._design[1])

    @cached_property
    def chi2(self) -> float:
        """The wideband chi-square, under the model's own noise parameters."""
        with self._session("computing the chi-square"):
            return float(Residuals(self.toas, self.model).chi2)

    def flag(self, name: str) -> list[str | None]:
        """Each TOA's value of a tim flag, named without its dash."""
        return [flags.get(name) for flags in self.toas.table["flags"]]

    def parfile(self) -> str:
        """The model as the text of a par file."""
        with self._session("writing the par file"):
            return self.model.as_parfile(include_info=False)

    def with_free(self, names: Sequence[str]) -> "Timing":
        """With just these parameters free. DM1 and DM2 are added if the model lacks them."""
        model, extra = self.model, []
        for name in {"DM1", "DM2"} & set(names):
            if name not in model or model[name].value is None:
                extra.append(f"{name} 0")
        if extra and model.DMEPOCH.value is None:
            extra.append(f"DMEPOCH {self.mjds.mean():.0f}")
        model = self._edited(add=sorted(extra)).model
        if unknown := [n for n in names if n not in model or model[n].value is None]:
            raise MlanError(f"the timing model has no {', '.join(unknown)} to fit")
        model.free_params = list(names)
        return replace(self, model=model)

    def without_dmx(self) -> "Timing":
        """With a quadratic in time (DM, DM1, DM2, all free) in place of any DMX windows."""
        if "DispersionDMX" not in self.model.components:
            return self
        note = "removed DMX, which would absorb a DM process, and freed DM, DM1 and DM2"
        bare = self._edited(remove=["DispersionDMX"], note=note)
        return bare.with_free(list({*bare.model.free_params, "DM", "DM1", "DM2"}))

    def without_noise(self) -> "Timing":
        """Without the model's EFAC, EQUAD, ECORR and other noise parameters."""
        parts = self.model.components
        names = [name for name in parts if isinstance(parts[name], NoiseComponent)]
        note = f"set aside the par's own noise model ({', '.join(sorted(names))})"
        return self._edited(remove=names, note=note) if names else self

    def drop(self, indices: Any) -> "Timing":
        """Without the TOAs at these positions."""
        keep = np.ones(len(self), bool)
        keep[np.asarray(indices) if len(indices) else []] = False
        if keep.all():
            return self
        note = "dropped MJD " + ", ".join(f"{mjd:.1f}" for mjd in self.mjds[~keep])
        return Timing(self.model, self.toas[keep], (*self.notes, note))

    def fit(self) -> "Timing":
        """Fit the free parameters. Any that the data cannot separate are held, and noted."""
        model, notes = copy.deepcopy(self.model), list(self.notes)
        noise = model.get_params_of_component_type("NoiseComponent")
        held = self._degenerate()
        model.free_params = [p for p in model.free_params if p not in (*noise, *held)]
        if held:
            notes.append(f"held {', '.join(held)}: degenerate with other free parameters")
        with self._session("fitting") as said:
            fitter = Fitter(self.toas, model)
            converged = fitter.run()
        result = Timing(fitter.model, self.toas, tuple(dict.fromkeys(notes + said)))
        if not converged:
            warnings.warn("the timing fit did not converge", MlanWarning, stacklevel=2)
        if np.abs(result.toa_residuals).max() * float(model.F0.value) > 0.4:
            note = "residuals reach half a turn: the par file may not count the pulses rightly"
            warnings.warn(note, MlanWarning, stacklevel=2)
        return result

    def outliers(self, threshold: float = 5.0) -> Array:
        """Positions of TOAs whose time or DM is far from the rest. Nothing is dropped.

        The worst is set aside and the linearised model refitted until none lies beyond
        ``threshold``. Errors are first widened by the robust scatter of the residuals, so
        that a precise TOA is not blamed for noise that all share.
        """
        n, errors = len(self), np.array([self.toa_errors, self.dm_errors])
        design, keep, scale = self._design[0], np.ones(n, bool), errors
        while 2 * keep.sum() > design.shape[1] + 2 and keep.sum() > n / 2:
            for _ in range(3):
                weights = (keep / scale).ravel()
                matrix = _unit_columns(design * weights[:, None])
                pulls = self._residuals * weights
                pulls = pulls - matrix @ np.linalg.lstsq(matrix, pulls)[0]
                left = np.abs(pulls.reshape(2, n)) * scale
                factor, floor = (
                    1.4826 * np.median(x[:, keep], axis=1, keepdims=True)
                    for x in (left / errors, left)
                )
                scale = np.hypot(errors * np.maximum(factor, 1), floor)
            scores = (left / scale).max(axis=0)
            if scores.max() < threshold:
                break
            keep[np.argmax(scores)] = False
        return np.flatnonzero(~keep)

    def _session(self, doing: str) -> AbstractContextManager[list[str]]:
        return session(doing, self.model, self.toas.observatories)

    @cached_property
    def _residuals(self) -> Array:
        with self._session("computing residuals"):
            return frozen(Residuals(self.toas, self.model).calc_wideband_resids())

    @cached_property
    def _design(self) -> tuple[Array, list[str]]:
        """Rows for the TOAs and then the DMs; a column for each name."""
        with self._session("linearising the model"):
            matrix, names, *_ = self.model.wideband_designmatrix(self.toas)
        return np.array(matrix, float), names

    @property
    def _whitened_design(self) -> Array:
        errors = np.append(self.toa_errors, self.dm_errors)
        return _unit_columns(self._design[0] / errors[:, None])

    def _degenerate(self) -> list[str]:
        """Free parameters that add nothing to those before them."""
        matrix, names = self._whitened_design, self._design[1]
        jumps = [i for i, name in enumerate(names) if name.startswith("DMJUMP")]
        # With a free jump on every DM, the measured DMs no longer bear on the model's DM.
        covered = jumps and matrix[len(self) :, jumps].any(axis=1).all()
        held = [names[jumps[0]]] if covered and "DM" in names else []
        basis = matrix[:, :0]
        for name, column in zip(names, matrix.T, strict=True):
            for _ in range(2):  # twice, for rounding error
                column = column - basis @ (basis.T @ column)
            if name not in held and (size := np.linalg.norm(column)) > 1e-7:
                basis = np.column_stack([basis, column / size])
            elif name not in held:
                held.append(name)
        return held

    def _edited(
        self, remove: Sequence[str] = (), add: Sequence[str] = (), note: str = ""
    ) -> "Timing":
        """With components removed and par-file lines added."""
        with self._session("editing the model"):
            model = copy.deepcopy(self.model)
            for name in remove:
                model.remove_component(name)
            if add:
                lines = model.as_parfile(include_info=False).splitlines()
                names = {line.split()[0] for line in add}
                kept = [line for line in lines if not names & set(line.split()[:1])]
                model = parse_model([*kept, *add])[0]
        return Timing(model, self.toas, (*self.notes, note) if note else self.notes)


def _unit_columns(matrix: Array) -> Array:
    return matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
