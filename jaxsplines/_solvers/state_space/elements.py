"""Filter elements: how two neighbours are composed, and how a solution is split between them.

These are the associative elements of the parallel Kalman smoother of Särkkä and García-Fernández
(Temporal parallelization of Bayesian smoothers, 2021). Each describes an arc of the circle.

The costate μ at a place is the adjoint variable of the Bryson–Frazier smoother: minus half the
gradient of the cost of all later data with respect to the state there. Going backward over a
measurement H·x, it gains H a, where a is the paper's coefficient. With the L̃ of `dynamics.py`,
L̃ f is the noise intensity times μ's entry for f⁽ᵖ⁻¹⁾.

An element gives the solution on its arc as a function of the unknown first state x. Let
e₀ = (1, 0, …, 0), which picks f from the state, and x̃ = x - level · e₀. Then

    its last state is     A x̃ + b + C μ,      for the costate μ at its end,
    its first costate is  η - J x̃ + Aᵀ μ,
    its data cost         misfit - 2 ηᵀ x̃ + x̃ᵀ J x̃.

So given x, the last state has the mean A x̃ + b and the covariance C; J and η are the information
matrix and vector for x; and log_det is that of the data's covariance, with each row times its
weight.

Where a first arc meets a second, the first two equations both hold. With G = (I + J₂ C₁)⁻¹,

    μ_middle = G (η₂ - J₂ (A₁ x̃ + b₁ - level₂ · e₀) + A₂ᵀ μ),
    x_middle = A₁ x̃ + b₁ + C₁ μ_middle.

That is `split`. It maps the `EndpointJacobian` by the same equations; then the first arc's `mm`
loses G J₂, and the second's `xx` gains C₁ G. With b′ = b₁ - level₂ · e₀ and g = G (η₂ - J₂ b′),
`compose` eliminates the middle:

    A = A₂ Gᵀ A₁,             b = A₂ (b′ + C₁ g) + b₂,      C = A₂ Gᵀ C₁ A₂ᵀ + C₂,
    J = J₁ + A₁ᵀ G J₂ A₁,     η = η₁ + A₁ᵀ g,    log_det = log_det₁ + log_det₂ - log det G,
    misfit = misfit₁ + misfit₂ - (G η₂ + g)ᵀ b′ - η₂ᵀ C₁ G η₂.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax.arrays import epsilon
from ..._jax.linalg import invert_small
from .small import Algebra, Matrix, Packed, dot


class FilterElement(NamedTuple):
    """The Kalman filter's result over an arc, conditional on the arc's first state.

    `level` is one of the arc's data. Measuring f from it keeps a large mean from cancelling in
    `misfit`.
    """

    A: Matrix
    b: Matrix
    C: Matrix
    J: Matrix
    eta: Matrix
    misfit: Array
    log_det: Array
    level: Array


class Endpoints(NamedTuple):
    """The solution on an arc or a gap: its first state (x̃ where stated), and its last costate."""

    x: Matrix
    mu: Matrix


class EndpointJacobian(NamedTuple):
    """Z, the symmetric Jacobian of the endpoints (x, μ) with respect to the element's (η, b).

    Its blocks are [[xx, xm], [xmᵀ, mm]], and `xx` is the posterior covariance of x. A state whose
    mean holds uᵀ(x, μ) gains uᵀ Z u in posterior variance.
    """

    xx: Matrix
    xm: Matrix
    mm: Matrix


def residual_misfit(misfit: Array, explained: Array) -> Array:
    """misfit - explained, rounded up by a bound on its rounding error.

    A difference that had cancelled to zero would otherwise pass for a perfect fit.
    """
    return misfit - explained + 32 * epsilon() * jnp.abs(explained)


def constant_state(algebra: Algebra, level: Array) -> Matrix:
    """level · e₀, the state of a constant function."""
    return algebra.vector(lambda i: 0 if i else level)


def compose(
    algebra: Algebra, first: FilterElement, second: FilterElement, n_null: int
) -> FilterElement:
    """The element of two consecutive arcs. The second's data measure the first's last state."""
    A, C = first.A, first.C
    G, log_det = _coupling_matrix(algebra, first, second, n_null)
    # An element without data has no level of its own. It is linear, so any level will do.
    has_data = sum(first.J[i, i] for i in range(algebra.size)) > 0
    level = jnp.where(has_data, first.level, second.level)
    b = first.b + A @ constant_state(algebra, level - first.level)
    b -= constant_state(algebra, second.level)
    g, A2_Gt = G @ (second.eta - second.J @ b), second.A @ G.T
    # This form has no bᵀ J b, which a very precise datum would make cancel.
    G_eta = G @ second.eta
    explained = dot(G_eta + g, b) + dot(second.eta, C @ G_eta)
    return FilterElement(
        A=A2_Gt @ A,
        b=second.A @ (b + C @ g) + second.b,
        C=(A2_Gt @ C @ second.A.T + second.C).symmetric(),
        J=(first.J + A.T @ (G @ second.J) @ A).symmetric(),
        eta=first.eta + A.T @ g,
        misfit=residual_misfit(first.misfit + second.misfit, explained),
        log_det=first.log_det + second.log_det + log_det,
        level=level,
    )


def split(
    algebra: Algebra,
    first: FilterElement,
    second: FilterElement,
    n_null: int,
    whole: tuple[Endpoints, EndpointJacobian | None],
) -> tuple[tuple[Endpoints, EndpointJacobian | None], tuple[Endpoints, EndpointJacobian | None]]:
    """The endpoints and sensitivity of two consecutive arcs, from those of their union."""
    (x, mu), Z = whole
    G = _coupling_matrix(algebra, first, second, n_null)[0]
    predicted = first.A @ (x - constant_state(algebra, first.level)) + first.b
    gradient = second.eta - second.J @ (predicted - constant_state(algebra, second.level))
    mu_middle = G @ (gradient + second.A.T @ mu)
    left, right = Endpoints(x, mu_middle), Endpoints(predicted + first.C @ mu_middle, mu)
    if Z is None:
        return (left, None), (right, None)

    def propagated(by_x: Matrix, by_mu: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """The sensitivity of by_x x + by_mu μ: with x, with μ, and with itself."""
        with_x, with_mu = by_x @ Z.xx + by_mu @ Z.xm.T, by_x @ Z.xm + by_mu @ Z.mm
        return with_x, with_mu, with_x @ by_x.T + with_mu @ by_mu.T

    GJ, GA2t = G @ second.J, G @ second.A.T
    costate_with_x, _, of_costate = propagated(GJ @ first.A * -1.0, GA2t)
    _, state_with_mu, of_state = propagated(G.T @ first.A, first.C @ GA2t)
    return (
        (left, EndpointJacobian(Z.xx, costate_with_x.T, (of_costate - GJ).symmetric())),
        (right, EndpointJacobian((of_state + first.C @ G).symmetric(), state_with_mu, Z.mm)),
    )


def _coupling_matrix(
    algebra: Algebra, first: FilterElement, second: FilterElement, n_null: int
) -> tuple[Matrix, Array]:
    """G and -log det G. No event observes the last `n_null` entries, so their rows are I's."""
    matrix, size = (algebra.identity() + second.J @ first.C).array, algebra.size - n_null
    inverse, log_det = _inverse(matrix[:size, :size], first.C.array[:size, :size])
    if n_null == 0:
        return inverse, log_det
    top = jnp.concatenate([inverse.array, -(inverse @ Packed(matrix[:size, size:])).array], axis=1)
    return Packed(jnp.concatenate([top, matrix[size:]])), log_det


def _inverse(m: Float[Array, "n n *lanes"], C: Float[Array, "n n *lanes"]) -> tuple[Packed, Array]:
    """The inverse and log |det| of m = I + J C."""
    if len(m) == 1:
        return Packed(1 / m), jnp.log(m[0, 0])
    if len(m) == 2:
        determinant = m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
        adjugate = Packed.of([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]], m.ndim - 2)
        return adjugate * (1 / determinant), jnp.log(jnp.abs(determinant))
    # Scale each entry of the state by its standard deviation, so that pivots can be compared.
    variances = jax.lax.stop_gradient(jnp.moveaxis(jnp.diagonal(C), -1, 0))
    scale = jnp.sqrt(jnp.where(variances > np.finfo(m.dtype).tiny, variances, 1))
    ratio = scale[:, None] / scale[None]
    inverse, log_det = invert_small(m * ratio)
    return Packed(inverse / ratio), log_det
