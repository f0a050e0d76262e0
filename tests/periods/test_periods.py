import datetime
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, wave
from scipy.optimize import minimize
from scipy.signal import lombscargle

import jaxsplines as js
from jaxsplines._periods import scan
from jaxsplines._periods.peaks import Peaks, Sampling, close_rivals, in_order
from jaxsplines._periods.scan import FrequencyGrid, fourier_sums, shortlist
from jaxsplines._periods.series import read_rows, standardise

# One padded size serves nearly all tests, so that few programs are compiled.
SIZE, PERIOD = 60, 1.37
RANGE = {"min_period": 0.3, "max_period": 9.0}


def observed(rng, shape=wave, noise=0.1, span=100.0):
    t, yerr = rng.uniform(0, span, SIZE), noise * rng.uniform(0.5, 1.5, SIZE)
    return t, shape(t / PERIOD) + 1.3 * yerr * rng.normal(size=SIZE), yerr


def best_restricted_likelihood(phase, y, yerr):
    """For D², from its kernel, a Bernoulli polynomial, by Cholesky factors and a simplex search."""
    lag, ones = (phase[:, None] - phase) % 1, np.ones(len(y))
    kernel = (1 / 30 - lag**2 * (1 - lag) ** 2) / 24

    def deviance(x):
        covariance = np.exp(x[0]) * kernel + np.diag(yerr**2 + np.exp(x[1]))
        root = np.linalg.cholesky(covariance)
        u, v = np.linalg.solve(root, np.stack([ones, y], axis=1)).T
        log_det = 2 * np.log(np.diag(root)).sum() + np.log(u @ u)
        return log_det + v @ v - (u @ v) ** 2 / (u @ u) + (len(y) - 1) * np.log(2 * np.pi)

    options = {"method": "Nelder-Mead", "bounds": [(-20, 18), (-12, 5)]}
    return -min(minimize(deviance, [start, -2], **options).fun for start in (0, 10)) / 2


@pytest.mark.parametrize("inflation", [None, pytest.param(1.0, marks=pytest.mark.quick), 3.0])
def test_periodogram_is_the_best_marginal_likelihood(rng, inflation):
    t, y, yerr = observed(rng)
    periods = PERIOD * np.array([1, 1.001, 2, 0.77])
    stated = yerr * (inflation or 0)
    found = js.periodogram(t, y, periods, yerr=stated if inflation else None)
    wanted = [best_restricted_likelihood(t / period % 1, y, stated) for period in periods]
    np.testing.assert_allclose(found, wanted, atol=0.02)


def test_periodogram_is_traceable_and_differentiable(rng):
    t, y, yerr = observed(rng)
    y[3], t[3] = np.nan, np.nan

    @jax.jit
    def traced(t, y, periods):
        return jax.jvp(lambda p: js.periodogram(t, y, p, yerr=yerr), (periods,), (periods,))

    periods = PERIOD * np.array([1.001, 2.001, -1])
    values, slopes = traced(t, y, periods)
    low, here, high = js.periodogram(
        t, y, np.outer([1 - 1e-7, 1, 1 + 1e-7], periods[:2]), yerr=yerr
    )
    assert_close(values[:2], here, 1e-7)
    assert_close(slopes[:2], (high - low) / 2e-7, 1e-2)
    assert np.isnan(values[2])
    assert_close(traced(t, np.nan_to_num(y), periods)[0][:2], here, 1e-7)
    assert np.isnan(traced(np.nan_to_num(t, nan=np.inf), np.nan_to_num(y), periods)[0]).all()


def test_julian_dates_in_float32(rng, float32):
    t, y, yerr = observed(rng, span=30_000.0)
    periods = PERIOD * np.array([1, 1 + 2e-6])
    wanted = [best_restricted_likelihood(t / period % 1, y, yerr) for period in periods]
    found = js.periodogram(2.45e6 + t, 1e6 + y, periods, yerr=yerr)
    np.testing.assert_allclose(found, wanted, atol=0.02)
    traced = jax.jit(lambda y: js.periodogram(2.45e6 + t, y, periods, yerr=yerr))
    np.testing.assert_allclose(traced(y), wanted, atol=0.02)


@pytest.mark.parametrize("operator", [js.D**2, js.Harmonic([1])], ids=["cubic", "harmonic"])
def test_a_period_that_folds_all_points_onto_one_phase_is_finite_and_loses(rng, operator):
    t = np.arange(float(SIZE))
    y = wave(t / 7.3) + 0.1 * rng.normal(size=SIZE)
    found = js.periodogram(t, y, [7.3, 1.0, 0.5, 1 + 1e-9, 2.0, 1e12], operator=operator)
    assert np.isfinite(found).all()
    assert found[0] > found[1:].max() + 30
    assert_close(found[1], found[2], 1e-6)


def test_periodogram_ignores_order_origin_units_and_padding(rng):
    t, y, yerr = observed(rng)
    periods, order = np.array([[PERIOD, 2.0], [0.4, 5.0]]), rng.permutation(SIZE)
    wanted = js.periodogram(t, y, periods, yerr=yerr)
    t, y, yerr = (np.append(x[order], np.nan) for x in (60 * t - 1e5, 7 - 1e-9 * y, 1e-9 * yerr))
    found = js.periodogram(t, y, 60 * periods, yerr=yerr)
    assert_close(found + (SIZE - 1) * np.log(1e-9), wanted, 1e-5)
    assert js.periodogram(t, y, 60.0).shape == ()
    assert js.periodogram(t, y, []).shape == (0,)


def test_fourier_sums_match_direct_ones(rng):
    t, values = rng.uniform(-50, 50, 30), rng.normal(size=(2, 30))
    frequencies = 3.3 + 0.004 * (np.arange(256) - 128)
    wanted = values @ np.exp(-2j * np.pi * np.outer(t, frequencies))
    assert_close(fourier_sums(t, values, 3.3, 0.004, 256), wanted, 1e-4)


def test_shortlist_starts_at_the_lomb_scargle_peak_across_blocks(rng):
    t, y, _ = observed(rng, noise=1.0, span=1000.0)
    grid = FrequencyGrid.covering(0.2, 9.0, 1000.0)
    frequencies = np.linspace(grid.low, grid.high, grid.size)
    power = lombscargle(t, y, 2 * np.pi * frequencies, floating_mean=True)
    is_peak = (power[1:-1] > power[:-2]) & (power[1:-1] > power[2:])
    tallest = frequencies[1:-1][is_peak][np.argsort(-power[1:-1][is_peak])[:10]]
    found = shortlist(standardise(read_rows(js.Samples(t), y, None)), grid, False)[:32]
    assert abs(found[0] - tallest[0]) < grid.step
    assert np.abs(found[:, None] - tallest).min(axis=0).max() < grid.step


def eclipses(cycles):
    return -sum(
        depth * np.exp(12 * (np.cos(2 * np.pi * (cycles - at)) - 1))
        for depth, at in ((1.0, 0.0), (0.7, 0.5))
    )


SHAPES = {
    "sine": lambda x: np.sin(2 * np.pi * x),
    "sawtooth": lambda x: np.interp(x % 1, [0, 0.15, 1], [0, 1, 0]),
    "two eclipses": eclipses,
    "strong third harmonic": lambda x: np.sin(6 * np.pi * x) + 0.2 * np.sin(2 * np.pi * x),
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_finds_the_fundamental_and_polishes_it(rng, shape):
    t, y, yerr = observed(rng, shape, noise=0.02)
    found = js.find_period(t, y, yerr=yerr, **RANGE)
    assert abs(found.period / PERIOD - 1) < 3e-4
    assert found.is_significant
    periods, evidence = np.array(found.candidates).T
    assert periods[0] == found.period == found.fit.period
    assert len(periods) > 3
    assert np.all(np.diff(evidence) <= 0)
    assert_close(js.periodogram(t, y, periods, yerr=yerr), evidence)
    assert abs(found.fit.log_likelihood - evidence[0]) < 0.1
    nearby = found.period * (1 + np.linspace(-1e-3, 1e-3, 101))
    assert js.periodogram(t, y, nearby, yerr=yerr).max() < evidence[0] + 0.01


def sampling_of(t, y):
    return Sampling(read_rows(js.Samples(t), y, None), FrequencyGrid.covering(0.5, 30, np.ptp(t)))


def reported(frequencies, log_evidence, t, y):
    """The frequency that is put first among these peaks."""
    peaks = Peaks(np.array(frequencies, float), np.array(log_evidence, float))
    return in_order(peaks, sampling_of(t, y)).frequency[0]


def test_a_multiple_must_clearly_beat_its_fundamental(rng):
    t, y, _ = observed(rng)
    assert reported([0.5, 1.0, 0.7], [11, 10, 10.5], t, y) == 1.0
    assert reported([0.5, 1.0], [15, 10], t, y) == 0.5


@pytest.mark.quick
def test_aliases_of_even_sampling_are_rivals_of_the_longest(rng):
    t = np.arange(float(SIZE))
    found = js.find_period(
        t, wave(t / 7.3) + 0.1 * rng.normal(size=SIZE), yerr=np.full(SIZE, 0.1), **RANGE
    )
    assert abs(found.period - 7.3) < 0.03
    period, evidence = found.candidates[1]
    assert abs(evidence - found.candidates[0].log_evidence) < 0.05
    assert abs(abs((1 / period + 0.5) % 1 - 0.5) - 1 / 7.3) < 1e-3


DAYS = np.arange(float(SIZE))
WEEKDAYS = np.flatnonzero(np.arange(84) % 7 < 5).astype(float)


@pytest.mark.parametrize(
    ("t", "period", "shape", "shortest"),
    [
        (DAYS, 7, SHAPES["sine"], 0.5),
        (DAYS, 7, SHAPES["sine"], 0.05),
        (DAYS, 7, lambda x: x % 1 > 0.65, 0.5),
        (DAYS, 3.5, SHAPES["sine"], 0.5),
        (DAYS + 1e-3 * np.sin(DAYS**2), 7, SHAPES["sine"], 0.3),
        (WEEKDAYS, 11.3, SHAPES["sine"], 0.5),
        (DAYS + 0.15 * np.sin(DAYS**2), 7 / 13, SHAPES["sine"], 0.3),
    ],
    ids=["weekly", "many aliases", "weekends", "half a week", "jitter", "gaps", "truly short"],
)
def test_daily_data_give_the_true_period(rng, t, period, shape, shortest):
    for _ in range(2):
        y = shape(t / period) + 0.1 * rng.normal(size=SIZE)
        found = js.find_period(t, y, min_period=shortest, max_period=20)
        assert found.period == pytest.approx(period, rel=0.01)


@pytest.mark.parametrize(("sizes", "wanted"), [((3, 1), 12), ((1, 3), 12), ((0.1, 3), 2.4)])
def test_of_periods_that_regroup_the_data_the_longest_that_shows_wins(sizes, wanted):
    t = np.arange(144.0)
    y = sizes[0] * np.sin(2 * np.pi * t / 12) + sizes[1] * np.sin(2 * np.pi * t / 2.4)
    assert reported([1 / 2.4, 1 / 12, 1 / 24], [9, 0, -5], t, y) == 1 / wanted


@pytest.mark.parametrize("week", [(0, 0.2, 2, 0.4, 0, 2, 1.4), (2, 0, 2, 0, 2, 0, 0)])
def test_a_week_with_several_peaks_is_a_week(rng, week):
    y = np.resize(week, SIZE) + 0.1 * rng.normal(size=SIZE)
    with pytest.warns(js.DataWarning, match="cannot tell the period"):
        found = js.find_period(DAYS, y, min_period=2, max_period=20)
    assert found.period == pytest.approx(7, rel=0.01)


@pytest.mark.parametrize(
    ("steps", "rival"), [(3.7, 37 / 9), (4.086, 4.82), (3.162, 19), (2.703, 3.068), (11.4, 23)]
)
def test_a_period_near_a_fraction_of_steps_keeps_its_lead(rng, steps, rival):
    for shift in rng.random(20):
        y = np.exp(np.sin(2 * np.pi * (DAYS / steps + shift))) + 0.1 * rng.normal(size=SIZE)
        assert reported([1 / steps, 1 / rival], [9, -20], DAYS, y) == 1 / steps


def test_the_best_rival_is_named_first():
    peaks = Peaks(np.array([1, 5, 2, 4, 3]) / 11, np.array([0.0, 20, 9, 5, 1]))
    rivals = close_rivals(peaks, sampling_of(DAYS, np.sin(DAYS)))
    np.testing.assert_allclose(11 * rivals, [5, 2, 3, 4])


def test_a_search_starts_no_thread_and_leaves_the_filters_of_warnings_alone(rng, monkeypatch):
    t, y, yerr = observed(rng)
    before = list(warnings.filters)
    monkeypatch.setattr("threading.Thread.start", lambda _: pytest.fail("a thread was started"))
    monkeypatch.setattr(scan, "_SECONDS_BEFORE_PROGRESS", 0)
    js.find_period(t, y, yerr=yerr, **RANGE)
    assert warnings.filters == before


def test_an_alias_beyond_the_range_is_named(rng):
    y = wave(DAYS / 7) + 0.1 * rng.normal(size=SIZE)
    with pytest.warns(js.DataWarning, match=r"alias (6\.9|7\.0).*raise max_period"):
        js.find_period(DAYS, y, min_period=0.5, max_period=1.5)


def test_an_alias_beyond_the_range_is_named_if_most_days_are_missing(rng):
    t = np.sort(rng.permutation(400)[:SIZE]).astype(float)
    y = wave(t / 7.3) + 0.1 * rng.normal(size=SIZE)
    with pytest.warns(js.DataWarning, match=r"alias 7\.[23].*raise max_period"):
        js.find_period(t, y, min_period=0.5, max_period=1.5)


def test_a_rival_that_fits_as_well_is_named(rng):
    y = (DAYS % 7 == 2) + 0.1 * rng.normal(size=SIZE)  # So does a pulse every 3.5 days.
    with pytest.warns(js.DataWarning, match=r"cannot tell the period (6\.9|7\.0).* 3\.[45]"):
        js.find_period(DAYS, y, min_period=2, max_period=20)


def test_copied_rows_are_left_out(rng):
    t, y, yerr = (x[:40] for x in observed(rng))
    wanted, rows = js.find_period(t, y, yerr=yerr, **RANGE), np.arange(SIZE) % 40
    with pytest.warns(js.DataWarning, match="20 row.*index 40.*copies") as caught:
        found = js.find_period(t[rows], y[rows], yerr=yerr[rows], **RANGE)
    assert len(caught) == 1
    assert_close(found.candidates, wanted.candidates)
    assert_close(np.log(found.false_alarm), np.log(wanted.false_alarm))
    assert_close(found.fit(t), wanted.fit(t), 1e-5)


@pytest.mark.parametrize(("shift", "change"), [(0, 0), (1e-5, 0), (0, 1e-4)])
def test_noise_that_is_given_twice_shows_no_period(rng, shift, change):
    t, y = rng.uniform(0, 100, 40), rng.normal(size=40)
    with pytest.warns(js.DataWarning) as caught:
        found = js.find_period(np.r_[t, t[:20] + shift], np.r_[y, y[:20] + change], **RANGE)
    assert found.false_alarm > 0.1
    assert "no period" in str(caught[-1].message)


@pytest.mark.parametrize("scale", [1e-30, 1e-18, 1e19, 1e30])
def test_any_scale_in_float32(rng, float32, scale):
    t, y, yerr = observed(rng)
    found = js.find_period(t, scale * y, yerr=scale * yerr, **RANGE)
    assert abs(found.period / PERIOD - 1) < 1e-3
    wanted = best_restricted_likelihood(t / found.period % 1, y, yerr) - (SIZE - 1) * np.log(scale)
    assert abs(found.candidates[0].log_evidence - wanted) < 0.02
    assert_close(np.asarray(found.fit(t), float) / scale, wave(t / PERIOD), 0.2)


@pytest.mark.parametrize("odd", [1e-6, 1e-30, 99.0, 1e30])
def test_one_odd_error_bar_in_float32(rng, float32, odd):
    t, y, yerr = observed(rng)
    yerr[7], periods = odd, np.array([PERIOD, 2.0])
    wanted = [best_restricted_likelihood(t / period % 1, y, yerr) for period in periods]
    np.testing.assert_allclose(js.periodogram(t, y, periods, yerr=yerr), wanted, atol=0.05)
    assert abs(js.find_period(t, y, yerr=yerr, **RANGE).period / PERIOD - 1) < 1e-3


class Metres(np.ndarray):
    """The least of a library's quantity."""

    unit = 1.0

    def to(self, unit):
        return np.asarray(self) * self.unit / unit


class Millimetres(Metres):
    unit = 1e-3


def test_missing_times_masks_columns_and_units(rng):
    t, y, yerr = observed(rng)
    is_bad = np.arange(SIZE) % 10 == 0
    wanted = js.find_period(t[~is_bad], y[~is_bad], yerr=yerr[~is_bad], **RANGE)
    flares, gaps = np.where(is_bad, 50, y), np.where(is_bad, np.nan, t)
    for given in [
        (gaps, flares, yerr),
        (np.ma.array(t, mask=is_bad)[:, None], flares, yerr[:, None]),
        (t, np.ma.array(flares, mask=is_bad), yerr),
        (gaps, flares.view(Metres), (1e3 * yerr).view(Millimetres)),
    ]:
        found = js.find_period(*given[:2], yerr=given[2], **RANGE)
        assert_close(found.candidates[0], wanted.candidates[0], 1e-6)
        assert_close(found.fit(t), wanted.fit(t), 1e-4)


@pytest.mark.quick
def test_the_period_stays_in_its_range(rng):
    t, y, yerr = observed(rng)
    found = js.find_period(t, y, yerr=yerr, min_period=1.3, max_period=PERIOD - 0.002)
    assert found.period == pytest.approx(PERIOD - 0.002, rel=1e-12)


def test_noise_is_seldom_given_a_period(rng):
    chances = []
    for _ in range(12):
        t, y, yerr = observed(rng, np.zeros_like)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = js.find_period(t, y, yerr=yerr, **RANGE)
        assert len(caught) == (not found.is_significant) == ("No period" in repr(found))
        chances.append(found.false_alarm)
    assert min(chances) > 0.01
    assert np.median(chances) > 0.4


def test_constant_data_show_no_period(rng):
    with pytest.warns(UserWarning, match="no period"):
        found = js.find_period(
            rng.uniform(0, 9, SIZE), np.full(SIZE, 0.1), yerr=np.ones(SIZE), **RANGE
        )
    assert_close(found.fit(0.0), 0.1)


def test_dates(rng):
    t, y, yerr = observed(rng)
    hour = datetime.timedelta(hours=1)
    dates = pd.Timestamp("2024-03-29", tz="Europe/Paris") + pd.to_timedelta(t, "h")
    found = js.find_period(dates, y, yerr=yerr, min_period=0.3 * hour, max_period=9 * hour)
    plain = js.find_period(t, y, yerr=yerr, **RANGE)
    assert_close(found.period / hour, plain.period, 1e-7)
    assert_close(found.fit(dates), plain.fit(t), 1e-4)
    assert_close(js.periodogram(dates, y, [2 * hour]), js.periodogram(t, y, [2]), 1e-6)


def test_long_runs_show_progress_unless_told_not_to(rng, monkeypatch, capsys):
    monkeypatch.setattr(scan, "_SECONDS_BEFORE_PROGRESS", 0)
    t, y, _ = observed(rng)
    js.periodogram(t, y, np.linspace(1, 2, 200), progress=False)
    assert not capsys.readouterr().err
    js.periodogram(t, y, np.linspace(1, 2, 200))
    assert "ranking" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"min_period": 1e-9}, "min_period .* past the limit"),
        ({"min_period": 0}, "min_period is 0"),
        ({"max_period": 0.3}, "must exceed min_period"),
        ({"max_period": datetime.timedelta(9)}, "t must hold dates"),
        ({"t": [1, 1, 1, 1]}, "single time"),
        ({"t": [0, np.inf, 2, 3]}, r"t\[1\] is inf"),
        ({"t": [0, np.nan, None, 3]}, "y has 2 value"),
        ({"t": np.ones((4, 2))}, "t must be a vector.*one series at a time"),
        ({"y": np.ones((4, 2, 2))}, "y must have shape.*one series at a time"),
        ({"t": np.arange(4).astype("M8[D]")}, "min_period must be a timedelta"),
        ({"min_period": [1, 2]}, r"min_period must be a scalar, but has shape \(2,\)$"),
        ({"y": [1, None, None, 2]}, "y has 2 value"),
        ({"y": [1, 2, np.inf, 2]}, r"y\[2\] is inf"),
        ({"yerr": [1, 1, 1, 0]}, r"yerr\[3\] is 0"),
        ({"operator": js.I}, "order"),
    ],
)
def test_bad_searches_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        js.find_period(**{"t": [0, 1, 2, 4], "y": [1, 2, 0, 1]} | RANGE | change)


def test_bad_periods_and_tracing_are_named():
    with pytest.raises(ValueError, match=r"periods\[1\] is 0"):
        js.periodogram([0, 1, 2], [1, 2, 0], [1, 0])
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda y: js.find_period([0, 1, 2], y, **RANGE))(np.ones(3))


@pytest.mark.parametrize("seed", range(3))
def test_noise_that_is_mostly_zero_has_no_period(seed):
    rng = np.random.default_rng(seed)
    t, rain = rng.uniform(0, 100, 60), rng.exponential(size=60) * (rng.random(60) < 0.1)
    with pytest.warns(js.DataWarning, match="no period"):
        js.find_period(t, rain, min_period=1, max_period=20, progress=False)


def test_a_signal_that_is_mostly_zero_has_its_period(rng):
    t = rng.uniform(0, 100, 60)
    sun = np.maximum(np.sin(2 * np.pi * t / 3.7) - 0.3, 0)
    found = js.find_period(t, sun, min_period=1, max_period=20, progress=False)
    assert found.is_significant
    assert abs(found.period - 3.7) < 0.01
