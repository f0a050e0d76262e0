"""Fits against answers computed in NumPy, at sizes where XLA hands its sums to YNNPACK.

`.ci/releases` runs this file on each release of JAX, with `--noconftest` so that XLA has its
default flags. It therefore uses no fixture from `conftest.py`.

On the CPU, XLA passes matrix products, and reductions of 4,096 entries or more, to the YNNPACK
library, fused with the arithmetic around them. Four kinds of fusion are known to go wrong:

- `jnp.sum(a * q[None], axis=1) + q`, where q is a transposed array, on JAX 0.10.2 to 0.12.0.1. The
  result is written over q while q is still being read.
- A reduction of `a @ b.T`, where a is small and b has between 16,385 and some tens of thousands of
  rows, on 0.10.2. The later rows are wrong (jax#39103).
- A sum of products of arrays with seven or more axes, which crashes on 0.10.2 and 0.11.0
  (jax#39257, jax#40412).
- `jnp.sum(u * (p * u))` in float32, where u and p are reshaped and the program has other sums, on
  0.12.1 and 0.12.2.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, noisy_wave, wave
from numpy.polynomial import Polynomial
from reference_solvers.bernoulli import cubic_kernel
from reference_solvers.dense_series import MODEL, simulated
from reference_solvers.dense_torus import band, gain, scattered, waves
from reference_solvers.total_variation import assert_optimal, green_of_power

import jaxsplines as js

# A number of rows at which the second fault occurs.
LONG = 20_000
NOISE = 1e-4
# The coefficients of two polynomials in D, from the constant term up.
SECOND_ORDER = [40, 3, 1]
FOURTH_ORDER = [300, 160, 60, 7, 1]


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


class Kernel:
    """The periodic kernel h of L = p(D), where p has no null frequency and no repeated root.

    With P(s) = p(s) p(-s), partial fractions give h(x) = Σ exp(r x) / ((1 - exp(r)) P'(r)) for x in
    [0, 1), summed over the roots r of P.
    """

    def __init__(self, coefficients):
        p = Polynomial(coefficients)
        P = p * p(Polynomial([0, -1]))
        self.roots, self.mean = P.roots(), 1 / P(0)
        self.weights = 1 / ((1 - np.exp(self.roots)) * P.deriv()(self.roots))

    def __call__(self, s, t):
        lag = np.subtract.outer(s, t) % 1
        return (np.exp(lag[..., None] * self.roots) @ self.weights).real

    def antiderivative(self, s, t):
        cycles, lag = np.divmod(np.subtract.outer(s, t), 1)
        within = np.exp(lag[..., None] * self.roots) @ (self.weights / self.roots)
        return within.real + cycles * self.mean


def fit_both_ways(coefficients, measurements, t, y, solver):
    """The package's posterior, the kernel, and the covariance of the data."""
    prior, kernel = js.GaussianBridge(js.Differential(coefficients)), Kernel(coefficients)
    posterior = js.mmse(prior, measurements, y, noise_variance=NOISE, solver=solver)
    return posterior, kernel, kernel(t, t) + NOISE * np.eye(len(t))


@pytest.mark.parametrize(
    ("solver", "size", "tolerance"),
    [
        (js.solvers.StateSpace(), 12, 1e-8),
        (js.solvers.Dense(), 6, 1e-8),
        (js.solvers.Diagonal(), 64, 1e-8),
        (js.solvers.Spectral(128), 600, 1e-4),
    ],
    ids=["state space", "dense", "diagonal", "spectral"],
)
def test_standard_deviation_at_many_queries(solver, size, tolerance, rng):
    is_on_grid = isinstance(solver, js.solvers.Diagonal)
    t = np.arange(size) / size if is_on_grid else rng.random(size)
    y, queries = wave(t) + NOISE**0.5 * rng.normal(size=size), np.linspace(0, 1, LONG)
    measurements = js.Grid(size) if is_on_grid else t

    posterior, kernel, covariance = fit_both_ways(SECOND_ORDER, measurements, t, y, solver)

    cross = kernel(t, queries[::97])
    variance = kernel(0, 0) - np.sum(cross * np.linalg.solve(covariance, cross), axis=0)
    assert_close(posterior.mean.fitted, y - NOISE * np.linalg.solve(covariance, y), tolerance)
    assert_close(np.asarray(posterior.std(queries))[::97], np.sqrt(variance), tolerance)


def test_state_space_integral(rng):
    t, y = noisy_wave(rng, 12, NOISE**0.5)

    posterior, kernel, covariance = fit_both_ways(SECOND_ORDER, t, t, y, js.solvers.StateSpace())

    integrals = kernel.antiderivative(0.8, t) - kernel.antiderivative(0.1, t)
    assert_close(posterior.mean.integral(0.1, 0.8), integrals @ np.linalg.solve(covariance, y))


def test_state_space_with_a_large_state(rng):
    t, y = noisy_wave(rng, 600, NOISE**0.5)

    posterior, _, covariance = fit_both_ways(FOURTH_ORDER, t, t, y, js.solvers.StateSpace())

    assert_close(posterior.mean.fitted, y - NOISE * np.linalg.solve(covariance, y), 1e-8)


def test_many_short_signals_at_shared_positions(rng):
    t, y = np.arange(6) / 6 + rng.random(6) / 12, rng.normal(size=(LONG, 6))
    gram = Kernel(SECOND_ORDER)(t, t)
    a = np.linalg.solve(gram + NOISE * np.eye(6), y.T).T

    def fit(y):
        operator = js.Differential(SECOND_ORDER)
        f = js.representer(operator, t, y, lam=NOISE, solver=js.solvers.Dense())
        return f.fitted, f.roughness

    fitted, roughness = jax.jit(jax.vmap(fit))(y)

    assert_close(fitted, a @ gram)
    assert_close(roughness, np.sum(a @ gram * a, axis=1))


def test_long_robust_fit_is_optimal(rng):
    """At the minimum, f = b + Σ a_m h(t - t_m), where λ a is the clipped residual and Σ a = 0."""
    t, y = noisy_wave(rng, 70_000)
    y[::50] += 5
    lam, delta = 1e-2, 0.15

    f = js.representer(js.D**2, t, y, lam=lam, cost=js.costs.Huber(delta))

    fitted = np.asarray(f.fitted)
    a = np.clip(y - fitted, -delta, delta) / lam
    expected = cubic_kernel(t[::2000], t) @ a
    assert abs(a.sum()) < 1e-8 * np.abs(a).sum()
    assert_close(fitted[::2000] - fitted[0], expected - expected[0], 1e-6)


def test_gradients_of_a_batch_in_float32(rng):
    """The gradient of log N(y; 0, K + σ² I) is -α in y and (|α|² - tr (K + σ² I)⁻¹) / 2 in σ²."""
    t, noise = rng.random((512, 20)), 1e-2
    y = wave(t) + noise**0.5 * rng.normal(size=t.shape)
    inverses = np.linalg.inv([1 + cubic_kernel(row, row) + noise * np.eye(20) for row in t])
    alpha = np.einsum("bmn,bn->bm", inverses, y)
    by_noise = (np.sum(alpha**2, axis=1) - np.trace(inverses, axis1=1, axis2=2)) / 2

    def evidence(t, y, noise):
        return js.mmse(js.GaussianBridge(js.D**2), t, y, noise_variance=noise).log_likelihood

    with jax.enable_x64(False):
        gradient = jax.jit(jax.vmap(jax.grad(evidence, (1, 2))))
        gradients = gradient(jnp.asarray(t), jnp.asarray(y), jnp.full(512, noise))

    assert_close(gradients[0], -alpha, 1e-3)
    assert_close(gradients[1], by_noise, 1e-3)


def test_smooth_maximises_the_restricted_likelihood(rng):
    t, y = noisy_wave(rng, 600)
    # In an orthonormal basis of the contrasts that diagonalises the kernel, y is independent.
    contrasts = np.linalg.qr(np.ones((600, 1)), mode="complete")[0][:, 1:]
    variances, vectors = np.linalg.eigh(contrasts.T @ cubic_kernel(t, t) @ contrasts)
    basis = contrasts @ vectors
    z = basis.T @ y

    def deviance(lam):
        return 599 * np.log(np.sum(z**2 / (variances + lam))) + np.sum(np.log(variances + lam))

    fit = js.smooth(t, y, 1.0)

    lam = float(fit.lam)
    assert deviance(lam) < min(map(deviance, np.geomspace(1e-8, 1, 400))) + 1e-2
    assert_close(fit.mean.fitted, y - basis @ (lam * z / (variances + lam)), 1e-8)


def test_decomposition():
    t, y, X = simulated(0, size=600)
    queries = np.linspace(-2, 45, LONG)
    covariates = np.zeros((LONG, 2))
    std = MODEL.posterior(t, y, X, queries[::97])[1]

    fit = js.decompose(t, y, covariates=X, **MODEL.arguments())

    assert_close(np.asarray(fit.std(queries, covariates))[::97], std, 1e-3)
    assert_close(fit.effects, MODEL.effects(t, y, X)[0], 1e-3)


@pytest.mark.parametrize(("order", "size", "lam"), [(2, LONG, 0.3), (3, 200, 1e-3)])
def test_sparse_splines(order, size, lam, rng):
    t, y = noisy_wave(rng, size)
    f = js.sparse.representer(js.D**order, t, y, lam=lam)

    def atoms(knots):
        return green_of_power(order, t[:, None] - knots)

    fitted = assert_optimal(f, y, 1.0, atoms, np.ones((size, 1)), [0], rng.random(300), 1e-6)
    assert_close(f.fitted, fitted)


@pytest.mark.parametrize("is_double", [False, True])
def test_a_field_in_a_wide_band(is_double, rng):
    """Few points, so that the dual problem gives the answer, and sums over 65,025 modes."""
    (x, y), k, queries = scattered(rng, 60), band(255, 255), rng.random((20, 2))
    with jax.enable_x64(is_double):
        fit = js.torus.smooth(x, y, 1.0, operator=js.torus.Matern(2, 5.0), lam=1e-4, shape=255)
        values, noise = fit(queries), fit.noise_variance
    features = waves(x, k) / gain(k, 2, 5.0)
    a = np.linalg.solve((features @ waves(-x, k).T).real + 1e-4 * np.eye(60), y)
    assert_close(
        values, (waves(queries, k) @ (a @ features.conj())).real, 1e-7 if is_double else 1e-3
    )
    assert_close(noise, 1e-4 * a @ y / 60, 1e-3)


def test_a_batch_that_is_filtered_in_groups(rng):
    t, y = rng.random((101, 200)), rng.normal(size=(101, 200))
    fit = jax.vmap(lambda t, y: js.representer(js.D**2, t, y, lam=NOISE, gamma2=1.0).fitted)
    gram = 1 + np.stack([cubic_kernel(one, one) for one in t])
    coefficients = np.linalg.solve(gram + NOISE * np.eye(200), y[..., None])
    assert_close(jax.jit(fit)(t, y), (gram @ coefficients)[..., 0], 1e-8)
