"""Shuffling, shifting, changing units and padding change nothing that they should not."""

import numpy as np
import pytest
from helpers import assert_close, wave

import jaxsplines as js

# The search stops within this of its optimum, wherever it starts.
TOLERANCE = 1e-5


class Case:
    """Random data, with or without error bars, and their fit."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.size, self.period = int(rng.integers(15, 50)), 10 ** rng.uniform(-1, 1)
        self.t, self.queries = (self.period * rng.uniform(-3, 3, n) for n in (self.size, 9))
        noise = rng.uniform(0.05, 0.2, self.size)
        self.y = wave(self.t / self.period) + 1.5 * noise * rng.normal(size=self.size)
        self.yerr, self.weights = (noise, np.ones(self.size)) if seed % 2 else (None, noise**-2)
        self.fit = self.smooth(self.t, self.y, self.period)

    def smooth(self, t, y, period, errors=lambda yerr: yerr, weights=lambda weights: weights):
        yerr = None if self.yerr is None else errors(self.yerr)
        return js.smooth(t, y, period, yerr=yerr, weights=weights(self.weights))

    def assert_same(self, fit, queries, gain=1.0, offset=0.0):
        assert_close((np.asarray(fit(queries)) - offset) / gain, self.fit(self.queries), TOLERANCE)
        assert_close(fit.std(queries) / abs(gain), self.fit.std(self.queries), 10 * TOLERANCE)
        assert_close(fit.dof, self.fit.dof, 10 * TOLERANCE)
        # The flat prior on the mean takes up one of the data's dimensions.
        density = fit.log_likelihood + (self.size - 1) * np.log(abs(gain))
        assert abs(density - self.fit.log_likelihood) < 100 * TOLERANCE


@pytest.fixture(params=range(8))
def case(request):
    return Case(request.param)


@pytest.mark.quick
def test_shuffling(case):
    order = case.rng.permutation(case.size)
    fit = case.smooth(case.t[order], case.y[order], case.period, *[lambda x: x[order]] * 2)
    case.assert_same(fit, case.queries)
    assert_close(fit.mean.fitted, np.asarray(case.fit.mean.fitted)[order], TOLERANCE)


@pytest.mark.quick
def test_shifting_time(case):
    shift = case.rng.normal() * 10 ** case.rng.uniform(-2, 6)
    cycles = case.period * case.rng.integers(-1000, 1000, case.size)
    case.assert_same(
        case.smooth(case.t + shift + cycles, case.y, case.period), case.queries + shift
    )


def test_reversing_time(case):
    case.assert_same(case.smooth(-case.t, case.y, case.period), -case.queries)


@pytest.mark.quick
def test_changing_the_unit_of_time(case):
    unit = 10 ** case.rng.uniform(-9, 9)
    fit = case.smooth(unit * case.t, case.y, unit * case.period)
    case.assert_same(fit, unit * case.queries)
    assert_close(fit.lam, case.fit.lam, 100 * TOLERANCE)
    slopes = unit * fit.mean.derivative()(unit * case.queries)
    assert_close(slopes, case.fit.mean.derivative()(case.queries), TOLERANCE)


@pytest.mark.quick
def test_changing_the_unit_and_the_zero_of_the_data(case):
    gain = case.rng.choice([-1, 1]) * 10 ** case.rng.uniform(-12, 12)
    offset = gain * 10 ** case.rng.uniform(0, 6)
    fit = case.smooth(case.t, gain * case.y + offset, case.period, lambda yerr: abs(gain) * yerr)
    case.assert_same(fit, case.queries, gain, offset)
    assert_close(fit.lam, case.fit.lam, 100 * TOLERANCE)


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_scaling_relative_weights(seed):
    case = Case(seed)
    factor = 10 ** case.rng.uniform(-9, 9)
    fit = case.smooth(case.t, case.y, case.period, weights=lambda weights: factor * weights)
    case.assert_same(fit, case.queries)


@pytest.mark.quick
@pytest.mark.parametrize("marked_by", ["weights", "y"])
def test_padding(case, marked_by):
    places = case.rng.integers(0, case.size + 1, 12)
    junk = np.resize([np.nan, np.inf, -1e300, 0.0], 12)

    def padded(x, fill=junk):
        return np.insert(x, places, fill)

    y, weight = (padded(case.y), 0) if marked_by == "weights" else (padded(case.y, np.nan), 1)
    fit = case.smooth(padded(case.t), y, case.period, padded, lambda w: padded(w, weight))
    case.assert_same(fit, case.queries)


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_extreme_units_in_float32(float32, seed):
    case = Case(seed)
    for gain in (1e-12, 1e12):
        fit = case.smooth(1e9 + case.t, gain * (case.y + 100), case.period)
        assert_close(np.asarray(fit(1e9 + case.queries)) / gain - 100, case.fit(case.queries), 2e-3)
        assert_close(
            np.asarray(fit.std(1e9 + case.queries)) / gain, case.fit.std(case.queries), 2e-2
        )
