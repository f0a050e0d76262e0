"""Timing, memory, and rows that set a measured ratio beside its target."""

import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)

LAM = 1e-3


def signal(*shape, in_order=False, seed=0):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.random(shape)) if in_order else rng.random(shape)
    return t, truth(t) + 0.1 * rng.normal(size=shape)


def truth(t):
    return np.sin(2 * np.pi * t) + 0.4 * np.cos(4 * np.pi * t + 1)


def once(function):
    started = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - started, result


def race(*functions, rounds=7, budget=6.0):
    """The first call's time, the median warm time and the result of each function.

    They take turns, so that a busy moment of the machine falls on all alike. A turn after a rival's
    starts with a call that is not timed, since it finds the CPU's caches full of that rival's data.
    """
    first, results = zip(*map(once, functions), strict=True)
    turns, started = [], time.perf_counter()
    while len(turns) < rounds and (len(turns) < 3 or time.perf_counter() - started < budget):
        turns.append([_time_of_turn(function, len(functions) > 1) for function in functions])
    return first, np.median(turns, axis=0), results


def _time_of_turn(function, has_rival):
    if has_rival:
        once(function)
    times = []
    while sum(times) < 0.25:
        times.append(once(function)[0])
    return np.median(times)


def check(found, wanted, tolerance):
    """Stops the run unless what was timed is right."""
    error = np.abs(np.asarray(found) - np.asarray(wanted)).max() / np.abs(wanted).max()
    if not error <= tolerance:
        raise AssertionError(f"a timed result is off by {error:.1e}, past {tolerance:.0e}")


def seconds(value):
    return f"{value:.2f} s" if value >= 1 else f"{1e3 * value:.3g} ms"


def row(what, figure, unit, *, at_least=None, at_most=None, detail=""):
    holds = figure >= at_least if at_most is None else figure <= at_most
    target = f"≥ {at_least:g}" if at_most is None else f"≤ {at_most:g}"
    print(
        f"| {what} | {figure:.3g}{unit} | {target}{'' if holds else ' MISSED'} | {detail} |",
        flush=True,
    )


def faster(what, first, warm, *, at_least):
    """A row for a race between us and one peer."""
    detail = f"{seconds(warm[0])} against {seconds(warm[1])}; first call {seconds(first[0])}"
    row(what, warm[1] / warm[0], "× as fast", at_least=at_least, detail=detail)


def costs(what, first, warm, *, at_most):
    detail = f"{seconds(warm[0])} against {seconds(warm[1])}; first call {seconds(first[0])}"
    row(what, warm[0] / warm[1], "× the time", at_most=at_most, detail=detail)


def in_new_process(code, python=sys.executable):
    """What a script prints. It can import the modules beside this one."""
    run = subprocess.run(
        [python, "-c", code],
        cwd=Path(__file__).parent,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return run.stdout


def extra_memory(setup, work):
    """The bytes by which `work` raises a new process's peak resident memory, on Linux."""
    script = f"""
from harness import *
import jaxsplines as js
def resident(name):
    return 1024 * int(open("/proc/self/status").read().split(name)[1].split()[0])
{setup}
before = resident("VmRSS:")
jax.block_until_ready({work})
print(resident("VmHWM:") - before)
"""
    return int(in_new_process(script)) if sys.platform == "linux" else np.nan
