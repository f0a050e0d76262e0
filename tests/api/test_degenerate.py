"""Data whose likelihood has no sensible maximum, or that contradict the model."""

import re
import warnings

import jax
import numpy as np
import pytest
from helpers import assert_close, noisy_wave, wave

import jaxsplines as js

Q = np.arange(40) / 40
HUBER, POISSON = js.costs.Huber(), js.costs.Poisson()


def warns(pattern):
    return pytest.warns(js.DataWarning, match=pattern)


def whether_or_not_it_warns():
    return warnings.catch_warnings(action="ignore", category=js.DataWarning)


@pytest.mark.parametrize(("n_copied", "shift"), [(50, 0), (20, 0), (50, 1)])
def test_copied_rows_count_once(rng, n_copied, shift):
    t, y = noisy_wave(rng, 50)
    with warns(f"{n_copied} row") as caught:
        fit = js.smooth(np.r_[t, t[:n_copied] + shift], np.r_[y, y[:n_copied]], 1.0)
    alone = js.smooth(t, y, 1.0)
    assert len(caught) == 1
    assert_close(fit(Q), alone(Q), 1e-6)
    assert_close(fit.noise_variance, alone.noise_variance, 1e-5)
    assert "from 50 " in repr(fit)


def test_data_tiled_on_both_sides_count_once(rng):
    t, y = noisy_wave(rng, 50)
    with warns("100 row"):
        fit = js.smooth(np.r_[t - 1, t, t + 1], np.tile(y, 3), 1.0)
    assert_close(fit(Q), js.smooth(t, y, 1.0)(Q), 1e-6)


@pytest.mark.parametrize("digits", [(16, 3), (6, 16), (7, 7)])
def test_copies_that_were_rounded_warn(rng, digits):
    t, y = noisy_wave(rng, 50)
    with warns("50 rows, .* nearly repeat"):
        js.smooth(np.r_[t, t.round(digits[0])], np.r_[y, y.round(digits[1])], 1.0)


def test_many_copies_of_which_one_was_rounded_warn(rng):
    t, y = noisy_wave(rng, 50)
    with warns("150 rows, .* nearly repeat"):
        js.smooth(np.tile(t, 4), np.r_[y, y, y, y.round(3)], 1.0)


def test_copied_counts_count_once(rng):
    t = rng.random(60)
    y = rng.poisson(5 * np.exp(wave(t)))
    with warns("180 row"):
        fit = js.smooth(np.tile(t, 4), np.tile(y, 4), 1.0, cost=POISSON)
    assert_close(fit(Q), js.smooth(t, y, 1.0, cost=POISSON)(Q), 1e-4)


@pytest.mark.parametrize("noise", [1e-2, 1e-4])
def test_true_repeats_with_little_noise_are_quiet(rng, noise):
    t = np.tile(rng.random(50), 2)
    fit = js.smooth(t, wave(t) + noise * rng.normal(size=100), 1.0)
    assert 0.7 < fit.noise_variance**0.5 / noise < 1.3


@pytest.mark.parametrize("choice", [{"criterion": "gcv"}, {"criterion": "loo"}, {"cost": HUBER}])
def test_fill_values_do_not_decide_a_cross_validation_or_a_robust_scale(rng, choice):
    (t, y), is_fill = noisy_wave(rng, 60), np.arange(60) < 35
    y, yerr = np.where(is_fill, 999, y), np.where(is_fill, 999, 0.1)
    with warns("35 row.* missing"):
        fit = js.smooth(t, y, 1.0, yerr=yerr, **choice)
    wanted = js.smooth(t, np.where(is_fill, np.nan, y), 1.0, yerr=yerr, **choice)
    assert_close(fit(Q), wanted(Q), 1e-3)


def test_large_values_with_large_errors_are_no_fill_values(rng):
    t = rng.random(60)
    y = np.exp(6 * wave(t) + 0.05 * rng.normal(size=60))
    assert np.all(js.smooth(t, y, 1.0, yerr=0.05 * y, criterion="loo").weights > 0)


def test_repeats_that_rounding_makes_equal_all_count(rng):
    t = np.tile(np.arange(24) / 24, 4)
    fit = js.smooth(t, np.round(wave(t) + 0.2 * rng.normal(size=96)), 1.0)
    assert np.all(fit.weights > 0)


def sun(t):
    return np.maximum(0, -np.cos(2 * np.pi * t) - 0.35) / 0.65


@pytest.mark.parametrize("noise_at_night", [0, 1e-5])
def test_huber_where_most_data_are_constant(rng, noise_at_night):
    t, noise = rng.random(300), rng.normal(size=300)
    with warns("most residuals are zero"):
        fit = js.smooth(t, sun(t) + (0.1 * sun(t) + noise_at_night) * noise, 1.0, cost=HUBER)
    assert_close(fit(Q), sun(Q), 0.1)


def test_huber_on_coarsely_rounded_data(rng):
    t, y = noisy_wave(rng, 300)
    with whether_or_not_it_warns():
        fit = js.smooth(t, np.round(y), 1.0, cost=HUBER)
    assert fit.dof < 50
    assert np.abs(fit(Q) - wave(Q)).max() < 0.5


@pytest.mark.parametrize("n_outliers", [0, 6])
def test_huber_on_exact_data(rng, n_outliers):
    t = rng.random(300)
    with whether_or_not_it_warns():
        fit = js.smooth(t, wave(t) + 5 * (np.arange(300) < n_outliers), 1.0, cost=HUBER)
    assert_close(fit(Q), wave(Q), 1e-3)


def test_huber_keeps_two_narrow_eclipses(rng):
    def light(t):
        return 1 - sum(
            d * np.exp(-0.5 * ((t - c) / 0.012) ** 2) for c, d in [(0.25, 0.5), (0.75, 0.3)]
        )

    t = rng.random(200)
    fit = js.smooth(t, light(t) + 0.01 * rng.normal(size=200), 1.0, cost=HUBER)
    assert_close(fit(Q), light(Q), 0.06)


def test_huber_warns_of_eclipses_too_shallow_to_keep():
    rng = np.random.default_rng(1)
    t = np.sort(rng.random(400))
    dips = sum(d * np.exp(-0.5 * ((t - c) / 0.00625) ** 2) for c, d in [(0.25, 6), (0.75, 3.6)])
    with warns("neighbouring points"):
        js.smooth(t, rng.normal(size=400) - dips, 1.0, cost=HUBER)


def test_huber_names_a_fill_value_that_overwhelms_it(rng):
    t, y = noisy_wave(rng, 300)
    assert_close(
        js.smooth(t, np.where(np.arange(300) < 45, -999, y), 1.0, cost=HUBER)(Q), wave(Q), 0.08
    )
    with warns("y is -999 too often"):
        js.smooth(t, np.where(np.arange(300) < 120, -999, y), 1.0, cost=HUBER)


def test_channels_of_unequal_noise_warn_with_a_line_that_works(rng):
    t = rng.random(100)
    noise = rng.normal(size=(100, 2))
    js.smooth(t, wave(t)[:, None] + [0.1, 0.15] * noise, 1.0)
    y = wave(t)[:, None] + [0.02, 0.5] * noise
    y[0] = 99
    y = np.ma.masked_equal(y, 99)
    with warns("channel 1 .* channel 0") as caught:
        js.smooth(t, y, 1.0)
    line = str(caught[0].message).partition("alone: ")[2]
    fits = eval(line, {"jax": jax, "js": js, "np": np, "t": t, "y": y, "period": 1.0})
    assert len(fits) == 2
    assert_close(fits[0](Q), js.smooth(t, y[:, 0], 1.0)(Q), 1e-6)


def test_scattered_counts_warn_with_the_weight_that_mends_them(rng):
    t = rng.random(400)
    js.smooth(t, rng.poisson(20 * np.exp(wave(t))), 1.0, cost=POISSON)
    counts = 8 * rng.poisson(20 * np.exp(wave(t)) / 8)  # Their variance is 8 times their mean.
    with warns("times as much as Poisson") as caught:
        js.smooth(t, counts, 1.0, cost=POISSON)
    dispersion = float(re.search(r"weights=1 / ([\d.]+)", str(caught[0].message))[1])
    assert 6.5 < dispersion < 9.5
    fit = js.smooth(t, counts, 1.0, cost=POISSON, weights=1 / dispersion)
    assert np.all(np.abs(fit(Q) - np.log(20) - wave(Q)) < 4 * fit.std(Q))
