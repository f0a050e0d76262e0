"""Inverse problems: deconvolution, and bounds."""

import jax
import jax.numpy as jnp
import numpy as np
from harness import check, costs, faster, race
from jax.scipy.linalg import cho_factor, cho_solve

import jaxsplines as js

GRID = np.arange(128) / 128
WIDTH, LAM = 0.03, 1e-6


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
        cpu_tolerance=2e-3,  # Bounds hold to 0.1 % of the range.
    )
    check(held, pulses(queries), 0.03)
    if not free.min() < -3e-3 < held.min():
        raise AssertionError("the bound must be active, and must hold")
    costs("1e5 samples with an active bound, beside none", first, warm, at_most=40)


def gaussian(width):
    return lambda k: jnp.exp(-2 * (jnp.pi * width * k) ** 2)


def deblurred(t, y, width, lam, solver=None):
    measurements = js.Filtered(js.Samples(t), gaussian(width))
    return js.representer(js.D**2, measurements, y, lam=lam, solver=solver)(GRID)


def deblurred_by_hand(t, y, width, lam):
    """Ridge regression on a constant and 32 cosines and sines."""
    k = np.arange(1, 33)

    def basis(t, gain):
        angles = 2 * np.pi * t[:, None] * k
        return jnp.hstack([jnp.ones((len(t), 1)), gain * jnp.cos(angles), gain * jnp.sin(angles)])

    columns = basis(t, 2**0.5 * gaussian(width)(k))
    penalty = np.diag((2 * np.pi * np.r_[0, k, k]) ** 4)
    coefficients = cho_solve(cho_factor(columns.T @ columns + lam * penalty), columns.T @ y)
    return basis(GRID, 2**0.5) @ coefficients


def blurred_batch():
    rng = np.random.default_rng(0)
    t = rng.random((1000, 64))
    source = js.FourierSeries(np.fft.rfft(pulses(GRID))[:64] / len(GRID))
    y = js.Filtered(js.Samples(t.ravel()), gaussian(WIDTH))(source).reshape(t.shape)
    return jax.device_put((t, y + 0.05 * rng.normal(size=t.shape)))


def blur():
    t, y = blurred_batch()
    ours, theirs = (
        jax.jit(jax.vmap(lambda t, y, fit=fit: fit(t, y, WIDTH, LAM)))
        for fit in (deblurred, deblurred_by_hand)
    )
    first, warm, results = race(lambda: ours(t, y), lambda: theirs(t, y))
    check(*results, 1e-8)
    faster("1,000 blurred signals of 64 samples, against 32 modes", first, warm, at_least=1.5)


def blur_gradient():
    def gradient(fit, *solver):
        def loss(logs, t, y):
            values = jax.vmap(lambda t, y: fit(t, y, *jnp.exp(logs), *solver))(t, y)
            return jnp.mean((values - pulses(GRID)) ** 2)

        return jax.jit(jax.grad(loss))

    inputs = jnp.log(np.array([WIDTH, LAM])), *blurred_batch()
    ours, theirs = gradient(deblurred, js.solvers.Spectral(32)), gradient(deblurred_by_hand)
    first, warm, results = race(lambda: ours(*inputs), lambda: theirs(*inputs))
    check(*results, 1e-6)
    faster("their gradient in the blur's width and λ, the same", first, warm, at_least=1.5)
