"""Step 5: the few ways in which the pulse varies: principal components of the residuals."""

import numpy as np

from .._arrays import Array
from .._lined_up import edge_profiles
from ..dispersion import phasors
from ..template import TemplateShapes
from ._sample import Sample

FEWEST = 8  # observations; with fewer, each amplitude would cost a good part of the TOAs
_PER_SHAPE = 4  # observations that each shape needs, for the same reason
_MOST = 8  # shapes
_SWEEPS = 2  # of alternating least squares; more would let a weak shape wander into the noise
_WINDOW = 4  # harmonics over which a shape's power is averaged, to tell it from noise
_LEAST_KEPT = 1e-3  # of a harmonic that is only noise; a shape of all zeros could not be fitted
_SINGULAR = 1e-6  # of a matrix's largest value; anything smaller is rounding

# A component is kept if it is stronger than those of observations turned by random phases.
_TURNS = 20  # how many times they are turned
_SIGMAS = 6.5  # above the mean of those strengths, which are few and have a long tail
_MARGIN = 1.2  # times that mean; turning also moves noise into directions that the fit had emptied
_CUTS = 1, 2, 4  # the test is tried on all the harmonics, the lowest half and the lowest quarter
_FEWEST_HARMONICS = 8  # in such a try


def learn_shapes(sample: Sample, nbin: int) -> TemplateShapes | None:
    """Add one component after another, for as long as each stands clear of the noise."""
    if len(sample.positions) < FEWEST:
        return None
    # Each shape is a polynomial in frequency. The fit needs only the weighted sums of the
    # residuals with each term (n, nterm, 2 nharm), and of the terms with one another.
    terms = sample.terms()
    weighted = (terms * sample.weights[..., None]).mT
    sums = weighted.astype("f4") @ _changes_of_shape(sample).view("f4")
    metric = weighted @ terms

    shapes = np.zeros((0, *sums.shape[1:]))
    amplitudes = np.zeros((len(sums), 0))
    rng = np.random.default_rng(0)
    while len(shapes) < min(_MOST, len(sums) // _PER_SHAPE):
        left = sums - metric @ np.tensordot(amplitudes, shapes, 1)
        start = _next_amplitudes(left, metric, rng)
        if start is None:
            break
        amplitudes = np.column_stack([amplitudes, start])
        for _ in range(_SWEEPS):
            shapes = _fit_shapes(sums, metric, amplitudes)
            amplitudes, precisions = _fit_amplitudes(sums, metric, shapes)
    if not len(shapes):
        return None
    shapes *= _rms(amplitudes, precisions)[:, None, None]  # so that amplitudes have unit rms
    profiles = edge_profiles(shapes.view(complex) * sample.colour, nbin)
    # A shape's sign is arbitrary. Make its largest excursion positive.
    signs = np.sign(profiles[:, 0].max(axis=1) + profiles[:, 0].min(axis=1))
    return TemplateShapes(profiles * signs[:, None, None], sample.span)


def _changes_of_shape(sample: Sample) -> Array:
    """The residuals about their mean, less what a change of amplitude or of phase would give."""
    residuals = sample.centred()
    slopes = 1j * np.arange(1, len(sample.colour) + 1) * sample.pulses
    for nuisance in (sample.pulses, slopes):
        unit = nuisance / np.maximum(np.linalg.norm(nuisance, axis=1, keepdims=True), 1e-300)
        unit = unit.astype(np.complex64)
        residuals -= np.vecdot(unit, residuals).real[..., None] * unit
    return residuals


def _rms(amplitudes: Array, precisions: Array) -> Array:
    """Of each shape's amplitudes. The brighter half count alike, and noisier ones less."""
    weights = np.minimum(precisions, np.median(precisions, axis=0))
    return np.sqrt(np.average(amplitudes**2, axis=0, weights=weights))


def _next_amplitudes(left: Array, metric: Array, rng: np.random.Generator) -> Array | None:
    """The strongest component's amplitudes (n,), or None if noise could have made it.

    A change is tied to the pulse, and noise of any colour is not. So turning each observation
    by a random phase leaves noise as it was, and spreads a change over the whole turn.
    """
    # A level and a slope in frequency, made independent and of unit noise in each observation.
    metric = metric[:, :2, :2]
    root = np.linalg.cholesky(metric + _SINGULAR * metric[:, :1, :1] * np.eye(metric.shape[1]))
    white = np.linalg.solve(root, left[:, :2]).astype("f4").view(np.complex64)

    # A broad change stands out best among few harmonics, and a sharp one needs them all.
    nharm = white.shape[-1]
    cuts = {max(nharm // part, min(nharm, _FEWEST_HARMONICS)) for part in _CUTS}
    clearance, vector = max((_strongest(white[..., :k], rng) for k in cuts), key=lambda x: x[0])
    return vector / root[:, 0, 0] if clearance > 1 else None


def _strongest(white: Array, rng: np.random.Generator) -> tuple[float, Array]:
    """The first principal component's strength over what noise might reach; its amplitudes."""

    def rows(turns: Array) -> Array:
        turned = white * phasors(turns, white.shape[-1])[:, None].astype("c8")
        return np.ascontiguousarray(turned).view("f4").reshape(len(white), -1)

    def strength(x: Array) -> float:
        return np.linalg.eigvalsh(x @ x.T if len(x) < x.shape[1] else x.T @ x)[-1]

    vectors, values, _ = np.linalg.svd(rows(np.zeros(len(white))), full_matrices=False)
    chance = [strength(rows(rng.random(len(white)))) for _ in range(_TURNS)]
    level = max(_MARGIN * np.mean(chance), np.mean(chance) + _SIGMAS * np.std(chance), 1)
    return values[0] ** 2 / level, vectors[:, 0]


def _fit_shapes(sums: Array, metric: Array, amplitudes: Array) -> Array:
    """Least squares given ``amplitudes`` (n, nshape), less noise; (nshape, nterm, 2 nharm)."""
    amplitudes = amplitudes / np.sqrt(metric[:, 0, 0] @ amplitudes**2)
    size = amplitudes.shape[1] * metric.shape[1]
    normal = np.einsum("ns,nr,ntu->stru", amplitudes, amplitudes, metric).reshape(size, size)
    covariance = np.linalg.pinv(normal, _SINGULAR, hermitian=True)
    shapes = covariance @ np.tensordot(amplitudes.T, sums, 1).reshape(size, -1)
    # A Wiener filter: a term in frequency or a run of harmonics that is only noise drops out.
    spectra = shapes.view(complex)
    k = np.arange(spectra.shape[1])
    window = np.exp(-0.5 * ((k - k[:, None]) / _WINDOW) ** 2)
    power = np.maximum(np.abs(spectra) ** 2 @ window / window.sum(axis=0), 1e-300)
    spectra *= np.maximum(1 - 2 * covariance.diagonal()[:, None] / power, _LEAST_KEPT)
    return shapes.reshape(-1, *sums.shape[1:])


def _fit_amplitudes(sums: Array, metric: Array, shapes: Array) -> tuple[Array, Array]:
    """Least squares given ``shapes``, and the inverse variances; each of shape (n, nshape)."""
    normal = np.einsum("srtu,ntu->nsr", np.einsum("stk,ruk->srtu", shapes, shapes), metric)
    covariance = np.linalg.pinv(normal, hermitian=True)
    right = np.tensordot(sums, shapes, ((1, 2), (1, 2)))
    return np.vecdot(covariance, right[:, None]), 1 / np.einsum("nss->ns", covariance)
