"""The paper's numbered results, each against formulas written out here."""

import math

import numpy as np
import pytest
from helpers import assert_close, noisy_wave
from reference_solvers.bernoulli import cubic_kernel

import jaxsplines as js

pytestmark = pytest.mark.quick

QUERIES = np.linspace(0, 1, 23)
K = np.arange(-6, 7)


def kernel_of_d2(s, t, gamma2=math.inf):
    """h_γ(s - t) for D²."""
    return 1 / gamma2 + cubic_kernel(s, t)


def comb(knots, weights):
    """The Fourier coefficients at K of Σ a_m Ш(t - t_m)."""
    return np.exp(-2j * np.pi * np.outer(K, knots)) @ np.asarray(weights)


def test_proposition_1_null_spaces_are_spanned_by_sinusoids():
    table_i = [
        (js.D + js.I, 2j * np.pi * K + 1),
        (js.D, 2j * np.pi * K),
        (js.D**2 + 4 * math.pi**2 * js.I, 4 * np.pi**2 * (1 - K**2)),
        (js.D**2, -4 * np.pi**2 * K**2),
    ]
    for operator, response in table_i:
        assert operator.null_frequencies == tuple(K[response == 0])
        np.testing.assert_allclose(operator.response(K), response, rtol=1e-14)


def test_definition_1_l_splines_have_the_given_knots_and_weights(rng):
    knots, weights = rng.random(5), rng.normal(size=(5, 2))
    green = np.exp(-((QUERIES[:, None] - knots) % 1)) / (1 - np.exp(-1))
    f = js.l_spline(js.D + js.I, 24 * knots, weights, period=24)
    assert_close(f(24 * QUERIES), green @ weights)

    weights = weights[:, 0] - weights[:, 0].mean()
    f = js.l_spline(js.D**2, knots, weights)
    assert_close(js.D(js.D(f)).fourier(K), comb(knots, weights))
    with pytest.raises(ValueError, match=r"must cancel at the null frequencies \(0,\)"):
        js.l_spline(js.D**2, knots, weights + 1e-6)


def test_propositions_2_and_3_the_kernel_reproduces_values(rng):
    gamma2, t = 7.0, 0.3
    f = js.FourierSeries(np.r_[1, rng.normal(size=6) + 1j * rng.normal(size=6)])
    shifted = np.asarray(js.Kernel(js.D**2, gamma2).fourier(K)) * np.exp(-2j * np.pi * K * t)
    inner_product = np.where(K == 0, gamma2, (2 * np.pi * K) ** 4) * shifted.conj()
    assert_close(inner_product @ np.asarray(f.fourier(K)), f(t))
    with pytest.raises(ValueError, match=r"order above 0\.5"):
        js.Kernel(js.D**0.5)(t)


def test_theorem_1_any_convex_cost_gives_a_sum_of_kernels(rng):
    (t, y), lam = noisy_wave(rng, 12), 1e-4
    f = js.representer(js.D**2, t, y, lam=lam, cost=js.costs.LogCosh(0.1))
    a, b = np.asarray(f.coefficients), np.asarray(f.null_coefficients)
    assert_close(f(QUERIES), kernel_of_d2(QUERIES, t) @ a + b)
    assert abs(a.sum()) < 1e-9 * np.abs(a).max()
    # The objective is convex, so this vanishing gradient proves that f is its minimum.
    assert_close(lam * a, 0.1 * np.tanh((y - kernel_of_d2(t, t) @ a - b) / 0.1), 1e-7)


def test_proposition_4_the_quadratic_cost_gives_a_linear_system(rng):
    (t, y), lam, P = noisy_wave(rng, 12), 1e-4, np.ones((12, 1))
    system = np.block([[kernel_of_d2(t, t, 1.0) + lam * np.eye(12), P], [P.T, 0]])
    a, b = np.split(np.linalg.solve(system, np.r_[y, 0]), [12])
    f = js.representer(js.D**2, t, y, lam=lam)
    assert_close(f.coefficients, a)
    assert_close(f.null_coefficients, b)


def test_proposition_5_the_solution_is_a_spline_if_gamma_is_zero(rng):
    t, y = noisy_wave(rng, 12)

    def jumps(f):
        third = f.derivative(3)
        return np.asarray(third(t + 1e-10)) - np.asarray(third(t - 1e-10))

    f = js.representer(js.D**2, t, y, lam=1e-4)
    assert_close(jumps(f), f.coefficients)
    assert_close(js.D(f.derivative(3)).fourier(K), comb(t, f.coefficients))
    # With γ² > 0 the weights sum to γ² b, so L* L f holds a constant beside the Diracs.
    penalised = js.representer(js.D**2, t, y, lam=1e-4, gamma2=100.0)
    assert_close(np.sum(penalised.coefficients), 100 * penalised.null_coefficients[0])


def test_theorem_2_and_proposition_7_give_one_estimator(rng):
    (t, y), noise, gamma2 = noisy_wave(rng, 12), 1e-4, 100.0
    d = np.linalg.solve(kernel_of_d2(t, t, gamma2) + noise * np.eye(12), y)
    expected = kernel_of_d2(QUERIES, t, gamma2) @ d
    posterior = js.mmse(js.GaussianBridge(js.D**2, gamma2), t, y, noise_variance=noise)
    assert_close(posterior(QUERIES), expected)
    assert_close(js.representer(js.D**2, t, y, lam=noise, gamma2=gamma2)(QUERIES), expected)


def test_f_rt_is_the_mmse_estimator_of_an_invertible_operator(rng):
    def kernel(s, t):
        return np.cosh((s[:, None] - t) % 1 - 0.5) / (2 * np.sinh(0.5))

    t, y = noisy_wave(rng, 12)
    expected = kernel(QUERIES, t) @ np.linalg.solve(kernel(t, t) + 0.01 * np.eye(12), y)
    posterior = js.mmse(js.GaussianBridge(js.D + js.I), t, y, noise_variance=0.01)
    assert_close(posterior(QUERIES), expected)
    assert_close(js.representer(js.D + js.I, t, y, lam=0.01)(QUERIES), expected)


def test_the_estimators_tend_to_f_rt_at_the_rate_gamma_squared(rng):
    (t, y), lam = noisy_wave(rng, 12), 1e-4
    f_rt = js.representer(js.D**2, t, y, lam=lam)
    # The derivative of the linear system in γ² gives the constant of the rate.
    ones, covariance = np.ones(12), kernel_of_d2(t, t) + lam * np.eye(12)
    solved_ones = np.linalg.solve(covariance, ones)
    slope = (
        float(f_rt.null_coefficients[0])
        * (kernel_of_d2(QUERIES, t) @ solved_ones - 1)
        / solved_ones.sum()
    )
    for gamma2 in (1.0, 1e-2, 1e-4):
        f = js.representer(js.D**2, t, y, lam=lam, gamma2=gamma2)
        assert_close((f(QUERIES) - f_rt(QUERIES)) / gamma2, slope, 1e-3)


@pytest.mark.parametrize("k", [[-2, -1, 0, 1, 2], [0, 1, 2, 20, 100]])
def test_proposition_8_the_error_of_fourier_sampling(k):
    prior, noise = js.GaussianBridge(js.D + js.I), 0.01
    h = 1 / (1 + (2 * np.pi * np.union1d(k, np.negative(k))) ** 2)
    for lam in (0.001, 0.01, 0.03):
        expected = np.sum(h * (lam**2 + h * noise) / (h + lam) ** 2) + 0.5 / np.tanh(0.5) - h.sum()
        actual = js.expected_error(prior, js.FourierSamples(k), noise_variance=noise, lam=lam)
        assert_close(actual, expected, 1e-10)
