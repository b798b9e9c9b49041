"""Build a smooth template from archives, for each band that they are in."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .. import MlanError, Portrait, read_archive, write_template
from .._files import check_output
from ..alignment import Alignment, align
from ..batch import adjust, sort_archives, tie_bands
from ..errors import CalibratorError
from ..io.psrfits import Archive
from ..io.templates import is_export
from ..template import BandedTemplate, SplineTemplate
from ._common import (
    add_archives,
    add_manners,
    archive_paths,
    count,
    drawing,
    positive,
    say,
    say_grouped,
)

_HIDDEN_SCATTERING = (
    "so few archives can hide scattering that varies; if you know that the pulsar is "
    "scattered, give mlan toas --template-scattering"
)
_PASSED = ("ncomp", "iterations", "scat_ref_freq", "scat_index")  # to `align`, unchanged
_UNUSABLE = "no template was built: none of the archives could be used"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_archives(parser)
    add("-o", "--outfile", required=True, metavar="FILE",
        help=".npz, or .spl for PulsePortraiture; a figure goes to FILE.png")  # fmt: skip
    add("--ncomp", type=int, metavar="N", help="eigenprofiles (default: chosen from the data)")
    add("--dm", "--DM", type=float, metavar="X", help="use this DM, not the headers'")
    add("--iterations", type=positive(int), default=4, metavar="N", help="at most (4)")
    add("--scat-time", type=positive(float), metavar="US",
        help="the archives' mean scattering time (default: fitted, if it varies)")  # fmt: skip
    add("--scat-ref-freq", type=positive(float), metavar="MHZ",
        help="where that time is given (default: the middle of the band)")  # fmt: skip
    add("--scat-index", type=float, metavar="X",
        help="its power of frequency (default: -4, unless the data rule that out)")  # fmt: skip
    add("--no-scattering", action="store_true", help="do not look for scattering that varies")
    add("--no-shapes", action="store_true", help="do not learn how the pulse changes shape")
    add_manners(parser)


class _Portraits:
    """Reads the archives afresh on each pass, leaving out those that cannot be used."""

    def __init__(self, paths: Sequence[str], dm: float | None, quiet: bool) -> None:
        self.paths, self.dm, self.quiet, self.failures = paths, dm, quiet, 0
        self.rows: dict[str, int] = {}  # how many each usable archive has to learn shapes from

    def __iter__(self) -> Iterator[Portrait]:
        rows, doubts, errors = {}, [], []
        for path in tqdm(self.paths, unit="archive", disable=self.quiet or None, leave=False):
            try:
                with Archive(path) as archive:
                    whole, length = archive.average(), len(archive)
            except MlanError as error:
                errors.append(str(error))
                continue
            # An average that is too smeared to build on is no failure of the command.
            smeared = any(getattr(doubt, "gross", False) for doubt in whole.warnings)
            doubts += [f"{path}: {'was left out: ' * smeared}{doubt}" for doubt in whole.warnings]
            if not smeared:
                rows[path] = length if length > 1 else 0
                yield adjust(whole, self.dm).portrait
        say_grouped("warning", [] if self.rows else doubts, self.paths)
        say_grouped("error", errors, self.paths)
        self.paths, self.rows, self.failures = list(rows), rows, self.failures + len(errors)
        if not rows:
            raise MlanError(_UNUSABLE)


class _Subints(Sequence[Portrait]):
    """The subintegrations of the archives that have several, each read when it is asked for."""

    def __init__(self, portraits: _Portraits, stack: ExitStack) -> None:
        self.portraits, self.stack = portraits, stack
        self.open: dict[str, Archive] = {}

    def __len__(self) -> int:
        return sum(self.portraits.rows.values())

    def __getitem__(self, index: Any) -> Any:
        for path, rows in self.portraits.rows.items():
            if index < rows:
                if path not in self.open:
                    self.stack.close()
                    self.open = {path: self.stack.enter_context(Archive(path))}
                return adjust(self.open[path][index], self.portraits.dm).portrait
            index -= rows
        raise IndexError(index)


def run(args: argparse.Namespace) -> int:
    paths, named = archive_paths(args)
    figure = Path(f"{args.outfile}.png")
    for output in (args.outfile, figure):
        check_output(output, args.overwrite, named)
    pulsar, bands, errors = sort_archives(paths)
    refused = [str(error) for error in errors if not isinstance(error, CalibratorError)]
    say_grouped("skipped", [str(e) for e in errors if isinstance(e, CalibratorError)], paths)
    say_grouped("error", refused, paths)
    is_export(args.outfile, len(bands))
    if len(bands) > 1 and args.scat_time and not args.scat_ref_freq:
        raise MlanError("with several bands, --scat-time needs --scat-ref-freq")
    built, origins, failures = {}, {}, len(refused)
    for band in bands:
        portraits = _Portraits(band.paths, args.dm, args.quiet)
        try:
            alignment = _align(portraits, args)
        except MlanError as error:
            if len(bands) == 1:
                alone = f"{band.paths[0]}: " * (len(portraits.rows) == len(band.paths) == 1)
                raise MlanError(f"{alone}{error}") from None
            say(f"warning: {band} ({count(len(band.paths), 'archive')}) was left out: {error}")
        else:
            used = (path for i, path in enumerate(portraits.paths) if i not in alignment.skipped)
            built[band._replace(paths=tuple(used))] = alignment
            origins[alignment.template.zero_point] = portraits.paths[alignment.reference]
        failures += portraits.failures
    if not built:
        raise MlanError(_UNUSABLE)
    parts = list(built.values())
    template: SplineTemplate | BandedTemplate = parts[0].template
    if len(bands) > 1:
        template, parts = tie_bands(built, lambda path: adjust(read_archive(path), args.dm))
    template = replace(template, name=Path(args.outfile).name, **pulsar._asdict())
    write_template(args.outfile, template, overwrite=args.overwrite)
    with drawing(figure, args.overwrite) as plot:
        plot.plot_alignment(parts)
    if not args.quiet:
        members = getattr(template, "bands", [template])
        for band, member, part in zip(built, members, parts, strict=True):
            size = count(len(member.eigenprofiles), "eigenprofile")
            label = member.name + f", {band}" * (len(bands) > 1)
            say(f"{label}: {size} from {count(len(band.paths), 'archive')}")
            origin = origins.get(member.zero_point)  # a tied band has lost its own
            say(f"zero point: {member.zero_point}" + (f"; it is {origin}" if origin else ""))
            _say_findings(replace(part, template=member))
            if len(band.paths) < 3 and not (member.scattering or args.no_scattering):
                say(_HIDDEN_SCATTERING)
        if len(names := sorted({member.name for member in members})) > 1:
            say(f"no simultaneous archives tie {' to '.join(names)}: mlan noise adds jumps")
        say(f"look at {figure} before using it")
    return 1 if failures else 0


def _align(portraits: _Portraits, args: argparse.Namespace) -> Alignment:
    options = {name: getattr(args, name) for name in _PASSED}
    options["scat_time"] = args.scat_time and args.scat_time * 1e-6
    options |= {"scattering": not args.no_scattering, "shapes": not args.no_shapes}
    with ExitStack() as stack:
        alignment = align(portraits, subints=_Subints(portraits, stack), **options)
    paths, skipped = portraits.paths, sorted(alignment.skipped.items())
    say_grouped("warning", [f"{paths[i]}: was left out: {why}" for i, why in skipped], paths)
    return alignment


def _say_findings(alignment: Alignment) -> None:
    if known := alignment.template.scattering:
        error = f" +- {known.time_err * 1e6:.4g}" if known.time_err else ""
        holds = (
            f"the template holds {known.time * 1e6:.4g}{error} us at {known.ref_freq:.6g} MHz, "
            f"index {known.index:.3g}"
        )
        if known.varies and not alignment.scat_times:
            say(f"the pulse is scattered, and that may vary: {holds}, and mlan toas will fit it")
        elif known.varies:
            spread = np.std(list(alignment.scat_times.values())) * 1e6
            say(f"scattering varies, by {spread:.3g} us rms: {holds}, and mlan toas will fit it")
        else:
            say(f"scattering: {holds}, as given or as a tied band shows")
    if shapes := alignment.template.shapes:
        last = f" to -shape{shapes.first + len(shapes) - 1}" * (len(shapes) > 1)
        flags = f"-shape{shapes.first}{last}"
        say(f"the pulse changes shape in {count(len(shapes), 'way')}: TOAs will carry {flags}")
