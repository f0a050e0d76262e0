"""Both exact solvers against a solution in 150 digits."""

import functools

import mpmath as mp
import numpy as np
import pytest
from helpers import assert_close, noisy_wave, some_quick
from reference_solvers import high_precision

import jaxsplines as js
from jaxsplines import D, I

TURN = 2j * mp.pi
# The operator, its roots, its leading coefficient, lam and gamma2.
CASES = {
    "D2, flat prior": (D**2, [0, 0], 1, 1e-4, 0.0),
    "D2, tiny gamma2": (D**2, [0, 0], 1, 1e-4, 1e-10),
    "D2, scaled": (-3 * D**2, [0, 0], -3, 1e-5, 50.0),
    "D2, huge gamma2": (D**2, [0, 0], 1, 1e-4, 1e12),
    "D2, heavy smoothing": (D**2, [0, 0], 1, 1e6, 0.0),
    "D3, light smoothing": (D**3, [0, 0, 0], 1, 1e-11, 0.0),
    "resonant": (D**2 + 4 * np.pi**2 * I, [TURN, -TURN], 1, 1e-4, 10.0),
    "nearly resonant": (
        D**2 + 39.4784 * I,
        [1j * mp.sqrt(39.4784), -1j * mp.sqrt(39.4784)],
        1,
        1e-4,
        0,
    ),
    "repeated root": ((D + 5 * I) ** 2, [-5, -5], 1, 1e-4, 0.0),
    "growing root": (D**2 - 1600 * I, [40, -40], 1, 1e-6, 0.0),
    "growing oscillation": (js.Differential([2600, -20, 1]), [10 + 50j, 10 - 50j], 1, 1e-6, 0.0),
    "stiff": (js.Differential([5e4, 50001, 1]), [-5e4, -1], 1, 1e-11, 0.0),
    "nearly singular": (js.Differential([1e-6, 1 + 1e-6, 1]), [-1e-6, -1], 1, 1e-4, 0.0),
}
# These need two sets of programs: one for D², and one for any other second-order polynomial.
QUICK = ["D2, flat prior", "D2, heavy smoothing", "nearly resonant", "growing root", "stiff"]
QUERIES = np.array([0.0, 0.123, 0.5, 0.97])


@functools.cache
def solve_precisely(name):
    """The data of a case, and its posterior, with which each solver is compared."""
    operator, roots, leading, lam, gamma2 = CASES[name]
    rng = np.random.default_rng(0)
    t, y = noisy_wave(rng, 12)
    t[:5] = 0.0, 1.0, 0.3, 0.3, 0.3 + 1e-13
    noise = lam * rng.uniform(0.5, 2, 12)
    nulls = operator.null_frequencies
    kernel = high_precision.polynomial_kernel(roots, nulls, gamma2, leading)
    n_flat = 0 if gamma2 else len(nulls)
    return t, y, noise, high_precision.regress(kernel, t, y, noise, QUERIES, n_flat)


@pytest.mark.parametrize("solver", [js.solvers.StateSpace(), js.solvers.Dense()], ids=str)
@pytest.mark.parametrize("name", some_quick(CASES, QUICK))
def test_posterior_matches_high_precision(name, solver):
    operator, *_, gamma2 = CASES[name]
    t, y, noise, expected = solve_precisely(name)

    post = js.mmse(js.GaussianBridge(operator, gamma2), t, y, noise_variance=noise, solver=solver)

    assert_close(post(QUERIES), expected["mean"])
    assert_close(post.variance(QUERIES), np.diag(expected["covariance"]), 1e-8)
    assert_close(post.log_likelihood, expected["log_likelihood"])
    if name.startswith("D2"):
        assert_close(post.mean.derivative()(QUERIES), expected["slope"], 1e-6)
        assert_close(post.covariance(QUERIES), expected["covariance"], 1e-8)
        assert_close(post.loo_residuals, expected["loo"], 1e-8)
