"""Step 2: fit every portrait with the template so far, and average them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .. import _interference
from .._arrays import Array
from .._lined_up import edge_profiles, line_up
from .._loudness import weighting_noise
from ..dispersion import channel_phases, phasors, scattering_kernel
from ..errors import MlanError, NoDetectionError
from ..fitting import measure
from ..measurement import Measurement
from ..portrait import Portrait
from ..template import SplineTemplate, Template
from ._bends import hidden_bends
from ._reference import Reference
from ._sample import Sample, Sampler
from ._splines import fit_spline_template
from ._stack import Stack, joined

_BLUR = 2.0  # times a fit's variance, which a faint one understates; chosen by trial
_MOST_STRETCH = 0.5  # of the scattering time in one pass; the steps are only of first order
_SETTLED = 3.0  # chi-square between two templates that the data can hardly tell apart


class Average(NamedTuple):
    """The least-squares estimate of the true profiles, given each portrait's fit.

    Its first fields are those of `Alignment`.
    """

    profiles: Array
    freqs: Array
    noise: Array
    skipped: dict[int, str]
    times: dict[int, float]
    """Each portrait's scattering time in seconds, if the template says that it varies."""
    sample: Sample
    """What the template left in each portrait."""
    lined_up: bool
    """Whether the fit of the brightest portrait accounts for most of its pulse."""
    striped: bool
    """Whether undispersed interference, too weak to rule a fit, crosses the profiles."""

    def model(self, ncomp: int | None) -> SplineTemplate:
        """Its splines. Unless asked, it has no eigenprofiles that would be interference."""
        ncomp = 0 if self.striped and ncomp is None else ncomp
        colour = self.sample.colour if len(self.sample.positions) > 1 else None
        return fit_spline_template(
            self.profiles, self.freqs, self.noise, ncomp=ncomp, colour=colour
        )

    def agree(self, first: Template, second: Template) -> bool:
        """Whether these profiles could hardly tell two templates apart."""
        models = np.array([t(self.freqs, self.profiles.shape[1]) for t in (first, second)])
        models -= models.mean(axis=-1, keepdims=True)
        models /= np.linalg.norm(models, axis=-1, keepdims=True) + 1e-300
        snrs = np.vecdot(models[1], self.profiles) / self.noise
        return bool(snrs**2 @ np.sum((models[0] - models[1]) ** 2, axis=1) < _SETTLED)


def average_of(portraits: Iterable[Portrait], template: Template, reference: Reference) -> Average:
    """Undo each portrait's phase and DM, bring its scattering to the template's, and average."""
    first = reference.portrait
    zero = _fit_brightest(template, reference)
    stacks: dict[int, Stack] = defaultdict(
        lambda: Stack.empty(len(reference.grid), reference.nbin // 2)
    )
    skipped = dict(reference.spoilt)
    times = {}
    sampler = Sampler(template, reference, reference.total)
    for index, portrait in enumerate(portraits):
        if index in skipped:
            continue
        try:
            m = zero if index == reference.position else _fit(portrait, template, reference)
        except MlanError as error:
            skipped[index] = str(error)
            continue
        lined = line_up(m.bands[0], reference.nbin // 2)
        noise = weighting_noise(m.bands[0], lined)
        sampler.add(index, m, lined, noise)
        _add(stacks[portrait.nbin], m, lined.data, noise, zero, reference)
        if m.scattering:
            times[index] = m.scattering.time
    spectra, freqs, noise = joined(stacks, reference.nbin).means()
    sample = sampler.sample()
    delays, shares = hidden_bends(sample, freqs, template.taus(sample.centres, first.period))
    held = wanted = template.taus(freqs, first.period)
    if times and template.scattering and template.scattering.time:
        # If the template held too little, every fit found too long a time, and the average
        # would hold too little again. It is to hold the portraits' mean.
        excess = np.mean(list(times.values())) / template.scattering.time - 1
        wanted = held * (1 + np.clip(excess + shares, -_MOST_STRETCH, _MOST_STRETCH))
    nharm = spectra.shape[1]
    mend = phasors(-delays, nharm) * scattering_kernel(wanted, nharm, held)
    profiles = edge_profiles(spectra * mend, reference.nbin)
    striped = _interference.striped(profiles, freqs, noise, first)
    mostly_left = "misfit" in zero.doubts and zero.gof * first.data.size > zero.snr**2
    lined_up = not (mostly_left or "leftover" in zero.doubts)
    return Average(profiles, freqs, noise, skipped, times, sample, lined_up, striped)


def _add(
    stack: Stack,
    m: Measurement,
    spectra: Array,
    noise: Array,
    zero: Measurement,
    reference: Reference,
) -> None:
    """Add the lined-up ``spectra`` of a fit. ``zero`` is the fit of the brightest portrait."""
    fit = m.bands[0]
    first = reference.portrait
    nharm = spectra.shape[1]
    nu = fit.portrait.freqs[m.used]
    kernel = np.ones((len(nu), 1))
    if m.scattering:
        kernel = scattering_kernel(fit.taus[m.used], nharm, fit.template.taus(nu, m.period))
    # Undo the brightest portrait's own offset, so that the zero point cannot drift.
    centre = first.centre_freq
    drift = channel_phases(zero.phase_at(centre), zero.dm - first.dm, nu, first.period, centre)
    data = spectra * phasors(-drift, nharm) * _blur(m, nharm)
    # At equal noise per bin, fewer bins hold less information.
    amplitudes = fit.expected_amplitudes[m.used]
    gain = amplitudes / noise**2 * fit.portrait.nbin / reference.nbin
    weight = gain * amplitudes
    cells = np.rint(np.interp(nu, reference.grid, np.arange(len(reference.grid)))).astype(int)
    np.add.at(stack.sums, cells, gain[:, None] * kernel.conj() * data)
    np.add.at(stack.norms, cells, weight[:, None] * np.abs(kernel) ** 2)
    np.add.at(stack.weights, cells, weight)
    np.add.at(stack.moments, cells, weight * nu)


def _blur(m: Measurement, nharm: int) -> Array:
    """What averages each used channel over the error of its alignment; (nused, nharm).

    A fit moves a portrait to where its noise best matches the template. Unblurred, the average
    would come out sharper than the template each time, until noise had become a feature.
    """
    own = m.covariance[:2, :2]
    shared = m.covariance[:2, 2:]
    others = m.covariance[2:, 2:]
    covariance = own - shared @ np.linalg.solve(others, shared.T)  # at the scattering fitted
    slopes = channel_phases(0.0, 1.0, m.bands[0].portrait.freqs[m.used], m.period, m.ref_freq)
    variances = covariance[0, 0] + 2 * covariance[0, 1] * slopes + covariance[1, 1] * slopes**2
    return np.exp(-0.5 * _BLUR * np.outer(variances, (2 * np.pi * np.arange(1, nharm + 1)) ** 2))


def first_template(reference: Reference) -> Template:
    """A model of the brightest portrait alone if it reaches over the band, or else the seed.

    The seed does not evolve. Each fit would take part of the evolution for its own phase and
    DM, and a bright pulsar's average would need many passes to get it back.
    """
    if reference.total == 1:
        return reference.seed
    alone = reference._replace(position=0, total=1, spoilt={}, nbin=reference.portrait.nbin)
    model = average_of([reference.portrait], reference.seed, alone).model(None)
    return model if model.covers(reference.grid).all() else reference.seed


def sample_of(subints: Sequence[Portrait], template: Template, reference: Reference) -> Sample:
    """What the template leaves in some of ``subints``. The others are never looked up."""
    sampler = Sampler(template, reference, len(subints))
    for index in sorted(sampler.chosen):
        with suppress(MlanError):  # a subintegration may be faint, zapped or ruled by interference
            m = _fit(subints[index], template, reference)
            lined = line_up(m.bands[0], reference.nbin // 2)
            sampler.add(index, m, lined, weighting_noise(m.bands[0], lined))
    return sampler.sample()


def _fit(
    portrait: Portrait, template: Template, reference: Reference, **options: Any
) -> Measurement:
    """A fit that is good enough to build on, or a `MlanError` that says why there is none."""
    if abs(portrait.period / reference.portrait.period - 1) > 0.01:
        raise MlanError("its period differs by over 1% from the brightest one's")
    # With MLAN a loud channel would pull the fit, and a faint one would get most weight when its
    # noise looks like the template. The average would hand both on to the next template.
    alone = len(reference.grid) == 1
    m = measure(portrait, template, method="adaptive", fix_dm=alone, warn=False, **options)
    if "interference" in m.doubts and _interference.astray(m.dm, portrait.dm):
        raise MlanError(_interference.doubt(portrait.dm))
    return m


def _fit_brightest(template: Template, reference: Reference) -> Measurement:
    # The seed shows whether there is a pulse. If later fits are poor, `align` warns of that.
    options = {} if template is reference.seed else {"min_significance": 0}
    try:
        return _fit(reference.portrait, template, reference, **options)
    except NoDetectionError:
        cause = "even the brightest observation shows no pulse"
        raise NoDetectionError(f"{cause}; check its DM, and zap any interference") from None
    except MlanError as error:
        raise MlanError(f"no template was built: in the brightest observation, {error}") from None
