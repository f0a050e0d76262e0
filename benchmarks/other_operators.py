"""The paths for fractional operators and for averages."""

import numpy as np
from harness import LAM, check, costs, extra_memory, race, row, signal, truth

import jaxsplines as js

ROUGH = js.D**1.5


def grid():
    n = 2**20
    y = truth(np.arange(n) / n) + 0.1 * np.random.default_rng(0).normal(size=n)
    first, warm, (ours, _) = race(
        lambda: js.representer(ROUGH, js.Grid(n), y, lam=1.0).fitted,
        lambda: np.fft.irfft(np.fft.rfft(y)),
    )
    check(
        ours,
        np.fft.irfft(np.fft.rfft(y) * n / (n + (2 * np.pi * np.arange(n // 2 + 1)) ** 3)),
        1e-9,
    )
    costs("D^1.5 on a grid of 2^20, beside NumPy's rfft and irfft", first, warm, at_most=5)


def scattered():
    t, y = signal(2**20)
    first, warm, (ours, _) = race(
        lambda: js.representer(ROUGH, t, y, lam=1.0).fitted,
        lambda: js.representer(js.D**2, t, y, lam=LAM).fitted,
    )
    check(ours, truth(t), 0.03)
    costs("D^1.5 at 2^20 scattered points, beside D²", first, warm, at_most=50)

    t, y = signal(3000)
    fast, exact = (
        js.representer(ROUGH, t, y, lam=1e-2, solver=s)
        for s in (js.solvers.Spectral(), js.solvers.Dense())
    )
    error, estimate = np.abs(fast(t) - exact(t)).max(), float(fast.error_estimate)
    detail = f"{error:.1e} against {estimate:.1e}"
    row(
        "its error against `Dense` at M = 3,000",
        error / estimate,
        " of its estimate",
        at_most=1,
        detail=detail,
    )


def adjoining(count):
    edges = np.append(0, np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, count)))
    edges /= edges[-1]
    return js.Averages(edges[:-1], edges[1:]), truth((edges[:-1] + edges[1:]) / 2)


def keep(windows, y):
    return js.representer(js.D**2, windows, y, lam=1e-9).fitted


def windows():
    long, short = adjoining(10**6), adjoining(10**5)
    first, warm, results = race(lambda: keep(*long), lambda: keep(*short))
    check(results[1], short[1], 1e-6)
    costs("1e6 adjoining windows, beside 1e5", first, warm, at_most=15)
    extra = [
        extra_memory(f"from other_operators import *; data = adjoining({count})", "keep(*data)")
        for count in (10**5, 10**6)
    ]
    detail = f"{extra[1] / 1e6:.0f} MB against {extra[0] / 1e6:.0f} MB, with compilation"
    row("their peak memory", extra[1] / extra[0], "×", at_most=10, detail=detail)
