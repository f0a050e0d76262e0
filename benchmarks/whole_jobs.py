"""A fit and what a user then asks of it."""

import jax
import numpy as np
import peers
from harness import LAM, check, costs, faster, needs, race, signal, truth

import jaxsplines as js

QUERIES = np.sort(np.random.default_rng(1).random(1000))
RATE = 3**0.5 / peers.LENGTH


def values(t, y, operator=js.D**2, lam=LAM):
    return js.representer(operator, t, y, lam=lam)(QUERIES)


@needs("celerite2")
def against_celerite():
    for size, target, tolerance in ((10**6, 5, 0.03), (10**4, 1, 0.05), (1000, 0.5, 0.1)):
        data = signal(size, in_order=True)
        first, warm, results = race(
            lambda data=data: values(*data), lambda data=data: peers.celerite(*data, QUERIES)
        )
        check(results, truth(QUERIES)[None], tolerance)
        job = f"fit {size:,} points in order and evaluate at 1,000, against celerite2"
        faster(job, first, warm, at_least=target)


@needs("celerite2")
def matern():
    t, y = signal(10**6, in_order=True)
    # The process of Matern(2, rate) has the variance 1 / (4 rate³).
    L, lam = js.Matern(2, RATE), peers.NOISE / (4 * RATE**3)
    first, warm, (ours, theirs) = race(
        lambda: values(t, y, L, lam), lambda: peers.celerite(t, y, QUERIES)
    )
    far_from_ends = np.abs(QUERIES - 0.5) < 0.3
    check(np.asarray(ours)[far_from_ends], theirs[far_from_ends], 1e-4)
    faster(
        "the same at 1e6 with `Matern(2, rate)`, celerite2's own kernel", first, warm, at_least=2
    )


def harmonic():
    t, y = signal(10**6, in_order=True)
    first, warm, results = race(
        lambda: values(t, y, js.Harmonic([0, 1]), 1e-5), lambda: values(t, y, js.D**3, 1e-5)
    )
    check(results, truth(QUERIES)[None], 0.01)
    costs("`Harmonic([0, 1])` at 1e6, beside D³", first, warm, at_most=3)


def band():
    t, y = signal(10**6, in_order=True)

    def fit():
        return js.mmse(js.GaussianBridge(js.D**2, 0.0, scale=10.0), t, y, noise_variance=0.01)

    posterior = jax.block_until_ready(fit())
    first, warm, (std, _) = race(lambda: posterior.std(QUERIES), lambda: fit().mean.fitted)
    # At even density, the variance is the sum over the modes of 1 / (precision + M / noise).
    k = np.arange(-(10**4), 10**4)
    check(std, np.sum(1 / ((2 * np.pi * k) ** 4 / 10 + len(t) / 0.01)) ** 0.5, 0.02)
    costs(
        "`std` at 1,000 places of a posterior of 1e6 points, beside its fit",
        first,
        warm,
        at_most=0.1,
    )
