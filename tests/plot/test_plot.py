"""What each plot draws, read back from its axes."""

import datetime
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, noisy_wave, quick
from matplotlib import dates, pyplot
from scipy.special import expit

import jaxsplines as js


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def posterior(t, y, period):
    prior = js.GaussianBridge(js.D**2, 0.0, scale=1e3, period=period)
    return js.mmse(prior, t, y, noise_variance=0.01)


@pytest.mark.quick
def test_fit_draws_the_mean_the_band_and_the_folded_data(rng):
    phase, y = noisy_wave(rng, 30)
    t = 7 * (phase + rng.integers(-5, 5, 30))
    post, ax = posterior(t, y, 7.0), pyplot.subplots()[1]
    assert js.plot.fit(post, t, y, ax=ax, label="fit") is ax
    line, dots = ax.lines
    assert line.get_label() == "fit"
    assert_close(line.get_ydata(), post(line.get_xdata()))
    assert_close(dots.get_xydata(), np.stack([7 * phase, y], axis=1))
    x, edge = ax.collections[0].get_paths()[0].vertices.T
    assert_close(np.abs(edge - post(x)), 1.959964 * post.std(x), 1e-6)
    assert not js.plot.fit(post, level=None).collections
    assert not js.plot.fit(post.mean).collections


@pytest.mark.quick
def test_fit_folds_dates_in_a_readable_unit():
    t = np.datetime64("2024-03-01T00") + np.array([3, 30, 61], "m8[h]")
    post = posterior(t, [1.0, 2.0, 0.0], datetime.timedelta(days=1))
    ax = js.plot.fit(post, t, [1.0, 2.0, 0.0], yerr=0.1)
    assert ax.get_xlabel() == "time modulo 24 hours"
    assert_close(np.asarray(ax.lines[1].get_xdata(), float), [3, 6, 13])


def band_of(ax):
    return ax.collections[0].get_paths()[0].vertices.T


def ticks_of(ax):
    return {label.get_text(): label.get_position()[0] for label in ax.get_xticklabels()}


class Exponential(js.costs.Separable):
    def term(self, y, z):
        return 2 * (z + y * jnp.exp(-z))


@pytest.mark.parametrize(
    ("cost", "link", "draw"),
    [
        quick(js.costs.Poisson(), np.exp, lambda rng, mean: rng.poisson(mean)),
        (js.costs.Logistic(), expit, lambda rng, mean: rng.random(30) < mean),
        (Exponential(), np.exp, lambda rng, mean: rng.exponential(mean)),
    ],
    ids=["counts", "outcomes", "own likelihood"],
)
def test_a_likelihood_is_drawn_on_the_scale_of_its_data(rng, cost, link, draw):
    t, f = noisy_wave(rng, 30)
    y = draw(rng, link(f))
    post = js.smooth(t, y, 1.0, cost=cost)
    ax = js.plot.fit(post, t, y)
    (x, line), (place, edge) = ax.lines[0].get_data(), band_of(ax)
    assert_close(line, link(post(x)))
    assert_close(np.asarray(ax.lines[1].get_ydata(), float), y.astype(float))
    low, high = (link(post(place) + z * post.std(place)) for z in (-1.959964, 1.959964))
    assert_close(np.where(edge < link(post(place)), low, high), edge, 1e-6)
    x, line = js.plot.fit(post.mean).lines[0].get_data()
    assert_close(line, post(x))


def test_counts_are_divided_by_their_exposure(rng):
    t, exposure = rng.random(30), np.append(0, rng.uniform(1, 9, 29))
    y = rng.poisson(5 * exposure)
    f = js.representer(js.D, t, y, lam=1.0, cost=js.costs.Poisson(exposure))
    ax = js.plot.fit(f, t, y)
    line, dots = ax.lines
    assert_close(line.get_ydata(), np.exp(f(line.get_xdata())))
    assert_close(dots.get_xydata()[1:, 1], y[1:] / exposure[1:])
    assert ax.get_ylabel() == "count per unit of exposure"
    with pytest.raises(ValueError, match="30 exposures"):
        js.plot.fit(f, t[:5], y[:5])


def test_the_band_of_a_rate_in_a_gap_does_not_set_the_axis_limits(rng):
    t = np.linspace(0, 0.2, 30)
    y = rng.poisson(20 * np.exp(np.sin(60 * t)))
    ax = js.plot.fit(js.smooth(t, y, 1.0, cost=js.costs.Poisson()), t, y)
    top = max(y.max(), ax.lines[0].get_ydata().max())
    assert top < ax.get_ylim()[1] < 3 * top < band_of(ax)[1].max()


def test_the_line_reaches_a_peak_narrower_than_its_steps():
    t, y = 0.5 + 1e-5 * np.arange(3), [0.0, 1.0, 0.0]
    assert js.plot.fit(js.representer(js.D, t, y, lam=0.0), t, y).lines[0].get_ydata().max() > 0.99


def test_many_dots_fade_under_the_band(rng):
    post = posterior(*noisy_wave(rng, 30), 1.0)
    few, many = (js.plot.fit(post, *noisy_wave(rng, count)) for count in (30, 10_000))
    assert few.lines[1].get_alpha() == 1
    assert many.lines[1].get_alpha() < 0.25
    assert many.lines[1].get_zorder() < many.collections[0].get_zorder()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("days", "step", "name", "start"),
    [
        (365.2425, "25D", "%b", "2021-03-01"),
        (365, "25D", "%b", "2021-03-01"),
        (7, "13h", "%a", "2021-03-01"),
        (1, "5h", "%H:%M", "2021-03-01 06:00"),
        (1.001, "5h", "%H:%M", "2021-03-01 06:00"),
    ],
)
def test_a_date_is_drawn_at_its_tick_label(rng, days, step, name, start):
    t, y = pd.date_range(start, periods=30, freq=step), rng.normal(size=30)
    ax = js.plot.fit(posterior(t, y, datetime.timedelta(days)), t, y)
    distance = abs(ticks_of(ax)[t[0].strftime(name)] - ax.lines[1].get_xydata()[0, 0])
    assert distance < 0.005 * ax.get_xlim()[1]


def test_months_and_weekdays_label_only_periods_that_match_them(rng):
    t, y = pd.date_range("2001", periods=30, freq="400D", tz="Asia/Tokyo"), rng.normal(size=30)

    def drawn(t, days, *data):
        return js.plot.fit(posterior(t, y, datetime.timedelta(days)), *data)

    assert "Jan" in ticks_of(drawn(t, 365.25))
    assert "Jan" not in ticks_of(drawn(t, 360, t, y))
    assert "Mon" not in ticks_of(drawn(t - t[0], 7, t - t[0], y))
    assert drawn(t, 1).get_xlabel() == "time modulo 24 hours (UTC)"


def test_columns_are_named_once(rng):
    t, table = rng.random(30), pd.DataFrame(rng.normal(size=(30, 2)), columns=["east", "north"])
    post = posterior(t, table, 1.0)

    def legend(*data, **style):
        return js.plot.fit(post, *data, **style).get_legend_handles_labels()[1]

    shown = js.plot.fit(post, t, table, yerr=0.1).get_legend().get_texts()
    assert [text.get_text() for text in shown] == ["east", "north"]
    assert legend(t, table, label="fit") == ["fit: east", "fit: north"]
    assert legend(t, table.to_numpy(), label="fit") == ["fit"]
    ax = js.plot.curve(post, table)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("east", "north")
    ax = js.plot.fit(posterior(t, table.east, 1.0), pd.Series(t, name="angle"), table.east)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("angle modulo 1", "east")


@pytest.mark.quick
def test_columns_masks_and_missing_times_hide_their_points():
    t = np.ma.array([0.1, np.nan, 0.3, 0.4, 0.5, 0.6, 0.7], mask=np.arange(7) == 2)
    y = np.ma.array([1, 50, 50, 50, 50, 2, 3], mask=np.arange(7) == 3)
    yerr = np.array([0.1, -1, 0.1, 0.1, np.inf, 0.1, 99])
    ax = js.plot.fit(js.FourierSeries([0, 1]), t[:, None], y, yerr=yerr[:, None])
    dots = ax.containers[0].lines[0].get_xydata()
    assert_close(dots[np.isfinite(dots).all(axis=1)], [[0.1, 1], [0.6, 2], [0.7, 3]])
    assert ax.get_ylim()[1] < 4
    outline = js.plot.curve(js.FourierSeries([[0, 0], [0.5, -0.5j]]), [[[1, 0]], [[0, 2]]])
    assert outline.lines[1].get_xydata().tolist() == [[1, 0], [0, 2]]


def test_a_batch_is_drawn_member_by_member(rng):
    t, y = noisy_wave(rng, 30)
    fits = jax.vmap(lambda y: posterior(t, y, 1.0))(np.stack([y, y * np.nan]))
    for draw in (js.plot.fit, js.plot.curve):
        with pytest.raises(ValueError, match=r"fit\[i\]"):
            draw(fits)
    line = js.plot.fit(fits[0], t, y).lines[0]
    assert_close(line.get_ydata(), posterior(t, y, 1.0)(line.get_xdata()))
    with pytest.warns(js.DataWarning, match="failed.*not finite"):
        js.plot.fit(fits[1], t, y)


@pytest.mark.quick
def test_the_best_period_is_labelled_inside_the_axes_and_in_full():
    ax = js.plot.periodogram([1.0000001, np.nan, 1.0000002, 1.0000003], [0, 9, 1, 2])
    assert (ax.texts[0].get_text(), ax.texts[0].get_ha()) == ("1.0000003", "right")


@pytest.mark.quick
def test_curve_is_closed_and_undistorted():
    ax = js.plot.curve(js.FourierSeries([[0, 0], [0.5, -0.5j]], period=5.0), [[1, 0], [0, 2]])
    ring, dots = (line.get_xydata() for line in ax.lines)
    assert_close(np.hypot(*ring.T), np.ones(len(ring)))
    assert_close(ring[0], ring[-1])
    assert dots.tolist() == [[1, 0], [0, 2]]
    assert ax.get_aspect() == 1


@pytest.mark.quick
def test_periodogram_sorts_and_marks_the_best():
    ax = js.plot.periodogram([100, 1, 10], [np.nan, -5, 2])
    assert ax.lines[0].get_xdata().tolist() == [1, 10, 100]
    assert ax.lines[1].get_xydata().tolist() == [[10, 2]]
    assert ax.get_xscale() == "log"
    assert js.plot.periodogram(np.array([5, 9], "m8[h]"), [0, 1]).get_xlabel() == "period in hours"


@pytest.mark.quick
def test_learning_curve_averages_around_a_failed_step():
    losses = np.arange(100.0) - 5
    losses[50] = np.nan
    ax = js.plot.learning_curve(SimpleNamespace(losses=losses))
    assert_close(ax.lines[0].get_ydata()[[10, 50]], [5, 45])
    assert ax.get_yscale() == "linear"


@pytest.mark.quick
@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda f: js.plot.fit([1, 2]), "must be a Posterior"),
        (lambda f: js.plot.fit(f, [1, 2]), "together"),
        (lambda f: js.plot.fit(f, [1, 2], [1, 2, 3]), "must agree"),
        (lambda f: js.plot.fit(f, [1, 2], [1, 2], yerr=[1, 2, 3]), "yerr has shape"),
        (lambda f: js.plot.fit(f, [1, 2], [1, 2], yerr=[1, -2]), r"yerr\[1\] is -2"),
        (js.plot.curve, "two channels"),
        (lambda f: js.plot.periodogram([1, 2], [1]), "one length"),
        (lambda f: js.plot.learning_curve([]), "not empty"),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(draw, message):
    with pytest.raises(ValueError, match=message):
        draw(js.FourierSeries([0, 1]))
    assert not pyplot.get_fignums()


def test_neither_matplotlib_nor_pandas_is_required():
    script = (
        "import sys; sys.modules.update(matplotlib=None, pandas=None)\n"
        "import datetime, jaxsplines as js\n"
        "js.Samples([datetime.date(2020, 1, 1), None]); js.plot.learning_curve([1.0])"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert 'js.plot needs Matplotlib: pip install "jaxsplines[plot]"' in run.stderr.splitlines()[-1]


@pytest.mark.parametrize("kind", ["zoned", "periods"])
def test_a_series_of_any_dates_is_folded(rng, kind):
    dates = pd.date_range("2024", periods=30, freq="5h", tz="UTC" if kind == "zoned" else None)
    t = pd.Series(dates if kind == "zoned" else dates.to_period("h"), name="when")
    y = rng.normal(size=30)
    ax = js.plot.fit(posterior(t, y, datetime.timedelta(days=1)), t, y)
    assert_close(np.sort(ax.lines[-1].get_xdata()), np.sort(np.arange(0, 150, 5) % 24), 1e-6)


@pytest.mark.quick
def test_names_are_drawn_as_text(rng):
    t, y = noisy_wave(rng, 30)
    names = ["_hidden", "price in $, % of 2020 $"]
    table = pd.DataFrame(np.c_[y, -y], columns=names)
    f = js.representer(js.D, t, table, lam=1e-2)
    axes = js.plot.fit(f, pd.Series(t, name=names[1]), table), js.plot.curve(f, table)
    for ax in axes:
        ax.figure.canvas.draw()
    assert [text.get_text() for text in axes[0].get_legend().get_texts()] == names
    assert axes[1].get_ylabel() == names[1]
    js.plot.fit(f, t, table.set_axis(["a", "b"], axis=1), ax=axes[0]).figure.canvas.draw()
    assert [text.get_text() for text in axes[0].get_legend().get_texts()] == [*names, "a", "b"]


def test_components_follow_the_epoch_of_matplotlib(rng, monkeypatch):
    monkeypatch.setattr(dates, "_epoch", "0000-12-31T00:00:00")
    t = np.datetime64("2024-03-01") + np.arange(60).astype("m8[D]")
    y = np.arange(60) % 7 + rng.normal(size=60)
    ax = js.plot.components(js.decompose(t, y, np.timedelta64(7, "D")), t, y)[0]
    assert dates.num2date(ax.lines[0].get_xdata()[0]).date() == datetime.date(2024, 3, 1)


def test_a_label_that_the_user_sets_later_may_be_mathematics(rng):
    ax = js.plot.fit(js.representer(js.D, *noisy_wave(rng, 30), lam=1e-2))
    assert ax.set_xlabel(r"$\phi$").get_parse_math()


def test_data_are_drawn_without_their_effects(rng):
    t, X = rng.random(30), {"flag": np.arange(30) % 2}
    y = np.sin(2 * np.pi * t) + 5 * X["flag"]
    f = js.representer(js.D**2, t, y, lam=1e-6, covariates=X)
    dots = js.plot.fit(f, t, y, covariates=X).lines[-1]
    assert np.allclose(dots.get_ydata(), np.sin(2 * np.pi * dots.get_xdata()), atol=1e-3)
    with pytest.raises(ValueError, match="the fit has covariates"):
        js.plot.fit(f, t, y)
    with pytest.raises(ValueError, match="lacks"):
        js.plot.fit(f, t, y, covariates={"other": X["flag"]})
