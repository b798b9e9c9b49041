"""Step 5: reasons not to trust a maximum. Each check returns its finding, or None."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .. import _interference
from .._arrays import Array
from ..diagnostics import unevenness
from ..dispersion import wrap
from ..doubts import Doubt
from ..likelihood import DM, PHASE, unexplained
from ..measurement import BandFit
from ..portrait import AveragedPortrait
from ..template import ArrayTemplate, SplineTemplate
from ._maximise import Maxima
from ._options import FitOptions
from ._peak import Peak
from ._prepare import Band
from ._result import SCATTERING_SIGMAS
from ._search import holds_pulse


@dataclass(frozen=True)
class Evidence:
    """All that a check may look at."""

    bands: list[Band]
    maxima: Maxima
    peak: Peak
    dm_range: float


def doubts(fit: Evidence, options: FitOptions) -> list[Doubt]:
    """The doubts from preparing the bands, then those of `_CHECKS` that no other one explains."""
    found = {kind: text for kind, check in _CHECKS.items() if (text := check(fit))}
    symptoms = {symptom for cause in found for symptom in _SYMPTOMS.get(cause, ())}
    taken = advice_taken(fit.bands, options)
    own = [Doubt(kind, text, taken) for kind, text in found.items() if kind not in symptoms]
    return [note for band in fit.bands for note in band.notes] + own


def advice_taken(bands: Sequence[Band | BandFit], options: FitOptions) -> frozenset[str]:
    """The steps of `mlanlib.doubts`' remedies that this fit has taken already, or cannot take."""
    templates = [b.template for b in bands]
    portraits = [b.portrait for b in bands]
    steps = {
        "smooth": not any(isinstance(t, ArrayTemplate) and not t.smoothed for t in templates),
        "fscrunch": all(isinstance(p, AveragedPortrait) or p.nchan == 1 for p in portraits),
        "robust": options.errors == "robust",
        "scattering": options.fit_scattering,
        "built": all(isinstance(t, SplineTemplate) for t in templates),
        "dm_range": options.dm_range or options.fix_dm,
    }
    return frozenset(name for name, taken in steps.items() if taken)


_SAFE = 20  # a significance that interference too weak to show in the residuals cannot fake


def _undispersed(fit: Evidence) -> str | None:
    peak = fit.peak
    own = fit.bands[0].portrait.dm
    dm = peak.values["dm"]
    error = peak.hessian[DM, DM] ** 0.5
    weak = peak.significance < _SAFE or fit.maxima.incomplete or fit.maxima.inverted
    misfit = bool(_shape(fit) or _leftover(fit))
    for band, lined in zip(peak.fits, peak.lined_up, strict=True):
        if _interference.spoils(band, lined, dm, error, weak, misfit):
            return _interference.doubt(own).finding
    return None


_EDGE = 0.98  # of the range searched; a peak beyond it may be the flank of one outside


def _dm_edge(fit: Evidence) -> str | None:
    start = fit.bands[0].portrait.dm
    dm = fit.peak.values["dm"]
    if not fit.dm_range or abs(dm - start) <= _EDGE * fit.dm_range:
        return None
    searched = f"{start:.6g} +- {fit.dm_range:.3g}"
    return f"the DM, {dm:.6g}, is at or past the edge of the search ({searched})"


def _inverted(fit: Evidence) -> str | None:
    return "an upside-down template fits far better" if fit.maxima.inverted else None


def _leftover(fit: Evidence) -> str | None:
    if fit.maxima.incomplete and holds_pulse(fit.peak.likelihood.plain, fit.peak.plain):
        return "much pulse-like power is left over"
    return None


_BAD_GOF = 3.0  # a channel's reduced chi-square, below which its fit is not plainly bad
_UNEVEN = 3.0  # the residuals' mean power over their median one; noise of any mild colour has 1


def _misfit(fit: Evidence) -> str | None:
    """Whether most channels, or those with most of the pulse, have large residuals unlike noise.

    A high chi-square alone may be coloured noise. A misfit gathers in a few phases or in a few
    harmonics, and that shows even in one channel.
    """
    plain = fit.peak.likelihood.plain
    top = fit.peak.plain
    high = fit.peak.left > _BAD_GOF * plain.top_variance * (plain.nbin // 2)

    def most(channels: Array) -> bool:
        shares = top.weights * top.explained / (top.weights @ top.explained)
        return bool(max(shares @ channels, channels.mean()) > 0.5)

    if not (high.any() and most(high)):
        return None
    uneven = [unevenness(band.residuals[band.used]) for band in fit.peak.fits]
    if not most(high & (np.concatenate(uneven) > _UNEVEN)):
        return None
    return "the residuals are far larger than noise, and are not like it"


_RIVAL_ODDS = 100  # within these odds, more than one TOA in a hundred would be the wrong one


def rivals(fit: Evidence) -> tuple[Array, Array]:
    """The steps (n, p) to other maxima that may be the true one, and their probabilities (n,)."""
    peak = fit.peak
    found = fit.maxima.found
    steps = np.array([top.params - found[0].params for top in found])
    steps[:, PHASE] = wrap(steps[:, PHASE])
    # If the Hessian understates the variance, the likelihood overstates the odds by as much.
    trust = peak.hessian[PHASE, PHASE] / peak.robust[PHASE, PHASE]
    odds = np.exp([trust * min(top.value - found[0].value, 0) for top in found])
    near = np.flatnonzero(odds > 1 / _RIVAL_ODDS)[1:]  # the first is the fit's own maximum
    return steps[near], odds[near] / odds.sum()


def _ambiguous(fit: Evidence) -> str | None:
    steps, _ = rivals(fit)
    if not len(steps):
        return None
    step = steps[0]
    return (
        f"a second maximum of comparable height lies {step[PHASE]:+.3f} turns and "
        f"{step[DM]:+.3g} pc/cm^3 away, so Gaussian errors do not describe this fit"
    )


_SUPPORT = 8  # sigmas of pulse power needed in the channels that do most to fix the DM
_ROUGH = 0.3  # noise's share of the curvature at which a peak is no longer a parabola


def _faint(fit: Evidence) -> str | None:
    """Whether noise, and not the pulse, shapes the peak in DM (or in a lone phase)."""
    peak = fit.peak
    top = fit.peak.top
    # The direction in which the DM (or a lone phase) is uncertain, and each channel's say in it.
    axis = peak.hessian[DM if DM in peak.free else PHASE]
    levers = (axis[PHASE] + axis[DM] * peak.likelihood.slopes) ** 2
    # A channel's curvature is 2 a W'' / sigma^2, and W'' has the variance spread * sigma^2 / 2.
    bands = peak.likelihood.scattered(top.params).bands
    spread = np.concatenate([band.power @ band.omega**4 for band in bands])
    variance = (2 * top.weights * top.amplitudes**2 * spread) @ levers**2
    roughness = variance**0.5 / abs(top.hessians[:, PHASE, PHASE] @ levers)
    # Beside one bright channel, the best of many noise peaks can pass for a sharp maximum.
    noise = unexplained(peak.likelihood.u, top.explained) / (peak.likelihood.nbin // 2 - 1)
    signals = 2 * top.explained / noise - 1  # squared S/N beyond that of noise
    unsupported = signals @ levers < _SUPPORT * np.sqrt(2 * levers @ levers)
    if unsupported or roughness > _ROUGH:
        return (
            "the channels are so faint, or the template so noisy, that Gaussian errors do not "
            "describe this fit"
        )
    return None


_SHAPE_P = 1e-4  # so low that under 1% of steady pulses are doubted, even in imperfect noise
_SLIGHT = 0.005  # averaging bins changes a pulse by this much, and does not move it
_HARMFUL = 2  # a slighter change is still reported if it multiplies a variance by this


def _shape(fit: Evidence) -> str | None:
    chance, size = fit.peak.shape_change
    harmful = fit.peak.robust.diagonal() > _HARMFUL * fit.peak.hessian.diagonal()
    if chance > _SHAPE_P or (size < _SLIGHT and not harmful.any()):
        return None
    return f"the pulse's shape differs from the template's by about {100 * size:.2g}%"


_NO_NOISE = 1e-9  # of a channel's power; even 16-bit rounding leaves more than this


def _noiseless(fit: Evidence) -> str | None:
    if np.mean(fit.peak.left < _NO_NOISE * fit.peak.likelihood.u) > 0.5:
        return "the data equal the template and hold no noise: the errors mean nothing"
    return None


# Errors of phase that the sweep left within a group of channels may reach. One bright channel
# can rule its group, and so move the group's phase by that sweep.
_SWEEP_SIGMAS = 2


def _averaged(fit: Evidence) -> str | None:
    top = fit.peak.top
    error = (-top.hessians[:, PHASE, PHASE].sum()) ** -0.5
    portraits = [b.portrait for b in fit.bands if isinstance(b.portrait, AveragedPortrait)]
    sweeps = [abs(top.params[DM] - p.averaged_dm) * p.spread for p in portraits]
    if max(sweeps, default=0) > _SWEEP_SIGMAS * error:
        return "the channels were averaged at a DM too far off"
    return None


def _scat_unknown(fit: Evidence) -> str | None:
    """Whether a poor fit of scattering may be due to a template that holds an unknown amount.

    Templates made from data hold some. Scattering such a pulse again does not give the shape
    that one longer scattering time would.
    """
    templates = [band.template for band in fit.bands if band.template.scattering is None]
    from_data = any(isinstance(t, ArrayTemplate | SplineTemplate) for t in templates)
    if "scat_time" in fit.peak.values and from_data and _shape(fit):
        return "scattering fits poorly, and the template does not know how much it holds"
    return None


def _scat_negative(fit: Evidence) -> str | None:
    if fit.peak.sigmas("scat_time") < -SCATTERING_SIGMAS:
        return "the scattering time is clearly negative, so the template holds more than the data"
    return None


_CHECKS: dict[str, Callable[[Evidence], str | None]] = {
    "interference": _undispersed,
    "dm_edge": _dm_edge,
    "inverted": _inverted,
    "leftover": _leftover,
    "misfit": _misfit,
    "ambiguous": _ambiguous,
    "faint": _faint,
    "shape": _shape,
    "noiseless": _noiseless,
    "averaged": _averaged,
    "scat_unknown": _scat_unknown,
    "scat_negative": _scat_negative,
}

# Each cause also sets off these checks. Their advice would mislead, so they are not reported.
_SYMPTOMS = {
    "interference": ("dm_edge", "inverted", "leftover", "misfit", "ambiguous", "faint", "shape"),
    "inverted": ("leftover", "misfit", "shape"),
    "leftover": ("misfit", "faint", "shape"),
    "shape": ("misfit",),
    "noiseless": ("misfit", "shape"),
    "averaged": ("shape",),
    "scat_negative": ("scat_unknown",),
}
