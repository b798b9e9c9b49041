"""How much of each of its template's changes of shape a fitted portrait holds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._lined_up import edge_harmonics, line_up
from ..measurement import BandFit
from ..template import TemplateShapes, polynomials


def shape_amplitudes(bands: Sequence[BandFit]) -> tuple[float, ...]:
    """The amplitudes of `Template.shapes`, in units of their rms; empty if there are none.

    They are posterior means under a unit Gaussian prior. So those of a faint observation
    shrink toward zero, and a correction in proportion to them does not add noise to its TOA.
    Bands with different templates give one template's amplitudes after the other's.
    """
    totals: dict[TemplateShapes, _Equations] = {}
    for band in bands:
        if shapes := band.template.shapes:
            own = _normal_equations(band, shapes)
            totals[shapes] = totals[shapes].plus(own) if shapes in totals else own
    return tuple(float(x) for total in totals.values() for x in total.posterior_means())


class _Equations(NamedTuple):
    """The normal equations of the amplitudes."""

    information: Array
    """Shape (nshape, nshape)."""
    score: Array
    """Shape (nshape,)."""

    def plus(self, other: "_Equations") -> "_Equations":
        return _Equations(self.information + other.information, self.score + other.score)

    def posterior_means(self) -> Array:
        prior = np.eye(len(self.score))
        return np.linalg.solve(self.information + prior, self.score)


def _normal_equations(band: BandFit, shapes: TemplateShapes) -> _Equations:
    """Those of one band's residuals.

    The fit has taken out whatever looks like a change of a channel's amplitude, and only the
    timing model can tell a shift. So both are marginalised in each channel.
    """
    p = band.portrait
    nshape, nterm, nbin = shapes.profiles.shape
    nharm = min(nbin, p.nbin) // 2
    lined = line_up(band, nharm)
    residuals = lined.residuals
    basis = edge_harmonics(shapes.profiles, nharm).conj()
    # In each channel, a shape is a sum of its profiles times these terms.
    terms = polynomials(p.freqs[band.used], shapes.span, nterm) * band.amplitudes[band.used, None]
    weights = 2 * p.nbin / band.noise[band.used] ** 2

    def along(rows: Array) -> Array:
        """Each channel's product of ``rows`` with each change, shape (nchan, nshape)."""
        products = (rows @ basis.reshape(-1, nharm).T).real.reshape(-1, nshape, nterm)
        return np.einsum("cst,ct->cs", products, terms)

    overlaps = np.einsum("stk,ruk->srtu", basis, basis.conj()).real
    information = np.einsum("srtu,tu->sr", overlaps, terms.T * weights @ terms)
    score = weights @ along(residuals)
    shifted = 1j * np.arange(1, nharm + 1) * lined.pulse
    for nuisance in (lined.pulse, shifted):
        unit = nuisance / np.maximum(np.linalg.norm(nuisance, axis=1, keepdims=True), 1e-300)
        part = along(unit)
        information -= part.T * weights @ part
        score -= (weights * np.vecdot(unit, residuals).real) @ part
    return _Equations(information, score)
