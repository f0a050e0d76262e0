"""Values such as 999 that stand for missing data."""

import numpy as np
import pytest
from helpers import assert_close, noisy_wave, wave

import jaxsplines as js

Q = np.arange(40) / 40
HUBER = js.costs.Huber()


@pytest.mark.parametrize("choice", [{"criterion": "gcv"}, {"criterion": "loo"}, {"cost": HUBER}])
def test_fill_values_do_not_decide_a_cross_validation_or_a_robust_scale(rng, choice):
    (t, y), is_fill = noisy_wave(rng, 60), np.arange(60) < 35
    y, yerr = np.where(is_fill, 999, y), np.where(is_fill, 999, 0.1)
    with pytest.warns(js.DataWarning, match="35 row.* missing"):
        fit = js.smooth(t, y, 1.0, yerr=yerr, **choice)
    expected = js.smooth(t, np.where(is_fill, np.nan, y), 1.0, yerr=yerr, **choice)
    assert_close(fit(Q), expected(Q), 1e-3)


def test_large_values_with_large_errors_are_no_fill_values(rng):
    t = rng.random(60)
    y = np.exp(6 * wave(t) + 0.05 * rng.normal(size=60))
    assert np.all(js.smooth(t, y, 1.0, yerr=0.05 * y, criterion="loo").weights > 0)


@pytest.mark.quick
def test_huber_names_a_fill_value_that_overwhelms_it(rng):
    t, y = noisy_wave(rng, 300)
    assert_close(
        js.smooth(t, np.where(np.arange(300) < 45, -999, y), 1.0, cost=HUBER)(Q), wave(Q), 0.08
    )
    with pytest.warns(js.DataWarning, match="y is -999 too often"):
        js.smooth(t, np.where(np.arange(300) < 120, -999, y), 1.0, cost=HUBER)


@pytest.mark.parametrize("fill", [1e4, 1e10, 1e36])
@pytest.mark.parametrize(("size", "share"), [(60, 0.02), (60, 0.6), (6000, 0.3)])
def test_fill_values_with_their_own_error_bars_change_nothing(rng, float32, fill, size, share):
    t, y = noisy_wave(rng, size)
    is_fill = t < np.quantile(t, share)
    y, yerr = np.where(is_fill, fill, y), np.where(is_fill, fill, 0.1)
    without, prior = np.where(is_fill, np.inf, yerr), js.GaussianBridge(js.D**2, 0.0, scale=1e3)
    for fit_to in (
        lambda yerr: js.smooth(t, y, 1.0, yerr=yerr),
        lambda yerr: js.mmse(prior, t, y, noise_variance=yerr**2),
    ):
        fit, expected = fit_to(yerr), fit_to(without)
        assert np.all(np.abs(fit(Q) - expected(Q)) < 0.1 * expected.std(Q))
        assert_close(fit.std(Q), expected.std(Q), 0.03)
