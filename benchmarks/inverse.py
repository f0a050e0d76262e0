"""Inverse problems with constraints."""

import numpy as np
from harness import check, costs, race

import jaxsplines as js


def pulses(t):
    def pulse(centre, sharpness):
        return np.exp(sharpness * (np.cos(2 * np.pi * (t - centre)) - 1))

    return 3 * pulse(0.3, 40) + pulse(0.7, 15)


def bounded():
    rng, queries = np.random.default_rng(0), np.arange(1000) / 1000
    t = rng.random(100_000)
    y = pulses(t) + 0.3 * rng.normal(size=len(t))
    first, warm, (held, free) = race(
        lambda: js.representer(js.D**2, t, y, lam=1e-5, bounds=(0, None))(queries),
        lambda: js.representer(js.D**2, t, y, lam=1e-5)(queries),
    )
    check(held, pulses(queries), 0.03)
    if not free.min() < -3e-3 < held.min():
        raise AssertionError("the bound must be active, and must hold")
    costs("1e5 samples with an active bound, beside none", first, warm, at_most=40)
