"""The trials behind the chapters on error bars, at a size that takes minutes.

Run ``python tests/benchmark_error_bars.py steady changing campaigns``, or any of the three. The
chapters show a few of the same cases. Each part also asserts what the book says of it.
"""

import sys
from dataclasses import replace

import numpy as np
from mlanbook import j2124
from mlanbook.trials import OPTIONS, coverage

from mlanlib.timing import NoiseLikelihood, sample_noise

STEADY = {  # channels, bins, S/N and flaw
    "white noise": (128, 128, 300, ""),
    "faint": (256, 128, 22, ""),
    "16 channels": (16, 128, 100, ""),
    "interference": (128, 128, 100, "interference"),
    "scintillation": (128, 128, 100, "scintillation"),
    "one scintle": (128, 128, 100, "one scintle"),
    "correlated noise": (128, 256, 200, "correlated"),
    "misfit": (128, 128, 2000, "misfit"),
}


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def pair(scores):
    return "{:.2f}, {:.2f}".format(*scores)


def steady():
    row("case", "size", "S/N", *OPTIONS)
    for label, (nchan, nbin, snr, flaw) in STEADY.items():
        found = coverage(1000, nchan=nchan, nbin=nbin, snr=snr, flaw=flaw)
        row(label, f"{nchan} × {nbin}", snr, *(pair(found[name]) for name in OPTIONS))
        assert np.all(np.abs(found["robust"] - 0.99) < 0.11) and found["warned"] < 0.01
        if label == "white noise":
            ratio = found["ratio"]
    print(f"In white noise, robust errors are {ratio:.2f} times the Hessian's.")
    assert ratio < 1.12


def changing():
    row("pulse", "spectrum", "change", "MLAN", "robust", "warned")
    size = {"nchan": 64, "nbin": 128, "snr": 500}
    for pulse in ("two peaks", "Gaussian"):
        for flaw in ("", "one scintle"):
            for change in (0.01, 0.03, 0.1):
                case = {"pulse": pulse, "flaw": flaw, "change": change}
                found = coverage(600, ["MLAN", "robust"], **size, **case)
                scores = pair(found["MLAN"]), pair(found["robust"]), f"{found['warned']:.0%}"
                row(pulse, flaw or "flat", f"{change:.0%}", *scores)
                assert np.all((found["robust"] > 0.85) & (found["robust"] < 1.2))


def white_noise(imperfections, methods):
    """EFAC, floor and DMEFAC of eight campaigns; shape (method, parameter, campaign)."""
    results = []
    for seed in range(8):
        campaign = j2124.simulate(imperfections, seed)
        results.append([j2124.white_noise(j2124.load(campaign, name)) for name in methods])
    return np.moveaxis(results, 0, -1)


def campaigns():
    results = white_noise(j2124.IMPERFECT, j2124.METHODS)
    row("method", "EFAC", "floor (µs)", "DMEFAC")
    for name, own in zip(j2124.METHODS, results, strict=True):
        row(name, *(f"{x.mean():.1f} ± {x.std(ddof=1):.1f}" for x in own))
    efac, dmefac, mean = results[:, 0], results[:, 2], results.mean(axis=2)
    assert np.all(dmefac[0] > dmefac[1]) and np.all(dmefac[1] > dmefac[2])
    assert mean[1, 2] > 1.2 and np.allclose(mean[2:, 2], 1, atol=0.1)
    assert 0 < mean[0, 0] - mean[1, 0] < efac[0].std()
    assert np.allclose(mean[2:, 0], 1, atol=0.2)
    assert mean[0, 1] > mean[1, 1] > mean[2, 1] > 0.5

    again = white_noise(replace(j2124.IMPERFECT, noise_memory=0), ["standard", "MLAN"])
    row("MLAN − standard", "EFAC", "DMEFAC")
    for label, found in (("noise not white", results), ("white noise", again)):
        changes = found[1, [0, 2]] - found[0, [0, 2]]
        row(label, *(f"{x.mean():+.2f}, lower in {np.sum(x < 0)} of 8" for x in changes))
    assert abs(np.mean(again[1, 0] - again[0, 0])) < 0.04
    assert np.all(again[1, 2] < again[0, 2])
    adaptive_campaign()


def adaptive_campaign():
    """The chapter samples the first campaign by the paper's two methods; this does it by ours."""
    campaign = j2124.simulate(j2124.IMPERFECT)
    likelihood = NoiseLikelihood(j2124.load(campaign, "adaptive"), nlinear=30)
    posterior = sample_noise(likelihood, live_points=100)
    assert np.mean(posterior["log10_red_amp"] < -16) > 0.2
    model = likelihood.marginalise(posterior).model
    gaps = {name: model[name].quantity - campaign.model[name].quantity for name in j2124.FREE}
    worst = max(abs(float(gap / model[name].uncertainty)) for name, gap in gaps.items())
    print(f"With the recipe, the first campaign's timing model is within {worst:.1f} errors.")
    assert worst < 3


if __name__ == "__main__":
    parts = {part.__name__: part for part in (steady, changing, campaigns)}
    for word in sys.argv[1:] or parts:
        parts[word]()
