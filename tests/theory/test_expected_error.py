"""`expected_error` against its formula in high precision, and against simulation."""

import functools
import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxsplines as js

POSITIONS = np.random.default_rng(1).random(8)


@jax.jit
def error_of_d2(t, noise, lam, gamma2, true_gamma2):
    prior = js.GaussianBridge(js.D**2, true_gamma2)
    return js.expected_error(prior, t, noise_variance=noise, lam=lam, gamma2=gamma2)


@functools.cache
@mpmath.workdps(120)
def precise_error_of_d2(noise, lam, gamma2, true_gamma2):
    """The textbook formula for samples at POSITIONS, from Bernoulli polynomials in 120 digits."""
    t = POSITIONS
    inverse, true_inverse = (1 / mpmath.mpf(max(g, 1e-40)) for g in (gamma2, true_gamma2))
    lags = mpmath.matrix([[abs(mpmath.mpf(a) - mpmath.mpf(b)) for b in t] for a in t])
    G, H = (lags.apply(lambda x, n=n: -mpmath.bernpoly(n, x) / math.factorial(n)) for n in (4, 8))
    ones, eye = mpmath.ones(len(t)), mpmath.eye(len(t))
    W = (G + inverse * ones + lam * eye) ** -1
    terms = W * (H + inverse**2 * ones) * W * (G + true_inverse * ones + noise * eye)
    terms -= 2 * W * (H + inverse * true_inverse * ones)
    return float(G[0, 0] + true_inverse + sum(terms[i, i] for i in range(len(t))))


SETTINGS = [
    (noise, lam, gamma2, true_gamma2)
    for noise, lam in [(1e-4, 1e-4), (1e-4, 1e-7), (1e-6, 10.0), (0.0, 0.0), (1e-4, 0.0)]
    for gamma2 in (0.0, 1e-9, 1e3, 1e12, math.inf)
    for true_gamma2 in (1e-9, 1e3, math.inf)
]


@pytest.mark.quick
def test_it_is_exact_for_every_lam_and_gamma2():
    for setting in [*SETTINGS, (1e-4, 1e-3, 0.0, 0.0)]:
        expected = precise_error_of_d2(*setting)
        actual = error_of_d2(POSITIONS, *setting)
        np.testing.assert_allclose(actual, expected, rtol=1e-10, err_msg=str(setting))


def test_it_is_accurate_in_float32(float32):
    for setting in SETTINGS:
        expected = precise_error_of_d2(*setting)
        actual = error_of_d2(POSITIONS, *setting)
        np.testing.assert_allclose(actual, expected, rtol=1e-3, err_msg=str(setting))


@pytest.mark.quick
def test_its_minimum_is_at_the_true_parameters():
    def error(lam=1e-4, gamma2=1e4):
        return error_of_d2(POSITIONS, 1e-4, lam, gamma2, 1e4)

    factors = np.r_[np.logspace(-4, -0.1, 9), 0.999, 1.001, np.logspace(0.1, 4, 9)].tolist()
    assert all(error(lam=1e-4 * factor) > error() for factor in factors)
    assert all(error(gamma2=1e4 * factor) > error() for factor in factors)


def test_gradients_match_finite_differences_and_survive_a_bad_member():
    x = np.r_[POSITIONS, 1e-4, 3e-4, 2e3, 1e4]

    def error(x):
        return error_of_d2(x[:8], *map(float, x[8:]))

    @jax.jit
    @jax.grad
    def gradient(x):
        errors = jax.vmap(lambda t: error_of_d2(t, *x[8:]))(jnp.stack([x[:8], x[:8] + np.nan]))
        return jnp.nansum(errors)

    differences = [(error(x + h) - error(x - h)) / (2 * h.sum()) for h in np.diag(1e-5 * x)]
    np.testing.assert_allclose(gradient(x), differences, rtol=1e-5)


def test_errors_that_are_infinite_or_undefined():
    assert error_of_d2(POSITIONS, 1e-4, 1e-4, 1.0, 0.0) == np.inf
    assert np.isnan(error_of_d2(POSITIONS, -1.0, 1e-4, 1.0, 1.0))
    assert np.isnan(error_of_d2(POSITIONS, 1e-4, 1e-4, 1.0, -1.0))
    assert np.isnan(error_of_d2(POSITIONS, np.inf, 1e-4, 0.0, 1.0))
    np.testing.assert_allclose(error_of_d2(POSITIONS, np.inf, 1e-4, 1.0, 4.0), 1 / 4 + 1 / 720)
    white = js.GaussianBridge(js.I)
    assert js.expected_error(white, js.FourierSamples([0, 1]), noise_variance=1.0) == np.inf


@pytest.mark.quick
def test_bad_input_is_refused():
    prior = js.GaussianBridge(js.D)
    with pytest.raises(ValueError, match=r"lam is -1\.0"):
        js.expected_error(prior, POSITIONS, noise_variance=1.0, lam=-1)
    with pytest.raises(ValueError, match="at most 8192"):
        js.expected_error(prior, js.Grid(10_000), noise_variance=1.0)


@pytest.mark.parametrize(
    ("operator", "measurements"),
    [
        (js.D**2 + 4 * math.pi**2 * js.I, js.Samples(24 * POSITIONS)),
        (js.D**1.5, js.Averages(24 * POSITIONS, 24 * POSITIONS + 5)),
    ],
    ids=["samples", "averages"],
)
def test_it_agrees_with_simulation(rng, operator, measurements):
    # The modes past 300 hold far less than a standard error.
    trials, k, scale, true_gamma2, lam, gamma2 = 4000, np.arange(301), 3.0, 500.0, 2e-4, 5e3
    noise = np.r_[np.geomspace(3e-4, 3e-3, 7), np.inf]
    gain = np.abs(np.asarray(operator.response(k)))
    gain[np.isin(k, operator.null_frequencies)] = true_gamma2**0.5
    white = rng.normal(size=(len(k), trials)) + 1j * rng.normal(size=(len(k), trials))
    white[0] = white[0].real * 2**0.5
    signals = (scale / 2) ** 0.5 * white / gain[:, None]
    y = np.asarray(measurements.response(k, 24)) * np.where(k == 0, 1, 2) @ signals
    y = y.real + noise[:, None] ** 0.5 * rng.normal(size=y.shape)
    weights = 1 / noise / np.mean(1 / noise[:7])

    @jax.jit
    def spectra(y):
        options = {"weights": weights, "period": 24, "solver": js.solvers.Dense()}
        fits = js.representer(operator, measurements, y, lam=lam, gamma2=gamma2, **options)
        return fits.fourier(k)

    # The fit is linear in y, so eight fits give all the trials'.
    estimates = np.asarray(spectra(np.eye(8)))[:, :7] @ y[:7]
    errors = np.where(k == 0, 1, 2) @ np.abs(estimates - signals) ** 2
    prior = js.GaussianBridge(operator, true_gamma2, scale=scale, period=24)
    exact = js.expected_error(prior, measurements, noise_variance=noise, lam=lam, gamma2=gamma2)
    assert abs(errors.mean() - exact) < 3 * errors.std() / trials**0.5 < 0.05 * exact
