"""Joining the lanes, and closing the ring.

A stretch of the circle is summed up by how it carries an unknown first state x to its last,
A x + b with covariance C, and by what its data say about x: -2 log p = misfit - 2 ηᵀx + xᵀJ x.
Stretches compose associatively, as in Särkkä and García-Fernández's parallel Kalman smoother.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import as_real
from ..._core.linalg import solve_small
from .small import Algebra, Matrix, Packed, dot

_LARGEST_SPELLED_OUT = 6


class Stretch(NamedTuple):
    A: Matrix
    b: Matrix
    C: Matrix
    J: Matrix
    eta: Matrix
    misfit: Any
    log_det: Any

    def packed(self, lanes: tuple[int, ...]) -> "Stretch":
        A, b, C, J, eta = (Packed(matrix.to_array(lanes)) for matrix in self[:5])
        return Stretch(A, b, C, J, eta, self.misfit, self.log_det)


def compose(first: Stretch, second: Stretch, n_null: int) -> Stretch:
    """The second stretch's data are one vector measurement of the first one's last state."""
    A, b, C = first[:3]
    identity = Algebra(len(A.array), A.array.shape[2:], is_packed=True).identity()
    G, log_det = _block_inverse(identity + second.J @ C, C, len(A.array) - n_null)
    surprise = second.eta - second.J @ b
    pull, onward = G @ surprise, second.A @ G.T
    return Stretch(
        A=onward @ A,
        b=second.A @ (b + C @ pull) + second.b,
        C=(onward @ C @ second.A.T + second.C).symmetric(),
        J=(first.J + A.T @ (G @ second.J) @ A).symmetric(),
        eta=first.eta + A.T @ pull,
        misfit=first.misfit
        + second.misfit
        - dot(second.eta + surprise, b)
        - dot(surprise, C @ pull),
        log_det=first.log_det + second.log_det + log_det,
    )


def _block_inverse(matrix: Packed, C: Packed, size: int) -> tuple[Packed, Array]:
    """No event reads the null modes' integrals, so past `size` the rows are the identity's."""
    m = matrix.array
    inverse, log_det = _inverse(Packed(m[:size, :size]), Packed(C.array[:size, :size]))
    if size == len(m):
        return inverse, log_det
    top = jnp.concatenate([inverse.array, -(inverse @ Packed(m[:size, size:])).array], axis=1)
    return Packed(jnp.concatenate([top, m[size:]])), log_det


def _inverse(matrix: Packed, C: Packed) -> tuple[Packed, Array]:
    m = matrix.array
    if len(m) == 1:
        return Packed(1 / m), jnp.log(m[0, 0])
    if len(m) == 2:
        determinant = m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
        adjugate = Packed.of([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]], m.ndim - 2)
        return adjugate * (1 / determinant), jnp.log(jnp.abs(determinant))
    spread = jax.lax.stop_gradient(jnp.diagonal(C.array, axis1=0, axis2=1))
    scale = jnp.sqrt(jnp.where(spread > np.finfo(m.dtype).tiny, spread, 1))
    ratio = scale[..., :, None] / scale[..., None, :]
    balanced = _lanes_first(m) * ratio
    inverse = jnp.moveaxis(jnp.linalg.inv(balanced) / ratio, (-2, -1), (0, 1))
    return Packed(inverse), jnp.linalg.slogdet(balanced)[1]


def _lanes_first(array: Array) -> Array:
    return jnp.moveaxis(array, (0, 1), (-2, -1))


def rest_of_ring(lanes: Stretch, n_null: int) -> Stretch:
    """For each lane, all the others composed, from the next one round to the previous one."""
    count = lanes.misfit.shape[-1]

    def ahead(stretch: Stretch, distance: Any) -> Stretch:
        index = (jnp.arange(count, dtype=np.int32) + distance) % count
        return jax.tree.map(
            lambda x: x.at[..., index].get(mode="promise_in_bounds", unique_indices=True), stretch
        )

    def double(rest: Stretch, span: Array) -> tuple[Stretch, None]:
        # `rest` holds the span - 1 lanes after each lane. With that lane, it is a run of span.
        return compose(rest, ahead(compose(lanes, rest, n_null), span), n_null), None

    spans = 2 ** np.arange(1, count.bit_length() - 1, dtype=np.int32)
    return jax.lax.scan(double, ahead(lanes, 1), jnp.asarray(spans))[0]


class Closure(NamedTuple):
    """The symmetric system for the states and costates where the stretches of a ring meet.

    Its first unknowns are the first stretch's first state and last costate.
    """

    matrix: Float[Array, "*lanes n n"]
    rhs: Float[Array, "*lanes n"]
    row_scale: Float[Array, "*lanes n"]
    column_scale: Float[Array, "*lanes n"]

    def _solve(self, rhs: Array) -> Array:
        solved = jnp.linalg.solve(self.matrix, self.row_scale[..., None] * rhs)
        return self.column_scale[..., None] * solved

    def solution(self) -> Float[Array, "*lanes n"]:
        if self.rhs.ndim == 1 and len(self.rhs) <= _LARGEST_SPELLED_OUT:
            return self.column_scale * solve_small(self.matrix, self.row_scale * self.rhs)
        return self._solve(self.rhs[..., None])[..., 0]

    def inverse(self, size: int) -> Float[Array, "*lanes size size"]:
        """The leading block of the inverse."""
        units = jnp.broadcast_to(
            as_real(jnp.eye(self.rhs.shape[-1], size)), (*self.rhs.shape, size)
        )
        return self._solve(units)[..., :size, :]


def close(ring: list[Stretch], n_null: int, shares: tuple[Array, Array]) -> tuple[Closure, Array]:
    """Asks that the state end as it began. Returns the system and its log-determinant.

    The last `n_null` entries instead start at zero, and end as the null modes' coefficients, whose
    prior precision γ² is shares[0] / shares[1].
    """
    size, count = len(ring[0].A.array), len(ring)
    lanes = ring[0].A.array.shape[2:]
    is_null = np.arange(size) >= size - n_null

    def constant(diagonal: Any) -> Array:
        return jnp.broadcast_to(jnp.diag(as_real(diagonal)), (*lanes, size, size))

    def lifted(vector: Any) -> Array:
        return jnp.broadcast_to(vector, (*lanes, len(vector)))

    blocks = [[constant(np.zeros(size))] * 2 * count for _ in range(2 * count)]
    balance = []
    for i, stretch in enumerate(ring):
        A, C, J = (_lanes_first(matrix.array) for matrix in (stretch.A, stretch.C, stretch.J))
        x, mu, following = 2 * i, 2 * i + 1, 2 * (i + 1) % (2 * count)
        blocks[x][x], blocks[mu][mu], blocks[mu][x], blocks[x][mu] = J, -C, -A, -A.mT
        link = constant(~is_null if following == 0 else np.ones(size))
        blocks[mu][following] += link
        blocks[following][mu] += link
        balance.append((jnp.diagonal(J, axis1=-2, axis2=-1), jnp.diagonal(C, axis1=-2, axis2=-1)))
    matrix = jnp.block(blocks)
    rhs = jnp.concatenate(
        [jnp.moveaxis(v.array[:, 0], 0, -1) for s in ring for v in (s.eta, s.b)], axis=-1
    )

    others = np.zeros((2 * count - 1) * size, bool)
    is_pinned, is_prior = np.concatenate([is_null, others]), np.concatenate([others, is_null])
    row_weight = lifted(jnp.where(is_pinned, 0, jnp.where(is_prior, shares[0], 1)))
    diagonal = jnp.where(is_pinned, 1, jnp.where(is_prior, -shares[1], 0))
    matrix = row_weight[..., :, None] * matrix * lifted(as_real(~is_pinned))[..., None, :]
    matrix += jnp.broadcast_to(jnp.diag(diagonal), matrix.shape)

    column_scale = jax.lax.stop_gradient(_natural_scales(balance))
    matrix *= column_scale[..., None, :]
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(matrix), axis=-1))
    row_scale = 1 / jnp.where(largest > 0, largest, 1)
    matrix *= row_scale[..., :, None]
    log_det = jnp.linalg.slogdet(matrix)[1] - jnp.sum(jnp.log(row_scale * column_scale), axis=-1)
    return Closure(matrix, rhs, row_scale * row_weight, column_scale), log_det


def _natural_scales(balance: list[tuple[Array, Array]]) -> Array:
    """The sizes of states and costates at which information and covariance weigh the same."""
    information, spread = (jnp.stack(part).sum(axis=0) for part in zip(*balance, strict=True))
    tiny = np.finfo(spread.dtype).tiny
    spread = jnp.where(spread > tiny, spread, 1)
    state = jnp.sqrt(
        jnp.sqrt(spread) / jnp.sqrt(jnp.where(information > tiny, information, 1 / spread))
    )
    return jnp.concatenate([state, 1 / state] * len(balance), axis=-1)
