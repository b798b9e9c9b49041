"""Step 4: the noise at a maximum, and the errors that follow from it."""

from typing import Any

import numpy as np

from .. import uncertainty
from ..diagnostics import significance
from ..likelihood import Evaluation, Likelihood, unexplained

_SCATTERING_SIGMAS = 3  # a time closer to zero than this is reported as an upper limit


class Peak:
    """A maximum with its noise levels and both of its covariances."""

    def __init__(self, likelihood: Likelihood, top: Evaluation, fix_dm: bool) -> None:
        self.top = top
        self.free = [i for i in range(len(top.params)) if i != 1 or not fix_dm]
        self.left = unexplained(likelihood.u, top.explained)
        variance = self.left / (likelihood.nbin // 2 - 1)
        phases = likelihood.split(likelihood.phases(top.params))
        self.spectra = likelihood.scattered(top.params).bands
        local = [s.local_noise(phase) for s, phase in zip(self.spectra, phases, strict=True)]
        for_amplitude, for_phase, dof = np.hstack(local)

        # Coloured noise must not pass for a pulse. A poor template looks the same, and few
        # channels could not outweigh that, so for them the allowance is limited.
        colour = np.clip(for_amplitude / variance, 1, 4 * len(variance))
        snrs = np.sqrt(2 * top.explained / (variance * colour))
        order = np.argsort(likelihood.freqs)
        self.significance = significance(np.copysign(snrs, top.amplitudes)[order])
        self.signals = 2 * top.explained / variance - 1  # squared S/N beyond that of noise

        block: Any = (..., *np.ix_(self.free, self.free))
        hessians = top.hessians[block]
        self.hessian, self.robust = np.zeros((2, len(top.params), len(top.params)))
        self.hessian[block] = uncertainty.hessian_covariance(hessians)
        self.robust[block] = uncertainty.robust_covariance(
            hessians,
            top.gradients[:, self.free],
            top.information[block],
            top.weights * variance,
            top.weights * for_phase,
            dof,
        )

    @property
    def negative(self) -> bool:
        """Whether a fitted scattering time is clearly below zero."""
        return bool(-self.top.params[2] > _SCATTERING_SIGMAS * self.robust[2, 2] ** 0.5)

    @property
    def scattered(self) -> bool:
        """Whether a fitted scattering time is clearly above zero."""
        return bool(self.top.params[2] > _SCATTERING_SIGMAS * self.robust[2, 2] ** 0.5)
