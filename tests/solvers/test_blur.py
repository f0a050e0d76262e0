"""The short series that is the default for a known blur, against ridge regression on 400 modes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, quick, wave

import jaxsplines as js
from jaxsplines import D

K = np.arange(1, 401)
QUERIES = np.arange(37) / 37


def gaussian(width, delay=0.0):
    return lambda k: jnp.exp(jax.lax.complex(-2 * (np.pi * width * k) ** 2, -2 * np.pi * delay * k))


def basis(t, gain=1.0):
    waves = 2**0.5 * gain * np.exp(2j * np.pi * np.outer(t, K))
    return np.c_[np.ones(len(t)), waves.real, waves.imag]


def ridge(t, y, lam, width=0.03, delay=0.0, order=2):
    """The values at the queries, and their covariance, with a flat prior on the constant."""
    columns = basis(t, np.exp(-2 * (np.pi * width * K) ** 2 - 2j * np.pi * delay * K))
    penalty = (2 * np.pi * np.r_[0, K, K]) ** (2 * order)
    rows = np.linalg.solve(columns.T @ columns / lam + np.diag(penalty), basis(QUERIES).T).T
    return rows @ columns.T @ y / lam, rows @ basis(QUERIES).T


@pytest.fixture
def batch(rng):
    t = rng.random((60, 64))
    return t, wave(t) + 0.05 * rng.normal(size=t.shape)


def fit(t, y, lam=1e-6, width=0.03, delay=0.0, order=2, **options):
    return js.representer(D**order, js.Filtered(t, gaussian(width, delay)), y, lam=lam, **options)


@pytest.mark.parametrize(
    ("order", "lam", "delay"), [quick(2, 1e-6, 0.0), (2, 1e-10, 0.2), (1, 1e-4, 0.0)]
)
def test_the_default_is_short_and_exact(order, lam, delay, batch):
    t, y = batch[0][0], batch[1][0]
    f = fit(t, y, lam, delay=delay, order=order)
    assert isinstance(f.solver, js.solvers.Spectral) and f.solver.n_modes <= 32
    assert_close(f(QUERIES), ridge(t, y, lam, delay=delay, order=order)[0], 1e-8)


def test_few_data_are_exact_too(batch):
    t, y = batch[0][0, :20], batch[1][0, :20]
    assert_close(fit(t, y)(QUERIES), ridge(t, y, 1e-6)[0])


def test_a_wide_gap_in_float32(batch, float32):
    """The normal equations alone lose every digit here."""
    t, y = np.round(0.3 * batch[0][:8] * 2**22) / 2**22, batch[1][:8]
    fits = jax.vmap(lambda t, y: fit(t, y, 3e-8))(t, y)
    assert_close(fits(QUERIES), [ridge(*data, 3e-8)[0] for data in zip(t, y, strict=True)], 1e-3)


def test_the_likelihood_has_its_derivative_with_a_wide_gap_in_float32(batch):
    t, y = np.round(0.3 * batch[0][0] * 2**22) / 2**22, batch[1][0]

    def slope(solver):
        def log_likelihood(log_noise):
            prior, measurements = js.GaussianBridge(D**2, scale=3e5), js.Filtered(t, gaussian(0.03))
            noise = jnp.exp(log_noise)
            return js.mmse(
                prior, measurements, y, noise_variance=noise, solver=solver
            ).log_likelihood

        return np.asarray(jax.grad(log_likelihood)(-4.6))

    expected = slope(js.solvers.Dense())
    with jax.enable_x64(False):
        assert_close(slope(None), expected, 1e-3)


def with_an_isolated_point(rng, noise):
    t = np.round(np.append(0.7, 0.4 * rng.random(119)) * 2**22) / 2**22
    return t, wave(t) + noise * rng.normal(size=120)


def left_out(t, y, lam):
    """The leverages and the leave-one-out residuals, from an orthonormal basis."""
    columns = basis(t, np.exp(-2 * (np.pi * 0.03 * K) ** 2)) / (2 * np.pi * np.r_[1, K, K]) ** 2
    rows = np.linalg.qr(np.r_[columns, lam**0.5 * np.eye(801)[1:]])[0][: len(t)]
    leverages = np.sum(rows**2, axis=1)
    return leverages, (y - rows @ (rows.T @ y)) / (1 - leverages)


@pytest.mark.parametrize("lam", [1e-6, 3e-9])
def test_leverages_beside_an_isolated_point_in_float32(lam, rng, float32):
    t, y = with_an_isolated_point(rng, 0.03)
    prior, (leverages, residuals) = js.GaussianBridge(D**2, gamma2=0), left_out(t, y, lam)
    post = js.mmse(prior, js.Filtered(t, gaussian(0.03)), y, noise_variance=lam)
    assert isinstance(post.mean.solver, js.solvers.Spectral)
    assert_close(post.dof, leverages.sum(), 1e-5)
    assert_close(post.loo_residuals, residuals, 1e-2)  # Rounding alone often gives 3e-3.


def test_leaving_one_out_finds_its_minimum_beside_an_isolated_point(rng, float32):
    t, y = with_an_isolated_point(rng, 0.01)
    lam = js.smooth(js.Filtered(t, gaussian(0.03)), y, 1.0, criterion="loo").lam
    scores = [
        np.mean(left_out(t, y, x)[1] ** 2) for x in (float(lam), *np.geomspace(1e-9, 1e-5, 9))
    ]
    assert scores[0] < 1.05 * min(scores)


def test_signal_that_the_blur_cannot_pass_is_noise_to_smooth(rng):
    t = rng.random(400)
    y = wave(t) + np.sin(80 * np.pi * t)
    assert jax.jit(lambda y: js.smooth(js.Filtered(t, gaussian(0.03)), y, 1.0).ok)(y)


def test_faint_blurred_counts_keep_their_bound(rng, float32):
    t, cost = rng.random(48), js.costs.Poisson(link="identity")
    rate = np.exp(30 * (np.cos(2 * np.pi * (t - 0.3)) - 1))
    counts = rng.poisson(np.outer([1, 3, 100], rate))
    fits = jax.vmap(lambda y: fit(t, y, 1e-3, cost=cost, bounds=(0, None)))(counts)
    assert np.asarray(fits.status.code).tolist() == [0, 0, 0]
    values = np.asarray(fits.grid(1000))
    assert np.all(values.min(axis=1) >= -1e-3 * np.ptp(values, axis=1))
    # Adding a constant keeps the bound and costs no roughness, so it must not raise the likelihood.
    fitted = np.asarray(fits.fitted)
    assert np.all(np.sum(counts / np.where(counts > 0, fitted, 1), axis=1) <= 48.1)


def test_the_band_has_the_variance_of_the_modes_that_the_blur_removes(batch):
    t, y = batch[0][0], batch[1][0]
    measurements = js.Filtered(t, gaussian(0.03))
    post = js.mmse(js.GaussianBridge(D**2, gamma2=0), measurements, y, noise_variance=1e-9)
    covariance = ridge(t, y, 1e-9)[1]
    assert_close(post.covariance(QUERIES), covariance, 1e-4)
    assert_close(post.variance(QUERIES), np.diag(covariance), 1e-4)


@pytest.mark.parametrize(
    ("operator", "response", "size", "lam"),
    [
        (D**2, lambda k: jnp.sinc(0.05 * k), 64, 1e-6),
        (D**2, lambda k: gaussian(0.03)(k) + 1j * (k == 5000).astype(complex), 64, 1e-6),
        (D**2, lambda k: 1 / (1e-9 + k), 64, 1e-6),
        (D**2, jax.tree_util.Partial(lambda w, k: gaussian(w)(k), np.array(0.03)), 64, 1e-6),
        (D**2, gaussian(0.03), 20, 1e-6),
        (D**2, gaussian(0.03), 64, 0.0),
        (D**2 + (2 * np.pi * 40.5) ** 2 * js.I, gaussian(0.03), 64, 1e-6),
    ],
    ids=[
        "slow decay",
        "a far passband",
        "a pole",
        "a parameter",
        "few data",
        "interpolation",
        "a resonance",
    ],
)
def test_the_default_is_dense_where_a_short_series_might_fail(operator, response, size, lam, rng):
    measurements = js.Filtered(rng.random(size), response)
    f = jax.eval_shape(lambda y: js.representer(operator, measurements, y, lam=lam), np.ones(size))
    assert isinstance(f.solver, js.solvers.Dense)


@pytest.mark.parametrize("shares_positions", [False, True])
def test_a_batch_in_groups_with_a_failed_member(shares_positions, batch, float32):
    t, y = batch
    y[7, 3], t = np.nan, t[0] if shares_positions else t
    in_axes = None if shares_positions else 0, 0
    fits = jax.jit(jax.vmap(fit, in_axes))(t, y)
    assert np.flatnonzero(~np.asarray(fits.ok)).tolist() == [7]
    for i in (0, 31, 59):
        expected = ridge(t if shares_positions else t[i], y[i], 1e-6)[0]
        assert_close(fits(QUERIES)[i], expected, 2e-5)


def test_a_member_that_needs_more_modes_fails_alone(batch):
    t, y = batch
    widths = np.where(np.arange(60) == 50, 0.001, 0.03)
    fits = jax.vmap(lambda t, y, w: fit(t, y, 1e-9, w, solver=js.solvers.Spectral(24)))(
        t, y, widths
    )
    assert np.flatnonzero(~np.asarray(fits.ok)).tolist() == [50]


def test_derivatives_in_the_width_and_lam_ignore_a_member_without_data(batch):
    t, y = (x[:4] for x in batch)
    weights = np.ones_like(y) * (np.arange(4) > 0)[:, None]

    def total(logs):
        lam, width = jnp.exp(logs)
        one = lambda t, y, w: fit(t, y, lam, width, weights=w, solver=js.solvers.Spectral(32))  # noqa: E731
        return jnp.nansum(jax.vmap(lambda *data: one(*data)(QUERIES)[5])(t, y, weights))

    def expected(logs):
        return sum(ridge(t[i], y[i], *np.exp(logs))[0][5] for i in (1, 2, 3))

    logs, steps = np.log([1e-6, 0.03]), 1e-4 * np.eye(2)
    differences = [(expected(logs + step) - expected(logs - step)) / 2e-4 for step in steps]
    assert_close(jax.jit(jax.grad(total))(logs), differences, 1e-6)
