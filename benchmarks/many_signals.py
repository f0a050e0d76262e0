"""Batches of short signals, and the first call of a new process."""

import jax
import peers
from harness import LAM, check, costs, extra_memory, faster, in_new_process, race, row, signal

import jaxsplines as js


def fitted(t, y):
    return js.representer(js.D**2, t, y, lam=LAM, gamma2=1.0).fitted


def against_tinygp():
    ours, theirs = (jax.jit(jax.vmap(f)) for f in (fitted, peers.tinygp_dense))
    for count, size, target in ((10_000, 30, 3), (2000, 200, 60)):
        data = jax.device_put(signal(count, size))
        first, warm, results = race(lambda data=data: ours(*data), lambda data=data: theirs(*data))
        check(*results, 1e-8)
        faster(
            f"{count:,} signals of {size} unsorted points, against tinygp",
            first,
            warm,
            at_least=target,
        )

    t, y = jax.device_put(signal(2000, 200))
    shared = jax.jit(jax.vmap(fitted, (None, 0)))
    first, warm, results = race(lambda: shared(t[0], y), lambda: ours(t, y))
    check(results[0][0], results[1][0], 1e-10)
    costs("2,000 signals that share their positions, beside their own", first, warm, at_most=1)


def a_million():
    t, y = signal(10**6, 30)
    first, warm, (found, _) = race(
        lambda: js.map_batches(fitted, t, y), lambda: js.map_batches(fitted, t[: 10**5], y[: 10**5])
    )
    check(found[-1], peers.tinygp_dense(t[-1], y[-1]), 1e-8)
    costs("`map_batches` on 1e6 signals of 30, beside 1e5", first, warm, at_most=12)
    setup = "from many_signals import fitted; t = np.random.rand(10**6, 30); y = np.sin(t)"
    extra = extra_memory(setup, "js.map_batches(fitted, t, y)") - y.nbytes
    row(
        "its peak memory beyond input and output",
        extra / 1e9,
        " GB",
        at_most=1,
        detail="with compilation",
    )


START = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
t = np.linspace(0, 1, 500)
y = np.sin(2 * np.pi * t) + 0.1 * np.random.default_rng(0).normal(size=500)
"""
OURS = "import jaxsplines as js; print(js.smooth(t, y, 1.0)(t)[125])"
THEIRS = """
import tinygp
process = tinygp.GaussianProcess(tinygp.kernels.quasisep.Matern32(0.5), t, diag=0.01)
print(process.predict(y, t)[125])
"""


def new_process():
    first, warm, printed = race(
        lambda: in_new_process(START + OURS), lambda: in_new_process(START + THEIRS)
    )
    check([float(value) for value in printed], [1, 1], 0.1)
    costs(
        "a new process that smooths 500 points, beside tinygp's prediction", first, warm, at_most=3
    )
