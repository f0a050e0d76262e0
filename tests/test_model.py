"""The model with further terms and covariates, and the search, against dense NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from scipy.optimize import minimize

import jaxsplines as js
from jaxsplines._core.status import OK, Code
from jaxsplines._frontend.modelling import make_model
from jaxsplines._measurements.blocks import Points
from jaxsplines._model import mean, uncertainty
from jaxsplines._model.border import SeriesTerm
from jaxsplines._model.likelihood import RowTotals
from jaxsplines._model.prepare import prepare
from jaxsplines._model.solved import condition
from jaxsplines._selection.criteria import Reml
from jaxsplines._selection.search import Box, Criterion, Trial, best_trial

RNG = np.random.default_rng(0)
T, X, WEIGHTS = RNG.uniform(0, 9, 40), RNG.normal(size=(40, 2)), RNG.uniform(0.5, 2, 40)
FIRST, SECOND = T % 1, T / 2.3 % 1
Y = np.sin(2 * np.pi * FIRST) + np.cos(2 * np.pi * SECOND) + X @ [1, -2] + 0.3 * RNG.normal(size=40)
QUERIES = np.array([0.1, 0.55, 0.9])


def kernel_of_d(a, b):
    lag = (a[:, None] - b[None]) % 1
    return (lag**2 - lag + 1 / 6) / 2


def kernel_of_d_cubed(a, b):
    x = (a[:, None] - b[None]) % 1
    return (x**6 - 3 * x**5 + 2.5 * x**4 - x**2 / 2 + 1 / 42) / 720


def bordered_system(lam, relative_scale):
    """The covariance of both cycles and the noise, beside the constant and the covariates."""
    covariance = kernel_of_d(FIRST, FIRST) + relative_scale * kernel_of_d_cubed(SECOND, SECOND)
    flat = np.column_stack([np.ones(40), X])
    return np.block([[covariance + np.diag(lam / WEIGHTS), flat], [flat.T, np.zeros((3, 3))]])


def two_cycles(solver=None, n_modes=128, covariates=X, relative_scale=3e4):
    one = np.ones(())
    model = make_model(
        js.D, (Points(FIRST),), Y, WEIGHTS, 0.05 * one, 0 * one, solver=solver, may_pad=False
    )
    second = SeriesTerm(js.D**3, Points(SECOND), relative_scale * one, n_modes)
    return model.replace(other_terms=(second,), covariates=covariates)


@pytest.mark.parametrize("solver", [js.solvers.StateSpace(), js.solvers.Dense()], ids=str)
def test_two_terms_and_covariates_match_a_dense_solve(solver):
    @jax.jit
    def answers(model):
        solved, scale = condition(prepare(model)), uncertainty.Scale(np.asarray(2.0), None)
        return (
            mean.values_of(solved, (), QUERIES, derivative=0).value,
            uncertainty.variance_of(solved, scale, QUERIES, derivative=0, is_root=False).value,
            uncertainty.log_likelihood_of(solved, scale).value,
            uncertainty.dof_of(solved).value,
            solved.fitted(),
            solved.solution.effects[-2:],
        )

    system = bordered_system(0.05, 3e4)
    inverse = np.linalg.inv(system)
    unknowns = inverse[:, :40] @ Y
    cross = np.column_stack([kernel_of_d(QUERIES, FIRST), np.ones(3), np.zeros((3, 2))])
    deviance = np.linalg.slogdet(system)[1] + Y @ unknowns[:40] / 2 + 37 * np.log(4 * np.pi)
    wanted = (
        cross @ unknowns,
        2 * (1 / 12 - np.sum(cross @ inverse * cross, axis=1)),
        -deviance / 2,
        np.sum(1 - 0.05 * np.diag(inverse)[:40] / WEIGHTS),
        Y - 0.05 * unknowns[:40] / WEIGHTS,
        unknowns[-2:],
    )
    for found, expected in zip(answers(two_cycles(solver)), wanted, strict=True):
        assert_close(found, expected, 1e-8)


def test_a_short_series_and_a_collinear_covariate_are_flagged():
    code = jax.jit(lambda model: condition(prepare(model)).code)
    assert code(two_cycles(n_modes=2, relative_scale=1.0)) == Code.OK
    assert code(two_cycles(n_modes=2, relative_scale=1e7)) == Code.TRUNCATED
    constant = np.column_stack([X[:, 0], np.full(40, 3.0)])
    assert code(two_cycles(n_modes=2, relative_scale=1.0, covariates=constant)) == Code.UNDETERMINED


def test_reml_finds_the_scales_of_two_terms():
    @jax.jit
    def optimum(given):
        model = prepare(given)
        criterion = Reml(model, RowTotals.of(model.weights), jnp.zeros(()))
        return best_trial(
            criterion, Box.gridded(jnp.array([-9.0, 0]), jnp.array([3.0, 14]), (9, 5))
        )

    def deviance(x):
        system = bordered_system(*np.exp(x))
        misfit = Y @ np.linalg.inv(system)[:40, :40] @ Y
        return np.linalg.slogdet(system)[1] + 37 * np.log(misfit)

    wanted = minimize(deviance, [-2, 8], method="Nelder-Mead", options={"xatol": 1e-7}).x
    found = optimum(two_cycles(n_modes=64))
    assert found.code == Code.OK
    np.testing.assert_allclose(found.x, wanted, atol=1e-3)


class Bowl(Criterion):
    """Least at `centre`, with coupled axes. A solver is truncated where x[0] is below `edge`."""

    centre: jax.Array
    edge: jax.Array

    def __call__(self, x, is_on_grid):
        offset = x - self.centre
        value = jnp.sum(jnp.cosh(offset)) + jnp.sum(offset) ** 2
        return Trial(value, x, jnp.sum(x), jnp.where(x[0] < self.edge, Code.TRUNCATED.value, OK))


@jax.jit
def bottom_of(centre, edge=-np.inf):
    corner = jnp.full(len(centre), 3.0)
    return best_trial(Bowl(centre, jnp.asarray(edge)), Box.gridded(-corner, corner, (5, 3, 3, 3)))


def test_the_search_takes_any_number_of_hyperparameters():
    centre = np.array([0.3, -1.2, 2.2, 0.7])
    np.testing.assert_allclose(bottom_of(centre).x, centre, atol=1e-5)
    np.testing.assert_allclose(jax.grad(lambda c: bottom_of(c).derived)(centre), 1, atol=1e-5)
    assert bottom_of(np.array([0.3, -1.2, 5.0, 0.7])).x[2] == 3


def test_a_search_fails_without_a_finite_value_or_where_its_solver_is_truncated():
    centre = np.array([0.3, -1.2, 2.2, 0.7])
    assert bottom_of(np.nan * centre).code == Code.NO_OPTIMUM
    assert bottom_of(centre, 1.0).code == Code.TRUNCATED
    assert bottom_of(centre, -1.0).code == Code.OK
