"""The core model y = ν(f) + X β + ε, against dense solves in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, wave
from reference_solvers.bernoulli import cubic_kernel

import jaxsplines as js
from jaxsplines._api.costs import wrap_cost
from jaxsplines._jax.status import Code
from jaxsplines._measurements.blocks import Lattice, Points
from jaxsplines._model import mean, uncertainty
from jaxsplines._model.likelihood import RowTotals, marginal_likelihood
from jaxsplines._model.model import Model
from jaxsplines._model.newton import solve_with_cost
from jaxsplines._model.prepare import prepare
from jaxsplines._model.solved import condition, solve
from jaxsplines._solvers.interface import Hints, Term

M, LAM, SCALE = 24, 1e-4, 300.0
RNG = np.random.default_rng(1)
T, Q = RNG.random(M), np.linspace(0.03, 0.9, 5)
X = np.stack([np.arange(M) % 3 == 0, RNG.normal(size=M) + np.sin(2 * np.pi * T)], axis=1)
Y = wave(T) + X @ [0.7, -1.5] + 0.2 * RNG.normal(size=M)
WEIGHTS = RNG.uniform(0.5, 2, M) * (np.arange(M) != 4)
DENSE, STATE_SPACE = js.solvers.Dense(), js.solvers.StateSpace()


def model_of(solver, y=Y, covariates=X, weights=WEIGHTS, lam=LAM, block=None, **hints):
    term = Term(js.D**2, (block or Points(T),), solver, Hints(windows_overlap=False, **hints))
    return Model(term, y, weights, np.asarray(lam), None, 0, covariates=covariates)


def reference(y=Y, t=T, weights=WEIGHTS, lam=LAM):
    """Universal kriging on the active rows, with flat priors on the constant and on β."""
    is_active = weights > 0
    columns = np.c_[np.ones(M), X]
    kernel = cubic_kernel(t[is_active], t[is_active]) + np.diag(lam / weights[is_active])
    system = np.block([[kernel, columns[is_active]], [columns[is_active].T, np.zeros((3, 3))]])
    inverse, n = np.linalg.inv(system), is_active.sum()
    unknowns = inverse[:, :n] @ y[is_active]
    at_data = np.c_[cubic_kernel(t, t[is_active]), columns]
    at_queries = np.c_[cubic_kernel(Q, t[is_active]), np.tile([1, 0, 0], (len(Q), 1))]
    leverages, left_out = np.zeros((2, M))
    leverages[is_active] = np.diag(at_data[is_active] @ inverse[:, :n])
    left_out[is_active] = unknowns[:n] / np.diag(inverse)[:n]
    deviance = np.linalg.slogdet(system)[1] + y[is_active] @ unknowns[:n] / SCALE
    return {
        "effects": unknowns[-2:],
        "effects_covariance": -SCALE * inverse[-2:, -2:],
        "fitted": at_data @ unknowns,
        "values": at_queries @ unknowns,
        "covariance": SCALE * (cubic_kernel(Q, Q) - at_queries @ inverse @ at_queries.T),
        "log_likelihood": -(deviance + (n - 3) * np.log(2 * np.pi * SCALE)) / 2,
        "leverages": leverages,
        "left_out": left_out,
    }


def mean_of(solved):
    return {
        "effects": mean.effects_of(solved).value,
        "fitted": solved.fitted(),
        "values": mean.values_of(solved, (), Q, derivative=0).value,
    }


@jax.jit
def posterior_of(model):
    solved, scale = condition(prepare(model)), uncertainty.Scale(np.asarray(SCALE), None)
    likelihood = marginal_likelihood(solved.model, RowTotals.of(solved.model.weights)).value
    return mean_of(solved) | {
        "code": solved.code,
        "effects_covariance": uncertainty.effects_covariance_of(solved, scale).value,
        "variance": uncertainty.variance_of(solved, scale, Q, derivative=0, is_std=False).value,
        "covariance": uncertainty.covariance_of(solved, scale, Q).value,
        "log_likelihood": uncertainty.log_likelihood_of(solved, scale).value,
        "deviance": likelihood.deviance(jnp.asarray(SCALE)),
        "leverages": solved.design.restore(uncertainty.leverages_of(solved).value.of_fitted),
        "left_out": uncertainty.loo_residuals_of(solved, None).value,
    }


def assert_matches(posterior, wanted):
    for name, values in wanted.items():
        assert_close(posterior[name], values, 1e-8)
    assert_close(posterior["variance"], np.diag(wanted["covariance"]), 1e-8)
    assert_close(posterior["deviance"], -2 * wanted["log_likelihood"], 1e-8)


@pytest.mark.parametrize("solver", [pytest.param(DENSE, marks=pytest.mark.quick), STATE_SPACE])
def test_the_posterior_is_that_of_universal_kriging(solver):
    assert_matches(posterior_of(model_of(solver)), reference())


def test_a_grid_takes_its_covariates_to_the_solver_of_its_variances():
    t, weights = 0.1 + np.arange(M) / M, np.ones(M)
    grid = Lattice(M, np.asarray(0.1))
    model = model_of(js.solvers.Diagonal(), weights=weights, block=grid, has_equal_weights=True)
    assert_matches(posterior_of(model), reference(t=t, weights=weights))


@pytest.mark.parametrize("fill", [np.nan, 1e300])
def test_an_inactive_row_may_hold_anything(fill):
    posterior = posterior_of(model_of(DENSE, covariates=np.where(WEIGHTS[:, None] > 0, X, fill)))
    for name in ("effects", "covariance", "log_likelihood"):
        assert_close(posterior[name], reference()[name], 1e-8)


@pytest.mark.parametrize(
    "column, code",
    [
        (np.full(M, 0.3), Code.UNDETERMINED),
        (2 - X[:, 0], Code.UNDETERMINED),
        (1.0 * (WEIGHTS == 0), Code.UNDETERMINED),
        (np.where(np.arange(M) == 7, np.inf, X[:, 1]), Code.NOT_FINITE),
    ],
)
def test_a_column_that_determines_no_effect_fails(column, code):
    posterior = posterior_of(model_of(DENSE, covariates=np.c_[X[:, 0], column]))
    assert posterior["code"] == code and np.isnan(posterior["effects"]).all()


@pytest.mark.parametrize("solver, tolerance", [(DENSE, 1e-8), (js.solvers.Spectral(64), 1e-4)])
def test_a_constant_is_a_covariate_if_the_mean_has_a_prior(solver, tolerance):
    model = model_of(solver, covariates=np.c_[np.ones(M), X]).replace(gamma2=np.asarray(0.5))
    fit, wanted = jax.jit(lambda model: mean_of(solve(prepare(model))))(model), reference()
    assert_close(fit["effects"][1:], wanted["effects"], tolerance)
    assert_close(fit["values"] + fit["effects"][0], wanted["values"], tolerance)
    assert_close(fit["fitted"], wanted["fitted"], tolerance)


def test_a_row_that_alone_sets_an_effect_cannot_be_left_out():
    posterior = posterior_of(model_of(DENSE, covariates=np.c_[X[:, 0], np.arange(M) == 7]))
    assert posterior["code"] == Code.OK and np.isnan(posterior["left_out"]).all()


def test_interpolation_needs_repeats_to_share_their_covariates():
    t, y = np.r_[T[:-1], T[0]], np.r_[Y[:-1], Y[0]]
    fit = jax.jit(lambda model: solve(prepare(model)))
    agreeing, differing = (
        fit(model_of(DENSE, y, covariates, lam=0.0, block=Points(t), interpolates=True))
        for covariates in (np.r_[X[:-1], X[:1]], X)
    )
    wanted = reference(weights=WEIGHTS * (np.arange(M) < M - 1), lam=0.0)
    assert_close(mean.effects_of(agreeing).value, wanted["effects"], 1e-6)
    assert differing.code == Code.SINGULAR


def test_draws_have_the_posterior_covariance():
    @jax.jit
    def draws(model):
        solved, scale = condition(prepare(model)), uncertainty.Scale(np.asarray(SCALE), None)
        return uncertainty.centred_draws_of(solved, scale, jax.random.key(0), Q, count=20_000).value

    assert_close(np.cov(draws(model_of(DENSE)).T), reference()["covariance"], 0.04)


def test_channels_share_the_covariates_and_a_failed_member_spoils_no_gradient():
    y = np.stack([Y, Y[::-1]], axis=1)

    def effects(lam, covariates):
        solved = condition(prepare(model_of(DENSE, y, covariates).replace(lam=lam)))
        return jnp.where(solved.code == 0, mean.effects_of(solved).value, 0)

    def loss(lam, covariates):
        return jnp.sum(jax.vmap(effects, (None, 0))(lam, covariates))

    def wanted(lam):
        return sum(reference(channel, lam=lam)["effects"].sum() for channel in y.T)

    value, slopes = jax.jit(jax.value_and_grad(loss, (0, 1)))(LAM, np.stack([X, np.ones_like(X)]))
    assert_close(value, wanted(LAM), 1e-8)
    assert_close(slopes[0], (wanted(1.001 * LAM) - wanted(0.999 * LAM)) / (0.002 * LAM), 1e-5)
    assert np.all(slopes[1][1] == 0)


def weighted_huber(y, z):
    return jnp.sum(WEIGHTS * js.costs.Huber(0.3).term(y, z))


@pytest.mark.parametrize(
    "solver, cost", [(STATE_SPACE, js.costs.Huber(0.3)), (DENSE, weighted_huber)]
)
def test_a_robust_fit_is_that_of_reweighted_least_squares(solver, cost):
    y, weights = Y + 5 * (np.arange(M) % 9 == 1), WEIGHTS
    for _ in range(300):
        wanted = reference(y, weights=weights)
        weights = WEIGHTS * np.minimum(1, 0.3 / np.abs(y - wanted["fitted"]))
    fit = jax.jit(lambda model, cost: mean_of(solve_with_cost(prepare(model), cost)))
    for name, values in fit(model_of(solver, y), wrap_cost(cost, (Points(T),), y)).items():
        assert_close(values, wanted[name], 1e-7)
