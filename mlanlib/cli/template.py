"""Build a smooth template from archives."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .. import MlanError, Portrait, write_template
from .._files import check_output
from .._pulsar import Pulsar, same_pulsar
from ..alignment import Alignment, align
from ..errors import CalibratorError, NoDetectionError
from ..io.psrfits import Archive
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

_SMEARED = "its drift through the subintegrations has smeared the pulse away"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_archives(parser)
    add("-o", "--outfile", required=True, metavar="FILE",
        help=".npz, or .spl for PulsePortraiture; a figure goes to FILE.png")  # fmt: skip
    add("--ncomp", type=int, metavar="N", help="eigenprofiles (default: chosen from the data)")
    add("--dm", "--DM", type=float, metavar="X", help="use this DM, not the headers'")
    add("--iterations", type=positive(int), default=4, metavar="N", help="of aligning (4)")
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

    def __init__(self, paths: list[str], dm: float | None, quiet: bool) -> None:
        self.paths, self.dm, self.quiet = paths, dm, quiet
        self.failures, self.pulsar = 0, Pulsar("")
        self.rows: dict[str, int] = {}
        self.drifting: set[str] = set()

    def __iter__(self) -> Iterator[Portrait]:
        readable, scans, faults = [], [], []
        for path in tqdm(self.paths, unit="archive", disable=self.quiet or None, leave=False):
            try:
                portrait = self._read(path)
            except CalibratorError as error:
                scans.append(str(error))
            except MlanError as error:
                faults.append(str(error))
            else:
                readable.append(path)
                yield portrait
        say_grouped("skipped", scans, self.paths)
        say_grouped("error", faults, self.paths)
        self.failures += len(faults)
        if not readable:
            raise MlanError("no template was built: none of the archives could be used")
        self.paths = readable

    def _read(self, path: str) -> Portrait:
        with Archive(path) as archive:
            observation, rows = archive.average(), len(archive)
        if not same_pulsar(self.pulsar, observation):
            raise MlanError(f"{path}: is of {observation.source}, not {self.pulsar.source}")
        source, position = self.pulsar
        self.pulsar = Pulsar(source or observation.source, position or observation.position)
        for doubt in () if path in self.rows else observation.warnings:
            say(f"warning: {path}: {doubt}")
            if getattr(doubt, "kind", None) == "drift":
                self.drifting.add(path)
        self.rows[path] = rows
        return self.at_dm(observation.portrait)

    def at_dm(self, portrait: Portrait) -> Portrait:
        return portrait if self.dm is None else replace(portrait, dm=self.dm)


class _Subints(Sequence[Portrait]):
    """The subintegrations of the archives that have several, each read when it is asked for."""

    def __init__(self, portraits: _Portraits, stack: ExitStack) -> None:
        self.portraits, self.stack = portraits, stack
        self.open: dict[str, Archive] = {}

    def _counts(self) -> dict[str, int]:
        return {path: rows for path, rows in self.portraits.rows.items() if rows > 1}

    def __len__(self) -> int:
        return sum(self._counts().values())

    def __getitem__(self, index: Any) -> Any:
        for path, rows in self._counts().items():
            if index < rows:
                if path not in self.open:
                    self.stack.close()
                    self.open = {path: self.stack.enter_context(Archive(path))}
                return self.portraits.at_dm(self.open[path][index].portrait)
            index -= rows
        raise IndexError(index)


def run(args: argparse.Namespace) -> int:
    paths, named = archive_paths(args)
    figure = Path(f"{args.outfile}.png")
    for output in (args.outfile, figure):
        check_output(output, args.overwrite, named)
    portraits = _Portraits(paths, args.dm, args.quiet)
    alignment = _align(portraits, args)
    left_out = []
    for index, reason in sorted(alignment.skipped.items()):
        path = portraits.paths[index]
        smeared = path in portraits.drifting and reason.startswith("no detection")
        left_out.append(f"{path}: was left out: {_SMEARED if smeared else reason}")
    say_grouped("warning", left_out, paths)
    name, (source, position) = Path(args.outfile).name, portraits.pulsar
    template = replace(alignment.template, name=name, source=source, position=position)
    write_template(args.outfile, template, overwrite=args.overwrite)
    with drawing(figure, args.overwrite) as plot:
        plot.plot_alignment(alignment)
    if not args.quiet:
        used = count(len(portraits.paths) - len(alignment.skipped), "archive")
        say(f"{args.outfile}: {count(len(template.eigenprofiles), 'eigenprofile')} from {used}")
        say(f"zero point: {template.zero_point}; it is {portraits.paths[alignment.reference]}")
        for line in _findings(alignment):
            say(line)
        say(f"look at {figure} before using it")
    return 1 if portraits.failures else 0


def _align(portraits: _Portraits, args: argparse.Namespace) -> Alignment:
    try:
        with ExitStack() as stack:
            return align(
                portraits,
                ncomp=args.ncomp,
                iterations=args.iterations,
                scattering=not args.no_scattering,
                scat_time=args.scat_time and args.scat_time * 1e-6,
                scat_ref_freq=args.scat_ref_freq,
                scat_index=args.scat_index,
                shapes=not args.no_shapes,
                subints=_Subints(portraits, stack),
            )
    except MlanError as error:
        cause = str(error)
        if isinstance(error, NoDetectionError) and portraits.drifting:
            cause = f"no template was built: {_SMEARED}"
        alone = f"{portraits.paths[0]}: " * (len(portraits.rows) == len(portraits.paths) == 1)
        raise MlanError(alone + cause) from None


def _findings(alignment: Alignment) -> Iterator[str]:
    if known := alignment.template.scattering:
        error = f" +- {alignment.scat_time_err * 1e6:.2g}" if alignment.scat_time_err else ""
        holds = (
            f"the template holds {known.time * 1e6:.4g}{error} us at {known.ref_freq:.6g} MHz, "
            f"index {known.index:.3g}"
        )
        if known.varies and not alignment.scat_times:
            yield f"the pulse is scattered, and that may vary: {holds}, and mlan toas will fit it"
        elif known.varies:
            spread = np.std(list(alignment.scat_times.values())) * 1e6
            yield f"scattering varies, by {spread:.3g} us rms: {holds}, and mlan toas will fit it"
        else:
            yield f"scattering: {holds}, as given"
    if shapes := alignment.template.shapes:
        flags = "-shape1" + (f" to -shape{len(shapes)}" if len(shapes) > 1 else "")
        yield f"the pulse changes shape in {count(len(shapes), 'way')}: TOAs will carry {flags}"
