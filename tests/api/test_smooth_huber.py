"""`smooth` with Huber's cost, whose scale it estimates from the residuals."""

import warnings

import jax
import numpy as np
import pytest
from helpers import assert_close, noisy_wave, wave

import jaxsplines as js

Q = np.arange(40) / 40
HUBER = js.costs.Huber()
SIZE = 120


def sun(t):
    return np.maximum(0, -np.cos(2 * np.pi * t) - 0.35) / 0.65


@pytest.mark.quick
@pytest.mark.parametrize("noise_at_night", [0, 1e-5])
def test_huber_where_most_data_are_constant(rng, noise_at_night):
    t, noise = rng.random(300), rng.normal(size=300)
    with pytest.warns(js.DataWarning, match="most residuals are zero"):
        fit = js.smooth(t, sun(t) + (0.1 * sun(t) + noise_at_night) * noise, 1.0, cost=HUBER)
    assert_close(fit(Q), sun(Q), 0.1)


@pytest.mark.quick
def test_huber_on_coarsely_rounded_data(rng):
    t, y = noisy_wave(rng, 300)
    with warnings.catch_warnings(action="ignore", category=js.DataWarning):
        fit = js.smooth(t, np.round(y), 1.0, cost=HUBER)
    assert fit.dof < 50
    assert np.abs(fit(Q) - wave(Q)).max() < 0.5


@pytest.mark.parametrize("n_outliers", [0, 6])
def test_huber_on_exact_data(rng, n_outliers):
    t = rng.random(300)
    with warnings.catch_warnings(action="ignore", category=js.DataWarning):
        fit = js.smooth(t, wave(t) + 5 * (np.arange(300) < n_outliers), 1.0, cost=HUBER)
    assert_close(fit(Q), wave(Q), 1e-3)


@pytest.mark.quick
def test_huber_keeps_two_narrow_eclipses(rng):
    def light(t):
        return 1 - sum(
            d * np.exp(-0.5 * ((t - c) / 0.012) ** 2) for c, d in [(0.25, 0.5), (0.75, 0.3)]
        )

    t = rng.random(200)
    fit = js.smooth(t, light(t) + 0.01 * rng.normal(size=200), 1.0, cost=HUBER)
    assert_close(fit(Q), light(Q), 0.06)


@pytest.mark.quick
def test_huber_warns_of_eclipses_too_shallow_to_keep():
    rng = np.random.default_rng(1)
    t = np.sort(rng.random(400))
    dips = sum(d * np.exp(-0.5 * ((t - c) / 0.00625) ** 2) for c, d in [(0.25, 6), (0.75, 3.6)])
    with pytest.warns(js.DataWarning, match="neighbouring points"):
        js.smooth(t, rng.normal(size=400) - dips, 1.0, cost=HUBER)


def smooth_with_huber(t, y):
    return js.smooth(t, y, 1.0, cost=HUBER)


def test_huber_finds_its_scale_and_loses_little_on_clean_data(rng):
    deltas, noises = np.transpose(
        [
            (fit.cost.delta, fit.noise_variance)
            for fit in (smooth_with_huber(*noisy_wave(rng, SIZE)) for _ in range(30))
        ]
    )
    assert deltas.mean() == pytest.approx(1.345 * 0.1, rel=0.06)
    assert noises.mean() == pytest.approx(0.01 / 0.95, rel=0.1)


def test_huber_resists_outliers_and_its_bands_cover_the_truth(rng):
    grid, errors, spreads = np.linspace(0, 1, 50), [], []
    for _ in range(30):
        t, y = noisy_wave(rng, SIZE)
        y += 10 * rng.standard_cauchy(SIZE) * (rng.random(SIZE) < 0.1)
        fit = smooth_with_huber(t, y)
        errors.append(fit(grid) - wave(grid))
        spreads.append(fit.std(grid))
    assert np.sqrt(np.mean(np.square(errors))) < 0.05
    assert 0.92 < np.mean(np.abs(errors) < 1.96 * np.array(spreads)) < 0.99


@pytest.mark.quick
def test_a_robust_fit_is_the_representer_in_any_unit_and_shows_its_outliers(rng):
    t, y = noisy_wave(rng, SIZE)
    y[5] += 1e4
    fit = smooth_with_huber(t, y)
    same = js.representer(js.D**2, t, y, lam=fit.lam, weights=fit.weights, cost=fit.cost)
    assert_close(fit.mean.fitted, same.fitted)
    assert fit.loo_residuals[5] == pytest.approx(1e4, abs=0.5)
    other = smooth_with_huber(t, 1e-6 * y + 1e-3)
    assert_close(other.lam, fit.lam, 1e-4)
    assert_close(1e6 * other.cost.delta, fit.cost.delta, 1e-4)
    assert_close(smooth_with_huber(t, 0 * y + 2).mean.fitted, 0 * y + 2)


def test_a_batch_of_short_robust_fits_finds_the_lam_of_each(rng):
    t, y = noisy_wave(rng, (3, 40))
    lams = jax.jit(jax.vmap(lambda t, y: js.smooth(t, y, 1.0, cost=HUBER).lam))(t, y)
    assert_close(
        lams, [js.smooth(*one, 1.0, cost=HUBER).lam for one in zip(t, y, strict=True)], 1e-4
    )


def test_a_batch_of_robust_fits_with_a_given_lam(rng):
    t, y = noisy_wave(rng, 40)
    y[5] += 100
    batch = np.stack([y, 10 * y, np.where(np.arange(40) == 0, y, np.nan)])
    fit_each = jax.jit(
        jax.vmap(lambda y: js.smooth(t, y, 1.0, operator=js.D, lam=0.02, cost=HUBER))
    )
    fits = fit_each(batch)
    assert fits.status.name == ["ok", "ok", "too_few"]
    assert np.all(fits.lam[:2] == 0.02)
    assert_close(fits.mean.fitted[1], 10 * fits.mean.fitted[0], 1e-6)
    assert np.abs(fits.mean.fitted[0] - wave(t)).max() < 0.6


def test_a_subclass_of_huber_keeps_its_class_when_delta_is_estimated(rng):
    class Mine(js.costs.Huber):
        pass

    t, y = noisy_wave(rng, SIZE)
    cost = js.smooth(t, y, 1.0, cost=Mine()).cost
    assert type(cost) is Mine
    assert_close(cost.delta, js.smooth(t, y, 1.0, cost=HUBER).cost.delta, 1e-6)
