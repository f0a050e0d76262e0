"""First calls in a new process, after the imports, beside those of the first release.

Run as a script, this file times one job and prints its answer.
"""

import contextlib
import io
import json
import sys
import time

import jax
import numpy as np
from harness import LAM, row, seconds, signal, truth
from release import FIRST_RELEASE, ROOT, now_and_then

import jaxsplines as js

GRID = np.linspace(0, 1, 100)


def readme():
    code = (ROOT / "README.md").read_text().split("```python\n")[1].split("```")[0]
    names = {}
    with jax.enable_x64(False), contextlib.redirect_stdout(io.StringIO()):
        exec(code, names)
        return names["fit"](6.0), names["fit"].std(6.0)


def five_sizes():
    found = []
    for size, count in ((25, 10), (90, 50), (400, 200), (900, 333), (2500, 1000)):
        found.append(with_band(js.smooth(*signal(size), 1.0), np.linspace(0, 1, count)))
    return np.concatenate(found)


def five_lengths():
    lengths = 200_000, 202_500, 205_001, 207_777, 210_000
    return [js.representer(js.D**2, *signal(size), lam=LAM)(GRID) for size in lengths]


def with_band(fit, places=GRID):
    return np.concatenate([fit(places), fit.std(places)])


def huber():
    t, y = signal(300)
    y[::20] += 3
    return with_band(js.smooth(t, y, 1.0, cost=js.costs.Huber()))


def poisson():
    t, _ = signal(300)
    counts = np.random.default_rng(1).poisson(5 * np.exp(truth(t)))
    return with_band(js.smooth(t, counts, 1.0, cost=js.costs.Poisson()))


def period():
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 100, 60)
    y = truth(t / 3.7) + 0.1 * rng.normal(size=60)
    return js.find_period(t, y, min_period=1, max_period=10, progress=False).period


def gradient():
    t, y = signal(10**6, in_order=True)

    def log_likelihood(parameters, y):
        prior = js.GaussianBridge(js.D**2, 0.0, scale=parameters[0])
        return js.mmse(prior, t, y, noise_variance=parameters[1]).log_likelihood

    return jax.jit(jax.grad(log_likelihood))(np.array([1e3, 0.011]), y)


JOBS = {
    readme: ("the README's example, in float32", 0.4),
    five_sizes: ("`smooth` with values and `std`, at five sizes from 25 to 2,500", 0.25),
    five_lengths: ("a fit and its values, at five lengths from 200,000 to 210,000", 0.25),
    huber: ("`smooth` with Huber, and a band", 0.5),
    poisson: ("`smooth` with Poisson, and a band", 0.5),
    period: ("`find_period` on 60 points", 0.5),
    gradient: ("the gradient of the likelihood, M = 1e6", 0.5),
}


def first_calls(jobs=JOBS, rounds=3):
    for job in jobs:
        if times := now_and_then(__file__, job, rounds):
            (now, then), (what, share) = times, JOBS[job]
            detail = f"{seconds(now)} against {seconds(then)}"
            unit = f" of {FIRST_RELEASE}'s time"
            row(f"first call: {what}", now / then, unit, at_most=share, detail=detail)


if __name__ == "__main__":
    started = time.perf_counter()
    answer = np.asarray(globals()[sys.argv[1]](), float)
    print(json.dumps([time.perf_counter() - started, answer.tolist()]))
