"""The problem on the unit torus: minimise F(y, Φc) + λ (Σ |L̂_k|² |c_k|² + γ² Σ_null |c_k|²)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._fourier.gridding import accuracy
from .._jax.arrays import Leaf, as_real
from .._jax.module import Record
from .._jax.reductions import max_abs
from .._jax.status import (
    OK,
    Code,
    StatusCode,
    as_array_code,
    detach_if_failed,
    fail_unless,
    first_failure,
)
from ._arrays import dot, weighted
from ._band import Band, frequencies
from ._forward.base import ForwardOperator, NormalOperator
from ._operators import Operator
from ._system import System

# The data measure a null mode if its entry in ΦᴴWΦ is this many times the error of such entries.
_LEAST_RESPONSE = 100


class Problem(Record):
    """Everything that defines a fit, except y.

    Attributes:
        code: The status of the input, as far as it has been checked.
        block: The modes that the preconditioner solves for exactly.
        has_real_data: Whether y is real.
        is_truncated: Whether the band only stands in for all modes, so that the rest matter.
    """

    operator: Operator
    forward: ForwardOperator
    weights: Float[Leaf, " m"]
    log_lam: Float[Leaf, ""]
    gamma2: Float[Leaf, ""]
    code: Int[Leaf, ""]
    band: Band
    block: Band
    has_real_data: bool = eqx.field(static=True)
    is_truncated: bool = eqx.field(static=True)

    def checked(self) -> "Problem":
        """The problem with the status of its traced parts, and no gradient if that is a failure.

        This does not depend on y, so a batch over y does it once.
        """
        weights, modes = as_real(self.weights), self.band.modes
        is_weight_valid = (weights >= 0) & (weights < np.inf)
        code = first_failure(
            self.code,
            fail_unless(jnp.all(is_weight_valid) & (self.gamma2 >= 0), Code.BAD_PARAMETER),
            self.operator._check(frequencies(modes)),
            self.forward.check(modes),
        )
        problem = self.replace(weights=jnp.where(is_weight_valid, weights, 0))
        return detach_if_failed(problem, code).replace(code=as_array_code(code))

    def penalty(self, band: Band | None = None) -> Float[Array, "..."]:
        band = band or self.band
        return self.operator._on(band).penalty(band, self.log_lam, self.gamma2)

    def normal(self) -> NormalOperator:
        return self.forward.normal(self.weights, self.band.modes)

    def system(self, normal: NormalOperator) -> System:
        return System.of(self.band, normal, self.penalty(), self.block)

    def measure(self, u: Inexact[Array, "..."]) -> Inexact[Array, "m ..."]:
        """Φ u."""
        return self.forward(self.band.to_fourier(u))

    def adjoint(self, z: Inexact[Array, "m ..."]) -> Inexact[Array, "..."]:
        """Φᴴ z, in the unknowns."""
        return self.band.from_fourier(self.forward.adjoint(z, self.band.modes))

    def data_residual(
        self, y: Inexact[Array, "m ..."], u: Inexact[Array, "*k"]
    ) -> Inexact[Array, "*k"]:
        """Φᴴ W (y - Φu)."""
        return self.adjoint(weighted(self.weights, y - self.measure(u)))

    def sum_of_squares(self, z: Inexact[Array, "channel m ..."]) -> Float[Array, ""]:
        """Σ w |z|²."""
        return dot(z, jax.vmap(weighted, (None, 0))(self.weights, z))

    def check_null_space(self, normal: NormalOperator) -> StatusCode:
        """Without a prior on the null modes, the data must determine them."""
        modes = np.array(self.band.modes)
        k = self.operator._null_candidates(len(modes))
        k = k[np.all((k >= -(modes // 2)) & (k <= (modes - 1) // 2), axis=1)]
        if not len(k):
            return OK
        normal = jax.lax.stop_gradient(normal)
        gram, largest = normal.submatrix(self.band, k), max_abs(normal.diagonal(self.band.modes))
        is_free = self.operator._at(as_real(k)).is_null & (self.gamma2 == 0)
        gram += jnp.diag(jnp.where(is_free, 0, largest + 1)).astype(gram.dtype)
        is_determined = (
            jnp.linalg.eigvalsh(gram)[0] > _LEAST_RESPONSE * accuracy(len(modes)) * largest
        )
        return fail_unless(is_determined | ~jnp.any(is_free), Code.UNDETERMINED)


def checked_data(y: Inexact[Leaf, "channel m ..."], weights: Array) -> tuple[Array, StatusCode]:
    """y with zeros for what is not finite, and whether that was only in rows of weight zero."""
    is_finite: Bool[Array, "channel m ..."] = jnp.isfinite(y)
    is_left_out = jnp.expand_dims(weights == 0, (0, *range(2, y.ndim)))
    return jnp.where(is_finite, y, 0), fail_unless(is_finite | is_left_out, Code.NOT_FINITE)
