"""How much of each of its template's changes of shape a fitted portrait holds."""

from collections.abc import Sequence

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
    sums: dict[TemplateShapes, Array] = {}
    for band in bands:
        if shapes := band.template.shapes:
            sums[shapes] = sums.get(shapes, 0) + _normal_equations(band, shapes)
    found = [np.linalg.solve(s[:, :-1] + np.eye(len(s)), s[:, -1]) for s in sums.values()]
    return tuple(float(amplitude) for amplitudes in found for amplitude in amplitudes)


def _normal_equations(band: BandFit, shapes: TemplateShapes) -> Array:
    """The amplitudes' information matrix with their score as a last column.

    The fit has taken out whatever looks like a change of a channel's amplitude, and only the
    timing model can tell a shift. So both are marginalised in each channel.
    """
    p, used, (nshape, nterm, nbin) = band.portrait, band.used, shapes.profiles.shape
    nharm = min(nbin, p.nbin) // 2
    lined = line_up(band, nharm)
    pulse, residuals = lined.pulse, lined.residuals
    basis = edge_harmonics(shapes.profiles, nharm).conj()
    terms = polynomials(p.freqs[used], shapes.span, nterm) * band.amplitudes[used, None]
    weights = 2 * p.nbin / band.noise[used] ** 2

    def along(rows: Array) -> Array:
        """Each channel's product of ``rows`` with each change, shape (nchan, nshape)."""
        products = (rows @ basis.reshape(-1, nharm).T).real.reshape(-1, nshape, nterm)
        return np.einsum("cst,ct->cs", products, terms)

    overlaps = np.einsum("stk,ruk->srtu", basis, basis.conj()).real
    information = np.einsum("srtu,tu->sr", overlaps, terms.T * weights @ terms)
    score = weights @ along(residuals)
    for nuisance in (pulse, 1j * np.arange(1, nharm + 1) * pulse):
        unit = nuisance / np.maximum(np.linalg.norm(nuisance, axis=1, keepdims=True), 1e-300)
        part = along(unit)
        information -= part.T * weights @ part
        score -= (weights * np.vecdot(unit, residuals).real) @ part
    return np.column_stack([information, score])
