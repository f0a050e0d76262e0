"""`decompose` against a dense solve of its model, and its results against one another."""

import datetime
import functools

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close
from matplotlib import pyplot
from reference_solvers.dense_series import MODEL, SINGLE, Dense, simulated
from scipy.integrate import quad
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize

import jaxsplines as js

T, Y, X = simulated(0)
Q = np.r_[T[0], np.linspace(-5, 46, 23)]
XQ, NONE = X[: len(Q)], X[:, :0]


def assert_matches(fit, model, t, y, X, tolerance, q=Q, noise=None):
    Xq = X[: len(q)] if X.size else None
    parts = dict(enumerate(fit.cycles)) | {"trend": fit.trend}
    for name, part in (parts | ({"red": fit.red_noise} if model.red else {})).items():
        mean, std = model.posterior(t, y, X, q, [name], noise=noise)
        assert_close(part(q), mean, tolerance)
        np.testing.assert_allclose(part.std(q), std, rtol=3 * tolerance)
    mean, std = model.posterior(t, y, X, q, Xq=Xq, noise=noise)
    assert_close(fit(q, Xq), mean, tolerance)
    np.testing.assert_allclose(fit.std(q, Xq), std, rtol=3 * tolerance)
    assert_close(fit.fitted, model.posterior(t, y, X, t, Xq=X, noise=noise)[0], tolerance)
    expected = model.log_likelihood(t, y, X, noise)
    np.testing.assert_allclose(fit.log_likelihood, expected, atol=50 * tolerance)
    if X.size:
        for actual, expected in zip(
            (fit.effects, fit.effects_std), model.effects(t, y, X, noise), strict=True
        ):
            assert_close(actual, expected, tolerance)


@pytest.fixture(scope="module")
def fixed_fit():
    return js.decompose(T, Y, covariates=X, **MODEL.arguments())


@pytest.fixture(scope="module")
def estimated_fit():
    return js.decompose(T, Y, MODEL.periods, covariates=X)


def parameters_of(fit):
    red = fit.red_noise
    scales = [cycle.scale for cycle in fit.cycles]
    return np.array([*scales, fit.trend.scale, red.variance, red.timescale, fit.noise_variance])


@pytest.mark.quick
def test_given_parameters_match_a_dense_solve(fixed_fit):
    assert_matches(fixed_fit, MODEL, T, Y, X, 5e-4)
    np.testing.assert_allclose(parameters_of(fixed_fit), MODEL.vector(), rtol=1e-12)
    parts = {
        0: fixed_fit.cycles[0],
        1: fixed_fit.cycles[1],
        "trend": fixed_fit.trend,
        "red": fixed_fit.red_noise,
    }
    for name, part in parts.items():
        expected = MODEL.dof(T, X, name) + 2 * (name == "trend")
        np.testing.assert_allclose(part.dof, expected, rtol=2e-3)


@pytest.mark.quick
def test_the_error_estimate_is_near_the_truncation_error(fixed_fit):
    error = np.abs(fixed_fit.fitted - MODEL.posterior(T, Y, X, T, Xq=X)[0]).max()
    assert error / 2 < fixed_fit.error_estimate < 100 * error


def test_float32_matches_a_dense_solve(float32):
    fit = js.decompose(T + 2e6, 1e12 * Y, MODEL.periods, covariates=X)
    x = parameters_of(fit) / np.array([1e24, 1e24, 1e24, 1e24, 1, 1e24])
    mean, std = MODEL.from_vector(x).posterior(T, Y, X, Q, Xq=XQ)
    assert_close(fit(Q + 2e6, XQ), 1e12 * mean, 1e-3)
    np.testing.assert_allclose(fit.std(Q + 2e6, XQ), 1e12 * std, rtol=5e-3)
    assert MODEL.from_vector(x).log_likelihood(T, Y, X) > best_likelihood() - 0.05


@functools.cache
def best_likelihood():
    def deviance(u):
        return -MODEL.from_vector(MODEL.vector() * np.exp(u)).log_likelihood(T, Y, X)

    return -minimize(deviance, np.zeros(6), bounds=[(-9, 9)] * 6).fun


@pytest.mark.quick
def test_estimated_parameters_maximise_the_likelihood(estimated_fit):
    np.testing.assert_allclose(estimated_fit.log_likelihood, best_likelihood(), atol=0.03)
    assert_matches(estimated_fit, MODEL.from_vector(parameters_of(estimated_fit)), T, Y, X, 1e-3)


def test_a_given_parameter_stays_while_the_others_are_estimated(estimated_fit):
    fit = js.decompose(T, Y, MODEL.periods, covariates=X, red_noise=js.RedNoise(timescale=5.0))
    x = parameters_of(fit)
    np.testing.assert_allclose(x[4], 5.0)
    best = MODEL.from_vector(x).log_likelihood(T, Y, X)
    for step in np.delete(np.eye(6), 4, axis=0):
        for factor in (0.8, 1.25):
            assert MODEL.from_vector(x * factor**step).log_likelihood(T, Y, X) < best + 1e-3


@pytest.mark.quick
def test_units_origins_and_order_do_not_matter(estimated_fit, rng):
    order, periods = rng.permutation(len(T)), [3600 * p for p in MODEL.periods]
    other = js.decompose(
        1.7e9 + 3600 * T[order], 1e-20 * (Y[order] + 1e4), periods, covariates=1e9 * (X[order] - 50)
    )
    q, Xq = 1.7e9 + 3600 * Q, 1e9 * (XQ - 50)
    assert_close(1e20 * other(q, Xq) - 1e4, estimated_fit(Q, XQ), 1e-5)
    assert_close(1e20 * other.std(q, Xq), estimated_fit.std(Q, XQ), 1e-5)
    assert_close(1e20 * other.cycles[1](q), estimated_fit.cycles[1](Q), 1e-5)
    assert_close(1e29 * other.effects, estimated_fit.effects, 1e-5)


@pytest.mark.quick
def test_dates_and_tables_are_read_and_names_kept(estimated_fit):
    start, day = pd.Timestamp("2020-02-02"), pd.Timedelta(days=1)
    table = pd.DataFrame(X, columns=["price", "rain"])
    fit = js.decompose(start + day * T, Y, [day, datetime.timedelta(6.7)], covariates=table)
    reordered = table[: len(Q)][["rain", "price"]]
    assert_close(fit(start + day * Q, reordered), estimated_fit(Q, XQ), 1e-5)
    assert fit.effect_names == ("price", "rain")
    lines = str(fit).splitlines()
    assert lines[0] == "Decomposition of 160 measurements"
    assert "cycle of 6.7 days" in lines[3]
    assert f"effect of rain {float(fit.effects[1]):.4g} ±" in " ".join(lines[-1].split())


@pytest.mark.quick
def test_missing_rows_are_left_out(rng):
    t, y, covariates, weights = T.copy(), Y.copy(), X.copy(), np.ones(len(T))
    t[3], y[4], covariates[5, 0], weights[6], y[6] = np.nan, np.nan, np.nan, 0, 1e30
    fit = js.decompose(t, y, covariates=covariates, weights=weights, **MODEL.arguments())
    kept = np.r_[:3, 7 : len(T)]
    assert_close(fit(Q, XQ), MODEL.posterior(T[kept], Y[kept], X[kept], Q, Xq=XQ)[0], 5e-4)
    assert "156 measurements (4 left out)" in str(fit)


@pytest.mark.quick
def test_error_bars_and_weights_set_the_noise_of_each_row(rng):
    yerr, weights = rng.uniform(0.05, 1, len(T)), rng.uniform(0.2, 30, len(T))
    fit = js.decompose(T, Y, covariates=X, yerr=yerr, weights=weights, **MODEL.arguments())
    noise = (yerr**2 + MODEL.white) / weights
    assert_matches(fit, MODEL, T, Y, X, 1e-3, noise=noise)
    np.testing.assert_allclose(fit.noise_variance, noise)


@pytest.mark.parametrize(
    "model",
    [
        Dense((24.0, 168.0), (300.0, 2e4), 1e-6, 0.1, 9.0, 0.02),
        Dense((12.0,), (2e3,), 1e-4, 0.1, 3.0, 0.0),
        Dense((7.0,), (3.0,), None, 0.1, 3.0, 0.1, order=1),
    ],
    ids=["a day that divides the week", "months without white noise", "a rough cycle"],
)
def test_even_sampling_aliases_the_modes(model, rng):
    t = np.sort(rng.choice(600, 300, replace=False)).astype(float)
    _, y, _ = simulated(1, model, t)
    fit, none = js.decompose(t, y, **model.arguments()), np.zeros((len(t), 0))
    assert_matches(fit, model, t, y, none, 5e-3, q=np.linspace(-20.3, 640, 24))


def test_a_long_series_matches_across_its_blocks():
    t, y, covariates = simulated(2, size=1100)
    assert_matches(
        js.decompose(t, y, covariates=covariates, **MODEL.arguments()),
        MODEL,
        t,
        y,
        covariates,
        1e-3,
    )


def test_a_sharp_cycle_takes_more_modes_or_is_flagged():
    model = MODEL._replace(scales=(3e5, 700.0), white=1e-3, red=1e-3)
    t, y, covariates = simulated(3, model)
    arguments = model.arguments() | {"periods": [js.Cycle(1, scale=3e5, n_modes=16)]}
    arguments["periods"].append(js.Cycle(6.7, scale=700, n_modes=16))
    fit = js.decompose(t, y, covariates=covariates, **arguments)
    assert_close(fit(Q, XQ), model.posterior(t, y, covariates, Q, Xq=XQ)[0], 1e-3)
    traced = jax.jit(lambda y: js.decompose(t, y, covariates=covariates, **arguments))(y)
    assert traced.status.name == "truncated" and np.isnan(traced.trend(0.0))


@pytest.mark.parametrize("order", [1, 2])
def test_one_cycle_with_covariates_is_exact(order):
    model = SINGLE._replace(order=order, scales=(700.0 if order == 2 else 9.0,))
    t, y, covariates = simulated(4, model)
    fit = js.decompose(t, y, covariates=covariates, **model.arguments())
    assert_matches(fit, model, t, y, covariates, 1e-9)
    assert fit.error_estimate == 0


def test_one_cycle_alone_equals_smooth():
    t, y, covariates = simulated(4, SINGLE)
    y = y - covariates @ [0.5, -1]
    fit, plain = js.decompose(t, y, 6.7, trend=False, red_noise=False), js.smooth(t, y, 6.7)
    assert_close(fit(Q), plain(Q), 1e-4)
    assert_close(fit.std(Q), plain.std(Q), 1e-3)
    assert_close(fit.cycles[0].derivative()(Q), plain.mean.derivative()(Q), 1e-3)
    assert_close(fit.cycles[0].fourier([1, 5]), plain.mean.fourier([1, 5]), 1e-3)
    np.testing.assert_allclose(fit.log_likelihood, plain.log_likelihood, atol=1e-4)
    assert_close(fit.interval(Q, 0.8), plain.interval(Q, 0.8), 1e-3)


@pytest.mark.quick
def test_a_cycle_is_a_periodic_function(fixed_fit):
    cycle, step = fixed_fit.cycles[1], 1e-5
    assert cycle.period == 6.7 and abs(cycle.integral(0.3, 7.0)) < 1e-12
    assert_close(cycle.derivative()(Q), (cycle(Q + step) - cycle(Q - step)) / (2 * step), 1e-6)
    np.testing.assert_allclose(cycle.integral(1.0, 3.0), quad(cycle, 1, 3, epsabs=1e-6)[0], 1e-6)
    values = cycle(6.7 * np.arange(512) / 512)
    assert_close(cycle.fourier(np.arange(4)), np.fft.fft(values)[:4] / 512, 1e-9)


def test_channels_share_the_parameters(fixed_fit):
    _, other, other_covariates = simulated(5, t=T)
    other += (X - other_covariates) @ [0.5, -1]
    fit = js.decompose(T, np.c_[Y, other - 1], covariates=X, **MODEL.arguments())
    alone = js.decompose(T, other - 1, covariates=X, **MODEL.arguments())
    assert_close(fit(Q, XQ), np.c_[fixed_fit(Q, XQ), alone(Q, XQ)])
    assert_close(fit.effects, np.c_[fixed_fit.effects, alone.effects])
    assert_close(fit.cycles[0](Q)[:, 1], alone.cycles[0](Q))
    assert_close(fit.interval(Q, covariates=XQ)[0][:, 1], alone.interval(Q, covariates=XQ)[0])
    assert_close(fit.log_likelihood, fixed_fit.log_likelihood + alone.log_likelihood)


@pytest.mark.quick
def test_the_interval_adds_the_white_noise(fixed_fit):
    mean, std = MODEL.posterior(T, Y, X, Q, Xq=XQ)
    half_width = 1.2815516 * np.sqrt(std**2 + MODEL.white)
    assert_close(fixed_fit.interval(Q, 0.8, XQ), [mean - half_width, mean + half_width], 1e-3)


def test_bands_and_intervals_cover():
    rng, inside = np.random.default_rng(6), []
    for _ in range(20):
        t, covariates = rng.uniform(0, 40, 324), rng.normal(size=(324, 2))
        parts = MODEL.draw(rng, t)
        y = sum(parts.values()) + MODEL.white**0.5 * rng.normal(size=len(t))
        fit, q = js.decompose(t[24:], y[24:], MODEL.periods, covariates=covariates[24:]), t[:24]
        low, high = fit.interval(q, covariates=covariates[:24])
        cycles = [np.abs(f(q) - parts[j][:24]) < 1.96 * f.std(q) for j, f in enumerate(fit.cycles)]
        inside.append([*cycles, (low < y[:24]) & (y[:24] < high)])
    shares = np.mean(inside, axis=(0, 2))
    assert np.all((shares > 0.89) & (shares < 0.99)), shares


@pytest.mark.quick
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"covariates": np.c_[X, X @ [1, 2]]},
            r"\[:, 2\] is collinear with covariates\[:, 0\] and",
        ),
        ({"covariates": {"hour": 24 * T}}, "'hour'.* collinear with the time"),
        ({"covariates": np.full(len(T), 3.0)}, "is constant"),
        ({"covariates": X[:9]}, "covariates has shape"),
        ({"covariates": np.where(X > 5, np.inf, X)}, r"covariates\[\d+, 0\]"),
        ({"periods": [7, 1, js.Cycle(7.0, js.D)]}, r"periods\[2\] repeats periods\[0\]"),
        ({"periods": []}, "periods is empty"),
        ({"periods": [1, -7]}, r"periods\[1\]"),
        ({"periods": datetime.timedelta(1)}, "t must hold dates"),
        ({"periods": js.Cycle(1.1, n_modes=1024)}, "past the limit of 2048"),
        ({"trend": 3.0}, "trend must be True, False or"),
        ({"noise_variance": -1}, "noise_variance"),
        ({"yerr": 0}, "yerr"),
        ({"t": 0 * T}, "a single time"),
        ({"periods": "7D"}, "for dates a timedelta"),
        ({"covariates": {"day": pd.Categorical(T // 7)}}, "get_dummies"),
        ({"y": 1j * Y}, "complex"),
        ({"t": js.Grid(len(T))}, "t must hold times"),
        ({"weights": 1.0 * (np.arange(len(T)) < 4)}, "too few"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(ValueError, match=message):
        js.decompose(**{"t": T, "y": Y, "periods": MODEL.periods, "covariates": X} | change)


@pytest.mark.quick
def test_a_prediction_needs_its_covariates(fixed_fit):
    with pytest.raises(ValueError, match="covariates are missing"):
        fixed_fit(Q)
    with pytest.raises(ValueError, match="needs them all"):
        fixed_fit.std(Q, np.where(XQ > 3, np.nan, XQ))
    with pytest.raises(ValueError, match="level"):
        fixed_fit.interval(Q, 95, XQ)


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ((1.0, 45.0), "cannot tell that cycle from the trend"),
        ((1.0, 1.003), "cannot tell their cycles apart"),
    ],
)
def test_parts_that_the_data_cannot_tell_apart_warn(periods, message):
    with pytest.warns(js.DataWarning, match=message):
        js.decompose(T, Y, periods, covariates=X)


def test_noise_that_float32_cannot_resolve_warns(float32):
    with pytest.warns(js.DataWarning, match="enable float64"):
        js.decompose(T, Y + 1e4 * np.sin(2 * np.pi * T), MODEL.periods, covariates=X)


def test_a_trend_does_not_extrapolate_smooth_noise(rng):
    t, weather = np.arange(600) / 48, gaussian_filter1d(rng.normal(size=600), 6)
    y = np.sin(2 * np.pi * t) + weather / weather.std() + 0.01 * rng.normal(size=600)
    with pytest.warns(js.DataWarning, match="kept slow"):
        fit = js.decompose(t[:500], y[:500], 1.0)
    assert np.sqrt(np.mean((fit(t[500:]) - y[500:]) ** 2)) < 2 and fit.std(t[-1]) < 3


def test_a_sharp_season_that_is_seen_twice_is_found(rng):
    month, season = np.arange(36), np.array([-200, -150, 0, 20, 30, 0, -50, 0, 20, 50, 200, 900])
    for _ in range(6):
        y = 1000 + 5 * month + season[month % 12] + 30 * rng.normal(size=36)
        assert np.abs(js.decompose(month[:24], y[:24], 12)(month[24:]) - y[24:]).mean() < 80


def test_a_period_that_is_always_sampled_at_one_phase_warns(rng):
    with pytest.warns(js.DataWarning, match="nearly the same phase"):
        js.decompose(np.arange(160.0), rng.normal(size=160), 1.0)


@pytest.mark.quick
def test_the_plot_draws_each_part_with_its_band(fixed_fit):
    data, trend, _, cycle, covariates, red = js.plot.components(fixed_fit, T, Y)
    for ax, name in ((trend, "trend"), (cycle, 1), (red, "red")):
        x, line = (values[::50] for values in ax.lines[0].get_data())
        mean, std = MODEL.posterior(T, Y, X, x, [name])
        assert_close(line, mean, 2e-3)
        band = ax.collections[0].get_paths()[0].vertices
        ends = np.sort(band[band[:, 0] == x[3], 1])[[0, -1]]
        assert_close(ends - line[3], [-1.96 * std[3], 1.96 * std[3]], 1e-2)
    assert_close(data.lines[1].get_ydata(), Y[np.argsort(T)])
    assert_close(covariates.lines[0].get_ydata(), (X @ fixed_fit.effects)[np.argsort(T)], 1e-6)
    with pytest.raises(ValueError, match="give the data that were fitted"):
        js.plot.components(fixed_fit, T[1:], Y[1:])
    pyplot.close("all")
