"""Warm searches for λ, beside those of the first release.

Run as a script, this file times one job and prints its answer.
"""

import json
import sys

import jax
import numpy as np
from harness import race, row, seconds, signal
from release import FIRST_RELEASE, now_and_then

import jaxsplines as js

PLACES = np.linspace(0, 1, 20)


def batch():
    data = jax.device_put(signal(2000, 200))
    smooth = jax.jit(jax.vmap(lambda t, y: js.smooth(t, y, 1.0)(PLACES)))
    return lambda: smooth(*data)


def fractional():
    t, y = signal(2000)
    return lambda: js.smooth(t, y, 1.0, operator=js.D**1.5)(PLACES)


JOBS = {
    batch: ("`smooth` under `vmap`, 2,000 signals of 200", 2),
    fractional: ("`smooth` with D^1.5 on 2,000 points", 4),
}


def searches():
    for job, (what, target) in JOBS.items():
        if times := now_and_then(__file__, job, FIRST_RELEASE):
            (now, then), unit = times, f"× as fast as {FIRST_RELEASE}"
            detail = f"{seconds(now)} against {seconds(then)}"
            row(what, then / now, unit, at_least=target, detail=detail)


if __name__ == "__main__":
    _, (warm,), (answer,) = race(globals()[sys.argv[1]](), cpu_tolerance=1e-3)
    print(json.dumps([warm, np.asarray(answer).tolist()]))
