"""Data that are constant, exact, very few or all at one phase, in both precisions."""

import datetime

import jax
import numpy as np
import pytest
from helpers import assert_close, wave

import jaxsplines as js

PHASES = np.linspace(0, 1, 13)


@pytest.fixture(params=["float64", "float32"])
def tolerance(request):
    if request.param == "float32":
        request.getfixturevalue("float32")
    return 1e-3 if request.param == "float32" else 1e-6


def assert_variances_and_draws_are_valid(fit, t):
    """Variances are finite and not negative, also at the data, and so are draws at repeats."""
    queries = np.resize(np.concatenate([t[:4], t[:4], np.linspace(0, 1, 8)]), 16)
    assert fit.ok
    assert np.all(np.asarray(fit.variance(queries)) >= 0)
    draws = np.asarray(fit.sample(jax.random.key(0), queries, 3))
    mean, std = np.asarray(fit(queries)), np.asarray(fit.std(queries))
    assert np.all(np.abs(draws - mean) <= 6 * std + np.spacing(np.abs(mean)))


@pytest.mark.quick
@pytest.mark.parametrize("level", [0.0, 0.1, -3e7])
def test_constant_data(rng, tolerance, level):
    t = rng.random(30)
    fit = js.smooth(t, np.full(30, level), 1.0)
    assert np.abs(np.asarray(fit(PHASES)) - level).max() <= 1e-3 * tolerance * abs(level)
    assert np.asarray(fit.std(PHASES)).max() <= tolerance * max(abs(level), 1)
    assert_variances_and_draws_are_valid(fit, t)


@pytest.mark.quick
def test_data_with_no_noise(rng, tolerance):
    t = (np.arange(60) + rng.random(60)) / 60
    fit = js.smooth(t, wave(t), 1.0)
    assert_close(fit(t), wave(t), 10 * tolerance)
    assert_close(fit(PHASES), wave(PHASES), 1e-3)
    assert_variances_and_draws_are_valid(fit, t)


@pytest.mark.quick
@pytest.mark.parametrize("size", [2, 3])
def test_two_or_three_points(tolerance, size):
    t, y = np.array([0.1, 0.5, 0.7])[:size], np.array([1.0, 3.0, 2.0])[:size]
    fit = js.smooth(t, y, 1.0)
    assert np.all(np.abs(np.asarray(fit(PHASES)) - 2) < 1.5)
    assert_variances_and_draws_are_valid(fit, t)


@pytest.mark.quick
def test_one_point_needs_an_error_bar():
    with pytest.raises(ValueError, match="too few"):
        js.smooth([0.3], [2.0], 1.0)
    fit = js.smooth(0.3, 2.0, 1.0, yerr=[0.5])
    assert_close(fit([0.3, 0.9]), [2.0, 2.0])
    assert_close(fit.std(0.3), 0.5, 1e-3)


@pytest.mark.quick
def test_all_points_on_one_phase(rng, tolerance):
    t, y = np.arange(20.0), rng.normal(size=20)
    fit = js.smooth(t, y, 1.0)
    assert_close(fit([0.0, 0.4]), np.full(2, y.mean()), tolerance)
    assert_close(fit.std(0.0), y.std(ddof=1) / 20**0.5, 10 * tolerance)
    assert_variances_and_draws_are_valid(fit, t)


@pytest.mark.parametrize("period", [1.0, 2 * np.pi, 0.3])
def test_a_closed_curve_whose_first_point_is_repeated(tolerance, period):
    t = 0.7 + np.linspace(0, period, 12)
    y, queries = wave(t / period), PHASES * period
    closed = js.representer(js.D**2, t, y, lam=0, period=period)
    assert_close(
        closed(queries),
        js.representer(js.D**2, t[1:], y[1:], lam=0, period=period)(queries),
        tolerance,
    )
    assert_close(js.smooth(t, y, period)(t), y, 1e-2)


@pytest.mark.parametrize(
    ("start", "step", "period"),
    [
        (0.0, 1.0, 7.0),
        (2_097_145, 1, 7),
        (np.datetime64("2014-11-03"), np.timedelta64(1, "D"), datetime.timedelta(7)),
        (np.datetime64("2024-03-29T00:00"), np.timedelta64(1, "m"), np.timedelta64(7, "m")),
    ],
)
def test_conflicting_repeats_are_averaged_at_lam_zero(rng, tolerance, start, step, period):
    t, y = start + step * np.arange(21), rng.normal(size=21)
    f = js.representer(js.D**2, t, y, lam=0, period=period)
    assert_close(f(t[:7]), y.reshape(3, 7).mean(axis=0), tolerance)
