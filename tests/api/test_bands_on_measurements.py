"""Variances, covariances and draws of any measurements, against a long Fourier series in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, quick, wave

import jaxsplines as js
from jaxsplines._model import uncertainty

PERIOD, NOISE, SCALE = 24.0, 0.05, 500.0
PRIOR = js.GaussianBridge(js.D**2, 0.0, scale=SCALE, period=PERIOD)
K = np.arange(1, 401)
T, Q = np.random.default_rng(0).uniform(0, PERIOD, 30), np.array([1.0, 9.5, 23.0])
HARMONICS = np.array([0, 1, -1, 70])
COEFFICIENTS = np.cos(np.arange(2 * 81)).reshape(2, 81) * np.exp(0.3j * np.arange(81))[None]


def blur(k):
    return jnp.exp(-2 * (np.pi * 0.02 * k) ** 2)


def local(t, gain=1.0):
    """What filtered samples measure of 1, and of √2 cos and √2 sin at each frequency."""
    waves = 2**0.5 * np.exp(2j * np.pi * np.outer(t / PERIOD, K)) * gain
    return np.c_[np.ones(len(t)), waves.real, waves.imag]


def fourier(k):
    is_at = (np.abs(k)[:, None] == K[None]) / 2**0.5
    return np.c_[k == 0, is_at, -1j * np.sign(k)[:, None] * is_at]


WINDOWS = js.Averages(Q, Q + np.array([1.0, 6, 30]))
ROWS_OF_WINDOWS = local(Q + np.array([0.5, 3, 15]), np.sinc(np.outer([1, 6, 30], K) / PERIOD))
QUERIES = {
    "windows": (WINDOWS, ROWS_OF_WINDOWS),
    "blurred": (js.Filtered(Q, blur), local(Q, np.exp(-2 * (np.pi * 0.02 * K) ** 2))),
    "harmonics": (js.FourierSamples(HARMONICS), fourier(HARMONICS)),
    "functionals": (
        js.Functionals(COEFFICIENTS),
        (2 * COEFFICIENTS.conj() @ fourier(np.arange(81))).real,
    ),
    "stacked": (
        js.Stacked(js.Grid(2), js.FourierSamples([2]), WINDOWS),
        np.r_[local(np.array([0, 12.0])), fourier(np.array([2])), ROWS_OF_WINDOWS],
    ),
}
QUERIES["functionals"][1][:, 0] /= 2  # The constant has no mirror image.

MEASURED_K = np.array([0, 1, 2, 5, 70])
DATA = {
    "samples": (T, local(T)),
    "grid": (js.Grid(30), local(np.arange(30) * PERIOD / 30)),
    "modes": (
        js.FourierSamples(MEASURED_K),
        np.r_[
            fourier(MEASURED_K[:1]).real,
            *(2**0.5 * f(fourier(MEASURED_K[1:])) for f in (np.real, np.imag)),
        ],
    ),
}


def exact_covariance(measured, queried, noise=NOISE):
    """Further columns of `measured` are covariates."""
    penalty = np.zeros(measured.shape[1])
    penalty[1 : 1 + 2 * len(K)] = np.tile((2 * np.pi * K) ** 4, 2) / SCALE
    queried = np.pad(queried, ((0, 0), (0, len(penalty) - queried.shape[1])))
    precision = measured.T @ measured / noise + np.diag(penalty)
    return queried @ np.linalg.solve(precision, queried.conj().T)


def posterior(data="samples", noise=NOISE, **options):
    measurements = DATA[data][0]
    return js.mmse(
        PRIOR, measurements, wave(T)[: len(measurements)], noise_variance=noise, **options
    )


def assert_bands_match(fit, queries, wanted, tolerance=1e-6):
    std = np.sqrt(np.diag(wanted).real)
    assert_close(np.asarray(fit.std(queries)) / std, np.ones(len(std)), tolerance)
    errors = (np.asarray(fit.covariance(queries)) - wanted) / np.outer(std, std)
    assert np.abs(errors).max() < 2 * tolerance


@pytest.mark.parametrize(
    ("data", "solver", "query"),
    [
        quick("samples", None, "harmonics"),
        ("samples", None, "stacked"),
        ("samples", js.solvers.Dense(), "blurred"),
        ("samples", js.solvers.Spectral(256), "stacked"),
        ("samples", js.solvers.Spectral(64), "functionals"),
        ("grid", None, "windows"),
        ("modes", None, "stacked"),
        ("modes", None, "functionals"),
    ],
    ids=str,
)
def test_bands_are_those_of_the_fourier_series(data, solver, query):
    (queries, rows), fit = QUERIES[query], posterior(data, solver=solver)
    assert_bands_match(fit, queries, exact_covariance(DATA[data][1], rows), 1e-5)


def test_a_long_signal_with_covariates(monkeypatch, rng):
    monkeypatch.setattr(uncertainty, "_LARGEST_DENSE_FOR_VARIANCES", 50)
    t, X = rng.uniform(0, PERIOD, 100), 3 + rng.normal(size=(100, 1))
    fit = js.mmse(PRIOR, t, wave(t), noise_variance=NOISE, covariates=X)
    queries, rows = QUERIES["harmonics"]
    assert_bands_match(fit, queries, exact_covariance(np.c_[local(t), X], rows), 1e-5)


def test_draws_of_complex_measurements_have_their_mean_and_covariance():
    (queries, rows), fit = QUERIES["harmonics"], posterior()
    deviations = np.asarray(fit.sample(jax.random.key(0), queries, 20_000)) - np.asarray(
        queries(fit.mean)
    )
    wanted = exact_covariance(DATA["samples"][1], rows)
    std = np.sqrt(np.diag(wanted).real)
    assert (
        np.abs((deviations.T @ deviations.conj() / 20_000 - wanted) / np.outer(std, std)).max()
        < 0.04
    )
    assert_close(deviations[:, 1], deviations[:, 2].conj(), 1e-6)


def test_draws_keep_the_variance_of_a_faint_harmonic_in_float32(float32):
    fit, queries = posterior(), js.Stacked(Q, js.FourierSamples([300]))
    draws = np.asarray(fit.sample(jax.random.key(0), queries, 5000))
    wanted = exact_covariance(DATA["samples"][1], np.r_[local(Q), fourier(np.array([300]))])
    assert_close(np.var(draws, axis=0) / np.diag(wanted).real, np.ones(4), 0.07)


@pytest.mark.parametrize("data", ["samples", "grid"])
def test_the_covariance_of_slopes(data):
    rows = local(Q, 2j * np.pi * K / PERIOD) * (np.arange(1 + 2 * len(K)) > 0)
    wanted = exact_covariance(DATA[data][1], rows)
    wanted += np.eye(3) * SCALE * 2 / (2 * np.pi * PERIOD) ** 2 / (K[-1] + 0.5)  # The higher modes.
    assert_bands_match(posterior(data), js.Samples(Q, derivative=1), wanted, 1e-3)


def test_a_batch_and_its_gradient_in_float32(float32):
    queries, rows = QUERIES["blurred"]

    def total(noises):
        fits = jax.vmap(lambda noise: posterior(noise=noise, solver=js.solvers.Dense()))(noises)
        return fits.variance(queries).sum()

    def wanted(noise):
        return np.trace(exact_covariance(DATA["samples"][1], rows, noise))

    value, slopes = jax.jit(jax.value_and_grad(total))(np.array([NOISE, 1.0]))
    assert_close(value, wanted(NOISE) + wanted(1.0), 1e-4)
    assert_close(slopes[0], (wanted(1.001 * NOISE) - wanted(0.999 * NOISE)) / (0.002 * NOISE), 1e-3)


def test_a_variance_that_is_infinite_or_lost_to_rounding_is_refused():
    with pytest.raises(ValueError, match="order"):
        posterior().std(js.Filtered(Q, js.D**2))
    with pytest.raises(ValueError, match="after start"):
        posterior().std(js.Averages([23.0], [1.0]))
    with pytest.raises(ValueError, match="derivative goes only with positions"):
        posterior().std(WINDOWS, 1)
    with pytest.raises(ValueError, match="singular"):
        posterior("modes", 1e-24).std(js.FourierSamples(HARMONICS))
