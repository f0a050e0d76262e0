"""`decompose` beside Prophet and mgcv: all parameters found, and the fit evaluated."""

import functools

import jax
import numpy as np
import peers
from harness import (
    alone,
    check,
    costs,
    extra_memory,
    faster,
    in_new_process,
    is_installed,
    is_on_cpu,
    needs,
    race,
    row,
    seconds,
    skip,
)
from scipy.signal import lfilter

import jaxsplines as js

YEAR = 365.2425
PERIODS = 1.0, 7.0, YEAR


def series(days, periods, seed=0):
    """Data with a trend, cycles, red and white noise; and their trend and cycles alone."""
    rng = np.random.default_rng(seed)
    signal = 10 + rng.normal() * np.sin(3 * days / days[-1])
    for period in periods:
        signal = signal + np.exp(np.sin(2 * np.pi * (days / period + rng.random())))
    red = lfilter([0.2], [1, -0.8], rng.normal(size=len(days)))
    return signal + red + 0.2 * rng.normal(size=len(days)), signal


def hours(count):
    days = np.arange(count) / 24
    return days, *series(days, PERIODS)


def trend_and_cycles(days, y):
    fit = js.decompose(days, y, PERIODS)
    return fit.fitted - fit.red_noise(days)


def hourly():
    days, y, signal = hours(10**5)
    rivals = {}
    if is_installed("prophet"):
        rivals["Prophet"] = lambda: peers.prophet(days, y, days)
    if is_installed("mgcv"):
        bam = functools.partial(peers.mgcv_with_ar1, days, y, PERIODS)
        rivals["mgcv's `bam` run twice"] = lambda: bam(is_discrete=False)
        rivals["mgcv's `bam(discrete=TRUE)` run twice"] = lambda: bam(is_discrete=True)
    first, warm, (found, *theirs) = race(
        lambda: trend_and_cycles(days, y), *rivals.values(), cpu_tolerance=1e-3
    )
    check(found, signal, 0.02)
    job = "`decompose`, 1e5 hours with three cycles"
    alone(job, first[0], warm[0])
    for name, time, values in zip(rivals, warm[1:], theirs, strict=True):
        check(values, signal, 0.05)
        faster(f"{job}, against {name}", first, [warm[0], time], at_least=1)


def a_million_hours():
    if not is_on_cpu():
        return skip("a_million_hours", "a CPU, as its filter takes a million steps in sequence")
    (*long, signal), (*short, _) = hours(10**6), hours(10**5)
    first, warm, (found, _) = race(
        lambda: trend_and_cycles(*long), lambda: trend_and_cycles(*short)
    )
    check(found, signal, 0.02)
    costs("`decompose`, 1e6 hours beside 1e5", first, warm, at_most=15)
    setup = "from time_series import *; days, y, _ = hours(10**6)"
    extra = extra_memory(setup, "trend_and_cycles(days, y)")
    row("its peak memory", extra / 1e9, " GB", at_most=4, detail="with compilation")


def many_daily(count=1000, sample=20):
    days, queries = np.arange(730.0), np.arange(760.0)
    y, signals = np.stack([series(days, PERIODS[1:], seed) for seed in range(count)], axis=1)
    ours = jax.jit(jax.vmap(lambda y: js.decompose(days, y, PERIODS[1:])(queries)))

    def prophet():
        return [peers.prophet(days, one, queries) for one in y[:sample]]

    rivals = [prophet] if is_installed("prophet") else []
    first, warm, (found, *theirs) = race(lambda: ours(y), *rivals, cpu_tolerance=1e-2)
    check(found[:, :730], signals, 0.15)
    alone(f"`decompose` under `vmap`, {count:,} daily series of two years", first[0], warm[0])
    if theirs:
        check(np.array(theirs[0])[:, :730], signals[:sample], 0.15)
        faster("each of them, against Prophet", first, warm / [count, sample], at_least=10)


FIRST_CALL = """
import time, warnings, jax, numpy as np, pandas as pd, jaxsplines as js
from statsmodels.datasets import co2
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
warnings.simplefilter("ignore", js.DataWarning)
y, year = co2.load().data["co2"], pd.Timedelta(days=365.2425)
started = time.perf_counter()
fit = js.{}(y.index, y, year)
print(time.perf_counter() - started)
assert np.isfinite(fit(y.index) + fit.std(y.index)).all()
print(time.perf_counter() - started)
"""


@needs("statsmodels")
def first_decomposition(rounds=3):
    scripts = [FIRST_CALL.format(name) for name in ("decompose", "smooth")]
    runs = [[in_new_process(script).split() for script in scripts] for _ in range(rounds)]
    ours, (_, plain) = np.median(np.array(runs, float), axis=0)
    for time, job in zip(ours, ("", ", with its values and band"), strict=True):
        what = f"first call: `decompose` on the CO₂{job}, beside `smooth` with a band"
        detail = f"{seconds(time)} against {seconds(plain)}"
        row(what, time / plain, "× the time", at_most=3, detail=detail)
