import datetime
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import assert_close, noisy_wave
from matplotlib import pyplot

import jaxsplines as js


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def posterior(t, y, period):
    prior = js.GaussianBridge(js.D**2, 0.0, scale=1e3, period=period)
    return js.mmse(prior, t, y, noise_variance=0.01)


def test_fit_draws_the_mean_the_band_and_the_folded_data(rng):
    phase, y = noisy_wave(rng, 30)
    t = 7 * (phase + rng.integers(-5, 5, 30))
    post, given = posterior(t, y, 7.0), pyplot.subplots()[1]
    assert js.plot.fit(post, t, y, ax=given, label="fit") is given
    line, dots = given.lines
    assert line.get_label() == "fit"
    assert_close(line.get_ydata(), post(line.get_xdata()))
    assert_close(dots.get_xydata(), np.stack([7 * phase, y], axis=1))
    x, edge = given.collections[0].get_paths()[0].vertices.T
    assert_close(np.abs(edge - post(x)), 1.959964 * post.std(x), 1e-6)
    assert not js.plot.fit(post, level=None).collections
    assert not js.plot.fit(post.mean).collections


def test_fit_folds_dates_in_a_readable_unit():
    t = np.datetime64("2024-03-01T00") + np.array([3, 30, 61], "m8[h]")
    post = posterior(t, [1.0, 2.0, 0.0], datetime.timedelta(days=1))
    ax = js.plot.fit(post, t, [1.0, 2.0, 0.0], yerr=0.1)
    assert ax.get_xlabel() == "time modulo 24 hours"
    assert_close(np.asarray(ax.lines[1].get_xdata(), float), [3, 6, 13])


def test_curve_is_closed_and_undistorted():
    ax = js.plot.curve(js.FourierSeries([[0, 0], [0.5, -0.5j]], period=5.0), [[1, 0], [0, 2]])
    ring, dots = (line.get_xydata() for line in ax.lines)
    assert_close(np.hypot(*ring.T), np.ones(len(ring)))
    assert_close(ring[0], ring[-1])
    assert dots.tolist() == [[1, 0], [0, 2]]
    assert ax.get_aspect() == 1


def test_periodogram_sorts_and_marks_the_best():
    ax = js.plot.periodogram([100, 1, 10], [np.nan, -5, 2])
    assert ax.lines[0].get_xdata().tolist() == [1, 10, 100]
    assert ax.lines[1].get_xydata().tolist() == [[10, 2]]
    assert ax.get_xscale() == "log"
    assert js.plot.periodogram(np.array([5, 9], "m8[h]"), [0, 1]).get_xlabel() == "period in hours"


def test_learning_curve_averages_around_a_failed_step():
    losses = np.arange(100.0) - 5
    losses[50] = np.nan
    ax = js.plot.learning_curve(SimpleNamespace(losses=losses))
    assert_close(ax.lines[0].get_ydata()[[10, 50]], [5, 45])
    assert ax.get_yscale() == "linear"


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda f: js.plot.fit([1, 2]), "must be a Posterior"),
        (lambda f: js.plot.fit(f, [1, 2]), "together"),
        (lambda f: js.plot.fit(f, [1, 2], [1, 2, 3]), "must agree"),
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
