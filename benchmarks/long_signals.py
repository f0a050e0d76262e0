"""One long signal, with D²."""

import os

import jax
import numpy as np
import peers
from harness import (
    LAM,
    check,
    costs,
    extra_memory,
    faster,
    in_new_process,
    is_on_cpu,
    needs,
    race,
    row,
    seconds,
    signal,
    skip,
    truth,
)

import jaxsplines as js


def fitted(t, y, **options):
    return js.representer(js.D**2, t, y, lam=LAM, **options).fitted


def check_optimal(t, y, found):
    """At the minimum, λ (2πk)⁴ f̂[k] = Σ (y - f) exp(-j 2π k t)."""
    k = np.arange(4)
    wanted = np.array([np.sum((y - found) * np.exp(-2j * np.pi * n * t)) for n in k])
    f = js.representer(js.D**2, t, y, lam=LAM)
    check(LAM * (2 * np.pi * k) ** 4 * np.asarray(f.fourier(k)), wanted, 1e-6)
    check(found, truth(t), 0.03)


@needs("celerite2")
def fitted_against_celerite():
    t, y = signal(10**6, in_order=True)
    first, warm, (ours, theirs) = race(
        lambda: fitted(t, y), lambda: peers.celerite(t, y), rounds=15
    )
    check([ours, theirs], truth(t)[None], 0.03)
    faster("M = 1e6 in order, against celerite2", first, warm, at_least=1.5)


def fitted_against_scipy_and_tinygp():
    t, y = signal(10**6, in_order=True)
    first, warm, (ours, spline) = race(lambda: fitted(t, y), lambda: peers.scipy_spline(t, y))
    check_optimal(t, y, np.asarray(ours))
    check(peers.scipy_values(t, spline), truth(t), 0.1)
    faster("M = 1e6 in order, against SciPy's `splrep`", first, warm, at_least=20)

    t, y = signal(4000, in_order=True)
    first, warm, results = race(lambda: fitted(t, y, gamma2=1.0), lambda: peers.tinygp_dense(t, y))
    check(*results, 1e-7)
    faster("M = 4,000, γ² = 1, against tinygp", first, warm, at_least=150)


def growth():
    long, short = signal(10**7, in_order=True), signal(10**6, in_order=True)
    first, warm, results = race(lambda: fitted(*long), lambda: fitted(*short))
    check(results[0], truth(long[0]), 0.01)
    costs("M = 1e7, beside 1e6", first, warm, at_most=15)
    extra = extra_memory(
        "t, y = signal(10**7, in_order=True)", "js.representer(js.D**2, t, y, lam=LAM).fitted"
    )
    row(
        "M = 1e7, peak memory",
        extra / 1e7,
        " bytes a point",
        at_most=400,
        detail="with compilation",
    )


def likelihood():
    t, y = jax.device_put(signal(10**6, in_order=True))
    known = np.asarray(t)

    def ours(parameters, y):
        prior = js.GaussianBridge(js.D**2, 0.0, scale=parameters[0])
        return js.mmse(prior, known, y, noise_variance=parameters[1]).log_likelihood

    gradient, theirs = (jax.jit(jax.value_and_grad(f)) for f in (ours, peers.tinygp_likelihood))
    at = np.array([1e3, 0.011])
    # tinygp's loop of a million sequential steps does not suit a GPU.
    on_cpu = jax.device_put((np.array([0.5, 1, 0.011]), t, y), jax.devices("cpu")[0])
    first, warm, (found, _) = race(lambda: gradient(at, y), lambda: theirs(*on_cpu))
    check(found[1] @ at, (gradient(at * 1.0001, y)[0] - gradient(at * 0.9999, y)[0]) / 2e-4, 1e-5)
    faster(
        "log-likelihood and gradient, M = 1e6, against tinygp's Matérn-3/2 on the CPU",
        first,
        warm,
        at_least=1.5,
    )


@needs("mgcv")
def choosing_lam():
    t, y = signal(10**6)
    first, warm, results = race(lambda: js.smooth(t, y, 1.0).mean.fitted, lambda: peers.mgcv(t, y))
    check(*results, 0.01)
    faster("`smooth`, M = 1e6 unsorted, against mgcv's `bam`", first, warm, at_least=4)


def robust():
    t, y = signal(10**6, in_order=True)
    y[::10] += 3 * np.random.default_rng(1).normal(size=10**5)

    def huber(y):
        return fitted(t, y, cost=js.costs.Huber(0.15))

    first, warm, (found, _) = race(lambda: huber(y), lambda: fitted(t, y))
    check_optimal(
        t, np.asarray(found) + np.clip(y - np.asarray(found), -0.15, 0.15), np.asarray(found)
    )
    costs("Huber, M = 1e6, beside the quadratic cost", first, warm, at_most=15)
    value, gradient = jax.jit(huber), jax.jit(jax.value_and_grad(lambda y: huber(y).sum()))
    first, warm, ((_, slopes), _) = race(lambda: gradient(y), lambda: value(y))
    check(slopes.sum(), len(y), 1e-6)
    costs("Huber with its gradient, beside Huber alone", first, warm, at_most=3)


def typical_times():
    """Warm times of the fits above, to be compared between versions of JAX."""
    long, short = signal(10**6, in_order=True), signal(4000, in_order=True)
    return [
        race(job, rounds=15)[1][0]
        for job in (lambda: fitted(*long), lambda: fitted(*short, gamma2=1.0))
    ]


def oldest_jax():
    if not (is_on_cpu() and (python := os.environ.get("OLDEST_PYTHON"))):
        return skip("the oldest JAX", "a CPU, and OLDEST_PYTHON to name a Python that has it")
    script = "import jax, long_signals; print(jax.__version__, *long_signals.typical_times())"
    version, *old = in_new_process(script, python).split()
    for name, then, now in zip(("1e6", "4,000"), map(float, old), typical_times(), strict=True):
        detail = f"{seconds(then)} against {seconds(now)}"
        row(
            f"M = {name} on JAX {version}, beside this JAX",
            then / now,
            "× the time",
            at_most=2,
            detail=detail,
        )
