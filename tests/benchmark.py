"""The figures of the book's performance page. It is not a test: run it on an idle machine.

python tests/benchmark.py [PART ...] [--plot FILE]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import helpers
import numpy as np
from astropy.io import fits
from scipy import fft
from threadpoolctl import threadpool_limits

import mlanlib
from mlanlib import datasets, simulate


def fastest(function):
    return min(timeit.repeat(function, number=3, repeat=30)) / 3


def command(*words):
    """Seconds and peak megabytes of one whole process."""
    # The child reports its own peak; the parent's view would include the parent's memory.
    code = "import sys; from mlanlib.cli import main; assert not main(sys.argv[1:]);"
    code += "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    start = time.perf_counter()
    arguments = [sys.executable, "-c", code, *map(str, words), "-o", "o.tim", "--overwrite", "-q"]
    peak = subprocess.run(arguments, check=True, stdout=subprocess.PIPE).stdout
    return f"{time.perf_counter() - start:.1f} s, {int(peak) / 1024:.0f} MB"


def one_fit(nchan, nbin, **options):
    freqs, template = np.linspace(1100, 1900, nchan), simulate.gaussian_template(0.01)
    data = helpers.simulated(300, freqs, nbin, template).data

    def whole():
        mlanlib.measure(mlanlib.Portrait(data, freqs, 0.01), template, **options)

    return fastest(whole) * 1e3, fastest(lambda: fft.rfft(data)) * 1e3


def fit():
    sizes = [
        (32, 256),
        (64, 512),
        (128, 1024),
        (256, 1024),
        (512, 2048),
        (1024, 2048),
        (4096, 2048),
    ]
    times = np.array([one_fit(*size) for size in sizes])
    for size, (whole, floor) in zip(sizes, times, strict=True):
        print(f"{size}: {whole:.2f} ms, {whole / floor:.1f} FFTs")
    if args.plot:
        from matplotlib import pyplot as plt

        from mlanlib.plot import COLOURS, use_style

        use_style()
        samples = np.prod(sizes, axis=1)
        plt.loglog(samples, times[:, 0], "o-", color=COLOURS["mlan"], label="search and fit")
        plt.loglog(samples, times[:, 1], "o-", color="0.5", label="one FFT of the portrait")
        plt.gca().set(xlabel="Channels × bins", ylabel="Time (ms)")
        plt.legend()
        plt.savefig(args.plot)


def adaptive():
    for size in (256, 1024), (1024, 2048):
        plain, cost = (one_fit(*size, method=method)[0] for method in ("mlan", "adaptive"))
        print(f"{size}, adaptive: {cost:.2f} ms, {cost / plain:.1f} plain fits")


def template():
    portrait = helpers.simulated(1000, np.linspace(500, 1000, 128), 2048)
    cost = min(timeit.repeat(lambda: mlanlib.build_template([portrait]), number=1, repeat=3))
    print(f"a template from 128 x 2048: {cost:.2f} s")


def process():
    for band in (3, 5):
        paths, template = datasets.j1909_archives(band)
        print(f"Band {band}:", command("toas", *paths, "-m", template))


def processor_seconds(function, repeat):
    return min(timeit.repeat(function, timer=time.process_time, number=1, repeat=repeat))


def recipe():
    """Processor time on the real archives: each fit, then the README's first two commands."""
    chosen = {"method": "adaptive", "errors": "robust"}
    for band in (3, 5):
        paths, standard = datasets.j1909_archives(band)
        smooth = mlanlib.read_template(standard, smooth=True)
        for observation in map(mlanlib.read_archive, paths):
            p = observation.portrait
            fit = partial(mlanlib.measure, p, smooth, warn=False)
            calls = partial(fit, method="standard"), partial(fit, **chosen)
            plain, ours = (processor_seconds(call, 10) for call in calls)
            floor = processor_seconds(partial(fft.rfft, p.data), 30)
            print(
                f"Band {band}, MJD {observation.epoch.day}: standard {plain * 1e3:.1f} ms, "
                f"recipe {ours * 1e3:.1f} ms, {ours / plain:.1f} times, {ours / floor:.0f} FFTs"
            )
        options = [f"--{name}={value}" for name, value in chosen.items()]
        for name, words in (
            ("template", ["-o", "t.npz"]),
            ("toas", ["-m", "t.npz", "-o", "o.tim", *options, "--report", "r.html"]),
        ):
            arguments = [sys.executable, "-m", "mlanlib", name, *paths, *words, "--overwrite"]
            before = os.times()
            subprocess.run(arguments, check=True, capture_output=True)
            after = os.times()
            cost = after.children_user - before.children_user
            cost += after.children_system - before.children_system
            print(f"Band {band}, mlan {name}: {cost:.1f} s")


def scale():
    options = {"freqs": np.linspace(500, 1000, 128), "nbin": 512}
    names = [
        helpers.archive(".", f"{i}.ar", mlanlib.Epoch(59000 + i), seed=i, **options)
        for i in range(1000)
    ]
    for number, jobs in ((1, 1), (100, 1), (1000, 1), (1000, 2)):
        cost = command("toas", *names[:number], "-m", "t.gmodel", "--jobs", jobs)
        print(f"{number} archives, {jobs} jobs: {cost}")
    for jobs in (1, 2):
        cost = command("toas", *names, "-m", "t.gmodel", "--jobs", jobs, "--report", "r.html")
        size = os.path.getsize("r.html") / 1e6
        print(f"1000 archives, {jobs} jobs, --report: {cost}; the page has {size:.1f} MB")


def large():
    path = helpers.archive(".", "large.ar", freqs=np.linspace(500, 1000, 1024), nbin=1024)
    rows = 1024
    with fits.open(path) as hdus:
        start, size = hdus[1].fileinfo()["datLoc"], hdus[1].size
    content = path.read_bytes()
    card = b"NAXIS2  = %20d"
    with open(path, "wb") as file:
        file.write(content[:start].replace(card % 1, card % rows))
        file.writelines([content[start : start + size]] * rows)
        file.write(bytes(-size * rows % 2880))
    for option in ([], ["-T"]):
        cost = command("toas", path, "-m", "t.gmodel", *option)
        print(f"{path.stat().st_size / 2**30:.1f} GB {option}: {cost}")


def noise():
    from mlanlib.timing import NoiseLikelihood, load_timing, simulate_campaign

    Path("p.par").write_text(helpers.PAR)
    for number in (110, 1100):
        mjds = np.sort(np.random.default_rng(0).uniform(58000, 60000, number))
        campaign = simulate_campaign("p.par", helpers.TEMPLATE, mjds, helpers.FREQS, 64, seed=0)
        toas = [mlanlib.measure_toa(o, helpers.TEMPLATE) for o in campaign.observations]
        call = NoiseLikelihood(load_timing(campaign.model, toas))
        cost = fastest(lambda call=call: call([1, -7, 1, -14, 3, -14, 3]))
        print(f"{number} TOAs: {cost * 1e3:.2f} ms a call")


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (fit, adaptive, template, process, recipe, scale, large, noise)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--plot", type=os.path.abspath)
    args = parser.parse_args()
    if "MLANLIB_DATA" in os.environ:
        os.environ["MLANLIB_DATA"] = os.path.abspath(os.environ["MLANLIB_DATA"])
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        os.chdir(folder)
        for name in args.parts:
            parts[name]()
