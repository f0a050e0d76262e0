"""How often bands, intervals and a period's error hold the truth, on series drawn in NumPy."""

import argparse
import warnings

import numpy as np

import jaxsplines as js

SPAN, N_HIDDEN, Z = 200.0, 40, 1.96


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def cycle(rng, t, period):
    """A draw from the bridge of D², with a standard deviation of about 1."""
    k = np.arange(1, 200)[:, None]
    cosines, sines = rng.normal(size=(2, len(k), 1)) / k**2
    angles = 2 * np.pi * k * t / period
    return np.sum(cosines * np.cos(angles) + sines * np.sin(angles), axis=0)


def trend(rng, t):
    grid = np.linspace(0, SPAN, 4000)
    curve = np.cumsum(np.cumsum(rng.normal(size=len(grid)))) / len(grid) ** 1.5
    return np.interp(t, grid, log_uniform(rng, 1, 30) * curve)


def red_noise(rng, t, timescale):
    covariance = np.exp(-np.abs(t[:, None] - t) / timescale)
    return rng.uniform(0.2, 1) * np.linalg.cholesky(covariance) @ rng.normal(size=len(t))


def bands(rng, size=1000, periods=(1.0, 17.0)):
    """Whether each holds, at times that were hidden from the fit."""
    t = rng.uniform(0, SPAN, N_HIDDEN + size)
    cycles = [cycle(rng, t, period) for period in periods]
    parts = [trend(rng, t), *cycles, red_noise(rng, t, log_uniform(rng, 0.3, 3))]
    y = sum(parts) + 0.2 * rng.normal(size=len(t))
    fit, q = js.decompose(t[N_HIDDEN:], y[N_HIDDEN:], periods), t[:N_HIDDEN]
    pairs = zip([fit.trend, *fit.cycles, fit.red_noise, fit], [*parts, sum(parts)], strict=True)
    held = [np.abs(f(q) - truth[:N_HIDDEN]) < Z * f.std(q) for f, truth in pairs]
    low, high = fit.interval(q)
    return np.mean([*held, (low < y[:N_HIDDEN]) & (y[:N_HIDDEN] < high)], axis=1)


def search(rng, has_cycle, is_red):
    """Whether the period is within its error; or without a cycle, whether one is claimed."""
    size, period = rng.choice([60, 120, 250]), rng.uniform(8, 20)
    t = rng.uniform(0, SPAN, size) if rng.random() < 2 / 3 else np.arange(size) * SPAN / size
    y = has_cycle * np.exp(np.sin(2 * np.pi * (t / period + rng.random())))
    if is_red:
        y += trend(rng, t) / 5 + red_noise(rng, t, log_uniform(rng, 2, 40))
    y += 0.2 * rng.normal(size=size)
    with warnings.catch_warnings(action="ignore", category=js.DataWarning):
        found = js.find_period(t, y, min_period=7, max_period=150, progress=False)
    return abs(found.period - period) < Z * found.period_std if has_cycle else found.is_significant


JOBS = {
    "bands of the trend, two cycles, red noise and the sum; `interval`": bands,
    "`period_std` in white noise": lambda rng: search(rng, True, False),
    "`period_std` with a trend and red noise": lambda rng: search(rng, True, True),
    "false alarms at 1 %, with a trend and red noise": lambda rng: search(rng, False, True),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=200)
    seeds = range(parser.parse_args().series)
    for name, job in JOBS.items():
        share = np.mean([job(np.random.default_rng(seed)) for seed in seeds], axis=0)
        print(f"{name}: {np.round(100 * share, 1)} %", flush=True)
