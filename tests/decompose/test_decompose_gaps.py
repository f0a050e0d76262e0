"""Seeded properties of `decompose` on bursts, wide gaps and removed rows, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference_solvers.dense_series import Dense

import jaxsplines as js

SIZE = 120
FILL_VALUES = [-99999.0, 0.0, 9.96921e36, np.nan]


def problem(seed):
    """A model, times in two to six bursts far from zero, data, a covariate and queries."""
    rng = np.random.default_rng(seed)
    count, length = rng.integers(2, 7), 10 ** rng.uniform(-4.5, -1.5)
    starts = 2_450_000 + np.sort(rng.uniform(0, 100, count))
    burst = np.arange(SIZE) % count
    t = starts[burst] + 100 * length * rng.random(SIZE)
    trend, timescale = 10 ** rng.uniform(-4, 1), 100 * length * 10 ** rng.uniform(-1, 0)
    model = Dense((rng.uniform(3, 9),), (30.0,), trend, 0.5, timescale, 0.05)
    X = 1e6 + rng.normal(size=(SIZE, 1))
    y = sum(model.draw(rng, t - t.min()).values()) + X[:, 0] - 1e6 + 0.2 * rng.normal(size=SIZE)
    ends = np.resize([f(t[burst == i]) for i in range(count) for f in (np.min, np.max)], 48)
    return model, t, y, X, ends + rng.choice([-1, 1], 48) * 10 ** rng.uniform(-4, 1, 48)


def verdicts(seed):
    """For time as it is, reversed, shifted, and with fill values in removed rows."""
    model, t, y, X, queries = problem(seed)
    rng, at_queries, origin = np.random.default_rng(seed), np.full((48, 1), 1e6), t.min()
    mean, std = model.posterior(t - origin, y, X - 1e6, queries - origin)

    def verdict(t, y, X, queries):
        try:
            fit = js.decompose(t, y, covariates=X, **model.arguments())
            found = fit(queries, at_queries), fit.std(queries, at_queries)
        except ValueError:
            return "refused"
        errors = np.abs((found[0] - mean) / std).max(), np.abs(found[1] / std - 1).max()
        return "right" if errors[0] < 0.1 and errors[1] < 0.05 else f"wrong by {errors}"

    removed = np.append(rng.choice(queries, 4), FILL_VALUES), np.full(8, np.nan)
    with_removed = *map(np.append, (t, y), removed), np.append(X, 2 * FILL_VALUES)[:, None]
    with jax.enable_x64(False):
        return [
            verdict(t, y, X, queries),
            verdict(-t, y, X, -queries),
            verdict(t - 2_450_000, y, X, queries - 2_450_000),
            verdict(*with_removed, queries),
        ]


def test_a_decomposition_is_the_dense_solve_in_any_frame():
    assert {verdict for seed in range(20) for verdict in verdicts(seed)} == {"right"}


@pytest.mark.parametrize("fill_value", [-99999.0, 9.96921e36])
def test_a_row_that_a_traced_y_removes_may_hold_anything(fill_value, float32):
    model, t, y, X, _ = problem(1)
    mean, std = model.posterior(
        t[3:] - t.min(), y[3:], X[3:] - 1e6, t[3:] - t.min(), Xq=X[3:] - 1e6
    )
    y[:3], t[:2], X[1:3] = np.nan, fill_value, fill_value
    fit = jax.jit(lambda y: js.decompose(t, y, covariates=X, **model.arguments()))(y)
    assert np.abs((fit.fitted[3:] - mean) / std).max() < 0.05


def test_a_member_whose_span_overflows_adds_nothing_to_a_shared_gradient(float32, rng):
    t, y = rng.uniform(0, 30, (2, 40)), rng.normal(size=(2, 40))

    @jax.jit
    @jax.grad
    def slope(trend, t):
        def member(t, y):
            fit = js.decompose(t, y, **Dense((4.3,), (100.0,), trend, 0.1, 1.0, 0.1).arguments())
            return jnp.where(fit.ok, fit.log_likelihood, 0)

        return jax.vmap(member)(t, y).sum()

    def dense(trend):
        return Dense((4.3,), (100.0,), trend, 0.1, 1.0, 0.1).log_likelihood(t[0], y[0], y[:0].T)

    t[1, 5] = 9.96921e36
    assert slope(1e-3, t) == pytest.approx((dense(1.001e-3) - dense(0.999e-3)) / 2e-6, rel=1e-2)


@pytest.mark.parametrize(
    ("is_float64", "gap", "is_refused"),
    [(True, 1e7, False), (False, 1e4, False), (False, 1e6, True)],
)
def test_the_band_is_the_same_at_both_ends_of_an_immense_gap(is_float64, gap, is_refused, rng):
    t, inside = np.append(np.arange(60.0), gap + np.arange(60.0)), np.array([0.01, 1, 3, 3, 10])
    with jax.enable_x64(is_float64):
        parts = Dense((7.0,), (100.0,), 1e-4, 0.01, 3.0, 0.01).arguments()
        fit = js.decompose(t, np.sin(t / 15) + 0.1 * rng.normal(size=120), **parts)
        if is_refused:
            with pytest.raises(ValueError, match="float64"):
                fit.std(gap - inside)
        else:
            assert np.allclose(fit.std(gap - inside), fit.std(59 + inside), rtol=2e-3)
