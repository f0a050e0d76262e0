"""First calls in a new process, after the imports, beside those of an earlier release.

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
from release import FIRST_RELEASE, ROOT, SECOND_RELEASE, now_and_then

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


def gradient_of_forecast(cost=None):
    day = np.arange(90.0)
    y = day / 50 + np.sin(2 * np.pi * day / 7) + 0.3 * np.random.default_rng(0).normal(size=90)
    return jax.jit(jax.grad(lambda y: js.decompose(day, y, 7.0, cost=cost)(95.0)))(y)


def gradient_of_robust_forecast():
    return gradient_of_forecast(js.costs.Huber())


# Each job's description, and its target as a share of the release's time.
JOBS = {
    readme: ("the README's example, in float32", 0.4),
    five_sizes: ("`smooth` with values and `std`, at five sizes from 25 to 2,500", 0.25),
    five_lengths: ("a fit and its values, at five lengths from 200,000 to 210,000", 0.25),
    huber: ("`smooth` with Huber, and a band", 0.4),
    poisson: ("`smooth` with Poisson, and a band", 0.4),
    period: ("`find_period` on 60 points", 0.5),
    gradient: ("the gradient of the likelihood, M = 1e6", 0.5),
}
GRADIENTS_OF_DECOMPOSE = {
    gradient_of_forecast: ("`jit(grad(decompose))` on 90 points", 0.33),
    gradient_of_robust_forecast: ("the same with Huber", 0.33),
}


def first_calls(jobs=JOBS, release=FIRST_RELEASE):
    for job, (what, share) in jobs.items():
        if times := now_and_then(__file__, job, release):
            (now, then), unit = times, f" of {release}'s time"
            detail = f"{seconds(now)} against {seconds(then)}"
            row(f"first call: {what}", now / then, unit, at_most=share, detail=detail)


def first_gradients():
    first_calls(GRADIENTS_OF_DECOMPOSE, SECOND_RELEASE)


if __name__ == "__main__":
    started = time.perf_counter()
    answer = np.asarray(globals()[sys.argv[1]](), float)
    print(json.dumps([time.perf_counter() - started, answer.tolist()]))
