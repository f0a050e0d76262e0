"""Fits on the torus against dense solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, quick
from reference_solvers.dense_torus import (
    band,
    coil_matrix,
    complex_normal,
    gain,
    ridge,
    scattered,
    thin_plate,
    waves,
)
from scipy.optimize import minimize

import jaxsplines as js
from jaxsplines import torus


@pytest.mark.quick
def test_weighted_samples_on_an_even_image(rng):
    """The band is larger than the preconditioner's block, and a real f has no mode at -n / 2."""
    (x, y), queries, period = scattered(rng, 600), rng.random((7, 2)), np.array([24.0, 7.0])
    k, weights = band(23, 27), rng.random(600)
    weights[0], y[0] = 0, np.nan
    penalty = 1e-4 * (gain(k, 2.2, scales=[0.7, 1.0]) + 5e3 * ~k.any(axis=1))
    c = ridge(waves(x, k), np.nan_to_num(y), penalty, weights)
    operator = torus.Laplacian(2.2, scales=(0.7, 1.0))
    f = torus.representer(
        operator,
        (x - 2) * period,
        y,
        lam=1e-4,
        gamma2=5e3,
        weights=weights,
        period=period,
        shape=(24, 27),
    )
    assert f.ok and f.iterations > 2 and f.error_estimate == 0 and "599 measurements" in repr(f)
    assert_close(f(queries * period), (waves(queries, k) @ c).real, 1e-8)
    assert_close(f.fitted, (waves(x, k) @ c).real, 1e-8)
    assert_close(f.image().ravel(), (waves(band(24, 27) / [24, 27], k) @ c).real, 1e-8)
    assert_close(
        f.grid((5, 40)).ravel(),
        (waves((band(5, 40) + np.array([2, 20])) / [5, 40], k) @ c).real,
        1e-8,
    )
    assert_close(f.fourier([*k, (-12, 0), (0, 14), (1e12, 0)]), np.r_[c, 0, 0, 0], 1e-8)
    assert np.isnan(f([[np.nan, 1.0], [1.0, 1.0]])).tolist() == [True, False]


def test_complex_channels_in_three_dimensions(rng):
    (x, y), k = scattered(rng, 700, 3), band(8, 9, 10)
    y = np.c_[y + 1j * y**2, 100 + complex_normal(rng, 700)]
    f = torus.representer(torus.Matern(2.5, 3.0), x, y, lam=1e-6, shape=(8, 9, 10))
    c = ridge(waves(x, k), y, 1e-6 * gain(k, 2.5, 3.0))
    assert_close(f.fourier(k), c, 1e-8)
    assert_close(f.fitted, waves(x, k) @ c, 1e-8)
    assert f.image().shape == (8, 9, 10, 2)


def test_a_real_fit_to_complex_samples_of_a_complex_filter(rng):
    (x, y), k = scattered(rng, 80), band(5, 5)
    y, rows = y + 3 + 2j, (1 + 1j) * waves(x, k)
    measurements = torus.Filtered(x, lambda k: jnp.full(k.shape[:-1], 1 + 1j))
    f = torus.representer(torus.Laplacian(), measurements, y, lam=1e-3, shape=5, real=True)
    c = ridge(np.r_[rows, rows[:, ::-1].conj()], np.r_[y, y.conj()], 1e-3 * gain(k), 0.5)
    assert_close(f.fourier(k), c)
    assert_close(f.fitted, rows @ c)


def test_one_dimension_agrees_with_the_circle(rng):
    t, y = scattered(rng, 60, 1)
    f = torus.representer(torus.Laplacian(), t[:, 0], y, lam=1e-5)
    queries = rng.random(50)
    assert_close(f(queries), js.representer(js.D**2, t[:, 0], y, lam=1e-5)(queries), 1e-3)


@pytest.mark.parametrize(
    ("shape", "is_real"), [quick((24, 23), False), ((24, 27), True), ((6, 7), False)]
)
def test_fourier_samples_with_coils(rng, shape, is_real):
    k = band(*(n - 1 + n % 2 if is_real else n for n in shape))
    frequencies, maps = shape * (rng.random((300, 2)) - 0.5), 1 + complex_normal(rng, 2, *shape) / 2
    y, weights = complex_normal(rng, 300, 2), rng.random(300)
    design = coil_matrix(frequencies, maps, k)
    rows, data, row_weights = design.reshape(600, -1), y.ravel(), np.repeat(weights, 2)
    if is_real:  # Each datum also says that the mirrored modes give its conjugate.
        rows, data = np.r_[rows, rows[:, ::-1].conj()], np.r_[data, data.conj()]
        row_weights = np.tile(row_weights, 2) / 2
    c = ridge(rows, data, 1e-3 * gain(k, 1), row_weights)
    measurements = torus.FourierSamples(frequencies, maps)
    f = torus.representer(
        torus.Laplacian(1), measurements, y, lam=1e-3, weights=weights, real=is_real
    )
    assert np.isrealobj(f.image()) == is_real
    assert_close(f.fourier(k), c, 1e-7)
    assert_close(f.fitted, design @ c, 1e-7)


def test_a_shifted_blur_with_a_large_mean_in_float32(rng, float32):
    (x, y), k = scattered(rng, 600), band(25, 25)

    def response(k, xp=jnp):
        return (
            2
            * xp.exp(-0.02 * xp.sum(k**2, axis=-1))
            * xp.exp(0.3j * k[..., 1].astype(np.complex64))
        )

    f = torus.representer(
        torus.Laplacian(), torus.Filtered(x, response), y + 3e3, lam=1e-4, shape=25
    )
    c = ridge(waves(x, k) * response(k, np), y, 1e-4 * gain(k))
    assert_close(f(x[:50]) - 1500, (waves(x[:50], k) @ c).real, 5e-3)


@pytest.mark.parametrize("shape", [quick((7, 8)), (25, 24)])
def test_a_linear_map_with_data_of_its_own_shape(rng, shape):
    k, pixels = band(*(n - 1 + n % 2 for n in shape)), band(*shape) / shape
    matrix, y = rng.random((5, 12, np.prod(shape))), rng.normal(size=(5, 12))
    weights = rng.random((5, 12))
    measurements = torus.Linear(lambda image: jnp.tensordot(matrix, image.ravel(), 1))
    f = torus.representer(
        torus.Laplacian(1), measurements, y, lam=0.1, weights=weights, shape=shape
    )
    design = matrix.reshape(60, -1) @ waves(pixels, k)
    c = ridge(design, y.ravel(), 0.1 * gain(k, 1), weights.ravel())
    assert_close(f.fourier(k), c, 1e-7)
    assert_close(f.fitted, (design @ c).real.reshape(5, 12), 1e-7)


def test_a_multiplier_with_free_harmonics(rng):
    (x, y), k = scattered(rng, 200), band(9, 9)

    def response(k):
        return (k**2).sum(-1) * ((k[..., 0] ** 2 - 1) ** 2 + k[..., 1] ** 2)

    f = torus.representer(torus.Multiplier(response, [(0, 0), (1, 0)]), x, y, lam=10.0, shape=9)
    assert_close(f.fourier(k), ridge(waves(x, k), y, 10.0 * response(k) ** 2), 1e-8)


def test_measurements_apply_to_images_and_fits(rng):
    image, maps, frequencies = (
        rng.random((6, 5)),
        complex_normal(rng, 2, 6, 5),
        rng.normal(size=(9, 2)),
    )
    pixels = band(6, 5) / [6, 5]
    assert_close(torus.Samples(pixels)(image), image.ravel())
    assert_close(torus.Linear(lambda u: u[::2] - u[1::2])(image), image[::2] - image[1::2])
    expected = waves(-frequencies, pixels) @ (maps * image).reshape(2, -1).T / 30
    assert_close(torus.FourierSamples(frequencies, maps)(image), expected)
    prior = torus.GaussianBridge(torus.Matern(2, 3.0), period=(2, 3))
    f = prior.sample(jax.random.key(0), (6, 5), real=False)
    assert_close(torus.Filtered(frequencies, lambda k: 2 + 0 * k[..., 0])(f), 2 * f(frequencies))


@pytest.mark.parametrize(("count", "lam", "hole"), [(400, 1e-4, 0.25), (30, 1e-6, 0.0)])
def test_a_chosen_band_is_within_its_estimate_of_the_fit_with_none(rng, count, lam, hole):
    x, y = scattered(rng, count, hole=hole)
    queries = np.r_[x, rng.random((500, 2))]
    f = torus.representer(torus.Laplacian(), x, y, lam=lam)
    exact, _ = thin_plate(x, y, lam, queries)
    error = np.abs(f(queries) - exact).max()
    assert error < f.error_estimate < min(3 * error, 0.005 * np.ptp(exact) * 1.05)


def test_many_blurred_points_take_one_pass_and_give_the_same_fit(rng):
    x, y = scattered(rng, 2**16)
    blurred = torus.Filtered(x, lambda k: jnp.exp(-0.01 * (k**2).sum(-1)))
    f = torus.representer(torus.Laplacian(), blurred, np.c_[y, y**2], lam=1e-2)
    in_band = torus.representer(torus.Laplacian(), blurred, np.c_[y, y**2], lam=1e-2, shape=f.shape)
    assert_close(f.image(), in_band.image())


def minimiser(cost, design, penalty):
    """The real coefficients that minimise the cost of `design @ c` plus the penalty, by BFGS."""
    objective = jax.jit(jax.value_and_grad(lambda c: cost(design @ c) + penalty @ c**2))
    return minimize(
        objective, np.eye(len(penalty))[len(penalty) // 2], jac=True, options={"gtol": 1e-9}
    ).x


@pytest.mark.parametrize("name", [quick("Huber"), "Poisson", "linear Poisson"])
def test_a_fit_with_a_cost_is_stationary(rng, name):
    (x, y), k = scattered(rng, 150), band(5, 5)
    cost, y = {
        "Huber": (js.costs.Huber(0.2), y + 5 * (rng.random(150) < 0.1)),
        "Poisson": (js.costs.Poisson(1 + rng.random(150)), rng.poisson(np.exp(y))),
        "linear Poisson": (
            js.costs.Poisson(link="identity", background=1.0),
            rng.poisson(9 + 3 * y),
        ),
    }[name]
    f = torus.representer(torus.Laplacian(), x, y, lam=1e-4, cost=cost, shape=5)
    slopes = jax.grad(lambda z: cost(y, z) / 2)(f.fitted)
    assert_close(
        waves(-x, k).T @ -np.asarray(slopes), 1e-4 * gain(k) * np.asarray(f.fourier(k)), 1e-6
    )


def test_a_robust_cost_of_each_part_of_each_coil(rng):
    k, frequencies, maps = band(4, 3), 3 * rng.normal(size=(30, 2)), complex_normal(rng, 2, 4, 3)
    y, cost = complex_normal(rng, 30, 2) ** 3, js.costs.Huber(0.5)
    f = torus.representer(
        torus.Laplacian(0), torus.FourierSamples(frequencies, maps), y, lam=0.1, cost=cost
    )
    rows = coil_matrix(frequencies, maps, k).reshape(60, 12)
    design, data = (
        np.block([[rows.real, -rows.imag], [rows.imag, rows.real]]),
        np.r_[y.real.ravel(), y.imag.ravel()],
    )
    c = minimiser(lambda z: cost(data, z), design, np.full(24, 0.1))
    assert_close(f.fourier(k), c[:12] + 1j * c[12:], 1e-5)


def test_a_band_is_chosen_for_a_robust_cost(rng):
    x, y = scattered(rng, 400)
    y[::10] += 30
    f = torus.representer(torus.Laplacian(), x, y, lam=1e-3, cost=js.costs.Huber(0.2))
    weights = np.minimum(1, 0.2 / np.abs(y - np.asarray(f.fitted)))
    wider = torus.representer(torus.Laplacian(), x, y, lam=1e-3, weights=weights, shape=191)
    assert np.abs(f(x) - wider(x)).max() < 1.5 * f.error_estimate < 0.02
