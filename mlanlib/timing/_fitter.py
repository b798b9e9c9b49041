"""PINT's wideband fitter, with a chi-square in which DM noise also enters the DMs.

PINT 1.1.8 takes its steps with the full covariance, but judges them by a chi-square that
puts DM noise in the TOAs alone. It then rejects good steps and stops short.
"""

from typing import Any

import numpy as np
from pint.fitter import WidebandDownhillFitter
from pint.residuals import WidebandTOAResiduals
from scipy import linalg


class Residuals(WidebandTOAResiduals):
    def calc_chi2(self, full_cov: bool = False) -> float:
        model, toas = self.model, self.toas
        errors = np.array(model.scaled_wideband_uncertainty(toas), float)
        pulls = self.calc_wideband_resids() / errors
        offset = np.repeat([1.0, 0.0], len(toas)) / errors
        basis = np.zeros((len(errors), 0))
        if model.has_correlated_errors:
            sigmas = np.sqrt(np.array(model.noise_model_basis_weight(toas), float))
            basis = model.noise_model_wideband_designmatrix(toas) * sigmas / errors[:, None]
        # Least squares with a unit prior on each noise amplitude, and none on the offset.
        prior = np.eye(basis.shape[1], basis.shape[1] + 2)
        rows = np.vstack([np.column_stack([basis, offset, pulls]), prior])
        return float(linalg.qr(rows, mode="r")[0].diagonal()[-1] ** 2)


class Fitter(WidebandDownhillFitter):
    def make_resids(self, model: Any) -> Residuals:
        return Residuals(self.toas, model)

    def run(self) -> bool:
        """Fit, and say whether it converged."""
        # The reduced-rank solver mistakes a very weak noise process for a degeneracy.
        if self.fit_toas(maxiter=30, full_cov=self.model.has_correlated_errors):
            return True
        # Rounding can hide the gain of a negligible last step.
        return bool(np.all(np.abs(self.current_state.step) < 0.3 * self.errors))
