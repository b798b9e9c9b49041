"""A prior for the scattering time: near the template's, but with room for a rare event.

A faint portrait can hardly tell scattering from a delay. Unchecked, its time wanders far from
any that the pulsar has had, and takes the TOA along. The chapter on scattering explains it.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..likelihood import Evaluation, Likelihood

# Student's t. Both were chosen, and the width is more than most pulsars need.
_WIDTH, _DOF = 0.35, 4  # as a share of the usual time; degrees of freedom


def log_prior(likelihood: Likelihood, params: ArrayLike) -> float:
    """Zero at the usual time, and wherever there is no such time or none is fitted."""
    usual = likelihood.usual_scat_time
    if not (usual and likelihood.scatters(params)):
        return 0.0
    gap = likelihood.named(params)["scat_time"] / usual - 1
    return float(-(_DOF + 1) / 2 * np.log1p((gap / _WIDTH) ** 2 / _DOF))


def with_prior(likelihood: Likelihood, at: Evaluation) -> Evaluation:
    """``at`` with `log_prior` added. The channels get equal shares, in ``at``'s own arrays."""
    usual = likelihood.usual_scat_time
    if not (usual and likelihood.scatters(at.params)):
        return at
    t = likelihood.parameters.index("scat_time")
    gap, core = at.params[t] - usual, _DOF * (_WIDTH * usual) ** 2
    precision = (_DOF + 1) / (core + gap**2) / len(at.weights)
    at.gradients[:, t] -= precision * gap
    at.hessians[:, t, t] -= precision * (core - gap**2) / (core + gap**2)
    at.information[:, t, t] += precision
    return at._replace(value=at.value + log_prior(likelihood, at.params))
