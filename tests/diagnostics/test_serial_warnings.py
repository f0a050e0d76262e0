"""`smooth` names `decompose` for a time series, and stays quiet for what its model does hold."""

import datetime

import numpy as np
import pandas as pd
import pytest
from helpers import wave
from scipy.signal import lfilter
from vega_datasets import local_data

import jaxsplines as js

SIZE = 200


def red(rng, size=SIZE, memory=0.8):
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=size))


def test_a_trend_is_named(rng):
    t = rng.uniform(0, 20, SIZE)
    with pytest.warns(js.DataWarning, match="show a trend.*decompose"):
        js.smooth(t, wave(t) + t / 40 + 0.1 * rng.normal(size=SIZE), 1.0)


def test_red_noise_is_named_in_any_order(rng):
    t = np.sort(rng.uniform(0, 20, SIZE))
    y, order = wave(t) + 0.2 * red(rng), rng.permutation(SIZE)
    with pytest.warns(js.DataWarning, match="correlated in time.*decompose"):
        js.smooth(t[order], y[order], 1.0)


def test_one_cycle_of_weather_is_named_if_it_is_dated():
    weather = local_data.seattle_weather()[730:1095]
    with pytest.warns(js.DataWarning, match="about one cycle.*decompose"):
        js.smooth(weather["date"], weather["temp_max"], datetime.timedelta(days=365))


def test_one_cycle_of_rare_spells_is_named(rng):
    cost = js.costs.Logistic()
    hours = pd.date_range("2023", periods=4000, freq="h")
    year, rain = hours[-1] - hours[0] + pd.Timedelta(hours=1), red(rng, len(hours), 0.9) > 1.5
    with pytest.warns(js.DataWarning, match="about one cycle.*decompose"):
        js.smooth(hours, rain, year, cost=cost)
    assert js.smooth(hours, rng.permutation(rain), year, cost=cost).dof < 10


def test_a_rough_closed_curve_is_quiet(rng):
    t = np.arange(SIZE) / SIZE
    assert js.smooth(t, wave(t) + 0.2 * red(rng), 1.0).dof > 25


@pytest.mark.parametrize("span", [1, 3, 50])
def test_independent_noise_is_quiet(rng, span):
    for _ in range(15):
        days, spread = rng.uniform(0, span, SIZE), rng.uniform(0.02, 0.3, SIZE)
        dates = pd.Timestamp("2024") + pd.to_timedelta(days, "D")
        y = wave(days) + spread * rng.normal(size=SIZE)
        assert js.smooth(dates, y, datetime.timedelta(days=1)).ok


def test_a_shape_that_a_given_lam_misses_is_no_red_noise(rng):
    t = np.arange(SIZE) / 41.3
    assert js.smooth(t, (t % 1 > 0.5) + 0.02 * rng.normal(size=SIZE), 1.0, lam=1e-2).dof < 8
