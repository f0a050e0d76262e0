"""λ and error bands for a cost that is a likelihood, by the Laplace approximation.

F + λ‖Lf‖² is -2 log of a posterior whose prior has scale 1 / λ. Near its peak that is a Gaussian
posterior whose weights are the curvature of F / 2.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import as_real, divide
from .._core.status import detach_if_failed, first_failure, nan_if_failed
from .._costs.base import Separable
from .._costs.objective import Termwise
from .._operators.base import null_size
from .._solvers.interface import Solution
from .belief import Belief
from .criteria import Choice
from .fit import Fit
from .lam_range import log_lam_range
from .nonquadratic import channel, check_domain, in_working_precision, minimise_channel
from .problem import Problem
from .search import minimise

_GRID = 24


def choose_by_laplace(problem: Problem, cost: Separable, keeps_lam: bool) -> Choice:
    """The λ of greatest marginal likelihood."""
    objective = channel(problem, cost, problem.y)
    code = first_failure(problem.code, check_domain(objective))
    lam = problem.lam
    if not keeps_lam:
        typical = objective.arrange(objective.curvature(objective.start()[0]))
        typical = jnp.where(jnp.any(typical > 0), jnp.maximum(typical, 0), problem.weights)
        low, high = (end[None] for end in log_lam_range(problem.replace(weights=typical)))
        given = detach_if_failed((problem.replace(code=code), cost), code)
        lam = jnp.exp(minimise(_score, given, low, high, (_GRID,), False)[0])
    return Choice(lam, 1 / lam, as_real(0), code)


def _score(
    given: tuple[Problem, Separable], x: Float[Array, " 1"], is_scouting: object
) -> tuple[Array, Array]:
    problem, cost = given[0].replace(lam=jnp.exp(x[0])), given[1]
    found, code = minimise_channel(problem, cost, problem.y)
    problem, cost = detach_if_failed((problem, cost), code)
    value = _deviance(channel(problem, cost, problem.y), found.solution, found.curvature)
    # As for a quadratic cost, a slight preference for smoother fits settles plateaus.
    return jnp.where(code == 0, value - 1e-3 * x[0], np.inf), x


def _deviance(objective: Termwise, solution: Solution, curvature: Array) -> Float[Array, ""]:
    """-2 log of the marginal likelihood, less -2 log of the likelihood at the cost's start."""
    a, z = objective.read(solution)
    excess = objective.cost._excess(objective.y, objective.tamed(z))
    misfit = jnp.sum(objective.weights * excess + objective.lam * a * z)
    weights = objective.arrange(curvature) / objective.lam
    log_det = objective.design.factor(weights, as_real(1), None).evidence(0 * weights)[0]
    n_flat = null_size(objective.design.operator)
    return misfit + log_det - n_flat * jnp.log(2 * np.pi / objective.lam)


@eqx.filter_jit
def laplace_belief(fit: Fit, cost: Separable) -> tuple[Belief, Array]:
    """The Gaussian model at a fit, and the variance that it gives each measurement."""
    problem, cost = detach_if_failed((fit.problem, in_working_precision(cost)), fit.code)
    objective, solution = channel(problem, cost, problem.y), fit.solution
    curvature = jnp.maximum(objective.curvature(objective.read(solution)[1]), 0)
    at_start = jnp.sum(objective.weights * cost._log_likelihood_at_start(objective.y))
    log_likelihood = at_start - _deviance(objective, solution, curvature) / 2
    weights = objective.arrange(curvature)
    model = with_working_data(problem.replace(weights=weights), solution)
    weights = problem.design.restore(weights)
    noise = nan_if_failed(jnp.where(weights > 0, divide(1, weights), np.inf), fit.code)
    return Belief(Fit(model, solution, fit.code), 1 / problem.lam, log_likelihood), noise


def with_working_data(problem: Problem, solution: Solution) -> Problem:
    """The quadratic problem, of these weights and this λ, that has this solution."""

    def data(solution: Solution) -> Array:
        residuals = divide(problem.lam * solution.coefficients, problem.weights)
        return jnp.where(problem.weights > 0, solution.fitted + residuals, 0)

    return problem.replace(y=problem.each_channel(data, solution))
