"""The whole system as one matrix: any operator and any measurements, in O(M³).

It is the system of `interface.py` (Badoual, Fageot and Unser, Proposition 4 and Theorem 2), with
the modes of the largest prior variance taken out of G₀ and put beside the null modes in P. These
explicit modes have the prior precision ρ_n, which is |L̂[k]|², or γ² on the null space. Scaling the
rows keeps every entry finite for w = 0 and for ρ = ∞:

    [ W G + λ I          W P      ] [a]   [W y + λ force]
    [ Pᵀ / (1 + ρ)   -ρ / (1 + ρ) ] [b] = [      0      ].

For queries whose prior covariance with the measurements is g, and whose measurements of the
explicit modes are p, the mean is gᵀa + pᵀb. With S the matrix above, the covariance is

    (the prior covariance from G's modes) - [g; p]ᵀ S⁻¹ [W g; p / (1 + ρ)].
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._inputs.numbers import as_count
from ..._jax.padding import padded_size
from ..._jax.series import frequencies
from ..._jax.status import Code, fail_unless
from ..._kernels.gram import default_cutoff, has_exact_tail, least_cutoff
from ..._kernels.truncation import default_tolerance, tail_error, truncation
from ..._measurements.blocks import Block, total_size
from ..._operators.algebra import Operator
from ..._operators.base import null_harmonics, spectrum, squared_response
from ..interface import Hints, Solver, Term
from .factor import DenseDesign, cross_gram, mode_columns

# This many modes of the largest prior variance get columns in P, like the null space. In the Gram
# matrix they would dominate the rest, and nearly null ones would leave it no correct digits.
_N_EXPLICIT = 8
# Retries stop before the matrix of modes by measurements has more entries than this (half a GB).
MAX_FEATURES = 2**25
# Past this many measurements a solve takes seconds.
LARGEST_QUICK_DENSE = 4096
# Past this size, the O(M³) work on padding costs more than compiling for each size does.
_LARGEST_PADDED = 512


class Dense(Solver):
    """Solves with the full Gram matrix. It takes every problem, in O(M³) time and O(M²) memory.

    Args:
        max_size: Larger problems are refused before anything is allocated.
        n_modes: The modes summed one by one; the rest come from a formula or a fit. By default
            it suits the operator, and outside `jit` grows until the tolerance is met.
        tolerance: The relative error allowed in a Gram matrix that has no exact formula.
    """

    _is_cubic: ClassVar[bool] = True
    max_size: int = eqx.field(static=True, default=8192)
    n_modes: int | None = eqx.field(static=True, default=None)
    tolerance: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        as_count(self.max_size, "max_size", 1)
        if self.n_modes is not None:
            as_count(self.n_modes, "n_modes", 16)

    def _why_unsuited(
        self, operator: Operator, blocks: tuple[Block, ...], hints: Hints
    ) -> str | None:
        size = total_size(blocks)
        if size <= self.max_size:
            return None
        return (
            f"{size} measurements are past its max_size of {self.max_size}, and would need a "
            f"{8 * size**2 / 1e9:.1f} GB matrix; use another solver, or raise max_size"
        )

    def _padded_size(self, term: Term) -> int | None:
        size = padded_size(term.count)
        n_padded = total_size(term.blocks) + size - term.count
        return size if n_padded <= min(self.max_size, _LARGEST_PADDED) else None

    def _cutoff(self, operator: Operator, blocks: tuple[Block, ...]) -> int:
        return max(self.n_modes or default_cutoff(operator, blocks), least_cutoff(operator, blocks))

    def _refined(self, operator: Operator, blocks: tuple[Block, ...]) -> "Dense | None":
        cutoff = 4 * self._cutoff(operator, blocks)
        fits_in_memory = cutoff * max(total_size(blocks), 512) <= MAX_FEATURES
        return Dense(self.max_size, cutoff, self.tolerance) if fits_in_memory else None

    def _prepare(self, term: Term, is_active: Bool[Array, " m"]) -> DenseDesign:
        operator, blocks = term.operator, tuple(block.as_scattered() for block in term.blocks)
        cutoff = self._cutoff(operator, blocks)
        k = frequencies(cutoff + 1)
        precisions = jax.lax.stop_gradient(squared_response(operator, k))
        count = min(cutoff, _N_EXPLICIT + len(null_harmonics(operator)))
        least_penalised = 1 + jax.lax.top_k(-precisions[1:], count)[1]
        explicit = jnp.concatenate([jnp.zeros(1, least_penalised.dtype), least_penalised])
        variances = spectrum(operator, k).at[explicit].set(0)
        matrix = jnp.concatenate(
            [cross_gram(operator, variances, block, blocks) for block in blocks]
        )
        basis = jnp.concatenate([mode_columns(block, explicit) for block in blocks])
        tolerance = self.tolerance or default_tolerance()
        error = truncation(operator, blocks, blocks, cutoff)
        code = fail_unless(error <= tolerance, Code.TRUNCATED)
        gram_error_scale = None
        if not has_exact_tail(operator, blocks):
            errors = [_row_errors(operator, block, blocks, cutoff) for block in blocks]
            gram_error_scale = jnp.sqrt(jnp.concatenate(errors) / tolerance**0.5)
        return DenseDesign(
            operator,
            blocks,
            code,
            matrix,
            basis,
            explicit,
            variances,
            gram_error_scale,
            tail_tolerance=self.tolerance,
        )


def _row_errors(
    operator: Operator, block: Block, blocks: tuple[Block, ...], cutoff: int
) -> Float[Array, " m"]:
    """A vector e for which the error of the tail in G[m, n] is at most about √(e_m e_n)."""
    size = tail_error(operator, block, block, cutoff).size
    return jnp.full(block.size, truncation(operator, (block,), blocks, cutoff) * size)
