"""Bands, draws and REML on the torus, against dense formulas."""

import jax
import numpy as np
import pytest
from helpers import assert_close, quick
from reference_solvers.dense_torus import (
    band,
    coil_matrix,
    complex_normal,
    field,
    gain,
    normal_matrix,
    scattered,
    thin_plate,
    waves,
)
from scipy.optimize import minimize_scalar

import jaxsplines as js
from jaxsplines import torus


def std_from(covariance, basis):
    return np.sqrt(np.sum(basis @ covariance * basis.conj(), axis=1).real)


@pytest.mark.parametrize("is_complex", [quick(False), True])
def test_a_small_band_is_exact(rng, is_complex):
    (x, y), k, queries = scattered(rng, 80), band(7, 9), rng.random((6, 2))
    y, noise = y + 1j * y**2 if is_complex else y, 0.01 + rng.random(80) / 10
    noise[3] = np.inf
    prior = torus.GaussianBridge(torus.Laplacian(), 7.0, scale=300.0)
    post = torus.mmse(prior, x, y, noise_variance=noise, shape=(7, 9))
    precision = (gain(k) + 7.0 * ~k.any(axis=1)) / 300
    covariance = np.linalg.inv(normal_matrix(waves(x, k), precision, 1 / noise))
    assert_close(post.fourier(k), covariance @ (waves(-x, k).T @ (y / noise)), 1e-8)
    assert_close(post.std(queries), std_from(covariance, waves(queries, k)), 1e-8)
    assert_close(post.dof, np.sum(1 - precision * np.diag(covariance).real), 1e-8)
    draws = np.asarray(post.sample(jax.random.key(0), queries, (40, 50))).reshape(2000, 6)
    assert_close(draws.std(axis=0) / post.std(queries), np.ones(6), 0.06)
    assert np.all(np.abs(draws.mean(axis=0) - post(queries)) < 0.1 * np.asarray(post.std(queries)))


def test_a_real_image_in_complex_noise(rng):
    """Each part of the noise has half of its variance."""
    k, frequencies, maps = (
        band(25, 25),
        5 * rng.normal(size=(400, 2)),
        1 + complex_normal(rng, 1, 25, 25) / 3,
    )
    rows, y, queries = (
        coil_matrix(frequencies, maps, k)[:, 0],
        complex_normal(rng, 400),
        rng.random((40, 2)),
    )
    prior = torus.GaussianBridge(torus.Matern(1, 5.0), scale=20.0)
    measurements = torus.FourierSamples(frequencies, maps)
    post = torus.mmse(prior, measurements, y[:, None], noise_variance=0.1, real=True)
    both = np.r_[rows, rows[:, ::-1].conj()]
    covariance = np.linalg.inv(normal_matrix(both, gain(k, 1, 5.0) / 20, 10))
    assert_close(post.fourier(k), covariance @ both.conj().T @ np.r_[y, y.conj()] * 10, 1e-7)
    ratios = post.std(queries, n_draws=200) / std_from(covariance, waves(queries, k))
    assert np.abs(ratios - 1).max() < 0.2 and abs(ratios.mean() - 1) < 0.03


def test_bands_in_a_hole_include_the_modes_outside_the_band(rng):
    x, y = scattered(rng, 600, hole=0.25)
    queries, prior = (
        np.r_[rng.random((50, 2)), [[0.5, 0.5]]],
        torus.GaussianBridge(torus.Laplacian(), 0.0, scale=20.0),
    )
    post = torus.mmse(prior, x, y, noise_variance=0.01)
    exact = np.sqrt(20 * thin_plate(x, y, 0.01 / 20, queries)[1])
    assert_close(post.std(queries) / exact, np.ones(51), 0.04)
    assert_close(
        post.sample(jax.random.key(0), queries, 400).std(axis=0) / exact, np.ones(51), 0.15
    )


def test_draws_from_a_prior_have_its_spectrum():
    k, prior = band(5, 4), torus.GaussianBridge(torus.Laplacian(1), 9.0, scale=3.0)
    keys = jax.random.split(jax.random.key(0), 4000)
    for real, kept in [(False, k), (True, k[k[:, 1] > -2])]:
        draws = jax.vmap(lambda key, real=real: prior.sample(key, (5, 4), real=real))(keys)
        power = np.mean(np.abs(draws.fourier(kept)) ** 2, axis=0)
        assert_close(power * (gain(kept, 1) + 9 * ~kept.any(axis=1)), np.full(len(kept), 3.0), 0.1)


def reml(design, y, unit_penalty):
    """The λ and the noise variance that maximise the restricted likelihood."""
    n_free = len(y) - np.sum(unit_penalty == 0)

    def criterion(log_lam):
        matrix, b = normal_matrix(design, np.exp(log_lam) * unit_penalty), design.conj().T @ y
        q = np.vdot(y, y).real - np.vdot(b, np.linalg.solve(matrix, b)).real
        return n_free * np.log(q) + np.linalg.slogdet(matrix)[1] - np.sum(
            unit_penalty > 0
        ) * log_lam, q

    best = minimize_scalar(lambda x: criterion(x)[0], bounds=(-15, 5), options={"xatol": 1e-3}).x
    return np.exp(best), criterion(best)[1] / n_free


@pytest.mark.parametrize(
    ("length", "is_complex", "tolerance"),
    [quick(9, False, 0.03), (9, True, 0.03), (27, False, 0.1)],
)
def test_lam_is_that_of_exact_reml(rng, length, is_complex, tolerance):
    (x, y), k = scattered(rng, 600, hole=0.2), band(length, length)
    y = y + 1j * (field(x[:, ::-1]) + 0.1 * rng.normal(size=600)) if is_complex else y
    fit = torus.smooth(x, y, 1.0, operator=torus.Laplacian(), shape=length)
    lam, noise = reml(waves(x, k), y, gain(k))
    assert_close(fit.lam, lam, tolerance)
    assert_close(fit.noise_variance, noise, 0.01)
    again = torus.mmse(fit.prior, x, y, noise_variance=fit.noise_variance, shape=length)
    assert_close(again.fitted, fit.fitted, 1e-8)


def test_the_order_and_the_scales_of_a_draw_are_found(rng):
    prior = torus.GaussianBridge(torus.Laplacian(3, scales=(2.0, 0.5)), 1e4, scale=1e4)
    x = rng.random((2000, 2))
    y = prior.sample(jax.random.key(1), (63, 63))(x) + 0.05 * rng.normal(size=2000)
    fit = torus.smooth(x, y, 1.0)
    assert abs(fit.prior.operator.order - 3) < 0.3
    assert_close(fit.prior.operator.scales, [2.0, 0.5], 0.1)
    assert np.array_equal(torus.smooth(x, y, 1.0).fitted, fit.fitted)


@pytest.mark.parametrize(
    ("signal", "noise", "largest_error"),
    [
        (field, 0.0, 1e-3),
        (lambda x: 0 * x[:, 0] + 3, 0.0, 1e-6),
        (lambda x: 0 * x[:, 0], 1.0, 0.1),
        (lambda x: np.sin(40 * np.pi * x[:, 0]), 0.1, 0.03),
        (lambda x: 1e-20 * field(x), 1e-21, 3e-22),
        (lambda x: 1e5 + field(x), 0.1, 0.03),
        (lambda x: 1e3 * np.cos(2 * np.pi * x[:, 0]) + field(x), 0.1, 0.04),
        (lambda x: np.sin(2 * np.pi * x[:, 0]) + np.sin(80 * np.pi * x[:, 1]), 0.1, 0.06),
    ],
    ids=[
        "no noise",
        "constant",
        "only noise",
        "a wave past the first band",
        "tiny",
        "offset",
        "one huge mode",
        "a wave far past the first band",
    ],
)
def test_awkward_signals_in_float32(rng, float32, signal, noise, largest_error):
    x = rng.random((2000, 2))
    fit = torus.smooth(x, signal(x) + noise * rng.normal(size=2000), 1.0)
    assert np.sqrt(np.mean((np.asarray(fit.fitted, float) - signal(x)) ** 2)) < largest_error
    assert abs(fit.noise_variance**0.5 - noise) < max(0.05 * noise, largest_error)


def test_an_offset_changes_neither_the_noise_of_an_image_nor_a_gradient(rng, float32):
    truth, pixels = field(band(24, 24) / 24).reshape(24, 24), torus.Linear(lambda image: image)
    y, weights = truth + 0.1 * rng.normal(size=(24, 24)), 1.0 * (rng.random((24, 24)) < 0.5)

    @jax.jit
    @jax.grad
    def slope(log_lam, offset):
        lam, operator = jax.numpy.exp(log_lam), torus.Laplacian(1)
        f = torus.representer(
            operator, pixels, y + offset, lam=lam, weights=weights, shape=(24, 24)
        )
        return jax.numpy.mean((f.image() - offset - truth) ** 2)

    assert_close(slope(-4.0, 1000.0), slope(-4.0, 0.0), 0.02)
    plain, shifted = (torus.smooth(pixels, y + offset, 1.0, shape=(24, 24)) for offset in (0, 1000))
    assert_close(shifted.noise_variance, plain.noise_variance, 0.01)


def test_a_lam_that_cannot_be_reached_draws_a_warning(rng, float32):
    x, y = scattered(rng, 2000, noise=0.0, hole=0.3)
    with pytest.warns(js.DataWarning, match="next to no noise"):
        fit = torus.smooth(x, y, 1.0, shape=31)
    assert np.std(fit.fitted - y) < 2 * fit.noise_variance**0.5 < 0.02


def test_a_pattern_that_is_taken_for_noise_draws_a_warning(rng):
    x, y = scattered(rng, 600)
    with pytest.warns(js.DataWarning, match="periodic pattern"):
        torus.smooth(
            x,
            y + 0.2 * np.sin(24 * np.pi * x.sum(axis=1)),
            1.0,
            operator=torus.Laplacian(),
            shape=27,
        )


def test_the_prior_of_a_traced_fit_holds_what_its_response_closed_over(rng):
    def fit(rate):
        operator = torus.Multiplier(lambda k: rate + (k**2).sum(-1))
        return torus.mmse(torus.GaussianBridge(operator), *data, noise_variance=0.1, shape=5)

    data = scattered(rng, 30)
    post = jax.jit(fit)(2.0)
    assert_close(torus.mmse(post.prior, *data, noise_variance=0.1, shape=5).fitted, post.fitted)


def test_missing_rows_copies_and_weights(rng):
    x, y = scattered(rng, 600)
    arguments = {"operator": torus.Laplacian(), "shape": 9}
    y[300:], x[299] = np.nan, np.nan
    fit = torus.smooth(x, y, 1.0, weights=4e12, **arguments)
    lam, noise = reml(waves(x[:299], band(9, 9)), y[:299], gain(band(9, 9)))
    assert_close(fit.lam, 4e12 * lam, 0.03)
    assert_close(fit.noise_variance[:299], np.full(299, noise), 0.01)
    assert np.isinf(fit.noise_variance[299:]).all() and np.isnan(fit.fitted).sum() == 1
    with pytest.warns(js.DataWarning, match="299 row.*copies"):
        twice = torus.smooth(np.r_[x[:300], x[:300]], np.r_[y[:300], y[:300]], 1.0, **arguments)
    assert_close(twice.lam, lam, 0.03)


def test_channels_share_lam_and_warn_of_unequal_noise(rng):
    x, y = scattered(rng, 300)
    with pytest.warns(js.DataWarning, match="share one noise level"):
        fit = torus.smooth(x, np.c_[y, y + 3 * rng.normal(size=300)], 1.0, shape=9)
    assert fit.std(x[:4]).shape == (4,)
    assert fit.sample(jax.random.key(0), x[:4], 3).shape == (3, 4, 2)
