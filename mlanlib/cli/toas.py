"""Measure a wideband TOA and DM from each archive."""

import argparse
import hashlib
import statistics
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .. import TOA, MlanError, measure_archives, read_template, write_tim
from ..batch import Outcome
from ..io._files import check_output
from ..io.tim import check_flags, escape
from ..likelihood import METHODS
from ._common import (
    add_archives,
    add_manners,
    archive_paths,
    count,
    drawing,
    make_folder,
    positive,
    say,
)

_LARGE_RATIO = 1.3
_READ_BACK = ("snr", "gof", "err_ratio", "nch", "nchx", "subint")

# Options that go to the library unchanged, if given: flags, keyword, type or None, help.
_PASSED: dict[str, list[tuple[str, str, Any, str]]] = {
    "the data": [
        ("-T --tscrunch", "average", None, "one TOA for each archive, not each subintegration"),
        ("--fscrunch", "fscrunch", positive(int), "average this many channels first"),
        ("--combine", "combine", None, "fit simultaneous archives of different bands together"),
        ("--site", "site", str, "PINT's name for the telescope, in place of the archive's"),
        ("--drop-nonwhite", "drop_nonwhite", None, "drop channels with residuals far from white"),
    ],
    "the fit": [
        ("--nu-ref --nu_ref", "ref_freq", positive(float), "MHz (that of zero covariance)"),
        ("--dm --DM", "dm", float, "start from this DM, not the header's"),
        ("--fix-dm --fix_DM --fix-DM", "fix_dm", None, "hold the DM there, and write none"),
        ("--dm-range", "dm_range", positive(float), "how far to search (half a turn of sweep)"),
        ("--noise-fraction", "noise_fraction", float, "top harmonics for the noise level (0.25)"),
        ("--min-significance", "min_significance", float, "the threshold of detection (7)"),
    ],
    "scattering": [
        ("--fit-scat --fit_scat", "fit_scattering", None, "fit a scattering time and its index"),
        ("--alpha", "scat_index", float, "where the index starts (-4)"),
        ("--fix-alpha --fix_alpha", "fix_scat_index", None, "hold the index there"),
        ("--nu-tau --nu_tau", "scat_ref_freq", positive(float), "MHz to quote the time at"),
    ],
}  # fmt: skip


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_archives(parser)
    add("-m", "--template", "--modelfile", action="append", required=True, metavar="FILE",
        help=".npz, .spl, .gmodel or PSRFITS; repeat it for several bands")  # fmt: skip
    add("-o", "--outfile", metavar="TIM", help="the tim file (default: standard output)")
    add("--method", choices=METHODS, default="mlan", help="the likelihood (mlan)")
    add("--errors", choices=("hessian", "robust"), default="hessian", help="(hessian)")
    add("--no-bary", "--no_bary", action="store_true", help="leave the DM topocentric")
    add("--band-offset", action="append", type=float, metavar="TURNS",
        help="how late a template makes pulses seem; once for each -m")  # fmt: skip
    add(
        "--snr-cut",
        "--snr_cut",
        type=float,
        default=0,
        metavar="SNR",
        help="omit fainter TOAs",
    )
    add("--flags", default="", metavar="NAME,VALUE,...", help="more flags for every line")
    add("--plot", metavar="DIR", help="draw data, model and residuals of each fit here")
    add("-j", "--jobs", type=positive(int), default=1, metavar="N", help="processes to use")
    add_manners(parser)
    for title, options in _PASSED.items():
        group = parser.add_argument_group(title)
        for flags, keyword, kind, text in options:
            how: dict[str, Any] = (
                {"type": kind, "metavar": "X"} if kind else {"action": "store_true"}
            )
            group.add_argument(*flags.split(), dest=keyword, default=None, help=text, **how)


def run(args: argparse.Namespace) -> int:
    paths, named = archive_paths(args)
    if args.outfile:
        check_output(args.outfile, args.overwrite, named + args.template)
    keywords = [option[1] for options in _PASSED.values() for option in options]
    options = {k: getattr(args, k) for k in keywords if getattr(args, k) is not None}
    if not args.fit_scattering and any("scat_" in keyword for keyword in options):
        raise MlanError("--alpha, --fix_alpha and --nu_tau need --fit_scat")
    options |= {"method": args.method, "errors": args.errors, "barycentric": not args.no_bary}
    options |= {"offsets": args.band_offset, "flags": _flags(args.flags)}
    templates = [read_template(path) for path in args.template]
    if args.plot:
        options["on_fit"] = _Plotter(make_folder(args.plot), args.overwrite)

    report = _Report(args.snr_cut)
    with ExitStack() as stack:
        if args.jobs > 1:
            pool = ProcessPoolExecutor(args.jobs, initializer=threadpool_limits, initargs=(1,))
            stack.callback(pool.shutdown, cancel_futures=True)
            options["executor"] = pool
        bar = tqdm(total=len(paths), unit="archive", disable=args.quiet or None, leave=False)
        stack.enter_context(bar)
        try:
            for outcome in measure_archives(paths, templates, **options):
                report.add(outcome)
                bar.update(len(outcome.paths))
        except BrokenProcessPool:
            raise MlanError("a worker was killed, perhaps for memory; lower --jobs") from None
    if report.toas and args.outfile:
        write_tim(args.outfile, report.toas, overwrite=args.overwrite)
    elif report.toas:
        print("FORMAT 1", *report.toas, sep="\n")
    report.problems()
    if not args.quiet:
        report.summary(len(paths), args.outfile or "standard output", args.errors)
    return 1 if report.failures or not report.toas else 0


def _flags(text: str) -> dict[str, str]:
    words = [word.strip() for word in text.split(",")] if text else []
    if len(words) % 2 or not all(words):
        raise MlanError("--flags takes names and values in pairs, such as pta,InPTA,bandno,3")
    flags = {name.lstrip("-"): value for name, value in zip(words[::2], words[1::2], strict=True)}
    check_flags(flags)
    if taken := set(flags) & set(_READ_BACK):
        raise MlanError(f"-{min(taken)} is a result of the fit; give the flag another name")
    return flags


@dataclass(frozen=True)
class _Plotter:
    folder: Path
    overwrite: bool

    def __call__(self, toa: TOA) -> None:
        # Archives in different folders may share a name.
        tag = hashlib.sha256(ascii(toa.name).encode()).hexdigest()[:6]
        name, subint = Path(toa.name).name, toa.flags["subint"]
        path = self.folder / f"{name[:120]}.{subint}.{tag}.png"
        with drawing(path, self.overwrite) as plot:
            plot.plot_fit(toa.measurement, f"{escape(name)}, gof {toa.flags['gof']}")


class _Report:
    def __init__(self, snr_cut: float) -> None:
        self.snr_cut, self.faint = snr_cut, 0
        self.toas: list[TOA] = []
        self.undetected: list[str] = []
        self.failures: list[str] = []

    def add(self, outcome: Outcome) -> None:
        bright = [toa for toa in outcome.toas if float(toa.flags["snr"]) >= self.snr_cut]
        self.faint += len(outcome.toas) - len(bright)
        self.toas += bright
        self.undetected += outcome.undetected
        self.failures += outcome.failures

    def problems(self) -> None:
        names = defaultdict(list)
        for toa in self.toas:
            for note in toa.warnings:
                names[note].append(toa.name)
        for note, (first, *others) in names.items():
            say(f"warning: {first}{f' and {len(others)} more' if others else ''}: {note}")
        for kind, messages in (("no TOA", self.undetected), ("error", self.failures)):
            for message in messages:
                say(f"{kind}: {message}")

    def summary(self, archives: int, destination: str, errors: str) -> None:
        if not self.toas:
            if self.faint:
                say(f"nothing written: {count(self.faint, 'TOA')} below --snr_cut")
            return
        others = {"failed": self.failures, "without a detection": self.undetected}
        tail = [f"; {len(v)} {k}" for k, v in others.items() if v]
        tail += [f"; {self.faint} below --snr_cut"] * bool(self.faint)
        total = f"{count(len(self.toas), 'TOA')} from {count(archives, 'archive')}"
        say(f"{total} written to {destination}{''.join(tail)}")

        def column(flag: str) -> list[float]:
            return [float(toa.flags[flag]) for toa in self.toas]

        error = statistics.median(toa.error for toa in self.toas) * 1e6
        snr, gof = (statistics.median(column(flag)) for flag in ("snr", "gof"))
        dropped = sum(column("nch")) - sum(column("nchx"))
        say(
            f"median error {error:.3g} us, S/N {snr:.0f}, gof {gof:.2f}; "
            f"{dropped:.0f} of {sum(column('nch')):.0f} channels dropped"
        )
        for toa in self.toas:
            if toa.nonwhite:
                freqs = ", ".join(f"{freq:.2f}" for freq in toa.nonwhite)
                say(f"{toa.name}: dropped as not white: {freqs} MHz")
        large = [r for r in column("err_ratio") if r > _LARGE_RATIO]
        if large and errors == "hessian":
            say(
                f"robust errors are {statistics.median(large):.1f} times those written for "
                f"{count(len(large), 'TOA')}: use --errors robust, or a better template"
            )
