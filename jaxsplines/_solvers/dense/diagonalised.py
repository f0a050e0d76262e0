"""The likelihood at any λ in O(M), once W^½ G W^½ = U diag(e) Uᵀ is known.

Let z = Uᵀ W^½ y, B = Uᵀ W^½ P and d = e + λ. With N = Bᵀ diag(d)⁻¹ B + diag(ρ) and
b = N⁻¹ Bᵀ (z / d),

    log det = Σ log d + log det N,        misfit = Σ (z - B b)² / d + Σ ρ b²,

except that each inactive row adds log λ to Σ log d, which is subtracted again.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from ..._jax.arrays import as_real, epsilon, matmul
from ..._jax.status import WithStatus
from ..interface import LikelihoodSummary, LikelihoodTerms, finite_likelihood


class Diagonalised(LikelihoodSummary):
    """The eigenvalues e, B (`basis`), z and ρ (`precisions`) of the equations above."""

    eigenvalues: Float[Array, " m"]
    basis: Float[Array, "m b"]
    z: Float[Array, "m c"]
    precisions: Float[Array, " b"]
    n_inactive: Float[Array, ""]

    @staticmethod
    def of(
        gram: Array, basis: Array, precisions: Array, weights: Array, y: Array
    ) -> "Diagonalised":
        roots = jnp.sqrt(weights)[:, None]
        eigenvalues, U = jnp.linalg.eigh(roots * gram * roots.T, symmetrize_input=False)
        # Rounding in the eigenvalues is relative to the largest, which a heavy weight would raise.
        is_accurate = jnp.max(weights) <= epsilon() ** -0.25 * jnp.min(
            jnp.where(weights > 0, weights, np.inf)
        )
        eigenvalues = jnp.maximum(eigenvalues, epsilon() * eigenvalues[-1])
        basis, z = (matmul(U.T, roots * x) for x in (basis, y))
        n_inactive = jnp.sum(as_real(weights <= 0))
        return Diagonalised(is_accurate, eigenvalues, basis, z, precisions, n_inactive)

    def likelihood_terms(self, lam: Array) -> WithStatus[LikelihoodTerms]:
        d = (self.eigenvalues + lam)[:, None]
        weighted = (self.basis / d).T
        lower = jnp.linalg.cholesky(matmul(weighted, self.basis) + jnp.diag(self.precisions))
        b = cho_solve((lower, True), matmul(weighted, self.z))
        misfit = jnp.sum((self.z - matmul(self.basis, b)) ** 2 / d)
        misfit += jnp.sum(self.precisions[:, None] * b**2)
        log_det = jnp.sum(jnp.log(d)) + 2 * jnp.sum(jnp.log(jnp.diag(lower)))
        log_det -= self.n_inactive * jnp.log(lam + epsilon() * self.eigenvalues[-1])
        return finite_likelihood(self.z.shape[1] * log_det, misfit)
