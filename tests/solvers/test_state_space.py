"""The Kalman smoother in each layout, against the dense solver and against closed forms."""

import functools

import jax
import jax.extend
import numpy as np
import pytest
from helpers import assert_close, noisy_wave
from scipy.special import gammainc

import jaxsplines as js
from jaxsplines import D
from jaxsplines._jax.sorting import traced_order
from jaxsplines._operators.algebra import as_polynomial
from jaxsplines._solvers.state_space.dynamics import Dynamics

QUERIES = np.linspace(0, 1, 9)


def summary(post):
    return post.mean.fitted, post(QUERIES), post.variance(QUERIES), post.log_likelihood, post.dof


def assert_solvers_agree(prior, nu, y, noise, tolerance=1e-8):
    fast, dense = (
        jax.jit(
            lambda y, solver=solver: summary(
                js.mmse(prior, nu, y, noise_variance=noise, solver=solver)
            )
        )(y)
        for solver in (js.solvers.StateSpace(), js.solvers.Dense())
    )
    for actual, expected in zip(fast, dense, strict=True):
        assert_close(actual, expected, tolerance)


@pytest.mark.parametrize(("operator", "gamma2"), [(D**2, 3.0), (js.Harmonic([0, 1]), 2.0)], ids=str)
def test_one_group_of_chunks_matches_the_dense_solver(operator, gamma2, rng):
    t, y = noisy_wave(rng, 601)
    noise = np.where(rng.random(601) < 0.1, np.inf, 1e-5 * rng.uniform(0.5, 2, 601))
    assert_solvers_agree(js.GaussianBridge(operator, gamma2), t, y, noise)


@pytest.mark.quick
def test_a_stack_of_values_slopes_and_windows_that_adjoin_and_wrap(rng):
    edges = np.cumsum(rng.dirichlet(np.ones(6))) * 24 + 0.3
    windows = js.Averages(np.append(edges[-1] - 24, edges[:-1]), edges)
    nu = js.Stacked(edges[:3], windows, js.Samples(24 * rng.random(3), derivative=1))
    noise = np.where(np.arange(12) == 5, np.inf, 1e-4)
    assert_solvers_agree(js.GaussianBridge(D**2, 0.0, period=24), nu, rng.normal(size=12), noise)


def test_chunks_against_the_aliased_spectrum_of_a_grid(rng):
    n, lam = 40_001, 1e-3
    y, order = rng.normal(size=n), rng.permutation(n)
    eigenvalues = n * sum(
        (2 * np.pi * (np.arange(1, n) + shift * n)) ** -4.0 for shift in range(-3, 3)
    )
    gains = np.append(1, eigenvalues / (eigenvalues + lam))
    post = js.mmse(js.GaussianBridge(D**2, 0.0), order / n, y[order], noise_variance=lam)
    assert_close(post.mean.fitted, np.fft.ifft(gains * np.fft.fft(y)).real[order])
    assert_close(post.dof, gains.sum())


@pytest.mark.parametrize("rate", [0.5, 40.0, 3000.0])
def test_transitions_keep_every_digit_of_any_gap(rate):
    """Each call takes the terms that its longest gap needs, and a NaN does not hide that gap."""
    dynamics = Dynamics.of(as_polynomial(js.Matern(2, rate)))
    for gap in np.geomspace(1e-9, 1, 40):
        F, Q = dynamics.tabulate(jax.numpy.array([gap, np.nan]))[0]
        x, decay = rate * gap, np.exp(-rate * gap)
        assert np.allclose(F[0], decay * np.array([1 + x, gap]), 1e-13 * (1 + x) ** 2, 1e-300)
        assert_close(Q[0, 0], gammainc(3, 2 * x) / (4 * rate**3), 2e-14 * (1 + x))


def test_a_long_signal_tells_the_null_modes_apart_by_any_of_its_rows(rng):
    t, y = np.resize([0.25, 0.75], 20_000), rng.normal(size=20_000)
    with pytest.raises(ValueError, match="null space"):
        js.representer(js.Harmonic([1]), t, y, lam=1.0)
    t[12_345] = 0.5
    assert_close(js.representer(js.Harmonic([1]), t, y, lam=1e6)(0.5), y[12_345], 1e-3)


def test_a_batch_of_short_signals_is_sorted_and_chunked_on_the_device(rng):
    t, y = noisy_wave(rng, 131)

    def fit(t):
        f = js.representer(D**2, t, y, lam=1e-3, gamma2=2.0)
        return jax.numpy.append(f.fitted, f(QUERIES))

    assert_close(jax.jit(jax.vmap(fit))(t[None])[0], fit(t))


def test_float32_keeps_its_digits_on_a_long_signal(rng):
    t, y = noisy_wave(rng, 70_000)
    expected = js.representer(D**2, t, y, lam=1e-2).fitted
    with jax.enable_x64(False):
        assert_close(js.representer(D**2, t + 2_450_000, y, lam=1e-2).fitted, expected, 1e-4)


def test_nothing_grows_like_a_product_of_sizes():
    size = 2**15

    def everything(t, y, queries):
        post = js.mmse(js.GaussianBridge(D**2), t, y, noise_variance=0.1)
        draws = post.sample(jax.random.key(0), queries)
        return (
            post(queries) + post.variance(queries) + draws + post.loo_residuals
        ).sum() + post.log_likelihood

    @functools.cache
    def largest(jaxpr):
        sizes = [np.prod(v.aval.shape) for equation in jaxpr.eqns for v in equation.outvars]
        return max([0, *sizes, *map(largest, jax.extend.core.subjaxprs(jaxpr))])

    x = np.zeros(size)
    assert largest(jax.make_jaxpr(jax.grad(everything, (0, 1, 2)))(x, x, x).jaxpr) < 100 * size


@pytest.mark.parametrize("is_in_order", [True, False])
def test_many_traced_positions_are_sorted_only_if_they_must_be(is_in_order, rng):
    phase = rng.random(2**15 + 1)
    phase = np.sort(phase) if is_in_order else phase
    order = jax.jit(lambda phase: traced_order(phase, False)[0])(phase)
    np.testing.assert_array_equal(order, np.argsort(phase))


def test_long_known_positions_are_hidden_from_constant_folding(rng):
    t, y = noisy_wave(rng, 20_000)
    jaxpr = jax.make_jaxpr(lambda y: js.representer(D, t, y, lam=1.0).fitted)(y).jaxpr
    barriers = [e for e in jaxpr.eqns if e.primitive.name == "optimization_barrier"]
    assert [e.outvars[0].aval.shape for e in barriers] == [(20_000,)] * 2


@pytest.mark.parametrize("size", [40, pytest.param(601, marks=pytest.mark.quick)])
def test_queries_that_drop_the_padding_match_a_dense_solve(size, rng):
    t, y = noisy_wave(rng, size)
    lag, k = (t[:, None] - t) % 1, np.arange(1, 4)
    gram, ones = (1 / 30 - lag**2 * (1 - lag) ** 2) / 24, np.ones((size, 1))
    system = np.block([[gram + 1e-3 * np.eye(size), ones], [ones.T, 0]])
    *a, mean = np.linalg.solve(system, np.append(y, 0))
    waves = np.exp(-2j * np.pi * np.outer(k, t)) @ a / (2 * np.pi * k) ** 4
    f = js.representer(D**2, t, y, lam=1e-3)
    assert_close(f.fourier(np.arange(4)), np.append(mean, waves))


def test_padding_of_a_long_stack_with_a_grid_has_no_weight(rng):
    t, y = noisy_wave(rng, 66_000)
    t[-1] = 0.3  # The padding repeats it, and is sorted into the middle.
    grid, y = np.arange(8) / 8, np.append(np.ones(8), y)
    stack = js.representer(D, js.Stacked(js.Grid(8), t), y, lam=1.0)
    assert_close(stack.fitted, js.representer(D, np.append(grid, t), y, lam=1.0).fitted)
