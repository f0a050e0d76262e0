"""Fits as linear maps, as the carry of a loop, and as functions of a weight of zero."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, noisy_wave, quick

import jaxsplines as js

T, Y = noisy_wave(np.random.default_rng(0), 16)
WEIGHTS = np.linspace(0.5, 2, 16)
EDGES = np.arange(17) / 16


def fit(y, weights=None):
    return js.representer(js.D**2, T, y, lam=1e-4, weights=weights)


@pytest.mark.parametrize("weights", [quick(None), np.where(np.arange(16) == 3, 0, WEIGHTS)])
def test_the_fitted_values_have_a_transpose(weights, rng):
    matrix, u = np.asarray(fit(np.eye(16), weights).fitted), rng.normal(size=16)
    assert_close(jax.linear_transpose(lambda y: fit(y, weights).fitted, Y)(u)[0], matrix.T @ u)


def test_gmres_takes_a_fit_as_its_operator():
    found = jax.scipy.sparse.linalg.gmres(lambda y: y + fit(y).fitted, Y, tol=1e-12)[0]
    assert_close(found, np.linalg.solve(np.eye(16) + fit(np.eye(16)).fitted, Y))


def test_the_transpose_has_a_gradient_and_is_nan_if_the_fit_fails():
    def transposed(weights):
        return jax.linear_transpose(lambda y: fit(y, weights).fitted, Y)(T)[0]

    found = jax.grad(lambda weights: transposed(weights) @ Y)(WEIGHTS)
    assert_close(found, jax.grad(lambda weights: fit(Y, weights).fitted @ T)(WEIGHTS))
    assert np.isnan(jax.jit(transposed)(-WEIGHTS)).all()


@pytest.mark.parametrize("order", ["vmap(jit)", "jit(vmap)"])
def test_the_gradient_of_a_batch_as_large_as_its_signals(order, rng):
    """A batch axis that is mistaken for the rows would give no error here."""
    t, y, weights = rng.uniform(0.1, 1, (3, 16, 16))

    def loss(lam, t, y, weights):
        f = js.representer(js.D, t, y, lam=lam, gamma2=1.0, weights=weights)
        return f(0.3) ** 2 + f.fitted @ T

    axes = None, 0, 0, 0
    losses = jax.vmap(jax.jit(loss), axes) if order == "vmap(jit)" else jax.vmap(loss, axes)
    total = jax.jit(lambda lam, weights: losses(lam, t, y, weights).sum())
    direction = rng.normal(size=(16, 16))
    by_lam, by_weights = jax.grad(total, (0, 1))(0.1, weights)
    ahead, behind = (total(0.1 + h, weights + h * direction) for h in (1e-6, -1e-6))
    assert_close(by_lam + np.sum(by_weights * direction), (ahead - behind) / 2e-6, 1e-6)


@pytest.mark.parametrize("first_weights", [None, np.ones(16)])
def test_a_fit_is_the_carry_of_a_loop(first_weights):
    def reweighted(y, f):
        return fit(y, 1 / (1 + 100 * (y - f.fitted) ** 2))

    @jax.jit
    def in_a_loop(y):
        return jax.lax.fori_loop(0, 2, lambda _, f: reweighted(y, f), fit(y, first_weights))(T)

    assert_close(in_a_loop(Y), reweighted(Y, reweighted(Y, fit(Y))).fitted)


@pytest.mark.parametrize(
    ("operator", "measurements", "y", "cost"),
    [
        quick(js.D**2, T, Y, None),
        (js.D**1.5, T, np.c_[Y, Y**2], None),
        (js.D, js.Averages(EDGES[:-1], EDGES[1:]), Y, None),
        (js.D, js.FourierSamples(np.arange(16)), Y + 1j * T * (np.arange(16) > 0), None),
        (js.D**2, T, np.c_[Y, Y**2], js.costs.LogCosh(0.1)),
        (js.D**2, T, np.round(9 * T), js.costs.Poisson(WEIGHTS)),
    ],
    ids=["samples", "dense", "windows", "Fourier", "robust", "counts"],
)
def test_a_weight_of_zero_has_its_one_sided_derivative(operator, measurements, y, cost):
    def loss(weights):
        f = js.representer(operator, measurements, y, lam=1e-3, weights=weights, cost=cost)
        return jnp.sum(f(T) ** 2)

    both, weights = jax.jit(jax.value_and_grad(loss)), np.where(np.arange(16) % 5 == 3, 0, WEIGHTS)
    value, gradient = both(weights)
    expected = np.array([both(weights + 1e-7 * step)[0] - value for step in np.eye(16)]) / 1e-7
    assert_close(gradient, expected, 1e-3)


@pytest.mark.parametrize("cost", [None, js.costs.LogCosh(0.1)], ids=["quadratic", "robust"])
def test_the_derivative_in_a_weight_of_zero_changes_with_the_data(cost):
    weights = np.where(np.arange(16) == 3, 0, WEIGHTS)

    def value(weights, y):
        return js.representer(js.D**2, T, y, lam=1e-3, weights=weights, cost=cost)(0.3)

    slope, direction = jax.jit(lambda y: jax.grad(value)(weights, y)[3]), np.cos(9 * T)
    expected = (slope(Y + 1e-5 * direction) - slope(Y - 1e-5 * direction)) / 2e-5
    assert_close(jax.jvp(slope, [Y], [direction])[1], expected, 1e-5)


class Neural(js.Operator):
    mlp: eqx.nn.MLP
    order = 2
    null_frequencies = (0,)

    def response(self, k):
        return (2 * jnp.pi * k) ** 2 * jnp.exp(self.mlp(jnp.ones(1)))


def test_an_operator_may_hold_a_network():
    operator = Neural(eqx.nn.MLP(1, "scalar", 4, 1, key=jax.random.key(0)))
    plain = float(jnp.exp(operator.mlp(jnp.ones(1)))) * js.D**2
    for use in (
        lambda L: js.representer(L, T, Y, lam=1e-4)(0.3),
        lambda L: js.mmse(js.GaussianBridge(L), T, Y, noise_variance=1e-4).std(0.3),
        lambda L: js.Kernel(L, 1.0)(0.3),
    ):
        assert_close(use(operator), use(plain), 1e-7)
