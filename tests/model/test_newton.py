"""Newton's iteration for non-quadratic costs, against the conditions for a minimum in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from helpers import assert_close, noisy_wave, wave
from jax.test_util import check_grads
from reference_solvers.bernoulli import linear_kernel
from scipy.optimize import minimize_scalar

import jaxsplines as js
from jaxsplines.costs import Huber, LogCosh, Logistic, Poisson, Quantile

SIZE = 41


def assert_minimum(f, t, lam, half_slope, tolerance=1e-7):
    """f is a sum of kernels and a constant, and F' / 2 + λa = 0. For a convex F that suffices."""
    a, z = np.asarray(f.coefficients), np.asarray(f.fitted)
    assert_close(linear_kernel(t, t) @ a + np.asarray(f.null_coefficients), z, tolerance)
    assert np.all(np.abs(a.sum(axis=0)) <= tolerance * np.abs(a).sum(axis=0))
    assert_close(-lam * a, half_slope(z), tolerance)


def with_outliers(rng):
    t, y = noisy_wave(rng, SIZE)
    return t, y + 5 * (np.arange(SIZE) % 9 == 0)


class Rate(js.costs.Separable):
    """Counts whose mean is z itself, so that z must be positive."""

    exposure: np.ndarray

    def term(self, y, z):
        return 2 * (self.exposure * z - y * jnp.log(z))


@pytest.mark.quick
@pytest.mark.parametrize("delta", [1e3, 0.1, 1e-3, 1e-6])
@pytest.mark.parametrize("lam", [1e-3, 1.0, 1e3])
def test_huber_at_any_delta(rng, delta, lam):
    (t, y), weights, lam = with_outliers(rng), rng.uniform(0.2, 3, SIZE), lam * min(delta, 1)
    f = js.representer(js.D, t, y, lam=lam, cost=Huber(delta), weights=weights)
    assert_minimum(f, t, lam, lambda z: weights * np.clip(z - y, -delta, delta))


@pytest.mark.quick
def test_the_size_of_an_outlier_and_removed_data_do_not_matter(rng):
    t, y = with_outliers(rng)
    f = js.representer(js.D, t, y, lam=0.1, cost=Huber(0.1))
    y[0], weights = 1e30, np.arange(SIZE + 1) < SIZE
    t, y = np.append(t, np.nan), np.append(y, np.nan)
    g = js.representer(js.D, t, y, lam=0.1, cost=Huber(0.1), weights=weights)
    assert_close(g.fitted[:SIZE], f.fitted)


def test_one_of_several_minimisers_is_returned():
    f = js.representer(js.D, [0.0, 0.5], [0.0, 1.0], lam=1e3, cost=Huber(1e-3))
    assert 0 < f(0.0) < f(0.5) < 1


def test_quantiles_of_each_channel(rng):
    t, y = noisy_wave(rng, 700)
    y = np.stack([y, -3 * y], axis=1)
    f = js.representer(js.D, t, y, lam=3.0, cost=Quantile(0.9, 1e-3))
    assert_minimum(f, t, 3.0, lambda z: scipy.special.expit((z - y) / 1e-3) - 0.9)
    np.testing.assert_allclose(np.mean(y < np.asarray(f.fitted), axis=0), 0.9, atol=0.03)


@pytest.mark.quick
@pytest.mark.parametrize("lam", [1e-2, 1e2])
@pytest.mark.parametrize("kind", ["few", "one", "millions", "both"])
def test_counts_from_zero_to_a_million(rng, kind, lam):
    t, exposure = rng.random(SIZE), rng.uniform(0.5, 2, SIZE) * (np.arange(SIZE) != 7)
    rate = {"few": wave(t) ** 2, "one": 0, "millions": 1e6, "both": 1e6 * (t < 0.5)}[kind]
    y = rng.poisson(exposure * rate) + (np.arange(SIZE) == 3)
    f = js.representer(js.D, t, y, lam=lam, cost=Poisson(exposure))
    tolerance = 1e-7 if y.max() < 1e3 else 1e-5
    assert_minimum(f, t, lam, lambda z: exposure * np.exp(z) - y, tolerance)


@pytest.mark.quick
@pytest.mark.parametrize("lam", [1e-8, 1.0])
def test_outcomes_that_a_curve_separates(rng, lam):
    t = rng.random(SIZE)
    y, sign = t < 0.4, np.where(t < 0.4, -1, 1)
    f = js.representer(js.D, t, y, lam=lam, cost=Logistic())
    assert_minimum(f, t, lam, lambda z: sign * scipy.special.expit(sign * z))


@pytest.mark.quick
def test_a_subclass_with_a_bounded_domain(rng):
    t, exposure = rng.random(SIZE), rng.uniform(0.5, 2, SIZE)
    y = 1 + rng.poisson(300 * (t < 0.3))
    f = js.representer(js.D, t, y, lam=1e-4, cost=Rate(exposure))
    assert_minimum(f, t, 1e-4, lambda z: exposure - y / z)


@pytest.mark.quick
def test_a_function_that_couples_measurements_and_channels(rng):
    t, y = with_outliers(rng)
    y = np.stack([y, wave(2 * t)], axis=1)
    mixing = scipy.linalg.toeplitz(0.5 ** np.arange(SIZE))

    def lengths(y, z):
        return 2 * jnp.sum(jnp.sqrt(1e-4 + jnp.sum((mixing @ (y - z)) ** 2, axis=1)))

    def half_slope(z):
        r = mixing @ (z - y)
        return mixing.T @ (r / np.sqrt(1e-4 + np.sum(r**2, axis=1, keepdims=True)))

    assert_minimum(js.representer(js.D, t, y, lam=0.3, cost=lengths), t, 0.3, half_slope)


def test_a_function_passes_gradients_to_what_it_closes_over(rng):
    t, y = noisy_wave(rng, 9)

    def value(power):
        def cost(y, z):
            return jnp.sum((1 + (y - z) ** 2) ** power)

        return js.representer(js.D, t, y, lam=0.1, gamma2=2.0, cost=cost).fitted[0]

    both = jax.jit(jax.value_and_grad(value))
    assert_close(both(0.7)[1], (both(0.7 + 1e-5)[0] - both(0.7 - 1e-5)[0]) / 2e-5, 1e-6)
    assert np.isnan(both(-1.0)[0])  # Concave at the data.


def test_fourier_samples_are_clipped_part_by_part(rng):
    k = np.arange(6)
    y = rng.normal(size=6) + 1j * rng.normal(size=6) * (k > 0)
    f = js.representer(js.D + js.I, js.FourierSamples(k), y, lam=0.01, cost=Huber(0.2))
    penalty = 0.01 * (1 + (2 * np.pi * k) ** 2)
    for part, actual in [(y.real, f.fitted.real), (y.imag, f.fitted.imag)]:
        assert_close(penalty * actual, np.clip(part - actual, -0.2, 0.2))


@pytest.mark.quick
def test_an_asymmetric_cost_reads_a_negative_frequency_as_its_mirror():
    def coefficient(k, y):
        problem = js.D + js.I, js.FourierSamples([k]), [y]
        return js.representer(*problem, lam=0.01, cost=js.costs.Quantile(0.9, 0.01)).fourier(1)

    def objective(z, y):
        return 2 * (0.9 * (y - z) + 0.01 * np.logaddexp(0, (z - y) / 0.01)) + penalty * z**2

    penalty = 0.01 * (1 + 4 * np.pi**2)  # The cost and the roughness both count k and -k.
    parts = [minimize_scalar(objective, args=(y,), tol=1e-12).x for y in (-0.5, 1.0)]
    assert_close(coefficient(1, -0.5 + 1j), complex(*parts), 1e-6)
    assert_close(coefficient(-1, -0.5 - 1j), complex(*parts), 1e-6)


def test_derivatives_to_second_order(rng):
    t, y = noisy_wave(rng, 8, noise=0.3)

    @jax.jit
    def fitted(x):
        lam, scale, gamma2, gain, shift, stretch = x
        f = js.representer(
            js.Differential([0.0, gain], null_frequencies=(0,)),
            t + shift * t**2,
            y * stretch,
            lam=lam,
            gamma2=gamma2,
            cost=LogCosh(scale),
        )
        return f.fitted

    x, directions = np.array([0.1, 0.3, 2.0, 1.1, 0.01, 1.0]), np.eye(6)
    slopes = jax.jit(jax.grad(lambda x: jnp.sum(fitted(x) ** 2)))
    curvatures = jax.jit(lambda x, v: jax.jvp(slopes, (x,), (v,)))

    def difference(function):
        return np.array([function(x + h) - function(x - h) for h in 1e-5 * directions]) / 2e-5

    assert_close(
        curvatures(x, x)[0], difference(lambda x: np.sum(np.asarray(fitted(x)) ** 2)), 1e-6
    )
    assert_close(
        [curvatures(x, v)[1] for v in directions], difference(lambda x: curvatures(x, x)[0]), 1e-6
    )


def test_check_grads_in_both_modes():
    # On the solver that is quickest to compile, since this takes a dozen programs.
    def fitted(x):
        k, y = js.FourierSamples([0, 1]), np.array([1.0, 2.0])
        return js.representer(js.D + js.I, k, y, lam=x[0], cost=LogCosh(x[1])).fitted.real

    check_grads(jax.jit(fitted), (np.array([0.1, 0.7]),), order=2, modes=("fwd", "rev"))


def test_bad_members_of_a_batch_leave_the_shared_gradient_alone(rng):
    t = rng.random(10)
    good = 1.0 + rng.poisson(3.0, 10)
    batch = np.stack([good, 0 * good, -good, good * np.nan, good])

    def loss(shared, batch, lams):
        def one(y, lam):
            f = js.representer(js.D, t, y, lam=shared[0] * lam, cost=Poisson(shared[1]))
            return f(0.3), f.status

        values, status = jax.vmap(one)(batch, lams)
        return jnp.nansum(values), (values, status)

    gradient, shared = jax.jit(jax.grad(loss, has_aux=True)), np.array([0.1, 2.0])
    actual, (values, status) = gradient(shared, batch, np.array([1.0, 1, 1, 1, 0]))
    assert status.name == ["ok", "not_converged", "outside_domain", "not_finite", "bad_parameter"]
    assert np.isnan(values[1:]).all()
    assert_close(5 * actual, gradient(shared, np.tile(good, (5, 1)), np.ones(5))[0])


def test_float32_keeps_its_digits_beside_a_fill_value(rng):
    t, y = with_outliers(rng)
    y[0] = 1e9
    expected = js.representer(js.D, t, y, lam=0.01, cost=Huber(0.01)).fitted
    with jax.enable_x64(False):
        actual = js.representer(js.D, t, y, lam=0.01, cost=Huber(0.01)).fitted
    assert actual.dtype == np.float32
    assert_close(actual, expected, 1e-4)
