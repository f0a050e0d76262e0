"""Copied rows are used once, and independent measurements at one position are all used."""

import numpy as np
import pytest
from helpers import assert_close, noisy_wave, wave

import jaxsplines as js

Q = np.arange(40) / 40
POISSON = js.costs.Poisson()


@pytest.mark.quick
@pytest.mark.parametrize(("n_copied", "shift"), [(50, 0), (20, 0), (50, 1)])
def test_copied_rows_are_used_once(rng, n_copied, shift):
    t, y = noisy_wave(rng, 50)
    with pytest.warns(js.DataWarning, match=f"{n_copied} row") as caught:
        fit = js.smooth(np.r_[t, t[:n_copied] + shift], np.r_[y, y[:n_copied]], 1.0)
    alone = js.smooth(t, y, 1.0)
    assert len(caught) == 1
    assert_close(fit(Q), alone(Q), 1e-6)
    assert_close(fit.noise_variance, alone.noise_variance, 1e-5)
    assert "from 50 " in repr(fit)


@pytest.mark.quick
def test_data_tiled_on_both_sides_are_used_once(rng):
    t, y = noisy_wave(rng, 50)
    with pytest.warns(js.DataWarning, match="100 row"):
        fit = js.smooth(np.r_[t - 1, t, t + 1], np.tile(y, 3), 1.0)
    assert_close(fit(Q), js.smooth(t, y, 1.0)(Q), 1e-6)


@pytest.mark.quick
@pytest.mark.parametrize("digits", [(16, 3), (6, 16), (7, 7)])
def test_copies_that_were_rounded_warn(rng, digits):
    t, y = noisy_wave(rng, 50)
    with pytest.warns(js.DataWarning, match="50 rows, .* nearly repeat"):
        js.smooth(np.r_[t, t.round(digits[0])], np.r_[y, y.round(digits[1])], 1.0)


@pytest.mark.quick
def test_many_copies_of_which_one_was_rounded_warn(rng):
    t, y = noisy_wave(rng, 50)
    with pytest.warns(js.DataWarning, match="150 rows, .* nearly repeat"):
        js.smooth(np.tile(t, 4), np.r_[y, y, y, y.round(3)], 1.0)


def test_copied_counts_are_used_once(rng):
    t = rng.random(60)
    y = rng.poisson(5 * np.exp(wave(t)))
    with pytest.warns(js.DataWarning, match="180 row"):
        fit = js.smooth(np.tile(t, 4), np.tile(y, 4), 1.0, cost=POISSON)
    assert_close(fit(Q), js.smooth(t, y, 1.0, cost=POISSON)(Q), 1e-4)


@pytest.mark.quick
@pytest.mark.parametrize("noise", [1e-2, 1e-4])
def test_true_repeats_with_little_noise_do_not_warn(rng, noise):
    t = np.tile(rng.random(50), 2)
    fit = js.smooth(t, wave(t) + noise * rng.normal(size=100), 1.0)
    assert 0.7 < fit.noise_variance**0.5 / noise < 1.3


@pytest.mark.quick
def test_repeats_that_rounding_makes_equal_are_all_used(rng):
    t = np.tile(np.arange(24) / 24, 4)
    fit = js.smooth(t, np.round(wave(t) + 0.2 * rng.normal(size=96)), 1.0)
    assert np.all(fit.weights > 0)
