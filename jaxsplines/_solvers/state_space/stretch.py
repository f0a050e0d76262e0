"""Stretches of the circle: how two are joined, and how a solution is split between them.

The costate μ at a place is the pull of all later data on the state there: minus half the gradient
of their cost in that state. Going back over a measurement H·x, it gains H a, where a is the paper's
coefficient. With the L̃ of `dynamics.py`, L̃ f is the intensity times μ's entry for f⁽ᵖ⁻¹⁾.

A stretch is summed up by what it makes of its unknown first state x. With e₀ = (1, 0, …, 0), which
picks f from the state, and x̃ = x - level · e₀:

    its last state is     A x̃ + b + C μ,      for the costate μ at its end,
    its first costate is  η - J x̃ + Aᵀ μ,
    its data cost         misfit - 2 ηᵀ x̃ + x̃ᵀ J x̃.

So given x, the last state has the mean A x̃ + b and the covariance C; J and η are the information
about x; and log_det is that of the data's covariance, with each row times its weight.

These are the elements of Särkkä and García-Fernández's parallel Kalman smoother (Temporal
parallelization of Bayesian smoothers, 2021), and they compose associatively. Where a first stretch
meets a second, both of the first two equations hold, which with G = (I + J₂ C₁)⁻¹ gives

    μ_middle = G (η₂ - J₂ (A₁ x̃ + b₁ - level₂ · e₀) + A₂ᵀ μ),    x_middle = A₁ x̃ + b₁ + C₁ μ_middle.

That is `split`; the first's response in μ also loses G J₂, and the second's in x gains C₁ G. With
b′ = b₁ - level₂ · e₀ and g = G (η₂ - J₂ b′), `compose` eliminates the middle:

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


class Stretch(NamedTuple):
    """`level` is a datum of the stretch, which keeps a large mean from cancelling in `misfit`."""

    A: Matrix
    b: Matrix
    C: Matrix
    J: Matrix
    eta: Matrix
    misfit: Array
    log_det: Array
    level: Array


class Ends(NamedTuple):
    """The solution on a stretch or a gap: its first state (x̃ where stated) and last costate."""

    x: Matrix
    mu: Matrix


class Response(NamedTuple):
    """Z, the symmetric response of the ends (x, μ) to a change in the stretch's (η, b).

    `xx` is the posterior covariance of x. Any uᵀ(x, μ) adds uᵀ Z u to the variance of a state.
    """

    xx: Matrix
    xm: Matrix
    mm: Matrix


def unexplained(misfit: Array, explained: Array) -> Array:
    """Their difference, rounded up: one that cancelled to nothing would pass for a perfect fit."""
    return misfit - explained + 32 * epsilon() * jnp.abs(explained)


def along_level(algebra: Algebra, level: Array) -> Matrix:
    return algebra.vector(lambda i: 0 if i else level)


def compose(algebra: Algebra, first: Stretch, second: Stretch, n_null: int) -> Stretch:
    """The two as one. The second's data are a vector measurement of the first's last state."""
    A, C = first.A, first.C
    G, log_det = _coupling(algebra, first, second, n_null)
    # A stretch without data has no level of its own, and is linear, so it can take any.
    has_data = sum(first.J[i, i] for i in range(algebra.size)) > 0
    level = jnp.where(has_data, first.level, second.level)
    b = first.b + A @ along_level(algebra, level - first.level) - along_level(algebra, second.level)
    surprise = second.eta - second.J @ b
    pull, onward = G @ surprise, second.A @ G.T
    # This form has no bᵀ J b, which a very precise datum would make cancel.
    own_pull = G @ second.eta
    explained = dot(own_pull + pull, b) + dot(second.eta, C @ own_pull)
    return Stretch(
        A=onward @ A,
        b=second.A @ (b + C @ pull) + second.b,
        C=(onward @ C @ second.A.T + second.C).symmetric(),
        J=(first.J + A.T @ (G @ second.J) @ A).symmetric(),
        eta=first.eta + A.T @ pull,
        misfit=unexplained(first.misfit + second.misfit, explained),
        log_det=first.log_det + second.log_det + log_det,
        level=level,
    )


def split(
    algebra: Algebra,
    first: Stretch,
    second: Stretch,
    n_null: int,
    whole: tuple[Ends, Response | None],
) -> tuple[tuple[Ends, Response | None], tuple[Ends, Response | None]]:
    """From the ends of two stretches together, and their response, to those of each."""
    (x, mu), Z = whole
    G = _coupling(algebra, first, second, n_null)[0]
    unpulled = first.A @ (x - along_level(algebra, first.level)) + first.b
    surprise = second.eta - second.J @ (unpulled - along_level(algebra, second.level))
    middle = G @ (surprise + second.A.T @ mu)
    left, right = Ends(x, middle), Ends(unpulled + first.C @ middle, mu)
    if Z is None:
        return (left, None), (right, None)

    def moved(by_x: Matrix, by_mu: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """The response of by_x x + by_mu μ: against x, against μ and against itself."""
        with_x, with_mu = by_x @ Z.xx + by_mu @ Z.xm.T, by_x @ Z.xm + by_mu @ Z.mm
        return with_x, with_mu, with_x @ by_x.T + with_mu @ by_mu.T

    seen, passed = G @ second.J, G @ second.A.T
    costate_with_x, _, of_costate = moved(seen @ first.A * -1.0, passed)
    _, state_with_mu, of_state = moved(G.T @ first.A, first.C @ passed)
    return (
        (left, Response(Z.xx, costate_with_x.T, (of_costate - seen).symmetric())),
        (right, Response((of_state + first.C @ G).symmetric(), state_with_mu, Z.mm)),
    )


def _coupling(
    algebra: Algebra, first: Stretch, second: Stretch, n_null: int
) -> tuple[Matrix, Array]:
    """G and -log det G. No event reads the last `n_null` entries, so their rows are I's."""
    matrix, size = (algebra.identity() + second.J @ first.C).array, algebra.size - n_null
    inverse, log_det = _inverse(matrix[:size, :size], first.C.array[:size, :size])
    if n_null == 0:
        return inverse, log_det
    top = jnp.concatenate([inverse.array, -(inverse @ Packed(matrix[:size, size:])).array], axis=1)
    return Packed(jnp.concatenate([top, matrix[size:]])), log_det


def _inverse(m: Float[Array, "n n *lanes"], C: Float[Array, "n n *lanes"]) -> tuple[Packed, Array]:
    if len(m) == 1:
        return Packed(1 / m), jnp.log(m[0, 0])
    if len(m) == 2:
        determinant = m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
        adjugate = Packed.of([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]], m.ndim - 2)
        return adjugate * (1 / determinant), jnp.log(jnp.abs(determinant))
    # In units of each entry's own spread, pivots can be compared.
    spread = jax.lax.stop_gradient(jnp.moveaxis(jnp.diagonal(C), -1, 0))
    scale = jnp.sqrt(jnp.where(spread > np.finfo(m.dtype).tiny, spread, 1))
    ratio = scale[:, None] / scale[None]
    inverse, log_det = invert_small(m * ratio)
    return Packed(inverse / ratio), log_det
