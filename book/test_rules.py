"""The pages of rules suffice to write the recipe again, in plain NumPy.

Each function follows one section of book/rules/, with the values that the
page shows. The library gives only MLAN's maximum, to start from.
"""

# ruff: noqa: ANN001, ANN201, ANN202

import numpy as np
import pytest
from mlanbook.bounds import TEMPLATE, draw
from mlanbook.trials import reshaped
from scipy import optimize, stats

import mlanlib
from mlanlib import simulate
from mlanlib.dispersion import DM_CONSTANT


def sums(P, T):
    """U, V and W of data that are lined up with the template."""
    pairs = (P, P), (T, T), (P, T)
    return [np.sum(a * b.conj(), axis=1).real for a, b in pairs]


def positive_fit(terms, target, weights):
    matrix = np.reshape(terms * weights**0.5, (len(terms), -1)).T
    scale = np.linalg.norm(matrix, axis=0) + 1e-300
    right = np.ravel(target * weights**0.5)
    return optimize.nnls(matrix / scale, right, maxiter=1000)[0] / scale


def noise_spectrum(P, T):
    """adaptive.md, "The spectrum of the noise"."""
    k = np.arange(1, P.shape[1] + 1)
    inside = abs(T).any(axis=0)
    _, V, W = sums(P, T)
    power = abs(T) ** 2
    y = 2 * (P * T.conj()).imag ** 2 / (power + 1e-300)
    y = np.where(inside, y, abs(P) ** 2)
    label = np.where(inside, np.log(k) // np.log(1.35), np.inf)
    members = label[:, None] == np.unique(label)
    n = np.where(inside, 1, 2) @ members
    mean = members / members.sum(axis=0)
    y = y @ mean
    knees = [1 / (1 + (k / 2**j) ** 4) for j in range(12)]
    knees = knees[: int(np.log2(inside.sum())) + 1]

    def level(x):
        return (x @ n / n.sum())[:, None]

    def misses(v):
        r = y / v / level(y / v)
        return r - 1 - np.log(r)

    def find_strays(miss):
        total = miss @ np.minimum(n, 16)
        typical = max(np.median(total) / len(n), 1.2)
        return stats.chi2.sf(total / typical, len(n)) < 1e-5

    start = np.mean(y / level(y), axis=0)
    v = np.ones_like(y) * [start[i:].max() for i in range(len(n))]
    pooled = ~find_strays(misses(v))
    for _ in range(8):
        old = v
        noise = level(y / old)
        a2 = (W / V)[:, None] ** 2 / noise
        terms = [1, *knees, a2 * power]
        terms += [a2 * V[:, None] * knee for knee in knees]
        terms = np.array(np.broadcast_arrays(*terms))
        counts = pooled[:, None] * n
        theta = positive_fit(terms @ mean, y / noise, counts / old**2)
        v = np.maximum(np.tensordot(theta, terms @ mean, 1), old / 100)
        count = counts.sum(axis=0)
        r = (np.sum(counts * y / noise / v, axis=0) + 2) / (count + 2)
        v *= np.where(count * (r - 1 - np.log(r)) > 12, r, 1)
        gain = (misses(1) - misses(v)) @ n
        if gain @ pooled < 8:
            v = np.ones_like(y)
            theta *= 0
            gain *= 0
        clean = gain < -8
        strays = find_strays(misses(np.where(clean[:, None], 1, v)))
        if not strays.any() and not theta.any():
            return np.ones(P.shape)
        pooled = ~clean & ~strays
        if np.mean(np.log(v / old / level(v / old)) ** 2) < 0.1**2:
            break

    v[clean] = 1
    for i in range(len(n)):
        v[strays, i] = y[strays, max(i - 1, 0) : i + 2].max(axis=1)
    slope = np.tensordot(theta, terms, 1)
    slope[clean[:, None] | ~inside | ~theta.any()] = 1
    v = slope * (v / (slope @ mean) @ members.T)
    return v / np.exp(np.log(v).mean(axis=1, keepdims=True))


def measured_snrs(P, T):
    U, V, W = sums(P, T)
    N = 2 * P.shape[1]
    return np.sign(W) * np.sqrt(-(N - 1) * np.log1p(-(W**2) / U / V))


def prior(z):
    """adaptive.md, "The prior on the amplitudes"."""
    apart = abs(np.arange(len(z)) - np.arange(len(z))[:, None])
    averages = []
    for j in range(int(np.ceil(np.log2(len(z) - 1))) + 1):
        near = (apart > 0) & (apart <= 2**j)
        averages.append(np.maximum(near @ z / near.sum(axis=1), 0))
    terms = np.vstack([averages, np.square(averages[:4])])
    eta = np.zeros(len(z))
    for _ in range(2):
        mu = positive_fit(terms, z, 1 / (1 + eta)) @ terms
        powers = np.array([mu**0, mu, mu**2])
        miss = (z - mu) ** 2 - 1
        eta = positive_fit(powers, miss, (1 + eta) ** -2) @ powers
    return mu, eta


def derivatives(P, T, omega, mu, eta):
    """adaptive.md, "The fit": gradients, curvatures and x / z."""
    U, V, W = sums(P, T)
    N = 2 * len(omega)
    dW = -(P * T.conj()).imag @ omega
    d2W = -(P * T.conj()).real @ omega**2
    rest = U * V - W**2
    g = (N - 1) * W * dW / rest  # eq. C3a
    h = (N - 1) * (dW**2 * (U * V + W**2) + W * d2W * rest) / rest**2
    z = measured_snrs(P, T)
    gain = (mu + eta * z) / (1 + eta) / z
    h = gain * h + (eta / (1 + eta) - gain) * (g / z) ** 2
    return gain * g, h, gain


def shape_p_value(P, T, s):
    """shapes.md, "The test"."""
    U, V, _ = sums(P, T)
    nchan, half = P.shape
    held = np.cumsum(np.mean(abs(T) ** 2 / V[:, None], axis=0))
    lowest = min(np.searchsorted(held, 0.999) + 1, 64)
    _, V, W = sums(P[:, :lowest], T[:, :lowest])
    sigma = np.sqrt((U - W**2 / V) / half)
    M = (W / V / sigma)[:, None] * T[:, :lowest]
    r = P[:, :lowest] / sigma[:, None] - M
    X = W / sigma / np.sqrt(V)
    u = X / np.linalg.norm(X)
    tilt = u * (s - u**2 @ s)
    R = np.array([u, tilt / np.linalg.norm(tilt)]) @ r
    M = u @ M
    n = nchan - 2
    v = (np.sum(abs(r) ** 2, axis=0) - np.sum(abs(R) ** 2, axis=0)) / n
    v = np.maximum(v, 0.5)
    v *= 1 + v * abs(M) ** 2 * (nchan / (2 * X @ X)) ** 2
    w = abs(M) ** 2 / (abs(M) ** 2 + 0.02 * abs(M).max() ** 2)
    along = w / v * M.conj()
    R -= np.outer((R @ along).real / (M @ along).real, M)
    score = np.max(n * np.log1p(abs(R) ** 2 / n / v) @ w)
    scale = w @ w / w.sum()
    return min(2 * stats.gamma.sf(score, w.sum() / scale, scale=scale), 1)


def robust_errors(P, T, omega, s, C, gain, p):
    """robust-errors.md, "Wideband": the errors, and step 5's lever arm."""
    U, V, W = sums(P, T)
    N = 2 * len(omega)
    a = (gain * W / V)[:, None]
    noise = 2 * (U - W**2 / V)[:, None] / (N - 1)
    g = -2 * a * omega / noise * (P * T.conj()).imag
    info = 2 * a**2 * omega**2 / noise * abs(T) ** 2
    lever = np.column_stack([s**0, s])

    def groups(axis):
        d = np.einsum(f"ck,ci->{axis}i", g, lever) @ C
        own = np.einsum(f"ck,ci,cj->{axis}ij", info, lever, lever)
        lost = C @ own @ np.linalg.inv(own.sum(axis=0)) @ own @ C
        white = C @ own @ C
        q = np.einsum("gii->gi", white)
        leverage = np.einsum("gii->gi", lost) / (q + 1e-300)
        return d, q / q.sum(axis=0), np.minimum(leverage, 0.999), white

    def trust(e, zeta, c):
        return (zeta < 4) * e**2 / (e**2 + c * zeta + 1e-300)

    _, q, leverage, white = groups("c")
    q = q.mean(axis=1)
    f0 = (N - 1) / (N - 2)
    f = np.sum(g**2, axis=1) / info.sum(axis=1)
    n = info.sum(axis=1) ** 2 / np.sum(info**2, axis=1)
    kept = 1 - np.sum(q * leverage.mean(axis=1) / n)
    zeta = 2 / kept * np.sum(q**2 / n)
    w = trust(q @ f / kept / f0 - 1, zeta, 3)
    entries = np.tensordot(f0 + w * ((1 + zeta) / kept * f - f0), white, 1)

    factor = 1
    for axis, c in (("c", 3), ("k", 3 * 10 * p)):
        d, q, leverage, _ = groups(axis)
        e = np.sum(d**2 / (1 - leverage), axis=0) / entries.diagonal() - 1
        e = np.maximum(e, 0)
        zeta = 2 * np.sum(q**2, axis=0) / (1 - np.sum(q * leverage, axis=0))
        factor += trust(e, zeta, c) * e * (1 + 2 * zeta)
    phase_err, dm_err = np.sqrt(entries.diagonal() * factor)
    rho = entries[0, 1] / np.sqrt(entries[0, 0] * entries[1, 1])
    arm = -rho * phase_err / dm_err
    return phase_err * np.sqrt(1 - rho**2), dm_err, arm


def recipe(portrait):
    """The DM, the errors of phase and DM, and the TOA's frequency."""
    data = np.fft.rfft(portrait.data)[:, 1:]
    T = np.fft.rfft(TEMPLATE(portrait.freqs, portrait.nbin))[:, 1:]
    omega = 2 * np.pi * np.arange(1, T.shape[1] + 1)
    tail = np.cumsum(abs(omega * T)[:, ::-1] ** 2, axis=1)[:, ::-1]
    T *= np.any(tail > 1e-12 * tail[:, :1], axis=0)
    start = mlanlib.measure(portrait, TEMPLATE, warn=False)
    sweep = DM_CONSTANT / portrait.period
    s = sweep * (portrait.freqs**-2 - start.ref_freq**-2)
    lever = np.array([s**0, s])

    def lined_up(point):
        return data * np.exp(1j * np.outer(point @ lever, omega))

    point = np.array([start.phase, start.dm])
    for _ in range(4):
        before = point
        root = np.sqrt(noise_spectrum(lined_up(point), T))
        mu, eta = prior(measured_snrs(lined_up(point) / root, T / root))
        for _ in range(10):
            whitened = lined_up(point) / root, T / root
            g, h, gain = derivatives(*whitened, omega, mu, eta)
            H = lever * h @ lever.T
            point = point - np.linalg.solve(H, lever @ g)
        if -(point - before) @ H @ (point - before) < 1:
            break

    centre = h @ s / h.sum()  # eq. C6
    C = np.diag([-1 / h.sum(), -1 / (h @ (s - centre) ** 2)])
    p = shape_p_value(lined_up(point), T, s)
    *errors, arm = robust_errors(*whitened, omega, s - centre, C, gain, p)
    freq = (start.ref_freq**-2 + (centre + arm) / sweep) ** -0.5
    return point[1], errors, freq


CASES = {  # channels, S/N, flaw, and change of shape
    "white noise": (64, 300, "", 0),
    "red noise": (64, 300, "red", 0),
    "faint scintles": (256, 40, "scintillation", 0),
    "misfit": (32, 1000, "red, misfit, scintillation", 0),
    "interference": (64, 200, "interference", 0),
    "changed shape": (32, 500, "red", 0.03),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", CASES)
def test_the_pages_give_the_recipe(case, seed):
    *kind, change = CASES[case]
    rng = np.random.default_rng(seed)
    drawn = draw(rng, *kind).portrait
    data = reshaped(rng, drawn.data, change)
    portrait = mlanlib.Portrait(data, drawn.freqs, drawn.period)
    m = mlanlib.measure(
        portrait, TEMPLATE, method="adaptive", errors="robust", warn=False
    )
    dm, errors, freq = recipe(portrait)
    assert abs(dm - m.dm) < 0.01 * m.dm_err
    assert errors == pytest.approx([m.phase_err, m.dm_err], rel=1e-3)
    assert freq == pytest.approx(m.ref_freq, abs=0.05)


def test_the_pages_move_the_frequency_of_a_robust_toa():
    """Noise that is coloured in half the band correlates phase and DM."""
    freqs = np.linspace(500, 1000, 64)
    pulse = TEMPLATE(freqs, 128)
    noise = np.random.default_rng(0).normal(size=pulse.shape)
    noise[32:] = sum(np.roll(noise[32:], i, 1) for i in range(8)) / 8**0.5
    data = pulse + noise * simulate.noise_for_snr(pulse, 300)
    portrait = mlanlib.Portrait(data, freqs, 0.01)
    m = mlanlib.measure(portrait, TEMPLATE, warn=False)
    omega = 2 * np.pi * np.arange(1, 65)
    s = DM_CONSTANT / 0.01 * (freqs**-2 - m.ref_freq**-2)
    P = np.fft.rfft(data)[:, 1:]
    P *= np.exp(1j * np.outer(m.phase + m.dm * s, omega))
    T = np.fft.rfft(pulse)[:, 1:]
    p = shape_p_value(P, T, s)
    *errors, arm = robust_errors(P, T, omega, s, m.covariance, 1, p)

    m = mlanlib.measure(portrait, TEMPLATE, errors="robust", warn=False)
    assert errors == pytest.approx([m.phase_err, m.dm_err], rel=1e-3)
    moved = np.interp(m.ref_freq**-2, freqs[::-1] ** -2, s[::-1])
    assert arm == pytest.approx(moved, rel=1e-3)
    assert abs(arm) * m.dm_err > 0.3 * m.phase_err  # so that rho matters
