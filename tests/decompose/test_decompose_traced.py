"""`decompose` inside other people's JAX code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from reference_solvers.dense_series import MODEL, SINGLE, Dense, simulated
from scipy.optimize import minimize

import jaxsplines as js

T, Y, X = simulated(0)
Q = np.linspace(-3, 43, 9)
DAILY = Dense((7.0,), (300.0,), 1e-4, 0.15, 3.0, 0.04)
DAYS = np.arange(90.0)
SERIES = np.stack([y - X @ [0.5, -1] for _, y, X in (simulated(i, DAILY, DAYS) for i in range(4))])


def slopes(function, x, step=1e-4):
    """Central differences of the function in the logarithm of each entry of x."""
    ahead, behind = (
        np.array([function(x * np.exp(sign * step * e)) for e in np.eye(len(x))])
        for sign in (1, -1)
    )
    return (ahead - behind) / (2 * step)


def test_given_parameters_have_the_gradients_of_a_dense_solve():
    def ours(x):
        fit = js.decompose(T, Y, covariates=X, **MODEL.from_vector(x).arguments())
        return fit.log_likelihood + 30 * jnp.sum(fit(Q, X[:9]) + fit.trend.std(Q))

    def dense(x):
        model = MODEL.from_vector(x)
        values = (
            model.posterior(T, Y, X, Q, Xq=X[:9])[0] + model.posterior(T, Y, X, Q, ["trend"])[1]
        )
        return model.log_likelihood(T, Y, X) + 30 * values.sum()

    x = MODEL.vector()
    assert_close(x * jax.jit(jax.grad(ours))(x), slopes(dense, x), 2e-3)


def test_a_period_has_a_derivative_outside_jit():
    def ours(period):
        return js.decompose(T, Y, **SINGLE._replace(periods=(period,)).arguments()).log_likelihood

    def dense(period):
        return SINGLE._replace(periods=tuple(period)).log_likelihood(T, Y, X[:, :0])

    assert_close(jax.jvp(ours, (6.7,), (6.7,))[1], slopes(dense, np.array([6.7]), 1e-6)[0], 1e-5)


def test_a_traced_offset_does_not_raise_the_noise(float32):
    y = (SERIES[0] + 1e5).astype(np.float32)
    noise = jax.jit(lambda y: js.decompose(DAYS, y, 7, trend=False, red_noise=False).noise_variance)
    assert_close(noise(y), noise(y - np.float32(1e5)), 1e-2)


def forecast(y):
    return js.decompose(DAYS, y, 7)(95.5)


def test_the_gradient_in_y_includes_the_change_of_the_parameters(rng):
    y, direction = SERIES[0], rng.normal(size=90)
    expected = (forecast(y + 0.01 * direction) - forecast(y - 0.01 * direction)) / 0.02
    np.testing.assert_allclose(jax.jit(jax.grad(forecast))(y) @ direction, expected, rtol=0.02)


def test_the_robust_gradient_includes_the_change_of_the_least_white_noise():
    y, direction = SERIES[0] + 4 * np.isin(DAYS, [20, 55]), np.random.default_rng(0).normal(size=90)

    def robust(step):
        return js.decompose(DAYS, y + step * direction, 7, cost=js.costs.Huber())(91.5)

    # The gradient is taken outside `vmap`, as in training.
    @jax.jit
    def with_slopes(steps):
        values, pull_back = jax.vjp(jax.vmap(robust), steps)
        return values, *pull_back(jnp.ones(3))

    (behind, _, ahead), (_, slope, _) = with_slopes(np.array([-1e-5, 0, 1e-5]))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, rtol=0.02)


def test_a_ragged_batch_with_a_bad_member():
    y = SERIES.copy()
    y[1, 70:], y[2, 5] = np.nan, np.inf
    fits = jax.jit(jax.vmap(lambda y: js.decompose(DAYS, y, 7)))(y)
    assert fits.status.name == ["ok", "ok", "not_finite", "ok"] and len(fits) == 4
    assert "1 not ok" in str(fits) and "not ok: " in str(fits[2])
    alone = js.decompose(DAYS[:70], y[1, :70], 7)
    for question in (
        lambda fit: fit(Q),
        lambda fit: fit.interval(Q)[1],
        lambda fit: fit.cycles[0](Q),
        lambda fit: fit.log_likelihood,
    ):
        actual = question(fits)
        assert np.isnan(actual[2]).all() and np.isfinite(np.delete(actual, 2, axis=0)).all()
        assert_close(actual[1], question(alone), 3e-3)
    assert_close(fits[1].trend(Q), alone.trend(Q), 3e-3)


@pytest.mark.quick
def test_map_batches_fits_series_at_their_own_times(rng):
    t = DAYS + rng.random((4, 90))
    arguments = DAILY.arguments()
    actual = js.map_batches(
        lambda t, y: js.decompose(t, y, **arguments)(Q), t, SERIES, batch_size=3
    )
    none = np.zeros((90, 0))
    expected = [DAILY.posterior(*one, none, Q)[0] for one in zip(t, SERIES, strict=True)]
    assert_close(actual, expected, 1e-3)


def test_learn_trains_the_parts_and_a_bad_member_leaves_the_gradient_alone():
    series = SERIES.copy()
    series[2, 5] = np.inf
    start = {"red_noise": js.RedNoise(0.1, 1.0), "periods": js.Cycle(7.0, scale=10.0)}

    def loss(parts, key):
        def of_one(y):
            fit = js.decompose(DAYS, y, trend=js.Trend(1e-4), noise_variance=0.04, **parts)
            return jnp.where(fit.ok, -fit.log_likelihood, 0)

        return jax.vmap(of_one)(series).sum()

    def dense(u):
        scale, red, timescale = np.exp(u)
        model = DAILY._replace(scales=(scale,), red=red, timescale=timescale)
        return -sum(model.log_likelihood(DAYS, y, np.zeros((90, 0))) for y in SERIES[[0, 1, 3]])

    names = ["red_noise", "periods.scale"]
    trained = js.learn(loss, start, train=names, steps=200, key=jax.random.key(0), progress=False)
    np.testing.assert_allclose(trained.losses[-1], minimize(dense, [5, 0, 0]).fun, atol=0.1)
    assert trained.model["periods"].period == 7
