"""Fit a timing model, and sample the posterior of its noise."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._files import check_output
from ..errors import MlanError
from ._common import add_manners, count, drawing, make_folder, positive, say

if TYPE_CHECKING:
    from ..timing import NoiseLikelihood, NoisePosterior, NoiseResults

_OUTPUTS = (
    *("samples.npz", "summary.json", "evidence.json", "enterprise.json", "residuals.txt"),
    *("fitted.par", "fitted.tempo2.par", "corner.png", "residuals.png", "whitened.png"),
    *("frequencies.json", "fitted.tim"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("par", metavar="PAR", help="the timing model")
    add("tim", metavar="TIM", help="wideband TOAs")
    add("-o", "--outdir", required=True, metavar="DIR", help="for results and the checkpoint")
    add("--live-points", type=positive(int), default=500, metavar="N", help="if nested (500)")
    add("--seed", type=int, default=0, metavar="N", help="(0)")
    add_manners(parser)

    add = parser.add_argument_group("the timing model").add_argument
    add("--ephem", metavar="DE440", help="a solar-system ephemeris in place of the par's")
    add("--free", metavar="F0,F1,...", help="fit exactly these, not the ones that the par marks")
    add("--also-free", metavar="RAJ,DMJUMP*,...", help="fit these too; 'JUMP -be X' adds a jump")
    add("--no-shapes", action="store_true", help="ignore the TOAs' -shape1, -shape2, ...")
    add("--drop-outliers", action="store_true", help="drop outliers, not just point them out")

    add = parser.add_argument_group("the noise model").add_argument
    add("--no-red-noise", action="store_true", help="leave out red noise")
    add("--no-dm-noise", action="store_true", help="leave out DM noise, and keep any DMX")
    add("--dmequad", action=argparse.BooleanOptionalAction,
        help="a DMEQUAD for each system (if the par has any)")  # fmt: skip
    add("--group-by", default="f", metavar="FLAG", help="the flag that names the systems (f)")
    add("--red-freqs", type=positive(int), metavar="N", help="Fourier frequencies (TNREDC, or 50)")
    add("--dm-freqs", type=positive(int), metavar="N", help="the same for DM (TNDMC, or 50)")
    add("--log-freqs", type=int, metavar="N", help="further ones below 1/span (the par's, or 4)")
    add("--prior", nargs=3, action="append", default=[], metavar=("NAME", "LOW", "HIGH"),
        help="a uniform prior, such as: efac 0.5 5")  # fmt: skip
    add("--normal-prior", nargs=3, action="append", default=[], metavar=("NAME", "MEAN", "SIGMA"),
        help="a normal prior, such as: efac 1 0.25")  # fmt: skip


def run(args: argparse.Namespace) -> int:
    priors = _priors(args)
    for name in _OUTPUTS if Path(args.outdir).is_dir() else ():
        check_output(Path(args.outdir, name), args.overwrite, [args.par, args.tim])
    from ..timing import NoiseResults, sample_noise

    likelihood = _likelihood(args)
    for note in likelihood.timing.notes:
        say(f"note: {note}")
    for outlier in likelihood.outliers:
        say(f"outlier: {outlier}")
    posterior = sample_noise(
        likelihood,
        priors=priors,
        live_points=args.live_points,
        seed=args.seed,
        checkpoint=make_folder(args.outdir),
        progress=not args.quiet,
    )
    results = NoiseResults(likelihood, posterior)
    for note in results.timing.notes[len(likelihood.timing.notes) :]:
        say(f"note: {note}")
    results.save(args.outdir, overwrite=args.overwrite, others=_figures(posterior, results))
    if not args.quiet:
        _print_summary(posterior, results, args.outdir)
    return 0


def _priors(args: argparse.Namespace) -> dict[str, Any]:
    from scipy.stats import norm

    try:
        uniform = {name: (float(low), float(high)) for name, low, high in args.prior}
        normal = {name: norm(float(mean), float(sigma)) for name, mean, sigma in args.normal_prior}
    except ValueError:
        raise MlanError("a prior takes a name and two numbers: --prior efac 0.5 5") from None
    if both := set(uniform) & set(normal):
        raise MlanError(f"{min(both)} has a --prior and a --normal-prior; give one")
    return uniform | normal


def _likelihood(args: argparse.Namespace) -> "NoiseLikelihood":
    from ..timing import load_timing, prepare_noise

    free = args.free.split(",") if args.free else None
    shapes = not args.no_shapes
    timing = load_timing(args.par, args.tim, free=free, ephem=args.ephem, shapes=shapes)
    if args.also_free:  # it may name the jumps between templates
        timing = timing.with_template_jumps().also_free(args.also_free.split(","))
    return prepare_noise(
        timing,
        drop_outliers=args.drop_outliers,
        red_noise=not args.no_red_noise,
        dm_noise=not args.no_dm_noise,
        nlinear=(args.red_freqs, args.dm_freqs),
        nlog=args.log_freqs,
        dmequad=args.dmequad,
        group_by=args.group_by,
    )


def _figures(
    posterior: "NoisePosterior", results: "NoiseResults"
) -> dict[str, Callable[[Path], None]]:
    """For each figure's name, a function that draws it to a path."""

    def corner(path: Path) -> None:
        with drawing(path, overwrite=False) as plot:
            plot.plot_noise({"": posterior})

    def residuals(path: Path) -> None:
        with drawing(path, overwrite=False) as plot:
            plot.plot_processes(results.parts)

    def whitened(path: Path) -> None:
        with drawing(path, overwrite=False) as plot:
            plot.plot_whitened(results.parts)

    return {"corner.png": corner, "residuals.png": residuals, "whitened.png": whitened}


def _print_summary(posterior: "NoisePosterior", results: "NoiseResults", folder: str) -> None:
    width = max(24, *map(len, posterior.names))
    for name, row in posterior.summary().items():
        if "upper_limit" in row:
            limit = f"<{row['upper_limit']:.3f}"
            print(f"{name:{width}} {limit:>8}  (not detected; 95% limit)")
        else:
            print(f"{name:{width}} {row['median']:8.3f}  ({row['low']:.3f} to {row['high']:.3f})")
    say(f"at least {posterior.effective_samples:.0f} effective samples of each parameter")
    normality = "Shapiro-Wilk p of the whitened TOAs {:.2g}, DMs {:.2g}"
    say(f"ln evidence {posterior.log_evidence:.1f}; {normality.format(*results.parts.normality)}")
    fit = f"chi-square {results.chi2:.1f} for {results.timing.dof} degrees of freedom"
    say(f"{count(len(results.timing), 'TOA')}, {fit}; results in {folder}")
