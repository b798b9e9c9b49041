"""From a folder to its template: sort it into bands, build each, and give them zero points."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from .._files import PathLike
from .._pulsar import Pulsar, same_pulsar
from ..alignment import Alignment, Information, align, information
from ..errors import CalibratorError, MlanError
from ..io.templates import as_templates
from ..observation import Observation
from ..portrait import Portrait
from ..template import BandedTemplate, Provenance, SplineTemplate, Template
from ._bands import FolderBand, commonest_pulsar, sort_into_bands
from ._copies import find_copies
from ._entries import Entry, entries_of
from ._job import adjust
from ._learn_jitter import learn_jitter
from ._old_zero import OldZero, with_old_zero
from ._reading import UNUSABLE, Portraits, SubintPortraits, Watcher
from ._ties import tie_bands

Data = PathLike | Observation | Portrait
Old = PathLike | Template


@dataclass(frozen=True, kw_only=True)
class BuildOptions:
    """The keywords of `build_template`, which describes them."""

    ncomp: int | None = None
    iterations: int = 4
    scattering: bool = True
    scat_time: float | None = None
    scat_ref_freq: float | None = None
    scat_index: float | None = None
    shapes: bool = True
    subints: Sequence[Portrait] = ()
    dm: float | None = None
    align_to: Old | Sequence[Old] | None = None

    def for_align(self) -> dict[str, Any]:
        """Those that `align` takes as they are."""
        return {k: v for k, v in vars(self).items() if k not in ("subints", "dm", "align_to")}


class BuiltBand(NamedTuple):
    band: FolderBand
    """With the entries that were used."""
    alignment: Alignment
    origin: str | None
    """The name of the entry that is its zero point, unless it has another template's."""


class Built(NamedTuple):
    template: SplineTemplate | BandedTemplate
    bands: list[BuiltBand]


def build_template(
    portraits: Data | Iterable[Data],
    *,
    ncomp: int | None = None,
    iterations: int = 4,
    dm: float | None = None,
    align_to: Old | Sequence[Old] | None = None,
    **options: Any,
) -> SplineTemplate | BandedTemplate:
    """Build a pulsar's template as ``mlan template`` does, with a warning for all that it omits.

    Data of several receivers give a `~mlanlib.template.BandedTemplate`. Bands that were observed
    at once are tied, which takes the times that paths and observations have and portraits lack.

    Args:
        portraits: Paths of archives, observations or portraits. Each is read many times, so
            only paths may come from a generator.
        ncomp: The number of eigenprofiles; by default, chosen from the data.
        iterations: The most times to fit all portraits and model their average.
        dm: Use this DM, not the headers'.
        align_to: An old template or its path, or a list with one for each band. Each band that
            it serves keeps its zero of phase and DM, so that old and new TOAs join on.
        options: Those of `mlanlib.alignment.align`, which builds each band.
    """
    checked = BuildOptions(ncomp=ncomp, iterations=iterations, dm=dm, align_to=align_to, **options)
    return build_bands(portraits, checked, Watcher()).template


def build_bands(data: Data | Iterable[Data], options: BuildOptions, watcher: Watcher) -> Built:
    """`build_template`, with all that the command shows of it."""
    olds = as_templates(options.align_to or [], "align_to")
    pulsar, entries = _admitted(data, options.dm, watcher)
    zero = OldZero(olds, pulsar)
    zero.check(entries)
    bands = sort_into_bands(entries, partial(_information, watcher=watcher), zero.zero_id)
    watcher.found(len(bands))
    if len(bands) > 1 and options.scat_time and not options.scat_ref_freq:
        raise MlanError("with several bands, --scat-time needs --scat-ref-freq (scat_ref_freq)")
    if len(bands) > 1 and len(options.subints):
        raise MlanError("subints serve one band; give the archives' paths instead")

    built = _build_each(bands, options, watcher)
    recorded = options.for_align() | {"dm": options.dm, "align_to": [old.name for old in olds]}
    parts = {own.band: _recorded(own, recorded) for own in built}
    kept = _keep_old_zero(parts, zero, watcher)
    template: SplineTemplate | BandedTemplate = parts[built[0].band].template
    if len(bands) > 1:
        template, parts = tie_bands(parts, kept)
    template = replace(template, **pulsar._asdict())

    members = template.bands if isinstance(template, BandedTemplate) else (template,)
    results = []
    for (band, before, origin), member in zip(built, members, strict=True):
        stayed = member.zero_point == before.template.zero_point
        if olds and stayed:
            words = f"{band} starts a new zero point, since no template to align to serves it"
            watcher.tell("warning", [words])
        after = replace(parts[band], template=member)
        results.append(BuiltBand(band, after, origin if stayed else None))
    return Built(template, results)


def _admitted(data: Any, dm: float | None, watcher: Watcher) -> tuple[Pulsar, list[Entry]]:
    """The commonest pulsar, and each of its observations once, with any ``dm`` of the user's."""
    entries, errors = entries_of(data)
    pulsar = commonest_pulsar(entries)
    ours = []
    for entry in entries:
        if same_pulsar(pulsar, entry.pulsar):
            ours.append(entry)
        else:
            theirs = entry.pulsar.source
            errors.append(MlanError(f"{entry.name}: is of {theirs}, not {pulsar.source}"))
    watcher.tell("skipped", [str(e) for e in errors if isinstance(e, CalibratorError)])
    watcher.tell("error", [str(e) for e in errors if not isinstance(e, CalibratorError)])
    if not ours:
        raise MlanError(UNUSABLE if errors else "there is no portrait to build a template from")
    copies = find_copies(ours)
    watcher.tell("warning", [f"{c.name}: {c.finding}, so it counts once" for c in copies.values()])
    return pulsar, [replace(s, read=partial(_read, s, dm)) for s in ours if s not in copies]


def _read(entry: Entry, dm: float | None) -> Observation:
    return adjust(entry.read(), dm)


def _information(receiver: FolderBand, watcher: Watcher) -> Information | None:
    try:
        return information(Portraits(receiver.entries, watcher, quiet=True))
    except MlanError:  # building its band will report the cause
        return None


def _build_each(
    bands: list[FolderBand], options: BuildOptions, watcher: Watcher
) -> list[BuiltBand]:
    """Those that can be built. One of several that cannot is left out, with a warning."""
    built = []
    for band in bands:
        portraits = Portraits(band.entries, watcher)
        try:
            built.append(_build_band(portraits, options, watcher))
        except MlanError as error:
            first = band.entries[0]
            size = len(band.entries)
            if len(bands) == 1:
                alone = size == len(portraits.entries) == 1 and first.extent
                raise type(error)(f"{first.name}: {error}" if alone else str(error)) from None
            archives = f"{size} archive{'s' * (size > 1)}"
            watcher.tell("warning", [f"{band} ({archives}) was left out: {error}"])
    if not built:
        raise MlanError(UNUSABLE)
    return built


def _build_band(portraits: Portraits, options: BuildOptions, watcher: Watcher) -> BuiltBand:
    with ExitStack() as stack:
        given = options.subints
        subints = given if len(given) else SubintPortraits(portraits, options.dm, stack)
        alignment = align(portraits, subints=subints, **options.for_align())
    entries = portraits.entries
    skipped = alignment.skipped
    watcher.tell("warning", [entries[i].left_out(why) for i, why in sorted(skipped.items())])
    used = tuple(entry for i, entry in enumerate(entries) if i not in skipped)
    jitter = learn_jitter(used, alignment.template, options.dm, watcher)
    alignment = replace(alignment, template=replace(alignment.template, jitter=jitter))
    return BuiltBand(FolderBand(used), alignment, entries[alignment.reference].name)


def _recorded(built: BuiltBand, options: dict[str, Any]) -> Alignment:
    names = tuple(entry.name for entry in built.band.entries)
    brightest = next(entry for entry in built.band.entries if entry.name == built.origin)
    channels = tuple(brightest.read().portrait.freqs.tolist())
    provenance = Provenance(names, options, channels=channels)
    template = replace(built.alignment.template, provenance=provenance)
    return replace(built.alignment, template=template)


def _keep_old_zero(
    parts: dict[FolderBand, Alignment], zero: OldZero, watcher: Watcher
) -> list[FolderBand]:
    """Move each of the ``parts`` that an old template serves, and say which those are."""
    kept = [band for band in parts if any(map(zero.serving, band.entries))]
    for band in kept:
        parts[band], doubt = with_old_zero(parts[band], band, zero)
        watcher.tell("warning", [doubt] if doubt else [])
    return kept
