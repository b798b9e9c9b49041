"""Build a smooth template from archives, for each band that they are in."""

import argparse
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .. import MlanError, Template, read_template, write_template
from .._files import check_output, head
from ..alignment import Alignment
from ..batch import BuildOptions, Built, Watcher, build_bands
from ..io.templates import is_export
from ..template import BandedTemplate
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
_PASSED = ("ncomp", "iterations", "scat_ref_freq", "scat_index", "dm", "align_to")  # unchanged


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_archives(parser)
    add("-o", "--outfile", required=True, metavar="FILE",
        help=".npz, .fits (PSRFITS) or .spl; a figure goes to FILE.png")  # fmt: skip
    add("--align-to", action="append", default=[], metavar="OLD",
        help="keep this template's zero of phase and DM; repeat for several bands")  # fmt: skip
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


class _Terminal(Watcher):
    """Shows a build's progress and problems, and counts the failures among them."""

    def __init__(self, paths: Sequence[str], args: argparse.Namespace) -> None:
        self.paths = paths
        self.args = args
        self.failures = 0

    def tell(self, label: str, messages: Iterable[str]) -> None:
        messages = list(messages)
        say_grouped(label, messages, self.paths)
        self.failures += len(messages) if label == "error" else 0

    def found(self, nbands: int) -> None:
        is_export(self.args.outfile, nbands)

    def progress(self, entries: Sequence[Any]) -> Iterable[Any]:
        return tqdm(entries, unit="archive", disable=self.args.quiet or None, leave=False)


def run(args: argparse.Namespace) -> int:
    paths, named = archive_paths(args)
    figure = Path(f"{args.outfile}.png")
    # An .npz of ours may be replaced by its successor. Another kind may be a published one.
    inputs = named + [old for old in args.align_to if not head(old).startswith(b"PK")]
    for output in (args.outfile, figure):
        check_output(output, args.overwrite, inputs)
    replaced = _zero_ids(args.outfile)
    terminal = _Terminal(paths, args)
    built = build_bands(paths, _options(args), terminal)
    template = replace(built.template, name=Path(args.outfile).name)
    write_template(args.outfile, template, overwrite=args.overwrite)
    if replaced - set(template.zero_id.split("+")):
        say(
            f"warning: the zero point of {args.outfile} has moved, so new TOAs will not join on "
            "to those of the template that it replaces; --align-to OLD keeps a zero point"
        )
    with drawing(figure, args.overwrite) as plot:
        plot.plot_alignment([band.alignment for band in built.bands])
    if not args.quiet:
        _describe(built, template, args)
        say(f"look at {figure} before using it")
    return 1 if terminal.failures else 0


def _options(args: argparse.Namespace) -> BuildOptions:
    return BuildOptions(
        **{name: getattr(args, name) for name in _PASSED},
        scat_time=args.scat_time and args.scat_time * 1e-6,
        scattering=not args.no_scattering,
        shapes=not args.no_shapes,
    )


def _zero_ids(path: str) -> set[str]:
    """Those of the template that is about to be replaced, if there is one."""
    try:
        return set(read_template(path).zero_id.split("+"))
    except MlanError:
        return set()


def _describe(built: Built, template: Template, args: argparse.Namespace) -> None:
    members = template.bands if isinstance(template, BandedTemplate) else (template,)
    for (band, alignment, origin), member in zip(built.bands, members, strict=True):
        size = count(len(alignment.template.eigenprofiles), "eigenprofile")
        label = member.name + f", {band}" * isinstance(template, BandedTemplate)
        say(f"{label}: {size} from {count(len(band.entries), 'archive')}")
        words = alignment.template.zero_point + (f"; it is {origin}" if origin else "")
        say(f"zero point: {words}")
        _say_findings(alignment)
        if len(band.entries) < 3 and not (member.scattering or args.no_scattering):
            say(_HIDDEN_SCATTERING)
    if len(names := sorted({member.name for member in members})) > 1:
        cause = "their old zero points differ, or no" if args.align_to else "no"
        say(f"{cause} simultaneous archives tie {' to '.join(names)}: mlan noise adds jumps")


def _say_findings(alignment: Alignment) -> None:
    known = alignment.template.scattering
    if alignment.scat_rule:
        verdict = "will be fitted" if known and known.varies else "will not be fitted"
        say(f"scattering {verdict}: {alignment.scat_reason} (rule {alignment.scat_rule})")
    if known:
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
    if (jitter := alignment.template.jitter) and jitter.rate:
        minute = (jitter.rate / 60) ** 0.5
        say(f"the pulse jitters by {minute:.2g} turn rms in a minute: --errors robust counts it")
    if shapes := alignment.template.shapes:
        last = f" to -shape{shapes.first + len(shapes) - 1}" * (len(shapes) > 1)
        flags = f"-shape{shapes.first}{last}"
        say(f"the pulse changes shape in {count(len(shapes), 'way')}: TOAs will carry {flags}")
