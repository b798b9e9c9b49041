"""Build a smooth template from archives."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from .. import MlanError, Portrait, read_archive, write_template
from ..alignment import align
from ..io._files import check_output
from ..toas import same_pulsar
from ._common import add_archives, add_manners, archive_paths, count, drawing, positive, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_archives(parser)
    add("-o", "--outfile", required=True, metavar="FILE",
        help=".npz, or .spl for PulsePortraiture; a figure goes to FILE.png")  # fmt: skip
    add("--ncomp", type=int, metavar="N", help="eigenprofiles (default: chosen from the data)")
    add("--dm", "--DM", type=float, metavar="X", help="use this DM, not the headers'")
    add("--iterations", type=positive(int), default=4, metavar="N", help="of aligning (4)")
    add_manners(parser)


class _Portraits:
    """Reads the archives afresh on each pass, leaving out those that cannot be read."""

    def __init__(self, paths: list[str], dm: float | None, quiet: bool) -> None:
        self.dm = dm
        self.paths, self.quiet, self.failures, self.source = paths, quiet, 0, ""

    def __iter__(self) -> Iterator[Portrait]:
        readable = []
        for path in tqdm(self.paths, unit="archive", disable=self.quiet or None, leave=False):
            try:
                observation = read_archive(path)
                if not same_pulsar(self.source, observation.source):
                    raise MlanError(f"{path}: is of {observation.source}, not {self.source}")
            except MlanError as error:
                say(f"error: {error}")
                self.failures += 1
                continue
            self.source = self.source or observation.source
            readable.append(path)
            portrait = observation.portrait
            yield portrait if self.dm is None else replace(portrait, dm=self.dm)
        self.paths = readable


def run(args: argparse.Namespace) -> int:
    paths, named = archive_paths(args)
    figure = Path(f"{args.outfile}.png")
    for output in (args.outfile, figure):
        check_output(output, args.overwrite, named)
    portraits = _Portraits(paths, args.dm, args.quiet)
    alignment = align(portraits, ncomp=args.ncomp, iterations=args.iterations)
    for index, reason in alignment.skipped.items():
        say(f"warning: {portraits.paths[index]} was left out: {reason}")
    template = replace(alignment.template, source=portraits.source, name=Path(args.outfile).name)
    write_template(args.outfile, template, overwrite=args.overwrite)
    with drawing(figure, args.overwrite) as plot:
        plot.plot_alignment(alignment)
    if not args.quiet:
        used = count(len(portraits.paths) - len(alignment.skipped), "archive")
        say(f"{args.outfile}: {count(len(template.eigenprofiles), 'eigenprofile')} from {used}")
        say(f"zero point: {template.zero_point}; it is {portraits.paths[alignment.reference]}")
        say(f"look at {figure} before using it")
    return 1 if portraits.failures else 0
