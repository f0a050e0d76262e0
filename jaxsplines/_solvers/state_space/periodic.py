"""The periodic boundary condition: one small linear system for the whole circle.

For the element of the whole circle (`elements.py` defines the symbols), periodicity asks that the
last state and costate equal the first ones. With B = I - A:

    [ J    Bᵀ ] [x̃]   [       η       ]
    [ B   -C  ] [μ] = [b - level · e₀].

The inverse of this matrix is the circle's sensitivity Z. The minimum of the data's cost is misfit
less the right-hand side times the solution, and log |det| is added to log_det. The likelihood then
subtracts the log_det of a circle without data, which for a power of D is log intensity.

With γ² > 0, the last `n_null` entries of the state integrate f against the null modes. They are not
periodic: they start at zero and end as the null coefficients, whose prior gives μ = -γ² · state. So
their x is dropped, and their row of the second equation gains -μ / γ². That row is then multiplied
by γ² / (1 + γ²), which keeps it finite, and the determinant keeps the factor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._jax.arrays import concatenate_small, stack_last
from ..._jax.linalg import invert_small
from ..interface import LikelihoodTerms, prior_and_data_shares
from .elements import (
    EndpointJacobian,
    Endpoints,
    FilterElement,
    adjugate,
    balancing_unit,
    balancing_variance,
    constant_state,
    residual_misfit,
)
from .small import Algebra, Matrix, dot


class PeriodicSolution(NamedTuple):
    """(x̃, μ), Z, and a likelihood whose `log_det` still includes that of a circle without data."""

    ends: Endpoints
    sensitivity: EndpointJacobian
    likelihood: LikelihoodTerms


def solve_periodic(
    algebra: Algebra, whole: FilterElement, n_null: int, gamma2: Array | None
) -> PeriodicSolution:
    if n_null == 0 and algebra.size <= 2:
        return _in_closed_form(algebra, whole)
    if n_null == 1 and algebra.size <= 3:
        return _with_one_integrator(algebra, whole, gamma2)
    return algebra.load(_by_elimination(algebra.store(whole), n_null, gamma2))


def _in_closed_form(algebra: Algebra, whole: FilterElement) -> PeriodicSolution:
    """The solution for a state of one or two entries, which compiles faster than elimination."""
    span = range(algebra.size)
    unit = balancing_unit(algebra, whole.J, whole.C)
    per_unit = 1 / unit
    J, B, C = whole.J * unit, algebra.identity() - whole.A, whole.C * per_unit
    if algebra.size == 1:
        determinant, xx, xm, mm = (J @ C + B @ B)[0, 0], C, B, J
    else:
        (adj_J, det_J), (adj_B, det_B), (adj_C, det_C) = (adjugate(algebra, m) for m in (J, B, C))
        cross = adj_J @ B.T @ adj_C
        determinant = det_J * det_C + det_B**2 + sum((cross @ B)[i, i] for i in span)
        xx = adj_J * det_C + adj_B @ C @ adj_B.T
        xm = cross + adj_B * det_B
        mm = adj_C * det_J + adj_B.T @ J @ adj_B
    xx, mm = xx.symmetric() * unit, mm.symmetric() * -per_unit
    eta, b, reciprocal = whole.eta, whole.b - constant_state(algebra, whole.level), 1 / determinant
    x, mu = xx @ eta + xm @ b, xm.T @ eta + mm @ b
    # Divide last: XLA repeats all the work since the last division for each use of a result.
    explained = (dot(eta, x) + dot(b, mu)) / determinant
    misfit = residual_misfit(whole.misfit, explained)
    return PeriodicSolution(
        Endpoints(x * reciprocal, mu * reciprocal),
        EndpointJacobian(xx * reciprocal, xm * reciprocal, mm * reciprocal),
        LikelihoodTerms(whole.log_det - jnp.log(jnp.abs(reciprocal)), misfit),
    )


def _with_one_integrator(
    algebra: Algebra, whole: FilterElement, gamma2: Array | None
) -> PeriodicSolution:
    """Eliminates the last row, which gives the integrator's costate as -κ (b + h·x̃ + c·μ).

    Here h and c are that row of A and of C, and κ = γ² / (1 + γ² C). This is a Kalman update for a
    measurement of 0 with precision γ².
    """
    n, periodic_part = algebra.size - 1, Algebra(algebra.size - 1, ())
    A, C, J = (periodic_part.matrix(lambda i, j, m=m: m[i, j]) for m in (whole.A, whole.C, whole.J))
    b, eta = (periodic_part.vector(lambda i, v=v: v[i, 0]) for v in (whole.b, whole.eta))
    h, c = (periodic_part.vector(lambda i, m=m: m[n, i]) for m in (whole.A, whole.C))
    (prior, data), integral = prior_and_data_shares(gamma2), whole.b[n, 0]
    pivot = prior * whole.C[n, n] + data
    kappa = prior / pivot
    reduced = FilterElement(
        A=A - (c * kappa) @ h.T,
        b=b - c * (kappa * integral),
        C=(C - (c * kappa) @ c.T).symmetric(),
        J=(J + (h * kappa) @ h.T).symmetric(),
        eta=eta - h * (kappa * integral),
        misfit=whole.misfit + kappa * integral**2,
        log_det=whole.log_det + jnp.log(pivot),
        level=whole.level,
    )
    (x, mu), Z, likelihood = _in_closed_form(periodic_part, reduced)
    integrator_costate = -kappa * (integral + dot(h, x) + dot(c, mu))
    with_x, with_mu = (Z.xx @ h + Z.xm @ c) * -kappa, (Z.xm.T @ h + Z.mm @ c) * -kappa
    integrator_mm = -kappa * (1 + dot(h, with_x) + dot(c, with_mu))

    def bordered(inner: Matrix, column: Matrix, row: Matrix, corner: Array | int) -> Matrix:
        rows = [[*(inner[i, j] for j in range(n)), column[i, 0]] for i in range(n)]
        rows.append([*(row[j, 0] for j in range(n)), corner])
        return algebra.matrix(lambda i, j: rows[i][j])

    zeros = periodic_part.zeros(1)
    ends = Endpoints(
        algebra.vector(lambda i: x[i, 0] if i < n else 0),
        algebra.vector(lambda i: mu[i, 0] if i < n else integrator_costate),
    )
    sensitivity = EndpointJacobian(
        bordered(Z.xx, zeros, zeros, 0),
        bordered(Z.xm, with_x, zeros, 0),
        bordered(Z.mm, with_mu, with_mu, integrator_mm),
    )
    return PeriodicSolution(ends, sensitivity, likelihood)


@jax.jit(static_argnums=1, inline=True)
def _by_elimination(whole: FilterElement, n_null: int, gamma2: Array | None) -> PeriodicSolution:
    """The solution by Gaussian elimination, after equilibration. Matrices are in stored form."""
    size, dtype = len(whole.A), whole.A.dtype
    n_periodic = size - n_null
    B = np.eye(size, n_periodic, dtype=dtype) - whole.A[:, :n_periodic]
    matrix = concatenate_small(
        concatenate_small(whole.J[:n_periodic, :n_periodic], B.T, 1),
        concatenate_small(B, -whole.C, 1),
    )
    origin = whole.level * np.eye(size, 1, dtype=dtype)
    rhs = concatenate_small(whole.eta[:n_periodic], whole.b - origin)

    row_weight = np.ones(n_periodic + size, dtype)
    if n_null:
        is_null = np.arange(n_periodic + size) >= 2 * n_periodic
        prior, data = prior_and_data_shares(gamma2)
        row_weight = jnp.where(is_null, prior, 1)
        matrix = row_weight[:, None] * matrix - data * np.diag(is_null).astype(dtype)

    diagonals = (stack_last([m[i, i] for i in range(size)]) for m in (whole.J, whole.C))
    state_scale = jax.lax.stop_gradient(jnp.sqrt(balancing_variance(*diagonals)))
    columns = concatenate_small(state_scale[:n_periodic], 1 / state_scale)
    sizes = jax.lax.stop_gradient(jnp.max(jnp.abs(matrix * columns[None]), axis=1))
    rows = 1 / jnp.where(sizes > 0, sizes, 1)
    inverse, log_det = invert_small(rows[:, None] * matrix * columns[None])
    Z = columns[:, None] * inverse * (rows * row_weight)[None]
    solution = jnp.sum(Z * rhs.T, axis=1, keepdims=True)

    def padded(block: Array, columns: int = 0) -> Array:
        return jnp.pad(block, ((0, n_null), (0, columns))) if n_null else block

    likelihood = LikelihoodTerms(
        whole.log_det + log_det - jnp.sum(jnp.log(rows * columns)),
        residual_misfit(whole.misfit, jnp.sum(rhs * solution)),
    )
    sensitivity = EndpointJacobian(
        padded(Z[:n_periodic, :n_periodic], n_null),
        padded(Z[:n_periodic, n_periodic:]),
        Z[n_periodic:, n_periodic:],
    )
    return PeriodicSolution(
        Endpoints(padded(solution[:n_periodic]), solution[n_periodic:]), sensitivity, likelihood
    )
