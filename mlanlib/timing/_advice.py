"""Signs that a posterior is not to be trusted, with one warning for each likely cause."""

from collections import defaultdict

import numpy as np

from .._arrays import Array
from ._fitter import listed
from ._noise_model import KINDS
from ._prior import Edge, Prior
from .noise import NoiseLikelihood

_UNMEASURED = 3  # the ratio of the ends of a factor's central 95%, if only its prior bounds it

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
        by_cause[_cause(likelihood, edge, samples, bool(excess))].append(edge)
    signs = {cause: _in_words(edges) for cause, edges in by_cause.items()}
    if excess:
        cause = likelihood.suspect or (_NO_DMEQUAD if _NO_DMEQUAD in signs else _NO_DMX)
        sign = f"EFAC and its kin make one system's errors {excess:.1f} times the par's own"
        signs[cause] = f"{signs[cause]}, and {sign}" if cause in signs else sign
    return [f"{sign}; {cause}" for cause, sign in signs.items()]


def _cause(likelihood: NoiseLikelihood, edge: Edge, samples: Array, excess: bool) -> str:
    model, parameter = likelihood.noise_model, edge.parameter
    has_partner = np.sum(model.pairs == parameter.pair) == 2
    if KINDS[parameter.kind].is_factor and has_partner:
        low, high = np.percentile(samples[:, model.parameters.index(parameter)], [2.5, 97.5])
        if high > _UNMEASURED * low:
            return _TRADE
    if edge.side == "lower":
        return _NARROW
    if likelihood.suspect:
        return likelihood.suspect
    if parameter.kind == "dmefac" and not has_partner:
        return _NO_DMEQUAD
    return _NO_DMX if excess else _NARROW


def _in_words(edges: list[Edge]) -> str:
    first, *others = edges
    low, high = first.bounds
    words = f"{first.parameter.name} presses against the {first.side} edge of its prior"
    words += f" ({low:g} to {high:g})"
    names = dict.fromkeys(edge.parameter.name for edge in others)
    names.pop(first.parameter.name, None)
    return f"{words}, and {listed(list(names))} against an edge too" if names else words
