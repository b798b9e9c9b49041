"""Signs that a posterior is not to be trusted, with one warning for each likely cause."""

from collections import defaultdict

import numpy as np

from .._arrays import Array
from ._fitter import listed
from ._noise_model import KINDS, Parameter
from ._prior import Edge, Prior
from .noise import NoiseLikelihood

_FAR_ABOVE = 1.5  # our errors over the par's; a system's are measured to 10 or 20%
_UNMEASURED = 2  # the ratio of the ends of a factor's central 95%, if only its prior bounds it

_TRADE = (
    "where EQUAD or DMEQUAD rules, only its product with the factor is measured, which does no "
    "harm; --normal-prior efac 1 0.25, and the same for dmefac, settles it"
)
_NO_DMEQUAD = "the likeliest cause is a scatter of DMs that no factor gives; add --dmequad"
_NO_DMX = "DMX may follow changes of DM that DM noise cannot, and --no-dm-noise keeps it"
_NARROW = "widen the prior with --prior, if the errors can be so wrong or the noise so strong"


def advice(likelihood: NoiseLikelihood, prior: Prior, samples: Array) -> list[str]:
    """Warnings of parameters at the edge of their prior, and of errors far above the par's."""
    excess = likelihood.excess_errors(samples)
    by_cause: dict[str, list[Edge]] = defaultdict(list)
    for edge in prior.edges(samples):
        by_cause[_cause_of_edge(likelihood, edge, samples, excess)].append(edge)
    signs = {cause: _in_words(edges) for cause, edges in by_cause.items()}
    if excess.max() > _FAR_ABOVE:
        worst = next(p for p in likelihood.noise_model.parameters if p.pair == excess.argmax())
        cause = _cause_of_excess(likelihood, worst, above_par=True)
        whose = f"the errors of {worst.system}" if worst.system else "the errors"
        sign = f"EFAC and its kin make {whose} {excess.max():.1f} times the par's own"
        signs[cause] = f"{signs[cause]}, and {sign}" if cause in signs else sign
    return [f"{sign}; {cause}" for cause, sign in signs.items()]


def _cause_of_edge(likelihood: NoiseLikelihood, edge: Edge, samples: Array, excess: Array) -> str:
    model = likelihood.noise_model
    parameter = edge.parameter
    has_partner = np.sum(model.pairs == parameter.pair) == 2
    if KINDS[parameter.kind].is_factor and has_partner:
        low, high = np.percentile(samples[:, model.parameters.index(parameter)], [2.5, 97.5])
        if high > _UNMEASURED * low:
            return _TRADE
    if edge.side == "lower":
        return _NARROW
    return _cause_of_excess(likelihood, parameter, excess[parameter.pair] > _FAR_ABOVE)


def _cause_of_excess(likelihood: NoiseLikelihood, parameter: Parameter, above_par: bool) -> str:
    """Why a parameter may be too large. ``above_par`` says that the par, with DMX, needed less."""
    if parameter.system in likelihood.suspects:
        return likelihood.suspects[parameter.system]
    lacks_dmequad = parameter.kind == "dmefac" and "log10_dmequad" not in likelihood.kinds
    if lacks_dmequad and (likelihood.par_has_dmequad or not above_par):
        return _NO_DMEQUAD
    return _NO_DMX if above_par else _NARROW


def _in_words(edges: list[Edge]) -> str:
    first, *others = edges
    low, high = first.bounds
    words = f"{first.parameter.name} presses against the {first.side} edge of its prior"
    words += f" ({low:g} to {high:g})"
    names = dict.fromkeys(edge.parameter.name for edge in others)
    names.pop(first.parameter.name, None)
    return f"{words}, and {listed(list(names))} against an edge too" if names else words
