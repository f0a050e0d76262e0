"""Timing, memory, and rows that set a measured ratio beside its target."""

import functools
import importlib.util
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
# Some rows start new processes, which need their share of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

LAM = 1e-3


def signal(*shape, in_order=False, seed=0):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.random(shape)) if in_order else rng.random(shape)
    return t, truth(t) + 0.1 * rng.normal(size=shape)


def truth(t):
    return np.sin(2 * np.pi * t) + 0.4 * np.cos(4 * np.pi * t + 1)


class Timed(NamedTuple):
    """The result of a job in another process, which has timed it after a warm call."""

    seconds: float
    result: object


def once(function):
    started = time.perf_counter()
    result = jax.block_until_ready(function())
    return result if isinstance(result, Timed) else (time.perf_counter() - started, result)


def race(*functions, rounds=7, budget=6.0, cpu_tolerance=1e-4):
    """The first call's time, the median warm time and the result of each function.

    They take turns, so that a busy moment of the machine falls on all alike. A turn after a rival's
    starts with a call that is not timed, since it finds the CPU's caches full of that rival's data.
    On a GPU, the first function and any that returns arrays on the GPU are run again on the CPU,
    and must agree to `cpu_tolerance`.
    """
    first, results = zip(*map(once, functions), strict=True)
    turns, started = [], time.perf_counter()
    while len(turns) < rounds and (len(turns) < 3 or time.perf_counter() - started < budget):
        turns.append([_time_of_turn(function, len(functions) > 1) for function in functions])
    for function, result in zip(functions, results, strict=True):
        if function is functions[0] or _is_off_cpu(result):
            check_on_cpu(function, result, cpu_tolerance)
    return first, np.median(turns, axis=0), results


def _time_of_turn(function, has_rival):
    if has_rival and isinstance(warm := once(function), Timed):
        return warm.seconds
    times = []
    while sum(times) < 0.25:
        times.append(once(function)[0])
    return np.median(times)


def current_device():
    (device,) = jax.numpy.zeros(()).devices()
    return device


def _is_off_cpu(result):
    arrays = [x for x in jax.tree.leaves(result) if isinstance(x, jax.Array)]
    return any(x.devices() != {jax.devices("cpu")[0]} for x in arrays)


def check_on_cpu(function, result, tolerance):
    """Stops the run unless the CPU gives the arrays that another device gave."""
    cpu = jax.devices("cpu")[0]
    if current_device() == cpu:
        return
    with jax.default_device(cpu):
        on_cpu = once(function)[1]
    if _is_off_cpu(on_cpu):
        raise AssertionError("the job did not move to the CPU")
    for found, wanted in zip(jax.tree.leaves(result), jax.tree.leaves(on_cpu), strict=True):
        if isinstance(found, jax.Array | np.ndarray | np.number | float):
            check(found, wanted, tolerance)


@functools.cache
def is_installed(peer):
    """Whether there is a Python package of this name, or for "mgcv" an R that has it."""
    if peer != "mgcv":
        return importlib.util.find_spec(peer) is not None
    command = ["Rscript", "-e", "library(mgcv)"]
    return shutil.which("Rscript") and subprocess.run(command, capture_output=True).returncode == 0


def is_on_cpu():
    return current_device().platform == "cpu"


def needs(*peers):
    """Marks a part of the benchmark, which is skipped unless these peers are installed."""

    def decorate(part):
        @functools.wraps(part)
        def run():
            missing = [peer for peer in peers if not is_installed(peer)]
            return skip(part.__name__, " and ".join(missing)) if missing else part()

        return run

    return decorate


def skip(what, missing):
    print(f"| {what} | skipped | | it needs {missing}; see docs/speed.md |", flush=True)


def check(found, wanted, tolerance):
    """Stops the run unless what was timed is right."""
    error = np.abs(np.asarray(found) - np.asarray(wanted)).max() / (np.abs(wanted).max() or 1)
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


def alone(what, first, warm, detail=""):
    """A row for a job that has no peer."""
    print(f"| {what} | {seconds(warm)} | | {detail}first call {seconds(first)} |", flush=True)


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


def working_memory(compiled):
    return compiled.memory_analysis().temp_size_in_bytes


def extra_memory(setup, work):
    """The bytes by which `work` raises the peak resident memory of a new process on a Linux CPU."""
    script = f"""
from harness import *
jax.config.update("jax_platforms", "cpu")
import jaxsplines as js
def resident(name):
    return 1024 * int(open("/proc/self/status").read().split(name)[1].split()[0])
{setup}
before = resident("VmRSS:")
jax.block_until_ready({work})
print(resident("VmHWM:") - before)
"""
    return int(in_new_process(script)) if sys.platform == "linux" else np.nan
