"""Sparse fits under JAX's transformations. Derivatives are compared with finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, some_quick

import jaxsplines as js

M = 24
T, NOISE, MOVE = np.random.default_rng(1).random((3, M))
Y = 1.0 * (T > 0.2) - 2.0 * (T > 0.65) + 0.6 * NOISE
QUERIES = np.array([0.05, 0.42, 0.83])
EDGES = np.arange(M + 1) / M


def gaussian(width):
    return lambda k: jnp.exp(-2 * (jnp.pi * width * k) ** 2)


# The operator, the measurements and λ, for a parameter c near 1.
CASES = {
    "steps": lambda c: (c * js.D, T, 0.5),
    "broken line": lambda c: (js.D**2, T + (c - 1) * 0.01 * MOVE, 0.01),
    "blur": lambda c: (js.D, js.Filtered(T, gaussian(0.03 * c)), 0.5),
    "Matern": lambda c: (js.Matern(2, 6.0 * c), T + (c - 1) * 0.01 * MOVE, 0.02),
    "Harmonic": lambda c: (js.Harmonic([0, 1]), T, 1e-3 * c),
}


@pytest.mark.parametrize("name", some_quick(CASES, ["steps"]))
def test_gradient_in_everything(name):
    def loss(p):
        L, nu, lam = CASES[name](p[0])
        y, weights = Y + (p[1] - 1) * MOVE, 1 + (p[2] - 1) * MOVE
        f = js.sparse.representer(L, nu, y, lam=lam * p[3], weights=weights, max_knots=16)
        return jnp.sum(f.fitted**3) + jnp.sum(f(QUERIES) ** 2) + jnp.sum(f.certificate(QUERIES))

    both = jax.jit(jax.value_and_grad(loss))
    wanted = [(both(1 + h)[0] - both(1 - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(both(np.ones(4))[1], wanted, rtol=1e-5, atol=1e-6)


def test_second_derivative_of_sliding_knots():
    def slope(lam):
        def loss(lam):
            return js.sparse.representer(js.D**3, T, Y, lam=lam, max_knots=16).fitted[0]

        return jax.jvp(loss, (lam,), (1.0,))[1]

    both = jax.jit(lambda lam: jax.jvp(slope, (lam,), (1.0,)))
    assert_close(both(1e-3)[1], (both(1e-3 + 1e-9)[0] - both(1e-3 - 1e-9)[0]) / 2e-9, 1e-5)


def test_a_function_that_is_not_unique_has_no_derivative():
    """A step in a gap between windows may lie anywhere in it. The fitted values are unique."""
    nu, y = js.Averages(EDGES[:-1], EDGES[1:]), 1.0 * (EDGES[:-1] >= 0.5) + 0.1 * NOISE

    @jax.jit
    def slopes(weights):
        def outputs(lam):
            f = js.sparse.representer(js.D, nu, y, lam=lam, weights=weights, max_knots=8)
            return f.fitted[18], f(0.77)

        return jax.jvp(outputs, (1.0,), (1.0,))[1]

    # Two steps pull on the upper level's 12 windows, each with a force of λ / 2.
    assert_close(slopes(np.ones(M)), [-1 / 12, -1 / 12])
    of_fitted, of_value = slopes(1.0 * (np.arange(M) != 12))
    assert_close(of_fitted, -1 / 11)
    assert np.isnan(of_value)


@pytest.mark.parametrize("L", [js.D**2, js.D**3], ids=str)
def test_a_bad_member_spoils_no_other(L):
    def loss(lam, y, weights):
        def fit(y, weights):
            return js.sparse.representer(L, T, y, lam=lam, weights=weights, max_knots=16)

        fits = jax.vmap(fit)(y, weights)
        return jnp.sum(jnp.where(fits.ok[:, None], fits.fitted, 0) ** 2), fits

    y, weights = np.tile(Y, (4, 1)), np.ones((4, M))
    gradient = jax.jit(jax.grad(loss, has_aux=True))
    of_all, _ = gradient(1e-3, y.copy(), weights.copy())
    y[1, 3], weights[2], weights[3, 0] = np.nan, 0, -1
    of_one, fits = gradient(1e-3, y, weights)
    assert fits.status.name == ["ok", "not_finite", "undetermined", "bad_parameter"]
    assert_close(of_one, of_all / 4)
    assert_close(fits(T)[0], fits.fitted[0])
    assert np.isnan(fits(T)[1:]).all() and np.isnan(fits.certificate(T)[1:]).all()
    assert np.isnan(fits[1].fourier(1))
    assert "not ok" in repr(fits[1])


def test_learns_lam():
    truth = 1.0 * (T > 0.5)
    y = truth + 0.3 * np.random.default_rng(0).normal(size=(32, M))

    @jax.jit
    def error(lam):
        fitted = jax.vmap(lambda y: js.sparse.representer(js.D, T, y, lam=lam).fitted)(y)
        return jnp.mean((fitted - truth[None]) ** 2)

    start, key = js.Reconstructor(js.D, lam=0.02), jax.random.key(0)
    result = js.learn(
        lambda m, _: error(m.lam), start, train="lam", steps=150, key=key, progress=False
    )
    assert result.losses[-1] < 1.01 * min(error(lam) for lam in np.geomspace(0.01, 10, 60))
