"""Derivatives on the torus against finite differences, and batches with a failed member."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, quick
from reference_solvers.dense_torus import complex_normal, scattered

import jaxsplines as js
from jaxsplines import torus

RNG = np.random.default_rng(0)
X, Y = scattered(RNG, 600)
MOVE, QUERIES = RNG.normal(size=X.shape), RNG.random((5, 2))
K, MAPS, DATA = (
    4 * RNG.normal(size=(600, 2)),
    complex_normal(RNG, 2, 24, 23),
    complex_normal(RNG, 600, 2),
)


def of_samples(p):
    operator = torus.Matern(2 + p[0], 3 + p[1], scales=jnp.stack([1 + p[2], 1.0]))
    blurred = torus.Filtered(
        X + p[3] * MOVE / 100, lambda k: jnp.exp(-(1 + p[4]) / 50 * (k**2).sum(-1))
    )
    weights = jnp.where(MOVE[:, 0] > 0, 1 + p[5], 1)
    f = torus.representer(
        operator,
        blurred,
        Y + p[6] * MOVE[:, 1],
        lam=1e-4 * jnp.exp(p[7]),
        weights=weights,
        period=1 + p[8],
        shape=25,
    )
    return jnp.sum(f(QUERIES + p[9]) ** 2)


def of_trajectory(p):
    measurements = torus.FourierSamples(K + p[0] * MOVE, MAPS + p[1].astype(complex))
    return jnp.sum(
        abs(torus.representer(torus.Laplacian(1), measurements, DATA, lam=0.01 + p[2]).image()[:3])
        ** 2
    )


def of_robust_fit(p):
    cost = js.costs.LogCosh(0.1 + p[0])
    f = torus.representer(
        torus.Laplacian(2 + p[1]),
        X + p[2] * MOVE,
        Y,
        lam=1e-3 * jnp.exp(p[3]),
        gamma2=1e4 * (1 + p[4]),
        cost=cost,
        shape=7,
    )
    return jnp.sum(f(QUERIES) ** 2)


def of_linear_map(p):
    measurements = torus.Linear(lambda image: image[1:] - (0.5 + p[0]) * image[:-1])
    return jnp.sum(
        torus.representer(
            torus.Laplacian(1), measurements, Y[:20].reshape(4, 5), lam=0.1, shape=(5, 5)
        ).fitted
        ** 2
    )


def of_band(p):
    prior = torus.GaussianBridge(torus.Laplacian(), 0.0, scale=100 * (1 + p[0]))
    post = torus.mmse(prior, X + p[1] * MOVE / 100, Y, noise_variance=0.01 * (1 + p[2]), shape=25)
    return jnp.sum(post.std(QUERIES, n_draws=2))


@pytest.mark.parametrize(
    ("function", "count", "tolerance"),
    [
        (of_samples, 10, 1e-5),
        quick(of_trajectory, 3, 1e-5),
        (of_robust_fit, 5, 1e-5),
        (of_linear_map, 1, 1e-6),
        (of_band, 3, 1e-3),
    ],
)
def test_gradients(function, count, tolerance):
    both = jax.jit(jax.value_and_grad(function))
    differences = np.array([both(step)[0] - both(-step)[0] for step in 1e-5 * np.eye(count)]) / 2e-5
    assert_close(both(np.zeros(count))[1] / differences, np.ones(count), tolerance)


def test_second_derivatives_and_forward_mode():
    def loss(t):
        f = torus.representer(
            torus.Laplacian(), X + t * MOVE / 100, Y + 1j * Y**2, lam=1e-3 * jnp.exp(t), shape=24
        )
        return jnp.sum(abs(f(QUERIES)) ** 2)

    slopes = jax.jit(lambda t: jax.jvp(jax.grad(loss), (t,), (1.0,)))
    assert_close(slopes(0.0)[1], (slopes(1e-4)[0] - slopes(-1e-4)[0]) / 2e-4, 1e-5)


def test_the_gradient_of_smooth_includes_its_choice_of_lam():
    def log_lam(t):
        return jnp.log(
            torus.smooth(X, Y + t * MOVE[:, 0], 1.0, operator=torus.Laplacian(), shape=9).lam
        )

    both = jax.jit(jax.value_and_grad(log_lam))
    assert_close(both(0.1)[1], (both(0.12)[0] - both(0.08)[0]) / 0.04, 0.05)


@pytest.mark.quick
def test_a_failed_member_leaves_the_others_and_the_shared_gradient_alone():
    x, y = np.stack([X[:50]] * 4), np.stack([Y[:50]] * 4)
    x[1, 7], y[2, 3] = np.inf, np.nan

    def loss(parameters, factors):
        def fit(x, y, factor):
            operator = torus.Laplacian(parameters[0])
            return torus.representer(operator, x, y, lam=factor * parameters[1], shape=5)

        fits = jax.vmap(fit)(x, y, factors)
        values = fits(QUERIES + parameters[2])
        return jnp.sum(jnp.where(fits.ok[:, None], values, 0) ** 2), fits

    gradient = jax.jit(jax.grad(loss, has_aux=True))
    of_one, fits = gradient(np.array([2.0, 1e-3, 0.0]), np.array([1.0, 1.0, 1.0, -1.0]))
    assert fits.status.name == ["ok", "not_finite", "not_finite", "bad_parameter"]
    assert np.isnan(fits[1:].image()).all() and np.isnan(fits.fitted[1:]).all()
    assert_close(of_one, gradient(np.array([2.0, 1e-3, 0.0]), np.ones(4))[0] / 2)


def test_signals_that_share_positions_share_the_preconditioner():
    def fit(y):
        return torus.representer(torus.Laplacian(), X, y, lam=0.1, shape=25).fitted

    lines = str(jax.make_jaxpr(jax.vmap(fit))(np.ones((77, 600)))).splitlines()
    factorisations = [line for line in lines if "= cholesky" in line]
    assert factorisations and not any("77" in line for line in factorisations)


def test_learn_trains_an_operator_and_a_filter():
    class Blur(eqx.Module):
        log_width: jax.Array

        def __call__(self, k):
            return jnp.exp(-jnp.exp(self.log_width) * (k**2).sum(-1))

    truth = torus.GaussianBridge(torus.Matern(2, 4.0), scale=1e3).sample(jax.random.key(0), (5, 5))
    y = torus.Filtered(X[:80], Blur(jnp.log(0.2)))(truth)

    def loss(model, key):
        f = torus.representer(model["L"], model["nu"], y, lam=1e-4, shape=5)
        return jnp.log(jnp.mean((f.image() - truth.image()) ** 2))

    model = {"L": torus.Laplacian(), "nu": torus.Filtered(X[:80], Blur(jnp.log(0.05)))}
    result = js.learn(
        loss,
        model,
        train=["L.order", "nu.response"],
        steps=150,
        key=jax.random.key(0),
        progress=False,
    )
    assert abs(np.exp(result.model["nu"].response.unwrap().log_width) - 0.2) < 0.01
    assert 0 < result.model["L"].order < 2 and result.model["L"].scales == 1
