"""A prior for the scattering time: near the template's, but with room for a rare event.

A faint portrait can hardly tell scattering from a delay. Unchecked, its time wanders far from
any that the pulsar has had, and takes the TOA along. The chapter on scattering explains it.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..likelihood import Evaluation, Likelihood

# The prior is a Student's t. Both of its constants were chosen, and not derived.
_WIDTH = 0.35  # as a fraction of the usual time; most pulsars vary by less
_DOF = 4  # degrees of freedom: few, so that the tails leave room for a rare event


def log_prior(likelihood: Likelihood, params: ArrayLike) -> float:
    """Zero at the usual time, and wherever there is no such time or none is fitted."""
    usual = likelihood.usual_scat_time
    if not (usual and likelihood.scatters(params)):
        return 0.0
    gap = likelihood.named(params)["scat_time"] / usual - 1
    return float(-(_DOF + 1) / 2 * np.log1p((gap / _WIDTH) ** 2 / _DOF))


def with_prior(likelihood: Likelihood, at: Evaluation) -> Evaluation:
    """``at`` with `log_prior` added. Its arrays are changed in place.

    They hold derivatives by channel, so each channel gets an equal share of the prior's.
    """
    usual = likelihood.usual_scat_time
    if not (usual and likelihood.scatters(at.params)):
        return at
    t = likelihood.parameters.index("scat_time")
    gap = at.params[t] - usual
    core = _DOF * (_WIDTH * usual) ** 2  # the squared gap at which the tails begin
    precision = (_DOF + 1) / (core + gap**2) / len(at.weights)
    at.gradients[:, t] -= precision * gap
    at.hessians[:, t, t] -= precision * (core - gap**2) / (core + gap**2)
    at.information[:, t, t] += precision
    return at._replace(value=at.value + log_prior(likelihood, at.params))
