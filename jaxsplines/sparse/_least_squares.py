"""Least squares with linear constraints: the system of each step for knots that lie anywhere.

    (Jᵀ W J + diag(damping)) x + Cᵀ u = gradient,      C x = target

Atoms of nearby knots are nearly parallel, so Jᵀ W J is never formed: √W J is factorised by QR.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._jax.arrays import epsilon, matmul
from .._jax.linalg import invert_small
from ._problem import with_least_size


class Factor(NamedTuple):
    """The factorised system.

    Adding ρ² Cᵀ (C x - target) to the first equation changes no solution, and keeps the matrix
    regular if only the constraints determine part of x.

    Attributes:
        upper: R, with Rᵀ R = Jᵀ W J + diag(damping) + ρ² Cᵀ C.
        constraints: ρ C.
        projected: Z = R⁻ᵀ ρ Cᵀ.
        schur_inverse: The inverse of Zᵀ Z.
        independence: The least sine of the angle between a column and those before it.
    """

    upper: Float[Array, "n n"]
    rho: Float[Array, ""]
    constraints: Float[Array, "c n"]
    projected: Float[Array, "n c"]
    schur_inverse: Float[Array, "c c"]
    independence: Float[Array, ""]

    def solve(
        self, gradient: Float[Array, " n"], target: Float[Array, " c"]
    ) -> tuple[Float[Array, " n"], Float[Array, " c"]]:
        """x and u."""
        target = self.rho * target
        forward = solve_triangular(self.upper, gradient + matmul(target, self.constraints), trans=1)
        u = matmul(self.schur_inverse, matmul(forward, self.projected) - target)
        return solve_triangular(self.upper, forward - matmul(self.projected, u)), self.rho * u

    def quadratic_form(self, rows: Float[Array, "k n"]) -> Float[Array, "k k"]:
        """G K⁻¹ Gᵀ for these rows G, where K⁻¹ maps a gradient to x, for a target of zero."""
        forward = solve_triangular(self.upper, rows.T, trans=1)
        constrained = matmul(self.projected.T, forward)
        return matmul(forward.T, forward) - matmul(
            constrained.T, matmul(self.schur_inverse, constrained)
        )


def factorise(
    columns: Float[Array, "row n"],
    weights: Float[Array, " m"],
    damping: Float[Array, " n"],
    rho: Float[Array, ""],
) -> Factor:
    """The factor for `columns`, which hold J and then C. A column of zeros gets an x of zero.

    Such columns cost least if they come last.
    """
    constraints = rho * columns[len(weights) :]
    stacked = jnp.concatenate([jnp.sqrt(weights)[:, None] * columns[: len(weights)], constraints])
    norms = jnp.sqrt(jnp.sum(stacked**2, axis=0) + damping)
    # A column that depends on others gives a huge step that leaves the fit as it is. The ratio test
    # cuts that step short, and so exchanges the column for another.
    diagonal, n = jnp.where(norms > 0, jnp.sqrt(damping) + epsilon() * norms, 1), len(norms)

    def of_first(size: int) -> Array:
        matrix = jnp.concatenate([stacked[:, :size], jnp.diag(diagonal[:size])])
        return jnp.eye(n, dtype=matrix.dtype).at[:size, :size].set(jnp.linalg.qr(matrix, mode="r"))

    n_used = jnp.max(jnp.where(norms > 0, 1 + jnp.arange(n, dtype=np.int32), 0))
    upper = with_least_size(of_first, n_used, (-(-n // 4), -(-n // 2), n))
    independence = jnp.min(jnp.where(norms > 0, jnp.abs(jnp.diag(upper)) / norms, 1))
    projected = solve_triangular(upper, constraints.T, trans=1)
    # With fewer knots than constraints, u is not determined, and this ridge picks the smallest. It
    # is well above rounding, and the error that it leaves after two steps, its square, is below.
    ridge = epsilon() ** (2 / 3) * jnp.eye(len(constraints), dtype=rho.dtype)
    schur = matmul(projected.T, projected) + ridge
    inverse = invert_small(schur)[0] if len(constraints) else schur
    return Factor(upper, rho, constraints, projected, inverse, independence)
