"""An accurate Cholesky factor of the normal matrix of `factor.py`, when that is ill-conditioned.

Forming the matrix squares the condition number, which a wide gap in the data makes large. A QR
factorisation of its terms does not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import as_real, matmul
from ..._jax.autodiff import with_derivatives_of
from ..._jax.control import or_else
from ..._jax.series import frequencies
from ..._kernels.gram import features
from .design import SeriesDesign

# If the Cholesky factor's diagonal is above this, the normal equations lose only a few digits.
_LEAST_DIAGONAL = 0.03
# The most entries in a matrix that is formed and factored by QR.
_LARGEST_QR = 2**22


def can_use_qr(design: SeriesDesign) -> bool:
    """Whether the problem is small enough for Φ to be formed."""
    return design.n_entries <= _LARGEST_QR


def is_well_conditioned(lower: Float[Array, "b b"]) -> Bool[Array, ""]:
    return jnp.all(jnp.diag(lower) > _LEAST_DIAGONAL)


class NormalTerms(NamedTuple):
    """The terms of the normal matrix, diag(prior) + S Φᵀ Π Φ S."""

    design: SeriesDesign
    precisions: Float[Array, " m"]
    scales: Float[Array, " b"]
    prior: Float[Array, " b"]

    def columns(self) -> Float[Array, "m b"]:
        k = frequencies(self.design.cutoff + 1)
        return jnp.concatenate([features(b, k) for b in self.design.blocks]) * self.scales[None]

    def factor_by_qr(self) -> Float[Array, "b b"]:
        """The Cholesky factor, from the QR of [√Π Φ S; √prior]."""
        weighted = jnp.sqrt(self.precisions)[:, None] * self.columns()
        upper = jnp.linalg.qr(jnp.concatenate([weighted, jnp.diag(jnp.sqrt(self.prior))]), "r")
        return upper.T * jnp.sign(jnp.diag(upper))[None]

    def refined_factor(self, lower: Float[Array, "b b"]) -> Float[Array, "b b"]:
        """L chol(L⁻¹ A L⁻ᵀ) for an approximate factor L, whitening A's terms before their sum.

        This and its derivative are as accurate as by QR (Fukaya et al. 2014, "CholeskyQR2").
        """
        rows = jnp.concatenate([self.columns(), as_real(jnp.eye(len(lower)))])
        whitened = solve_triangular(lower, rows.T, lower=True)
        weights = jnp.concatenate([self.precisions, self.prior])
        return matmul(lower, jnp.linalg.cholesky(matmul(whitened * weights[None], whitened.T)))

    def factors(self, cholesky: Float[Array, "b b"]) -> tuple[Array, Array]:
        """The factor twice: for solves, and differentiable, for the likelihood and variances.

        Both come from QR if `cholesky` is inaccurate.
        """
        if not can_use_qr(self.design):
            return cholesky, cholesky
        terms, cholesky = jax.lax.stop_gradient((self, cholesky))
        fixed = or_else(is_well_conditioned(cholesky), cholesky, NormalTerms.factor_by_qr, terms)
        return fixed, with_derivatives_of(
            lambda _: lambda pair: pair[0].refined_factor(pair[1]),
            lambda pair: pair[1],
            (self, fixed),
        )
