"""Simulate a few archives and measure them; needs no data and no network."""

import argparse
from itertools import count
from pathlib import Path
from typing import Any

from .. import Epoch, Observation, measure_toa, read_archive, write_archive, write_tim
from .._files import check_output
from ..dispersion import channel_phases, wrap
from ..measurement import Measurement
from ..simulate import paper_example, paper_template
from ._common import drawing, make_folder

_ARCHIVES = 4
# At the barycentre the Doppler factor is 1, so the tim file's DMs are the injected ones.
_LABELS: dict[str, Any] = {"source": "simulated", "telescope": "barycenter", "position": (90, 20)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--outdir", metavar="DIR", help="(default: a new mlan-demo folder)")
    parser.add_argument("--overwrite", action="store_true", help="replace existing output")


def run(args: argparse.Namespace) -> int:
    names = (f"mlan-demo-{n}" if n > 1 else "mlan-demo" for n in count(1))
    folder = make_folder(args.outdir or next(n for n in names if not Path(n).exists()))
    tim = folder / "demo.tim"
    figure = folder / "demo.png"
    archives = [folder / f"simulated_{i}.fits" for i in range(_ARCHIVES)]
    for path in (tim, figure, *archives):
        check_output(path, args.overwrite)

    print("Simulated archives: 258 channels, 500-1000 MHz, with scintillation and interference.\n")
    print(f"{'':17}{'phase (turns)':^32} {'DM (pc/cm^3)':^32}".rstrip())
    print(f"{'archive':17}" + f"{'injected':>10}{'measured':>11}{'error':>11} " * 2)
    toas = []
    for i, path in enumerate(archives):
        portrait, truth = paper_example(seed=i)
        observation = Observation(portrait, Epoch(60000 + i), **_LABELS)
        write_archive(path, observation, overwrite=args.overwrite)
        toas.append(measure_toa(read_archive(path), paper_template()))
        m = toas[-1].measurement
        assert m is not None
        print(f"{path.name:17}{_against_truth(m, truth)}")
    write_tim(tim, toas, overwrite=args.overwrite)
    with drawing(figure, args.overwrite) as plot:
        plot.plot_fit(m, f"{archives[-1].name} (simulated)")
    print("\nEach phase is given at the frequency where it is independent of the DM.")
    print(f"TOAs are in {tim}, and the last fit is drawn in {figure}.")
    return 0


def _against_truth(m: Measurement, truth: dict[str, Any]) -> str:
    """A row of the table: the injected value, the measured one and its error, for phase and DM."""
    dm = truth["dm"]
    phase = float(
        wrap(channel_phases(truth["phase"], dm, m.ref_freq, m.period, truth["ref_freq"]))
    )
    columns = "{:10.6f}{:11.6f}{:11.6f} "
    return columns.format(phase, m.phase, m.phase_err) + columns.format(dm, m.dm, m.dm_err)
