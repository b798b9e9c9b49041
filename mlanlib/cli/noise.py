"""Fit a timing model, and sample the posterior of its noise."""

import argparse
import json
import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._files import check_output, replacing
from ..errors import MlanError
from ._common import add_manners, count, drawing, make_folder, positive, say

if TYPE_CHECKING:
    from ..timing import NoiseLikelihood, NoisePosterior, ResidualParts

_OUTPUTS = (
    *("samples.npz", "summary.json", "evidence.json", "enterprise.json", "residuals.txt"),
    *("fitted.par", "fitted.tempo2.par", "corner.png", "residuals.png", "whitened.png"),
    "frequencies.json",
)
_NOT_NORMAL = 0.005  # for each of two p-values: one false alarm in a hundred runs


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
    add("--also-free", metavar="RAJ,DMJUMP*,...", help="fit these too")
    add("--no-shapes", action="store_true", help="ignore the TOAs' -shape1, -shape2, ...")
    add("--drop-outliers", action="store_true", help="drop outliers, not just point them out")

    add = parser.add_argument_group("the noise model").add_argument
    add("--no-red-noise", action="store_true", help="leave out red noise")
    add("--no-dm-noise", action="store_true", help="leave out DM noise, and keep any DMX")
    add("--dmequad", action="store_true", help="add a DMEQUAD for each system")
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
    from ..timing import sample_noise

    likelihood = _likelihood(args)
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
    _report(likelihood, posterior, args)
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
    from ..timing import NoiseLikelihood, load_timing

    free = args.free.split(",") if args.free else None
    timing = load_timing(
        args.par, args.tim, free=free, ephem=args.ephem, shapes=not args.no_shapes
    ).with_template_jumps()
    make = partial(
        NoiseLikelihood,
        red_noise=not args.no_red_noise,
        dm_noise=not args.no_dm_noise,
        nlinear=(args.red_freqs, args.dm_freqs),
        nlog=args.log_freqs,
        dmequad=args.dmequad,
        group_by=args.group_by,
    )
    timing = timing.also_free(args.also_free.split(",")) if args.also_free else timing
    likelihood = make(timing)
    fit, outliers = likelihood.timing, timing.outliers(group_by=args.group_by)  # with any DMX
    fate = "dropped" if args.drop_outliers else "kept (see --drop-outliers)"
    for i in outliers:
        miss = f"{fit.toa_residuals[i] * 1e6:.3g} us and {fit.dm_residuals[i]:.2g} pc/cm^3"
        say(f"outlier: MJD {fit.mjds[i]:.1f} is off by {miss}; {fate}")
    return make(timing.drop(outliers)) if args.drop_outliers and len(outliers) else likelihood


def _report(
    likelihood: "NoiseLikelihood", posterior: "NoisePosterior", args: argparse.Namespace
) -> None:
    def write(name: str, content: str | dict[str, Any]) -> None:
        text = content if isinstance(content, str) else json.dumps(content, indent=2) + "\n"
        with replacing(Path(args.outdir, name), args.overwrite) as temporary:
            temporary.write_text(text, "utf-8", "replace")

    posterior.save(Path(args.outdir, "samples.npz"), overwrite=args.overwrite)
    write("summary.json", posterior.summary())
    write("enterprise.json", likelihood.enterprise_dict(posterior.medians))
    write("frequencies.json", {name: list(f) for name, f in likelihood.frequencies.items()})
    final = likelihood.marginalise(posterior)
    for note in final.notes[len(likelihood.timing.notes) :]:
        say(f"note: {note}")
    write("fitted.par", final.parfile())
    write("fitted.tempo2.par", final.parfile("tempo2"))
    log_evidence = None if math.isnan(posterior.log_evidence) else posterior.log_evidence
    evidence: dict[str, Any] = {"log_evidence": log_evidence, "ntoa": len(final)}
    evidence |= {"effective_samples": round(posterior.effective_samples)}
    evidence |= {"timing_parameters": likelihood.timing.model.free_params, "dof": final.dof}
    evidence |= {"noise_parameters": likelihood.names, "frequencies": likelihood.counts}
    write("evidence.json", evidence | {"notes": [*final.notes, *posterior.warnings]})
    parts = final.split_residuals()
    normality = "Shapiro-Wilk p of the whitened TOAs {:.2g}, DMs {:.2g}".format(*parts.normality)
    write("residuals.txt", f"# {normality}\n{_table(parts)}")

    with drawing(Path(args.outdir, "corner.png"), args.overwrite) as plot:
        plot.plot_noise({"": posterior})
    with drawing(Path(args.outdir, "residuals.png"), args.overwrite) as plot:
        plot.plot_processes(parts)
    with drawing(Path(args.outdir, "whitened.png"), args.overwrite) as plot:
        plot.plot_whitened(parts)
    if any(p < _NOT_NORMAL for p in parts.normality):
        say(f"warning: the residuals are not normal ({normality}); see whitened.png for outliers")
    if not args.quiet:
        width = max(24, *map(len, posterior.names))
        for name, row in posterior.summary().items():
            print(f"{name:{width}} {row['median']:8.3f}  ({row['low']:.3f} to {row['high']:.3f})")
        say(f"at least {posterior.effective_samples:.0f} effective samples of each parameter")
        say(f"ln evidence {posterior.log_evidence:.1f}; {normality}")
        chi2 = likelihood.chi2(posterior.medians)
        fit = f"chi-square {chi2:.1f} for {final.dof} degrees of freedom"
        say(f"{count(len(final), 'TOA')}, {fit}; results in {args.outdir}")


def _table(parts: "ResidualParts") -> str:
    """A line for each TOA."""
    toa = {"toa": parts.residuals, "toa_err": parts.errors, "red": parts.red, "dm_delay": parts.dm}
    dm = {"dm": parts.residuals, "dm_err": parts.errors, "dm_noise": parts.dm}
    columns = {name: x[0] * 1e6 for name, x in toa.items()} | {k: x[1] for k, x in dm.items()}
    columns |= {"toa_whitened": parts.whitened[0], "dm_whitened": parts.whitened[1]}
    lines = [f"# times in microseconds, DMs in pc/cm^3\n# mjd {' '.join(columns)}"]
    for mjd, *row in zip(parts.mjds, *columns.values(), strict=True):
        lines.append(f"{mjd:.6f} " + " ".join(f"{x:12.5g}" for x in row))
    return "\n".join([*lines, ""])
