"""Fit a timing model, and sample the posterior of its noise."""

import argparse
import json
from pathlib import Path

from ..errors import MlanError
from ..io._files import check_output, replacing
from ._common import add_manners, count, drawing, make_folder, positive, say

_OUTPUTS = ("samples.npz", "summary.json", "fitted.par", "corner.png", "residuals.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("par", metavar="PAR", help="the timing model")
    add("tim", metavar="TIM", help="wideband TOAs")
    add("-o", "--outdir", required=True, metavar="DIR", help="for results and the checkpoint")
    add("--free", metavar="F0,F1,...", help="fit these, not the ones that the par marks")
    add("--drop-outliers", action="store_true", help="drop outliers, not just point them out")
    add("--prior", nargs=3, action="append", default=[], metavar=("NAME", "LOW", "HIGH"),
        help="a uniform prior, such as: efac 0.5 5")  # fmt: skip
    add("--no-red-noise", action="store_true", help="leave out red noise")
    add("--no-dm-noise", action="store_true", help="leave out DM noise, and keep any DMX")
    add("--live-points", type=positive(int), default=500, metavar="N", help="(500)")
    add("--seed", type=int, default=0, metavar="N", help="(0)")
    add_manners(parser)


def run(args: argparse.Namespace) -> int:
    try:
        priors = {name: (float(low), float(high)) for name, low, high in args.prior}
    except ValueError:
        raise MlanError("--prior takes a name and two numbers, such as: efac 0.5 5") from None
    paths = [Path(args.outdir, name) for name in _OUTPUTS]
    for path in paths if Path(args.outdir).is_dir() else ():
        check_output(path, args.overwrite, [args.par, args.tim])
    from ..timing import NoiseLikelihood, load_timing, sample_noise

    timing = load_timing(args.par, args.tim).without_noise()
    timing = timing if args.no_dm_noise else timing.without_dmx()
    timing = (timing.with_free(args.free.upper().split(",")) if args.free else timing).fit()
    outliers = timing.outliers()
    for i in outliers:
        say(
            f"outlier: MJD {timing.mjds[i]:.1f} is off by {timing.toa_residuals[i] * 1e6:.3g} us "
            f"and {timing.dm_residuals[i]:.2g} pc/cm^3; "
            + ("dropped" if args.drop_outliers else "kept (see --drop-outliers)")
        )
    likelihood = NoiseLikelihood(
        timing.drop(outliers) if args.drop_outliers else timing,
        red_noise=not args.no_red_noise,
        dm_noise=not args.no_dm_noise,
    )
    for note in likelihood.timing.notes:
        say(f"note: {note}")
    posterior = sample_noise(
        likelihood,
        priors=priors,
        live_points=args.live_points,
        seed=args.seed,
        checkpoint=make_folder(args.outdir),
        progress=not args.quiet,
    )

    samples, summary, par, corner, residuals = paths
    posterior.save(samples, overwrite=args.overwrite)
    with replacing(summary, args.overwrite) as temporary:
        temporary.write_text(json.dumps(posterior.summary(), indent=2) + "\n")
    final = likelihood.refit(posterior.medians)
    for note in final.notes[len(likelihood.timing.notes) :]:
        say(f"note: {note}")
    with replacing(par, args.overwrite) as temporary:
        temporary.write_text(final.parfile(), "utf-8", "replace")
    with drawing(corner, args.overwrite) as plot:
        plot.plot_noise({"": posterior})
    with drawing(residuals, args.overwrite) as plot:
        plot.plot_residuals({"before the noise model": likelihood.timing, "with it": final})
    if not args.quiet:
        for name, row in posterior.summary().items():
            print(f"{name:24} {row['median']:8.3f}  ({row['low']:.3f} to {row['high']:.3f})")
        fit = f"chi-square {final.chi2:.1f} for {final.dof} degrees of freedom"
        say(f"{count(len(final), 'TOA')}, {fit}; results in {args.outdir}")
    return 0
