"""Wideband timing with PINT: a model, its TOAs, and their residuals."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array, frozen
from .._files import PathLike
from ..errors import MlanError, MlanWarning, naming
from ..io.tim import TOA, as_toas
from ..io.tim_file import numbered_lines
from . import _fitter
from ._fitted_tim import as_analysed
from ._fitter import FreedomNote, Linearised, Noise
from ._for_tempo2 import for_tempo2, read_otherwise
from ._freeing import freeing
from ._outliers import THRESHOLD, OutlierTest
from ._par import PROCESSES, edited, has, noise_terms, read_model
from ._pint import quietly, session
from ._shape_bias import shape_notes
from ._tim import check_wideband, read_toas, repeats, tidy
from ._zero_points import jump_masks, selector, template_jumps
from .residuals import ResidualParts, split

__all__ = ["Timing", "load_timing"]


def load_timing(
    par: PathLike | Any,
    toas: PathLike | Iterable[TOA],
    *,
    free: Sequence[str] | None = None,
    ephem: str | None = None,
    shapes: bool = True,
) -> "Timing":
    """Load a timing model and wideband TOAs, without fitting.

    Args:
        par: A par file, or a PINT model. `Timing.notes` says what had to be converted.
        toas: A tim file, or TOAs in memory.
        free: The parameters to fit; by default, those that the par marks.
        ephem: A solar-system ephemeris, such as ``"DE440"``, in place of the par's.
        shapes: Let fits marginalise a linear dependence of the TOAs and DMs on any
            pulse-shape amplitudes that they carry (``-shape1``, ``-shape2``, ...).
    """
    model, notes = read_model(par, ephem)
    counts: dict[str, int] = {}
    for key, component in PROCESSES.values():
        counts |= {p: int(model[p].value) for p in (f"{key}C", f"{key}FLOG") if has(model, p)}
        amplitude = has(model, f"{key}AMP") or (key == "TNRED" and has(model, "RNAMP"))
        if component in model.components and not amplitude:
            model.remove_component(component)  # the par gives only its frequencies
    if isinstance(toas, str | os.PathLike):
        name = str(toas)
        numbered = numbered_lines(toas)
    else:
        name = "toas"
        numbered = list(enumerate(["FORMAT 1", *map(str, as_toas(toas))]))
    lines, said = tidy(numbered, name)
    with naming(name):
        sites = check_wideband(lines)
    said += repeats(lines)
    with session(f"loading {name}", model, sites) as heard:
        table = read_toas(lines, model)
        notes += read_otherwise(model, table)
        model, matched = _matched(model, table)
    if lost := len(sites) - len(table):
        said.append(f"left out {lost} TOAs beyond the tim file's EMIN, EMAX, FMIN or FMAX")
    notes += [*said, *heard, *matched, *shape_notes(table, shapes)]
    timing = Timing(model, table, tuple(notes), shapes=shapes, fourier_counts=counts)
    return timing if free is None else timing.with_free(free)


def _matched(model: Any, toas: Any) -> tuple[Any, list[str]]:
    """The model with its jumps and pulse counting suited to these TOAs, and notes of that."""
    notes = []
    flags = toas.table["flags"]
    for own in flags:  # `tidy` put this before each name, which JUMP NAME would not match
        own["name"] = own["name"].removeprefix("./")
    blocks = {f"-tim_jump {own['tim_jump']}" for own in flags if "tim_jump" in own}
    if blocks := blocks - {selector(model[name]) for name in jump_masks(model, toas)}:
        model = edited(model, add=[f"JUMP {block} 0 1" for block in sorted(blocks)])
        notes.append("gave each JUMP block of the tim file a free JUMP parameter")
    empty = [model[name] for name, mask in jump_masks(model, toas).items() if not mask.any()]
    for jump in empty:
        jump.frozen = True
    if names := _fitter.listed([f"{jump.origin_name} {selector(jump)}" for jump in empty]):
        notes.append(f"{names} matches no TOA, and so has no effect; check the TOAs' flags")
    numbers = toas.table.columns.get("pulse_number", np.nan)
    if model.TRACK.value == "-2" and np.isnan(numbers).any():
        model.TRACK.value = "0"  # the nearest pulse
        notes.append("set aside TRACK -2, which needs a pulse number (-pn) on every TOA")
    return model, notes


@dataclass(frozen=True, eq=False, repr=False)
class Timing:
    """A timing model with its TOAs. Methods return a new one; arrays have shape (ntoa,)."""

    model: Any
    """PINT's ``TimingModel``."""
    toas: Any
    """PINT's ``TOAs``."""
    notes: tuple[str, ...] = ()
    """What was converted, held or removed on the way here."""
    _: KW_ONLY
    shapes: bool = True
    """Whether fits marginalise a dependence on the TOAs' pulse-shape amplitudes."""
    shape_bias: Array | None = None
    """What a fit put down to them and took out of the residuals: shape (2, ntoa), in seconds
    and pc/cm^3."""
    free_is_chosen: bool = False
    """Whether the free parameters were named by the user, so that nothing adds to them."""
    fourier_counts: Mapping[str, int] = field(default_factory=dict)
    """The par's TNREDC, TNDMC, TNREDFLOG and TNDMFLOG, which outlast `without_noise`."""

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
        """Seconds, less their weighted mean and any `shape_bias`."""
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
        return float(np.cov(self.toa_residuals, aweights=self.toa_errors**-2, ddof=0) ** 0.5)

    @property
    def dof(self) -> int:
        """TOAs and DMs, less the free parameters, the phase offset and any shape terms."""
        return 2 * len(self) - self.linearised.design.shape[1]

    @cached_property
    def chi2(self) -> float:
        """The wideband chi-square, under the model's own noise parameters."""
        with self._session("computing the chi-square"):
            return self.linearised.chi2(Noise(self.model, self.toas))

    def flag(self, name: str) -> list[str | None]:
        """Each TOA's value of a tim flag, named without its dash."""
        return [flags.get(name) for flags in self.toas.table["flags"]]

    @cached_property
    def linearised(self) -> Linearised:
        """The residuals and the design matrix at the model's present values.

        :meta private:
        """
        with self._session("linearising the model"):
            return Linearised.of(self.model, self.toas, self.shapes)

    def parfile(self, format: str = "pint") -> str:
        """The model as the text of a par file, for ``"pint"`` or ``"tempo2"``.

        It warns if the model has a delay that tempo2 is not known to compute as we do.
        """
        if format not in ("pint", "tempo2"):
            raise MlanError(f"format must be 'pint' or 'tempo2', not {format!r}")
        with quietly("writing the par file"):
            if format == "pint":
                return self.model.as_parfile(include_info=False)
            text, doubts = for_tempo2(self.model, self.toas)
        for note in doubts:
            warnings.warn(note, MlanWarning, stacklevel=2)
        return text

    def timfile(self) -> str:
        """The TOAs as they were analysed, as the text of a tim file for PINT or tempo2.

        Dropped TOAs are comments. Any `shape_bias` is taken out of the times and DMs.
        """
        return as_analysed(self.model, self.toas, self.shape_bias)

    def with_free(self, names: Sequence[str]) -> "Timing":
        """With just these parameters free, here and in a noise analysis.

        A name may be a pattern, such as ``DMX_*``. F1, DM1, DM2 and NE_SW are added if the
        model lacks them, and so is a jump that is named as in a par, such as ``JUMP -be NEW``.
        """
        notes = tuple(note for note in self.notes if not isinstance(note, FreedomNote))
        model = freeing(self.model, self.toas, names)
        return replace(self, model=model, notes=notes, free_is_chosen=True)

    def also_free(self, names: Sequence[str]) -> "Timing":
        """With these parameters free as well as those that are."""
        if not names:
            return self
        free = [*self.model.free_params, *names]
        return replace(self, model=freeing(self.model, self.toas, free))

    def without_dmx(self) -> "Timing":
        """With a quadratic in time and the solar wind in place of any DMX windows.

        It frees DM, DM1 and DM2, and also NE_SW unless the free parameters were chosen.
        """
        if (bare := self.with_mean_dmx()) is self:
            return self
        wind = not self.free_is_chosen and "SolarWindDispersionX" not in self.model.components
        names = "DM, DM1, DM2 and the solar wind (NE_SW)" if wind else "DM, DM1 and DM2"
        freed = bare.also_free(["DM", "DM1", "DM2"] + ["NE_SW"] * wind)
        return freed.noting(FreedomNote(f"freed {names} in place of DMX"))

    def with_mean_dmx(self) -> "Timing":
        """With the mean of any DMX windows added to DM in their place, and nothing freed.

        :meta private:
        """
        if "DispersionDMX" not in self.model.components:
            return self
        model = edited(self.model, remove=["DispersionDMX"])
        with quietly("averaging DMX"):  # a par's DM may be far from any that was observed
            windows = self.model.components["DispersionDMX"].dmx_dm(self.toas).value
        model.DM.value += np.average(windows, weights=self.dm_errors**-2)
        return replace(self, model=model).noting("removed DMX, which would absorb a DM process")

    def with_template_jumps(self) -> "Timing":
        """With free jumps between the TOAs of templates that the par's own do not separate.

        If the free parameters were chosen, there is only a note.

        :meta private:
        """
        with self._session("comparing the templates"):
            lines = template_jumps(self.model, self.toas)
        if not lines:
            return self
        cause = "the TOAs' zeros of phase and DM (-zero, or else -tmplt) may differ"
        names = _fitter.listed([line.rsplit(maxsplit=2)[0] for line in lines])
        if self.free_is_chosen:
            return self.noting(f"{cause}, which will pass for noise; the par lacks {names}")
        jumped = replace(self, model=edited(self.model, add=lines))
        return jumped.noting(f"{cause}; added and marginalised {names}")

    def without_noise(self) -> "Timing":
        """Without the model's EFAC, EQUAD, ECORR and other noise parameters."""
        names, words = noise_terms(self.model)
        if not names:
            return self
        bare = replace(self, model=edited(self.model, remove=names))
        return bare.noting(f"set aside the par's own noise model: {words}")

    def noting(self, *notes: str) -> "Timing":
        """With more `notes`."""
        every = tuple(dict.fromkeys((*self.notes, *notes)))
        return self if every == self.notes else replace(self, notes=every)  # a copy loses caches

    def drop(self, indices: Any) -> "Timing":
        """Without the TOAs at these positions."""
        keep = np.ones(len(self), bool)
        keep[np.asarray(indices) if len(indices) else []] = False
        if keep.all():
            return self
        note = "dropped MJD " + ", ".join(f"{mjd:.1f}" for mjd in self.mjds[~keep])
        bias = None if self.shape_bias is None else self.shape_bias[:, keep]
        return replace(self, toas=self.toas[keep], shape_bias=bias).noting(note)

    def fit(self) -> "Timing":
        """Fit the free parameters. Any that the data cannot separate are held, and noted."""
        with self._session("fitting") as said:
            result, converged = _fitter.fit(self)
        if not converged:
            warnings.warn("the timing fit did not converge", MlanWarning, stacklevel=2)
        if np.abs(result.toa_residuals).max() * float(self.model.F0.value) > 0.4:
            note = "residuals reach half a turn: the par file may not count the pulses rightly"
            warnings.warn(note, MlanWarning, stacklevel=2)
        return result.noting(*said)

    def outliers(self, threshold: float = THRESHOLD, *, group_by: str = "f") -> Array:
        """Positions of TOAs whose time or DM the others cannot explain. Nothing is dropped.

        Red noise, DM noise and each system's white noise are fitted to the others, which then
        predict the TOA. Errors are never taken as smaller than the model's own EFAC and its kin
        make them. Call this before `without_dmx`, so that a real, brief change of DM is not held
        against a TOA. The model need not have been fitted.

        Args:
            threshold: By how many standard deviations a time may miss. A DM may miss by 45%
                more, and a system of under 55 TOAs has higher limits.
            group_by: The tim flag whose values are the systems.
        """
        return OutlierTest(self, group_by.lstrip("-").lower(), threshold).named

    def split_residuals(self) -> ResidualParts:
        """The red, DM and white noise in the residuals, by the model's own noise parameters."""
        with self._session("splitting the residuals"):
            return split(self.mjds, self.linearised, Noise(self.model, self.toas))

    def _session(self, doing: str) -> AbstractContextManager[list[str]]:
        return session(doing, self.model, self.toas.observatories)

    @cached_property
    def _residuals(self) -> Array:
        with self._session("computing residuals"):
            values = _fitter.residuals(self.model, self.toas).reshape(2, -1)
        if self.shape_bias is not None:
            values -= self.shape_bias
            values[0] += np.average(self.shape_bias[0], weights=self.toa_errors**-2)
        return frozen(values.ravel())
