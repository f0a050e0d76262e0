"""The Gaussian model behind a posterior, and the compiled questions that can be put to it."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.arrays import Leaf, as_real, divide, root
from .._core.status import detach_if_failed, nan_if_failed
from .._measurements.blocks import Points
from .._measurements.modes import decode
from .._operators.base import null_size
from .fit import Fit
from .problem import Problem


class Belief(eqx.Module):
    """A quadratic fit whose prior has covariance scale · h_γ, and whose noise scale · λ / w.

    Attributes:
        log_likelihood: Given if the fit only approximates another cost; else computed when asked.
        excess: What the data exceed the fit's own by, if those are pseudo-data.
    """

    fit: Fit
    scale: Float[Leaf, ""]
    log_likelihood: Float[Array, ""] | None = None
    excess: Float[Array, "..."] | None = None

    def safe(self, *arguments: Any) -> tuple[Problem, Array, Any]:
        """The problem, the scale and the arguments, with no gradient if the fit failed."""
        return self.fit.problem, *detach_if_failed((as_real(self.scale), arguments), self.fit.code)


def evidence(problem: Problem) -> tuple[Array, Array, Array, Array]:
    """Summed over channels: log det, yᵀa, the dimension of the data, and that of a flat prior."""
    log_det, misfit = problem.each_channel(problem.factor().evidence, problem.y)
    is_active, n_null = problem.weights > 0, null_size(problem.design.operator)
    log_det -= jnp.sum(jnp.log(jnp.where(is_active, problem.weights, 1)))
    n_flat = as_real(n_null)
    if problem.gamma2 is not None:
        log_det += n_null * jnp.log1p(divide(1, problem.gamma2))
        n_flat = jnp.where(problem.gamma2 > 0, 0, n_flat)
    size = jnp.size(misfit)
    return jnp.sum(log_det), jnp.sum(misfit), size * as_real(jnp.sum(is_active)), size * n_flat


@jax.jit
def log_likelihood(belief: Belief) -> Array:
    problem, scale, _ = belief.safe()
    if belief.log_likelihood is not None:
        return nan_if_failed(belief.log_likelihood, belief.fit.code)
    log_det, misfit, n_data, n_flat = evidence(problem)
    deviance = log_det + misfit / scale + (n_data - n_flat) * jnp.log(2 * np.pi * scale)
    return nan_if_failed(-deviance / 2, belief.fit.code)


@jax.jit
def dof(belief: Belief) -> Array:
    return nan_if_failed(jnp.sum(belief.fit.problem.factor().influence()[0]), belief.fit.code)


@jax.jit
def loo_residuals(belief: Belief) -> Array:
    problem = belief.fit.problem
    slope = problem.factor().influence()[1]
    rows = belief.fit.ask(
        lambda design, solution: design.restore(divide(solution.coefficients, slope))
    )
    if belief.excess is not None:
        rows += problem.each_channel(problem.design.restore, belief.excess)
    return decode(problem.design.blocks, rows, "residuals")


def _queries(phase: Array, derivative: int = 0) -> tuple[Points, Array]:
    queries = Points(as_real(phase), derivative)
    return queries.cleaned(), queries.is_usable()


@functools.partial(jax.jit, static_argnames="derivative")
def variance(belief: Belief, phase: Float[Leaf, " q"], derivative: int) -> Array:
    problem, scale, (phase,) = belief.safe(phase)
    queries, is_usable = _queries(phase, derivative)
    found = scale * jnp.maximum(problem.factor().variance(queries), 0)
    return nan_if_failed(jnp.where(is_usable, found, np.nan), belief.fit.code)


@functools.partial(jax.jit, static_argnames="derivative")
def std(belief: Belief, phase: Float[Leaf, " q"], derivative: int) -> Array:
    return root(variance(belief, phase, derivative))


@jax.jit
def covariance(belief: Belief, phase: Float[Leaf, " q"]) -> Array:
    problem, scale, (phase,) = belief.safe(phase)
    queries, is_usable = _queries(phase)
    found = problem.factor().covariance(queries)
    found = jnp.where(jnp.eye(len(found), dtype=bool), jnp.maximum(found, 0), (found + found.T) / 2)
    return nan_if_failed(
        jnp.where(is_usable[:, None] & is_usable[None], scale * found, np.nan), belief.fit.code
    )


@functools.partial(jax.jit, static_argnames="count")
def deviations(belief: Belief, key: PRNGKeyArray, phase: Float[Leaf, " q"], count: int) -> Array:
    problem, scale, (phase,) = belief.safe(phase)
    return root(scale) * problem.factor().draw(key, _queries(phase)[0], count)
