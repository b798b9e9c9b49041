"""A template from nothing but observations: align, average, model, and repeat.

`align` is the method from end to end. Each of its steps has a file in this package.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .. import _interference
from .._arrays import Array
from ..errors import MlanError, MlanWarning
from ..portrait import Portrait
from ..template import SplineTemplate, Template, TemplateScattering
from ._average import Average, average_of, first_template, sample_of
from ._denoise import noise_cost as noise_cost
from ._denoise import smoothed as smoothed
from ._information import Information as Information
from ._information import information as information
from ._learn_shapes import FEWEST, learn_shapes
from ._reference import Reference, survey
from ._scattering import find_scattering
from ._splines import delayed as delayed
from ._splines import fit_spline_template as fit_spline_template
from ._verdict import Rule
from ._wavelets import smooth as smooth

__all__ = ["Alignment", "align", "build_template"]

_EARLY = 2  # passes; the second leaves an average good enough to show scattering


@dataclass(frozen=True, eq=False)
class Alignment:
    """The average of aligned portraits, and the template that models it."""

    template: SplineTemplate
    """Its ``zero_point`` says which phase and DM it takes as zero."""
    profiles: Array
    """The average on the template's scale, shape (nchan, nbin)."""
    freqs: Array
    """MHz, shape (nchan,)."""
    noise: Array
    """The rms of one bin of the average, shape (nchan,)."""
    reference: int
    """The position of the brightest portrait, which sets the zero point."""
    skipped: dict[int, str]
    """Why each portrait that was left out could not be used, by position."""
    scat_times: dict[int, float] = field(default_factory=dict)
    """If scattering is seen to vary, each portrait's in seconds at the template's frequency."""
    scat_time_err: float = 0.0
    """The error in seconds of the template's own scattering time, if that was measured."""
    scat_rule: str = ""
    """The name of the rule that decided whether to fit scattering; empty if none was sought."""

    @property
    def scat_reason(self) -> str:
        """What that rule found, in words."""
        return Rule[self.scat_rule.upper()].value if self.scat_rule else ""


def build_template(
    portraits: Portrait | Iterable[Portrait],
    *,
    ncomp: int | None = None,
    iterations: int = 4,
    **options: Any,
) -> SplineTemplate:
    """The template of `align`, with a warning for each portrait that it left out.

    It takes portraits of one band, and all the keywords of `align`. `mlanlib.build_template`
    also takes archives, and several bands.
    """
    alignment = align(portraits, ncomp=ncomp, iterations=iterations, **options)
    for index, reason in alignment.skipped.items():
        warnings.warn(f"portrait {index} was left out: {reason}", MlanWarning, stacklevel=2)
    return alignment.template


def align(
    portraits: Portrait | Iterable[Portrait],
    *,
    ncomp: int | None = None,
    iterations: int = 4,
    scattering: bool = True,
    scat_time: float | None = None,
    scat_ref_freq: float | None = None,
    scat_index: float | None = None,
    shapes: bool = True,
    subints: Sequence[Portrait] = (),
) -> Alignment:
    """Align and average portraits of one pulsar, model the average, and learn how they differ.

    The brightest portrait is the reference. It has phase zero in the middle of its band, at
    its own ``dm``. If that DM leaves its pulse visibly swept, the DM that lines up its
    channels is used instead. Copies are left out, and so are portraits that undispersed
    interference rules. The template has the most bins that any portrait has.

    Args:
        portraits: Read many times. To keep memory flat, give an object whose ``__iter__``
            reads them from disk; a generator will not do.
        ncomp: The number of eigenprofiles; by default, chosen from the data.
        iterations: The most times to fit all portraits and model their average. It stops
            sooner once the model no longer changes.
        scattering: Find out whether each fit should measure the scattering: it should if that
            varies, or if the pulse is scattered and the portraits cannot show that to be
            steady. All are then brought to a common time, which `Template.scattering` holds.
        scat_time: That time in seconds, if it is known: the portraits' mean. It is stored
            whether or not scattering varies.
        scat_ref_freq: MHz at which it is given; by default, the middle of the reference's band.
        scat_index: The power of frequency that it follows. By default -4, or the fitted one
            if the data rule that out.
        shapes: Learn `Template.shapes`, which takes 8 portraits or more.
        subints: The portraits' subintegrations. Shapes are learnt from these instead, if they
            show more. At most 256 are looked up, so a sequence may read them from disk.
    """
    portraits = [portraits] if isinstance(portraits, Portrait) else portraits
    if isinstance(portraits, Iterator) or iterations < 1:
        raise MlanError("give portraits as a list, not a generator, and at least one iteration")
    # Checked before any work is done.
    given = TemplateScattering(
        0.0 if scat_time is None else scat_time,
        1000.0 if scat_ref_freq is None else scat_ref_freq,
        -4.0 if scat_index is None else scat_index,
    )
    reference = survey(portraits)
    first = reference.portrait
    if scat_ref_freq is None:
        given = replace(given, ref_freq=first.centre_freq)

    # While scattering varies unmodelled the passes may never settle, so it is sought early.
    start = first_template(reference)
    early = min(iterations, _EARLY)
    average, model, settled = _refine(portraits, start, reference, ncomp, early)

    known = None if scat_time is None else given
    found = None
    scat_rule = ""
    if scattering:
        held = float(known.at(first.centre_freq)) / first.period if known else None
        law = None if scat_index is None else given.index
        rule, found = find_scattering(average.sample, first.centre_freq, held, law)
        scat_rule = rule.name.lower()
    if found:
        seconds = first.period * (given.ref_freq / first.centre_freq) ** found.scat_index
        time = found.time * seconds if scat_time is None else given.time
        error = found.time_err * seconds
        known = TemplateScattering(time, given.ref_freq, found.scat_index, True, error)
    if known and found and found.differ:
        # The error of that time would only slow the fits.
        start = replace(model, scattering=replace(known, time_err=0))
        average, model, _ = _refine(portraits, start, reference, ncomp, iterations)
    elif iterations > early and not settled:
        average, model, _ = _refine(portraits, model, reference, ncomp, iterations - early)
    _warn_of(average, first, ncomp)
    model = replace(model, scattering=known, zero_point=reference.zero_point, dm=first.dm)

    if shapes:
        samples = [average.sample]
        samples += [sample_of(subints, model, reference)] if len(subints) >= FEWEST else []
        learnt = (learn_shapes(sample, reference.nbin) for sample in samples)
        model = replace(model, shapes=max(filter(None, learnt), key=len, default=None))
    profiles = average.profiles, average.freqs, average.noise
    error = known.time_err if known else 0.0
    return Alignment(
        model, *profiles, reference.position, average.skipped, average.times, error, scat_rule
    )


def _refine(
    portraits: Iterable[Portrait],
    template: Template,
    reference: Reference,
    ncomp: int | None,
    passes: int,
) -> tuple[Average, SplineTemplate, bool]:
    """The average and its model after at most ``passes``, and whether the model has settled."""
    for _ in range(passes):
        average = average_of(portraits, template, reference)
        model = replace(average.model(ncomp), scattering=template.scattering)
        if average.agree(template, model):
            return average, model, True
        template = model
    return average, model, False


def _warn_of(average: Average, brightest: Portrait, ncomp: int | None) -> None:
    """Say if interference or a wrong DM may have shaped the template."""
    if average.striped:
        effect = "; the template was given no eigenprofiles, which would copy it" * (ncomp is None)
        warnings.warn(_interference.doubt(brightest.dm, effect), MlanWarning, stacklevel=3)
    elif not average.lined_up:
        finding = "the brightest observation's channels do not line up"
        warnings.warn(f"{finding}; check its DM, and look for interference", MlanWarning, 3)
