"""Inputs, and a likelihood from the definitions, that the tests of timing share."""

from dataclasses import replace

import numpy as np

FREQS = np.linspace(300, 500, 16)
MJDS = np.sort(np.random.default_rng(0).uniform(58300, 59700, 60))
K = 1 / 2.41e-4

CASE_PAR = """PSR J0000+0000
RAJ 05:00:00
DECJ 20:00:00
F0 100
PEPOCH 59000
DM 15
EPHEM DE440
CLK TT(TAI)
UNITS TDB
"""


def case_tim(flags=("",) * 4, start=59000, site="geocenter"):
    """A TOA a day, each with its own further flags."""
    line = "x 400 {}.5 1 {} -pp_dm 15 -pp_dme 0.001 {}\n"
    return "FORMAT 1\n" + "".join(line.format(start + i, site, f) for i, f in enumerate(flags))


def noisy(campaign, efac=1.0, dmefac=1.0, systems="A"):
    rng, toas = np.random.default_rng(1), []
    for i, toa in enumerate(campaign.true_toas):
        scale = rng.uniform(0.5, 2)
        epoch, dm = (
            toa.epoch + efac * scale * rng.normal(0, 1e-6),
            rng.normal(toa.dm, dmefac * 1e-4),
        )
        flags = {"f": systems[i % len(systems)]}
        toas.append(replace(toa, epoch=epoch, error=scale * 1e-6, dm=dm, flags=flags))
    return toas


def pulls(timing, truth):
    found = [timing.model[name] for name in timing.model.free_params]
    return np.array([float((p.quantity - truth[p.name].quantity) / p.uncertainty) for p in found])


def dense_covariance(timing, values):
    """Eq. 15's C, from the definitions alone."""
    n, systems = len(timing), timing.flag("f")
    efac, equad, dmefac = (
        np.array([values[f"{kind}_{s}"] for s in systems])
        for kind in ("efac", "log10_equad", "dmefac")
    )
    dmequad = np.array([values.get(f"log10_dmequad_{s}", -99.0) for s in systems])
    white = [
        efac**2 * (timing.toa_errors**2 + 100**equad),
        dmefac**2 * (timing.dm_errors**2 + 100**dmequad),
    ]
    t = (timing.toas.table["tdbld"].value * 86400).astype(float)
    f = np.r_[1 / 16, 1 / 8, 1 / 4, 1 / 2, 1:51] / np.ptp(t)
    year = 365.25 * 86400
    nu = timing.model.barycentric_radio_freq(timing.toas).value.astype(float)
    covariance = np.diag(np.ravel(white))
    responses = {
        "red": np.r_[np.ones(n), np.zeros(n)],
        "dm": 1400**2 * np.r_[nu**-2, np.ones(n) / K],
    }
    for name, response in responses.items():
        spectrum = 100 ** values[f"log10_{name}_amp"] / 12 / np.pi**2 * year**3
        spectrum = spectrum * (f * year) ** -values[f"{name}_index"] * np.diff(f, prepend=0)
        kernel = np.cos(2 * np.pi * (t[:, None] - t)[..., None] * f) @ spectrum
        covariance += np.tile(kernel, (2, 2)) * np.outer(response, response)
    return covariance


def dense(timing, values):
    """The log-likelihood, and the errors of the timing parameters and the steps to their best."""
    design, names, *_ = timing.model.wideband_designmatrix(timing.toas)
    covariance = dense_covariance(timing, values)
    scale = np.sqrt(np.diag(covariance))
    root = np.linalg.cholesky(covariance / np.outer(scale, scale))
    y = np.linalg.solve(root, np.r_[timing.toa_residuals, timing.dm_residuals] / scale)
    q, r = np.linalg.qr(np.linalg.solve(root, np.array(design, float) / scale[:, None]))
    half_log_det = np.log(np.abs(np.r_[scale, np.diag(root), np.diag(r)])).sum()
    errors = dict(zip(names, np.linalg.norm(np.linalg.inv(r), axis=1), strict=True))
    steps = dict(zip(names, np.linalg.solve(r, q.T @ y), strict=True))
    return -0.5 * np.sum((y - q @ (q.T @ y)) ** 2) - half_log_det, errors, steps
