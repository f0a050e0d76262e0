"""Poisson's identity link. `tests/api/test_inverse_problems.py` checks its fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from reference_solvers.bernoulli import cubic_kernel
from scipy import stats

import jaxsplines as js
from jaxsplines._diagnostics.blur import warn_of_blurred_log_rate

M = 60
RNG = np.random.default_rng(0)
T, EDGES = RNG.random(M), np.arange(13) / 12


def rate(t):
    return 50 * np.exp(8 * (np.cos(2 * np.pi * t) - 1))


def linear(exposure=2.0, background=3.0):
    return js.costs.Poisson(exposure, link="identity", background=background)


COUNTS = RNG.poisson(2 * rate(T) + 3)


def test_smooth_has_the_laplace_approximation_to_the_likelihood():
    y = COUNTS + 5
    fit = js.smooth(T, y, 1.0, cost=linear())
    z, lam = np.asarray(fit.mean.fitted), float(fit.lam)
    mean = 2 * z + 3
    curvature, a = 4 * y / mean**2, 2 * (y / mean - 1) / lam
    prior = np.block([[cubic_kernel(T, T) / lam, np.ones((M, 1))], [np.ones((1, M)), 0]])
    log_det = (
        np.linalg.slogdet(prior + np.diag(np.r_[1 / curvature, 0]))[1] + np.log(curvature).sum()
    )
    wanted = stats.poisson.logpmf(y, mean).sum() - (lam * a @ z + log_det - np.log(2 * np.pi)) / 2
    assert_close(fit.log_likelihood, wanted, 1e-7)
    assert "link='identity', background=3" in repr(fit)
    with pytest.raises(ValueError, match=r"identity.* has no interval"):
        fit.interval(0.5)


def test_smooth_takes_runs_of_zeros():
    y = np.where(np.arange(M) == 7, np.nan, RNG.poisson(2 * rate(T)))
    fit = js.smooth(T, y, 1.0, cost=linear(background=0.0))
    assert np.min(np.delete(fit.mean.fitted, 7)) >= 0
    assert np.max(np.asarray(fit.std(T))[np.abs(T - 0.5) < 0.2]) < 0.5
    assert np.mean(np.abs(fit(T) - rate(T)) < 2 * fit.std(T)) > 0.85


def test_the_background_and_the_exposure_have_derivatives_where_a_mean_is_zero():
    y = RNG.poisson(2 * rate(T))

    def values(x):
        return js.representer(js.D**2, T, y, lam=1e-6, cost=linear(*x)).fitted

    x, values = np.array([2.0, 0.3]), jax.jit(values)
    assert np.min(2 * values(x) + 0.3) < 0.03
    for found, step in zip(jax.jacrev(values)(x).T, 1e-4 * np.eye(2), strict=True):
        assert_close(found, (values(x + step) - values(x - step)) / 2e-4, 1e-3)


def test_a_blank_frame_gives_a_rate_of_zero():
    f = js.representer(js.D**2, T, np.zeros(M), lam=1e-4, cost=linear(40.0, 0.2), bounds=(0, None))
    assert np.abs(40 * f(EDGES)).max() < 1e-3


def test_averaged_counts_keep_their_total_and_the_log_link_is_warned_of():
    windows, fine = js.Averages(EDGES[:-1], EDGES[1:]), np.arange(1200) / 1200
    y = np.round(rate(fine).reshape(12, -1).mean(axis=1))
    with pytest.warns(js.DataWarning, match='link="identity"') as caught:
        log_rate = js.representer(js.D**2, windows, y, lam=1e-6, cost=js.costs.Poisson())
    assert f"off by {jnp.exp(log_rate(fine)).mean() / y.mean() - 1:.0%}" in str(caught[0].message)
    f = js.representer(js.D**2, windows, y, lam=1e-9, cost=linear(1.0, 0.0))
    assert_close(f.integral(0.0, 1.0), y.mean(), 0.01)


@pytest.mark.quick
def test_narrow_windows_draw_no_warning(recwarn):
    log_rate = np.log(rate(T))[:, None]
    warn_of_blurred_log_rate(1.01 * np.exp(log_rate), log_rate, np.ones(M))
    assert not recwarn


@pytest.mark.quick
def test_the_log_link_has_only_its_exposure_to_save():
    assert len(jax.tree.leaves(js.costs.Poisson(2.0))) == 1
    assert str(js.costs.Poisson(2.0)) == "Poisson(exposure=2)"


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.costs.Poisson(link="linear"), 'link must be "log" or "identity"'),
        (lambda: js.costs.Poisson(background=1), 'background needs link="identity"'),
        (lambda: linear(background=[1, -1]), r"background\[1\] is -1"),
        (lambda: js.smooth(T, COUNTS, 1.0, cost=linear(background=[1, 1])), "background has shape"),
        (lambda: js.smooth(T, COUNTS, 1.0, cost=linear(0.0, 0.0)), "must be 0 where"),
        (lambda: js.decompose(T, COUNTS, 0.1, cost=linear()), 'not take link="identity"'),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
