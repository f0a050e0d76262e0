"""The preconditioner of `_system.py`.

It is A itself on a block of the lowest modes, where holes and clusters in the data couple the modes
most, and A's diagonal on the others. A small band is all in the block, and is solved in one step.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._jax.arrays import matmul, safe_divide, squared_modulus
from .._jax.linalg import inverse_root
from .._jax.module import Record
from .._jax.status import StatusCode
from ._arrays import times
from ._band import Band, frequency_list, resized
from ._forward.base import NormalOperator


class Preconditioner(Record):
    """P, which is A on the modes of `block`, and A's diagonal on the others.

    Attributes:
        root: R, for which R Rᴴ is the inverse of the block.
        inverse_diagonal: It is zero in the block.
        code: Whether the block is regular in this precision.
    """

    block: Band
    root: Inexact[Array, "n n"]
    inverse_diagonal: Float[Array, "..."]
    log_det: Float[Array, ""]
    code: StatusCode

    @staticmethod
    def of(band: Band, normal: NormalOperator, penalty: Array, block: Band) -> "Preconditioner":
        matrix = normal.submatrix(band, frequency_list(block.modes))
        matrix += jnp.diag(resized(penalty, block.modes).reshape(-1)).astype(matrix.dtype)
        (root, log_det), code = inverse_root(matrix)
        diagonal = band.diagonal_from_fourier(normal.diagonal(band.modes)) + penalty
        is_in_block = block.mask_in(band.modes)
        log_det += jnp.sum(jnp.log(jnp.where(is_in_block, 1, diagonal)))
        inverse_diagonal = safe_divide(1, jnp.where(is_in_block, 0, diagonal))
        return Preconditioner(block, root, inverse_diagonal, log_det, code)

    def solve_block(self, r: Inexact[Array, "*k"]) -> Inexact[Array, "*k"]:
        """P⁻¹ r in the block, and zero outside it."""
        # On a CPU, XLA multiplies a real matrix by two rows ten times as fast as by one.
        rows = jnp.pad(resized(r, self.block.modes).reshape(1, -1).conj(), ((0, 1), (0, 0)))
        rows = matmul(matmul(rows, self.root).conj(), self.root.T)
        return resized(rows[0].reshape(self.block.modes), r.shape)

    def __call__(self, r: Inexact[Array, "*k"]) -> Inexact[Array, "*k"]:
        """P⁻¹ r."""
        return self.solve_block(r) + times(self.inverse_diagonal, r)

    def diagonal_of_inverse(self) -> Float[Array, "..."]:
        of_block = jnp.sum(squared_modulus(self.root), axis=1).reshape(self.block.modes)
        return resized(of_block, self.inverse_diagonal.shape) + self.inverse_diagonal
