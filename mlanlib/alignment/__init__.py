"""A template from nothing but observations: align, average, model, and repeat.

`align` is the method from end to end. Each of its steps has a file in this package.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .._arrays import Array
from .._interference import finding
from ..doubts import Doubt
from ..errors import MlanError, MlanWarning
from ..portrait import Portrait
from ..template import SplineTemplate, Template, TemplateScattering
from . import _scattering, _shapes
from ._reference import survey
from ._sample import collect
from ._stack import stack

__all__ = ["Alignment", "align", "build_template"]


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
    """If scattering varies, each portrait's in seconds at the template's frequency."""
    scat_time_err: float = 0.0
    """The error in seconds of the template's own scattering time, if that was measured."""


def build_template(
    portraits: Portrait | Iterable[Portrait],
    *,
    ncomp: int | None = None,
    iterations: int = 4,
    **options: Any,
) -> SplineTemplate:
    """The template of `align`, with a warning for each portrait that it left out.

    It takes all the keywords of `align`.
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
    channels is used instead. Portraits that undispersed interference rules are left out.

    Args:
        portraits: Read many times. To keep memory flat, give an object whose ``__iter__``
            reads them from disk; a generator will not do.
        ncomp: The number of eigenprofiles; by default, chosen from the data.
        iterations: How many times to fit all portraits and model their average.
        scattering: Find out whether scattering varies, which takes 3 portraits or more. If it
            does, all are brought to a common time, which `Template.scattering` holds.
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

    template: Template = reference.seed
    for _ in range(iterations):
        average = stack(portraits, template, reference)
        template = model = average.model(ncomp)
    if average.striped:
        effect = "; the template was given no eigenprofiles, which would copy it" * (ncomp is None)
        note = Doubt("interference", finding(first.dm) + effect)
        warnings.warn(note, MlanWarning, stacklevel=2)
    elif average.leftover:
        advice = "check its DM, and look for interference"
        message = f"the brightest observation's channels do not line up; {advice}"
        warnings.warn(message, MlanWarning, stacklevel=2)
    known = None if scat_time is None else given

    usable, sample, variation = reference.total - len(average.skipped), None, None
    if scattering and usable >= _scattering.FEWEST:
        sample = collect(portraits, reference.total, model, reference, average.freqs)
        common = known.time / first.period if known else None
        index = None if scat_index is None else given.index
        variation = _scattering.find_variation(sample, given.ref_freq, common, index)
    if variation:
        time, sample = variation.common * first.period, None
        known = TemplateScattering(time, given.ref_freq, variation.scat_index, varies=True)
        for _ in range(iterations):
            average = stack(portraits, replace(model, scattering=known), reference)
            model = average.model(ncomp)
            if scat_time is None:  # an average of many times holds not quite their mean
                excess = variation.excess(average.times, first.period)
                known = replace(known, time=max(known.time - excess, 0.0))
    model = replace(model, scattering=known, zero_point=reference.zero_point, dm=first.dm)

    if shapes:
        samples = []
        if usable >= _shapes.FEWEST:
            samples.append(
                sample or collect(portraits, reference.total, model, reference, average.freqs)
            )
        if len(subints) >= _shapes.FEWEST:
            samples.append(collect(subints, len(subints), model, reference, average.freqs))
        learnt = (_shapes.learn_shapes(each, first.nbin) for each in samples)
        model = replace(model, shapes=max(filter(None, learnt), key=len, default=None))
    error = variation.common_err * first.period if variation else 0.0
    return Alignment(
        model, *average[:3], reference.position, average.skipped, average.times, error
    )
