"""The choice of λ for sparse fits, and what they do with their input."""

import datetime

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import assert_close

import jaxsplines as js

GRID = (np.arange(1000) + 0.5) / 1000
STEPS = [0.2, 0.45, 0.8], [1.0, 1.5, -2.5]


def steps(t):
    return 1.0 * (t > 0.2) + 1.5 * (t > 0.45) - 2.5 * (t > 0.8) - 1.125


def sine(t):
    return np.sin(2 * np.pi * 12 * t)


@pytest.mark.quick
@pytest.mark.parametrize(("truth", "noise"), [(steps, 0.3), (sine, 1e-3), (steps, 0)])
def test_lam_is_nearly_the_best(truth, noise, rng):
    """On the clean sine nearly every sample needs a knot."""
    found, best = 0, 0
    for t in rng.random((5, 250)):
        y = truth(t) + noise * rng.normal(size=len(t))
        fits = (js.sparse.smooth(t, y, 1.0, lam=lam) for lam in np.geomspace(1e-4, 30, 20))
        best += min(np.mean((np.asarray(f(GRID)) - truth(GRID)) ** 2) for f in fits)
        found += np.mean((np.asarray(js.sparse.smooth(t, y, 1.0)(GRID)) - truth(GRID)) ** 2)
    assert found < 1.3 * best


def test_noise_alone_mostly_gets_no_knot(rng):
    counts = [
        int(js.sparse.smooth(t, rng.normal(size=250), 1.0).n_knots) for t in rng.random((21, 250))
    ]
    assert np.median(counts) == 0


def test_deconvolution_beats_the_quadratic_fit(rng):
    nu = js.Filtered(np.arange(64) / 64, lambda k: jnp.exp(-2 * (np.pi * 0.02 * k) ** 2))
    y = np.asarray(nu(js.l_spline(js.D, *STEPS))) + 0.02 * rng.normal(size=64)
    fits = js.sparse.smooth(nu, y, 1.0), js.smooth(nu, y, 1.0)
    sparse, quadratic = (np.mean((np.asarray(f(GRID)) - steps(GRID)) ** 2) for f in fits)
    assert sparse < 0.3 * quadratic


def test_averages_that_all_need_a_knot_get_more_slots():
    edges = np.arange(61) / 60
    y = -np.diff(np.cos(2 * np.pi * edges)) * 60 / (2 * np.pi)
    f = js.sparse.smooth(js.Averages(edges[:-1], edges[1:]), y, 1.0, max_knots=32)
    assert len(f.knots) == 64 and np.abs(f.fitted - y).max() < 0.03


def test_too_few_slots_fail_under_jit(rng):
    t, y = rng.random((2, 30))
    f = jax.jit(lambda y: js.sparse.representer(js.D**3, t, y, lam=1e-5, max_knots=4))(y)
    assert "raise max_knots" in f.status.message and np.isnan(f.fitted).all()


def test_smooth_is_the_representer_at_its_lam_and_has_its_gradient(rng):
    t, move = rng.random((2, 250))
    y = steps(t) + 0.3 * rng.normal(size=250)
    f = js.sparse.smooth(t, y, 1.0)
    assert_close(f.fitted, js.sparse.representer(js.D, t, y, lam=f.lam).fitted)
    assert_close(js.sparse.smooth(t, 7 * y + 3, 1.0).lam, 7 * f.lam)
    both = jax.jit(jax.value_and_grad(lambda c: js.sparse.smooth(t, y + c * move, 1.0)(0.6)))
    assert_close(both(0.0)[1], (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6, 1e-6)


@pytest.mark.quick
def test_dates_missing_values_and_the_plot(rng):
    minutes = rng.integers(0, 10**5, 250)
    t, phase = np.datetime64("2024-01-01") + minutes.astype("m8[m]"), minutes % 1440 / 1440
    y = np.where(np.arange(250) % 50, steps(phase) + 0.1 * rng.normal(size=250), np.nan)
    f = js.sparse.smooth(t, y, datetime.timedelta(days=1))
    assert "245 measurements (5 left out)" in repr(f)
    assert abs(f(np.datetime64("2030-05-05T15:00")) - steps(0.625)) < 0.1
    marks = js.plot.fit(f, t, y).lines[-1].get_xdata()
    assert_close(marks, 24 * np.asarray(f.knots)[: int(f.n_knots)])
    plt.close("all")


T, Y = [0.1, 0.4, 0.8], [1.0, 2.0, 0.0]


@pytest.mark.quick
@pytest.mark.parametrize(
    "changes",
    [
        {"y": [1.0, np.nan, 0.0]},
        {"y": [1.0, 2.0]},
        {"y": [1j, 2, 0]},
        {"measurements": [0.1, np.inf, 0.8]},
        {"weights": [1, -1, 1]},
        {"period": 0},
        {"operator": "D"},
        {"operator": js.I},
    ],
    ids=str,
)
def test_bad_input_gets_the_errors_of_representer(changes):
    messages = []
    for representer in (js.representer, js.sparse.representer):
        with pytest.raises(ValueError) as error:
            representer(**{"operator": js.D, "measurements": T, "y": Y, "lam": 1.0} | changes)
        messages.append(str(error.value))
    assert messages[0] == messages[1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lam": 0.0}, "lam is 0.0; it must be positive"),
        ({"operator": js.D**1.5}, "needs a polynomial in D"),
        ({"y": np.ones((3, 2))}, "takes one channel"),
        ({"max_knots": 0}, "max_knots must be"),
        ({"weights": [0, 0, 0]}, "do not determine"),
        (
            {"measurements": js.Filtered(T, lambda k: jnp.sinc(0.1 * k))},
            "use js.Averages for a box",
        ),
        ({"measurements": js.Averages(T, np.add(T, 1e-12))}, "too narrow"),
        (
            {"operator": js.D**3, "measurements": np.zeros(10**5), "y": np.ones(10**5)},
            "past its limit",
        ),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        js.sparse.representer(**{"operator": js.D, "measurements": T, "y": Y, "lam": 1.0} | changes)
