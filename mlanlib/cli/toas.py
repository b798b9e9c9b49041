"""Measure a wideband TOA and DM from each archive."""

import argparse
import hashlib
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .. import TOA, MlanError, Template, read_template, write_tim
from .._files import check_output
from ..batch import Outcome, measure_archives
from ..errors import naming
from ..io.tim import escape, warn_of_limits
from ..io.tim_file import ready_to_append
from ..io.tim_joining import repeated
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
from ._summary import summarise

_RESULTS = ("snr", "gof", "err_ratio", "nch", "nchx", "subint")

# Options that go to the library unchanged, if given: flags, keyword, how it is read, help.
# It is read by a type, with a name for its value; or it is a switch, which sets True or False.
_PASSED: dict[str, list[tuple[str, str, Any, str]]] = {
    "the data": [
        ("-T --tscrunch", "average", True, "one TOA for each archive, not each subintegration"),
        ("--tsub", "tsub", (positive(float), "SECONDS"), "one TOA for each stretch this long"),
        ("--fscrunch", "fscrunch", (positive(int), "N"), "average this many channels first"),
        ("--combine", "combine", True, "fit simultaneous archives of different bands together"),
        ("--site", "site", (str, "NAME"), "PINT's name for the telescope, not the archive's"),
        ("--drop-nonwhite", "drop_nonwhite", True, "drop channels with residuals far from white"),
    ],
    "the fit": [
        ("--nu-ref --nu_ref", "ref_freq", (positive(float), "MHZ"), "(that of zero covariance)"),
        ("--dm --DM", "dm", (float, "DM"), "start from this DM, not the header's"),
        ("--fix-dm --fix_DM --fix-DM", "fix_dm", True, "hold the DM there, and write none"),
        ("--dm-range", "dm_range", (positive(float), "DM"), "to search (half a turn of sweep)"),
        ("--noise-fraction", "noise_fraction", (float, "X"), "of harmonics, for the noise (0.25)"),
        ("--min-significance", "min_significance", (float, "X"), "for a detection (7)"),
    ],
    "scattering": [
        ("--fit-scat --fit_scat", "fit_scattering", True, "fit a scattering time and its index"),
        ("--no-fit-scat", "fit_scattering", False, "fit none, whatever the template says"),
        ("--alpha", "scat_index", (float, "X"), "where the index starts (the template's, or -4)"),
        ("--fix-alpha --fix_alpha", "fix_scat_index", True, "hold the index there"),
        ("--nu-tau --nu_tau", "scat_ref_freq", (positive(float), "MHZ"), "to quote the time at"),
    ],
    "the output": [
        ("--narrowband", "narrowband", True, "one TOA for each channel, with -chan and no DM"),
        ("--print-flux --print_flux", "flux", True, "add -flux, -flux_err and -flux_ref_freq"),
        ("--no-bary --no_bary", "barycentric", False, "leave the DM topocentric"),
    ],
}  # fmt: skip


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_archives(parser)
    add("-m", "--template", "--modelfile", action="append", required=True, metavar="FILE",
        help=".npz, .spl, .gmodel or PSRFITS; repeat it for several bands")  # fmt: skip
    add("--smooth", action="store_true", help="take the noise out of a PSRFITS template")
    add("-o", "--outfile", metavar="TIM", help="the tim file (default: standard output)")
    add("--method", choices=METHODS, default="mlan", help="the likelihood (mlan)")
    add("--errors", choices=("hessian", "robust"), default="hessian",
        help="robust ones also cover misfit and jitter (hessian)")  # fmt: skip
    add("--band-offset", dest="offsets", action="append", type=float, metavar="TURNS",
        help="how late a template makes pulses seem; once for each -m")  # fmt: skip
    add("-j", "--jobs", type=positive(int), default=1, metavar="N", help="processes to use")
    add_manners(parser)
    groups = {title: parser.add_argument_group(title) for title in _PASSED}
    for title, options in _PASSED.items():
        for flags, keyword, kind, text in options:
            how: dict[str, Any] = {"action": "store_const", "const": kind}
            if isinstance(kind, tuple):
                how = {"type": kind[0], "metavar": kind[1]}
            groups[title].add_argument(*flags.split(), dest=keyword, help=text, **how)
    groups["scattering"].add_argument(
        "--template-scattering", action="append", type=_scattering, metavar="US,MHZ[,INDEX]",
        help="the scattering that a template holds, so that the total is fitted; "
        "once, or once for each -m",
    )  # fmt: skip
    add = groups["the output"].add_argument
    add("--append", action="store_true", help="add to the tim file, keeping what it holds")
    add("--snr-cut", "--snr_cut", type=float, default=0, metavar="SNR", help="omit fainter TOAs")
    add("--flags", default="", metavar="NAME,VALUE,...", help="more flags for every line")
    add("--plot", metavar="DIR", help="draw data, model and residuals of each fit here")
    add("--report", metavar="FILE.html", help="write the whole run as one page")


def run(args: argparse.Namespace) -> int:
    paths, named = archive_paths(args)
    _check_outputs(args, named + args.template)
    measure = partial(measure_archives, **_options(args), template=_templates(args))
    outcomes = _measure_all(measure, paths, args)
    toas = [toa for outcome in outcomes for toa in outcome.toas if toa.snr >= args.snr_cut]
    if toas and args.outfile:
        if args.append and (twice := repeated(args.outfile, toas)):
            say(f"warning: {args.outfile} held {count(twice, 'TOA')} of the same data already")
        write_tim(args.outfile, toas, overwrite=args.overwrite, append=args.append)
    elif toas:
        print("FORMAT 1", *toas, sep="\n")
        warn_of_limits(map(str, toas))
    summarise(outcomes, toas, args)
    if args.report:
        from ._report import write_report  # it loads matplotlib

        how = {"words": args.words, "snr_cut": args.snr_cut, "overwrite": args.overwrite}
        write_report(args.report, outcomes, measure, **how)
        if not args.quiet:
            say(f"the report is {args.report}")
    return 1 if not toas or any(outcome.failures for outcome in outcomes) else 0


def _check_outputs(args: argparse.Namespace, inputs: list[str]) -> None:
    """Refuse now what would otherwise be refused after all the work."""
    if args.outfile:
        check_output(args.outfile, args.overwrite, inputs, args.append)
    if args.append:
        if not args.outfile:
            raise MlanError("--append needs a tim file; name it with -o")
        ready_to_append(args.outfile)
    if args.report:
        if args.outfile and Path(args.report).resolve() == Path(args.outfile).resolve():
            raise MlanError(f"{args.report}: is also the tim file; give the report another name")
        check_output(args.report, args.overwrite, [*inputs, *filter(None, [args.outfile])])


def _options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `measure_archives`."""
    keywords = [keyword for options in _PASSED.values() for _, keyword, _, _ in options]
    given = {key: getattr(args, key) for key in (*keywords, "method", "errors", "offsets")}
    options = {key: value for key, value in given.items() if value is not None}
    flags = _flags(args.flags, _RESULTS + ("chan",) * bool(args.narrowband))
    return options | {"flags": flags, "hold_lone_channel": True}


def _templates(args: argparse.Namespace) -> list[Template]:
    """Read them, give them any scattering that was stated, and say what will be done with it."""
    templates = [read_template(path, smooth=args.smooth) for path in args.template]
    names = [template.name for template in templates]
    for i, path in enumerate(args.template):
        if names.count(names[i]) > 1:  # -tmplt must tell their zero points apart
            templates[i] = replace(templates[i], name=Path(path).as_posix().replace("/", "_"))
    if stated := args.template_scattering:
        if len(stated) not in (1, len(templates)):
            raise MlanError("give --template-scattering once, or once for each -m")
        with naming("--template-scattering"):
            pairs = zip(templates, stated * len(templates), strict=False)
            templates = [one.with_scattering(*values, varies=True) for one, values in pairs]
    bands = [band for template in templates for band in getattr(template, "bands", [template])]
    varying = [(t.name, t.scattering) for t in bands if t.scattering and t.scattering.varies]
    fitting = bool(varying) if args.fit_scattering is None else args.fit_scattering
    if not fitting and (args.scat_index is not None or args.fix_scat_index or args.scat_ref_freq):
        raise MlanError("--alpha, --fix_alpha and --nu_tau need --fit_scat")
    for name, held in varying if args.fit_scattering is None and not args.quiet else ():
        say(
            f"{name} holds {held.time * 1e6:.4g} us of scattering at {held.ref_freq:.0f} MHz, "
            "which varies, so each TOA fits its own; --no-fit-scat turns that off"
        )
    return templates


def _measure_all(
    measure: Callable[..., Iterator[Outcome]], paths: list[str], args: argparse.Namespace
) -> list[Outcome]:
    """Run `measure_archives` with its options bound, on ``--jobs`` processes, showing progress."""
    outcomes = []
    assess = not (args.quiet or args.smooth)
    on_fit = partial(_plot, make_folder(args.plot), args.overwrite) if args.plot else None
    workers = partial(ProcessPoolExecutor, initializer=_start_worker)
    bar = tqdm(total=len(paths), unit="archive", disable=args.quiet or None, leave=False)
    with bar, workers(args.jobs) if args.jobs > 1 else nullcontext() as pool:
        try:
            # Leaving this loop cancels the tasks that wait, so an interrupt is prompt.
            for outcome in measure(paths, on_fit=on_fit, executor=pool, assess_templates=assess):
                outcomes.append(outcome)
                bar.update(len(outcome.paths))
        except BrokenProcessPool:
            raise MlanError("a worker was killed, perhaps for memory; lower --jobs") from None
    return outcomes


def _start_worker() -> None:
    threadpool_limits(1)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A parent that is killed cannot stop its workers, which would wait for work for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _scattering(word: str) -> tuple[float, ...]:
    """An argparse type: seconds, MHz and perhaps an index."""
    try:
        microseconds, freq, *index = map(float, word.split(",", 2))
    except ValueError:
        raise argparse.ArgumentTypeError(f"needs US,MHZ as in 810,1400, not {word}") from None
    return microseconds * 1e-6, freq, *index


def _flags(text: str, results: tuple[str, ...]) -> dict[str, str]:
    """The pairs of ``--flags``, none of which may have the name of one of our ``results``."""
    words = [word.strip() for word in text.split(",")] if text else []
    if len(words) % 2 or not all(words):
        raise MlanError("--flags takes names and values in pairs, such as pta,InPTA,bandno,3")
    flags = {name.lstrip("-"): value for name, value in zip(words[::2], words[1::2], strict=True)}
    if taken := set(flags) & set(results):
        raise MlanError(f"-{min(taken)} is a result of the fit; give the flag another name")
    return flags


def _plot(folder: Path, overwrite: bool, toa: TOA) -> None:
    """Draw one fit into the folder of ``--plot``."""
    # Archives in different folders may share a name.
    tag = hashlib.sha256(ascii(toa.name).encode()).hexdigest()[:6]
    name = Path(toa.name).name
    subint = toa.flags["subint"]
    with drawing(folder / f"{name[:120]}.{subint}.{tag}.png", overwrite) as plot:
        title = f"{escape(name)}, subintegration {subint}"
        plot.plot_fit(toa.measurement, title, warnings=toa.warnings)
