"""Terms that a timing model lacks or holds, and that would pass for noise.

Each candidate is put to one test. The noise is fitted without it and again with it, and twice the
gain in ln L follows a chi-square distribution if the term is not needed. So a term counts only if
it explains the data better than red, DM and white noise of any strength can.

A smaller gain is enough where the term and the noise are rivals: noise is detected without the
term, and none is with it. The detection would then rest on a fault that is common.
"""

import re
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from pint.models.parameter import funcParameter
from scipy import special, stats

from .._arrays import Array
from ._best_noise import climb, first_guess, gain_by_processes
from ._fitter import Linearised, beyond_limits
from ._freeing import BY_FLAG, jump_names
from ._linear import independent, least_squares
from ._noise_model import NoiseModel, frequency_counts, has_free_dmx
from ._par import PROCESSES, has
from ._pint import session
from ._zero_points import jump_masks, selector

_FALSE_ALARM = 0.005  # the chance that noise alone brings in any of the candidates
_RIVAL_CHANCE = 0.05  # the same for one candidate, if it takes away the detection of noise
_DETECTED = 5  # the gain in ln L by red and DM noise: the least, and the most
_UNDETECTED = 3
_WORTH_A_FIT = 0.2  # a candidate's chance under the noise that was fitted without it
_MOST_FITS = 3  # of candidates, for each term that is found
_MOST_ROUNDS = 12
_NLOG = 4  # frequencies below 1/span, without which a slow wander would need terms
_ABSORBED = 1e-6  # what the design leaves of a column that adds nothing to it

_FLAGS = ("be", "fe", "f", "sys", "group")  # those that name an observatory's equipment
# Not F2 and beyond, which are what steep red noise looks like.
_ALONE = re.compile(
    r"F[01]|DM|NE_SW|PX|FD\d+|\w*JUMP\w*|GL(PH|F0|F1)_\d+"
    r"|A1|PB|FB\d+|T0|TASC|OM|ECC|EPS[12]|(A1|PB|OM)DOT|M2|H3"
)
_POSITION = ("RAJ", "DECJ", "ELONG", "ELAT")
_MOTION = ("PMRA", "PMDEC", "PMELONG", "PMELAT")
_TOGETHER = (_POSITION, _MOTION, _POSITION + _MOTION, ("DM1",), ("DM1", "DM2"))


class Finding(NamedTuple):
    """Terms that the data need."""

    terms: list[str]
    """As `Timing.also_free` takes them."""
    sizes: str
    """The change in each, with its error, in words."""
    sigmas: float
    """The significance, as of a normal deviate."""
    is_rival: bool
    """Whether red or DM noise is detected without the terms, and neither is with them."""


def missing_terms(timing: Any, wanted: NoiseModel) -> list[Finding]:
    """What a fitted `Timing` needs beside the noise that is ``wanted``, the most needed first."""
    # A term must beat every kind of noise, whichever the user leaves out. DMX is DM noise already.
    processes = ["red"] if has_free_dmx(timing.model) else list(PROCESSES)
    counts, _ = frequency_counts(timing, processes, nlog=_NLOG)
    ecorr = bool(wanted.where["log10_ecorr"])
    noise = NoiseModel(timing, wanted.flag, counts, dmequad=True, ecorr=ecorr)
    candidates = _candidates(timing, wanted.flag)
    search = _Search(noise, _Terms.of(timing, candidates), timing.linearised)
    found: list[_Trial] = []
    while len(found) < _MOST_ROUNDS and (best := search.best(candidates)):
        found.append(best)
        search.accept(best)
        candidates = [terms for terms in candidates if not set(terms) <= set(best.terms)]
    steps = search.steps([term for trial in found for term in trial.terms])
    return [
        Finding(
            trial.terms,
            ", ".join(search.terms.describe(term, *steps[term]) for term in trial.terms),
            _sigmas(trial.log_chance),
            trial.is_rival,
        )
        for trial in found
    ]


def _candidates(timing: Any, flag: str) -> list[list[str]]:
    """The sets of terms to try. Of two that do the same, the earlier is the more natural."""
    model = timing.model
    held = [
        name
        for name in model.fittable_params
        if has(model, name) and model[name].frozen and not isinstance(model[name], funcParameter)
    ]
    lacking = [name for name in ("NE_SW", "DM1", "DM2") if not has(model, name)]
    empty = [name for name, mask in jump_masks(model, timing.toas).items() if not mask.any()]
    names = [name for name in held + lacking if name not in empty]
    if "SolarWindDispersionX" in model.components:
        names = [name for name in names if name != "NE_SW"]
    words = {name: jump for jump, name in jump_names(model).items() if BY_FLAG.fullmatch(jump)}
    candidates = [[words.get(name, name)] for name in names if _ALONE.fullmatch(name)]
    candidates += [[name for name in names if name in group] for group in _TOGETHER]
    return [terms for terms in candidates + _jumps(timing, flag) if terms]


def _jumps(timing: Any, flag: str) -> list[list[str]]:
    """A JUMP and a DMJUMP for each piece of equipment, and for all of one flag together."""
    masks = jump_masks(timing.model, timing.toas)
    seen = {(timing.model[name].origin_name, mask.tobytes()) for name, mask in masks.items()}
    singles = []
    together = []
    for key in dict.fromkeys((*_FLAGS, flag)):
        labels = np.array([label or "" for label in timing.flag(key)])
        unique, counts = np.unique(labels, return_counts=True)
        # The commonest comes last, so that it stays the reference.
        values = unique[np.argsort(counts, kind="stable")].tolist()
        values = [value for value in values if value and "#" not in value]  # a comment in a par
        for kind in ("JUMP", "DMJUMP") if len(counts) > 1 else ():
            fresh = [value for value in values if (kind, (labels == value).tobytes()) not in seen]
            seen |= {(kind, (labels == value).tobytes()) for value in fresh}
            singles += [[f"{kind} -{key} {value}"] for value in fresh]
            together.append([f"{kind} -{key} {value}" for value in fresh])
    return singles + [terms for terms in together if len(terms) > 1]


@dataclass(frozen=True, eq=False)
class _Terms:
    """A model that has every candidate's terms, and their columns of the design matrix."""

    model: Any
    names: dict[str, str]
    """PINT's name for each term."""
    columns: dict[str, Array]

    @classmethod
    def of(cls, timing: Any, candidates: list[list[str]]) -> "_Terms":
        terms = list(dict.fromkeys(term for terms in candidates for term in terms))
        model = timing.with_free(terms).model
        spelt = jump_names(model)
        names = {term: spelt.get(term, term) for term in terms}
        with session("trying further terms", model, timing.toas.observatories):
            design, order, *_ = model.wideband_designmatrix(timing.toas)
        design = np.nan_to_num(np.array(design, float), posinf=0, neginf=0)
        return cls(model, names, {t: design[:, order.index(name)] for t, name in names.items()})

    def matrix(self, terms: list[str]) -> Array:
        return np.transpose([self.columns[term] for term in terms])

    def are_physical(self, steps: dict[str, float]) -> bool:
        wind = self.model.NE_SW.value + steps["NE_SW"] if "NE_SW" in steps else 0
        named = {self.names[term]: step for term, step in steps.items()}
        return wind >= 0 and not beyond_limits(self.model, named)

    def describe(self, term: str, step: float, error: float) -> str:
        """Such as ``JUMP -be NEW by -3.02 +- 0.11 us``."""
        parameter = self.model[self.names[term]]
        unit = parameter.units
        shown = next((small for small in (u.us, u.mas) if unit.is_equivalent(small)), unit)
        factor = unit.to(shown)
        label = f"{term} ({selector(parameter)})" if re.fullmatch(r"\w*JUMP\w*", term) else term
        words = "pc/cm^3" if shown == u.pc / u.cm**3 else shown.to_string("fits")
        return f"{label} by {step * factor:.3g} +- {error * factor:.2g} {words}".strip()


class _Trial(NamedTuple):
    """A candidate, and the noise that fits best with it."""

    terms: list[str]
    vector: Array
    log_chance: float
    """That noise alone would gain as much."""
    is_rival: bool


class _Search:
    """The linear model with the terms accepted so far, and the noise that fits it best."""

    def __init__(self, noise: NoiseModel, terms: _Terms, about: Linearised) -> None:
        self.noise = noise
        self.terms = terms
        self.about = about
        self.linear = noise.linear
        self.vector = climb(noise, self.linear, first_guess(noise))

    def best(self, candidates: list[list[str]]) -> _Trial | None:
        """The candidate that gains most, if chance cannot explain that."""
        candidates = self._new_parts(candidates)
        trials = [self._fitted(terms) for terms in self._promising(candidates)]
        limit = np.log(_FALSE_ALARM / max(len(candidates), 1))
        clear = [
            trial for trial in trials if trial and (trial.log_chance < limit or trial.is_rival)
        ]
        return min(clear, key=lambda trial: trial.log_chance, default=None)

    def accept(self, trial: _Trial) -> None:
        self.about = self._with(trial.terms)
        self.linear = self.about.linear(self.noise.basis)
        self.vector = trial.vector

    def steps(self, accepted: list[str]) -> dict[str, tuple[float, float]]:
        """The step in each of the accepted terms, and its error."""
        solution = self.linear.solve(*self._noise_at(self.vector))
        both = list(zip(solution.steps, solution.errors, strict=True))
        return dict(zip(accepted, both[len(both) - len(accepted) :], strict=True))

    def _new_parts(self, candidates: list[list[str]]) -> list[list[str]]:
        """Each candidate without those of its terms that would add nothing to the design."""
        design = self.about.design
        errors = self.about.errors
        if "DM" in self.about.names:  # a fit never lets every DM jump away from it
            level = np.repeat([0, 1], len(errors) // 2)
            if independent(np.column_stack([design, level]) / errors[:, None])[-1]:
                design = np.column_stack([design, level])
        spanned = np.linalg.qr(design / errors[:, None])[0]
        parts = []
        for terms in candidates:
            columns = self.terms.matrix(terms) / errors[:, None]
            left = columns - spanned @ (spanned.T @ columns)
            adds = np.linalg.norm(left, axis=0) > _ABSORBED * np.linalg.norm(columns, axis=0)
            parts.append(list(compress(terms, independent(left * adds))))
        return [terms for terms in parts if terms]

    def _promising(self, candidates: list[list[str]]) -> list[list[str]]:
        """The few that gain most while the noise is held, which takes no fit."""
        every = list(dict.fromkeys(term for terms in candidates for term in terms))
        if not every:
            return []
        gram = self._gram(every, self.vector)
        ranked: dict[float, list[str]] = {}
        for terms in candidates:
            own = [*map(every.index, terms), -1]
            steps, gain = least_squares(gram[np.ix_(own, own)])
            chance = _log_chance(gain, len(terms))
            if self.terms.are_physical(dict(zip(terms, steps, strict=True))):
                ranked.setdefault(float(f"{chance:.4g}"), terms)  # equals do the same
        return [ranked[x] for x in sorted(ranked)[:_MOST_FITS] if x < np.log(_WORTH_A_FIT)]

    def _fitted(self, terms: list[str]) -> _Trial | None:
        """The test of one candidate, or None if it leaves too few data to measure the noise."""
        about = self._with(terms)
        if len(about.errors) - about.design.shape[1] < 3:
            return None
        linear = about.linear(self.noise.basis)
        vector = climb(self.noise, linear, self.vector)
        _, gain = least_squares(self._gram(terms, vector))
        with_terms = self._height(vector) + gain / 2
        if with_terms - self._height(self.vector) > 3:
            # The new fit may just have found a higher peak, which needs no term.
            again = climb(self.noise, self.linear, vector)
            self.vector = max(self.vector, again, key=self._height)
        chance = _log_chance(2 * (with_terms - self._height(self.vector)), len(terms))
        is_rival = (
            chance < np.log(_RIVAL_CHANCE)
            and gain_by_processes(self.noise, linear, vector) < _UNDETECTED
            and gain_by_processes(self.noise, self.linear, self.vector) > _DETECTED
        )
        return _Trial(terms, vector, chance, is_rival)

    def _with(self, terms: list[str]) -> Linearised:
        design = np.hstack([self.about.design, self.terms.matrix(terms)])
        return replace(self.about, design=design)

    def _noise_at(self, vector: Array) -> tuple[Array, Array]:
        return self.noise.scales(vector), self.noise.variances(vector)

    def _height(self, vector: Array) -> float:
        return self.linear.height(*self._noise_at(vector))

    def _gram(self, terms: list[str], vector: Array) -> Array:
        columns = self.terms.matrix(terms) / self.about.errors[:, None]
        return self.linear.unexplained(*self._noise_at(vector), columns)


def _log_chance(gain: float, nterm: int) -> float:
    """The log of the chance that needless terms gain this much in chi-square."""
    exact = stats.chi2.logsf(gain, nterm)
    return float(exact if np.isfinite(exact) else (nterm / 2 - 1) * np.log(gain) - gain / 2)


def _sigmas(log_chance: float) -> float:
    return float(-special.ndtri_exp(log_chance - np.log(2)))
