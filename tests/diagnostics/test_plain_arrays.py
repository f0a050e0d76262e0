"""The tests behind the warnings, on arrays with no fit: each finds its fault, and nothing else."""

import numpy as np
import pytest

import jaxsplines as js
from jaxsplines._diagnostics import dispersion, residuals, rows, time_series
from jaxsplines._diagnostics.serial import serial_dependence

pytestmark = pytest.mark.quick


def test_channels_warn_only_if_their_noise_differs(rng):
    def check(noise):
        errors = rng.normal(size=(200, 2)) * noise
        y = errors + np.linspace(0, 9, 200)[:, None]
        residuals.warn_of_unequal_channels(y, errors, np.ones(200), lambda: 190, False, "code")

    check([1.0, 1.5])
    with pytest.warns(js.DataWarning, match="residuals of channel 1 are about .*: code"):
        check([0.1, 1.0])


def test_outliers_cluster_only_if_they_are_neighbours(rng):
    phase, errors = rng.random(500), rng.normal(size=(500, 1))
    scattered, adjacent = rng.choice(500, 15, replace=False), np.argsort(phase)[100:115]
    for chosen, clusters in ((scattered, False), (adjacent, True)):
        shifted = errors + 10 * np.isin(np.arange(500), chosen)[:, None]
        assert residuals.outliers_cluster(shifted, phase) == clusters


def test_a_frequent_fill_value_is_named(rng):
    y = rng.normal(size=100)
    assert not residuals.warn_of_frequent_extreme(y, 50.0)
    with pytest.warns(js.DataWarning, match="y is -999 too often"):
        assert residuals.warn_of_frequent_extreme(np.append(y, 60 * [-999.0]), 50.0)


def test_dispersion_is_that_of_a_negative_binomial(rng):
    size, mean = 4000, 20.0
    moments = dispersion.Moments(np.full(size, mean), np.full(size, mean))

    def check(y):
        arguments = y, np.ones(size), 1.0, rng.random(size), moments
        dispersion.warn_of_overdispersion(*arguments, lambda _: (moments, 1.0), "Poisson", "")

    check(rng.poisson(mean, size).astype(float))
    # Its variance is its mean over p.
    with pytest.warns(js.DataWarning, match=r"about (4\.[7-9]|5\.[0-3])\d* times"):
        check(rng.negative_binomial(5, 0.2, size).astype(float))


def test_near_copies_warn_only_if_the_noise_rises_without_them(rng):
    phase = np.repeat(rng.random(50), 2) + 1e-7 * rng.random(100)
    arguments = phase, None, 1.0, np.ones(100, bool), 1e-6
    rows.warn_of_near_copies(*arguments, lambda _: 2e-6)
    with pytest.warns(js.DataWarning, match="nearly repeat"):
        rows.warn_of_near_copies(*arguments, lambda _: 0.1)


def test_serial_dependence_tells_a_drift_from_correlation_and_from_a_missed_shape(rng):
    t, white = np.arange(1000.0), rng.normal(size=1000)
    red = np.convolve(rng.normal(size=1009), np.ones(10), "valid")
    red -= np.polyval(np.polyfit(t, red, 1), t)

    def finding(errors):
        return serial_dependence(t, errors.__getitem__, 50.0)

    assert finding(white) is None
    assert finding(white + 3 * np.sin(4 * np.pi * t / 50)) is None
    assert finding(white + t / 500) == "show a trend"
    assert finding(red) == "are correlated in time"


@pytest.mark.parametrize(
    ("periods", "step", "message"),
    [
        ([7.0, 30.0], 1.0, None),
        ([80.0], None, "the data span 1.2 of the period 80"),
        ([1.001], 1.0, "nearly the same phase"),
        ([7.0, 7.1], None, "cannot tell their cycles apart"),
    ],
)
def test_confounding(periods, step, message):
    if message is None:
        assert time_series.warn_of_confounding(np.array(periods), 100.0, step, True) is None
        return
    with pytest.warns(js.DataWarning, match=message):
        time_series.warn_of_confounding(np.array(periods), 100.0, step, True)
