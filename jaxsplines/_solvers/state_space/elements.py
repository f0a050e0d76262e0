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
    x_middle - level₂ · e₀ = Gᵀ (A₁ x̃ + b₁ - level₂ · e₀) + Gᵀ C₁ (η₂ + A₂ᵀ μ).

That is `split`. The second line is x_middle = A₁ x̃ + b₁ + C₁ μ_middle, in a form that does not
cancel if the first arc ends in a wide gap. `split` maps the `EndpointJacobian` by the same
equations; then the first arc's `mm` loses G J₂, and the second's `xx` gains Gᵀ C₁. With
b′ = b₁ - level₂ · e₀ and g = G (η₂ - J₂ b′), `compose` eliminates the middle:

    A = A₂ Gᵀ A₁,             b = A₂ Gᵀ (b′ + C₁ η₂) + b₂,    C = A₂ Gᵀ C₁ A₂ᵀ + C₂,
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
    G, GJ, Gt_C, log_det = _coupling(algebra, first, second, n_null)
    # An element without data has no level of its own. It is linear, so any level will do.
    has_data = sum(first.J[i, i] for i in range(algebra.size)) > 0
    level = jnp.where(has_data, first.level, second.level)
    b = first.b + first.A @ constant_state(algebra, level - first.level)
    b -= constant_state(algebra, second.level)
    A, A2_Gt = first.A, second.A @ G.T
    # This form has no bᵀ J b, which a very precise datum would make cancel.
    G_eta, middle = G @ second.eta, Gt_C @ second.eta
    g = G_eta - GJ @ b
    explained = dot(G_eta + g, b) + dot(second.eta, middle)
    return FilterElement(
        A=A2_Gt @ A,
        b=A2_Gt @ b + second.A @ middle + second.b,
        C=(second.A @ Gt_C @ second.A.T + second.C).symmetric(),
        J=(first.J + A.T @ GJ @ A).symmetric(),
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
    G, GJ, Gt_C, _ = _coupling(algebra, first, second, n_null)
    origin = constant_state(algebra, second.level)
    predicted = first.A @ (x - constant_state(algebra, first.level)) + first.b - origin
    gradient = second.eta + second.A.T @ mu
    left = Endpoints(x, G @ gradient - GJ @ predicted)
    right = Endpoints(origin + G.T @ predicted + Gt_C @ gradient, mu)
    if Z is None:
        return (left, None), (right, None)

    def propagated(by_x: Matrix, by_mu: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """The sensitivity of by_x x + by_mu μ: with x, with μ, and with itself."""
        with_x, with_mu = by_x @ Z.xx + by_mu @ Z.xm.T, by_x @ Z.xm + by_mu @ Z.mm
        return with_x, with_mu, with_x @ by_x.T + with_mu @ by_mu.T

    costate_with_x, _, of_costate = propagated(GJ @ first.A * -1.0, G @ second.A.T)
    _, state_with_mu, of_state = propagated(G.T @ first.A, Gt_C @ second.A.T)
    return (
        (left, EndpointJacobian(Z.xx, costate_with_x.T, (of_costate - GJ).symmetric())),
        (right, EndpointJacobian((of_state + Gt_C).symmetric(), state_with_mu, Z.mm)),
    )


class _Coupling(NamedTuple):
    """G, G J₂, Gᵀ C₁ and -log det G."""

    G: Matrix
    GJ: Matrix
    Gt_C: Matrix
    log_det: Array


def _coupling(
    algebra: Algebra, first: FilterElement, second: FilterElement, n_null: int
) -> _Coupling:
    """No event observes the last `n_null` entries, so their rows of J₂ are zero."""
    size = algebra.size - n_null
    observed, C = Algebra(size, algebra.lanes, is_packed=True), first.C.array
    of_observed = _coupling_of_two if size == 2 else _coupling_by_inverse
    coupling = of_observed(observed, Packed(second.J.array[:size, :size]), Packed(C[:size, :size]))
    if n_null == 0:
        return coupling
    (G, GJ, Gt_C, log_det), cross = coupling, Packed(C[:size, size:])

    def joined(top_left: Matrix, top_right: Matrix, bottom: Array) -> Packed:
        top = jnp.concatenate([top_left.array, top_right.array], axis=1)
        return Packed(jnp.concatenate([top, bottom]))

    Gt_cross, corner = G.T @ cross, Packed(C[size:, size:]) - cross.T @ GJ @ cross
    return _Coupling(
        joined(G, GJ @ cross * -1.0, algebra.identity().to_array(algebra.lanes)[size:]),
        joined(GJ, cross * 0.0, jnp.zeros_like(C[size:])),
        joined(Gt_C, Gt_cross, jnp.concatenate([Gt_cross.T.array, corner.array], axis=1)),
        log_det,
    )


def _coupling_by_inverse(algebra: Algebra, J: Matrix, C: Matrix) -> _Coupling:
    # Scale each entry of the state by its standard deviation, so that pivots can be compared.
    variances = jax.lax.stop_gradient(jnp.moveaxis(jnp.diagonal(C.array), -1, 0))
    scale = jnp.sqrt(jnp.where(variances > np.finfo(variances.dtype).tiny, variances, 1))
    ratio = scale[:, None] / scale[None]
    inverse, log_det = invert_small((algebra.identity() + J @ C).array * ratio)
    G = Packed(inverse / ratio)
    return _Coupling(G, G @ J, G.T @ C, log_det)


def _coupling_of_two(algebra: Algebra, J: Matrix, C: Matrix) -> _Coupling:
    """In closed form, as sums of positive terms. Products with G would cancel at a wide gap."""
    unit = balancing_unit(algebra, J, C)
    J, C = J * unit, C * (1 / unit)
    (adj_J, det_J), (adj_C, det_C) = adjugate(algebra, J), adjugate(algebra, C)
    product = adj_C @ adj_J
    determinant = 1 + product[0, 0] + product[1, 1] + det_J * det_C
    return _Coupling(
        (algebra.identity() + product) * (1 / determinant),
        (J + adj_C * det_J) * (1 / determinant / unit),
        (C + adj_J * det_C) * (unit / determinant),
        jnp.log(jnp.abs(determinant)),
    )


def adjugate(algebra: Algebra, m: Matrix) -> tuple[Matrix, Array]:
    """The adjugate and the determinant of a 2 × 2 matrix."""
    entries = algebra.matrix(lambda i, j: m[1 - i, 1 - i] if i == j else -m[i, j])
    return entries, m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]


def balancing_unit(algebra: Algebra, J: Matrix, C: Matrix) -> Array:
    """A unit of variance in which J and C have the same size, so that no product overflows."""
    traces = (jnp.asarray(sum(m[i, i] for i in range(algebra.size))) for m in (J, C))
    return jax.lax.stop_gradient(balancing_variance(*traces))


def balancing_variance(
    information: Float[Array, "*n"], variance: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """√(C / J), the unit of variance in which C and J are equal."""
    tiny = np.finfo(variance.dtype).tiny
    variance = jnp.where(variance > tiny, variance, 1)
    return jnp.sqrt(variance) / jnp.sqrt(jnp.where(information > tiny, information, 1 / variance))
