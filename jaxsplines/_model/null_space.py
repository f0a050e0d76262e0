"""The measurements P of the operator's null modes, and whether the data determine those modes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.arrays import Leaf, as_real, epsilon, matmul, real_dtype, squared_modulus
from .._jax.control import cond
from .._jax.reductions import any_true
from .._jax.series import scale_rows
from .._jax.status import (
    OK,
    Code,
    StatusCode,
    fail_unless,
)
from .._kernels.gram import features
from .._measurements.blocks import Block
from .._operators.algebra import Operator
from .._operators.base import null_harmonics, null_size
from .covariates import CovariateUnits

# The rank of P is first checked on about this many evenly spaced rows, which nearly always show it
# to be full. That check takes time to compile, so it is skipped unless the data have at least
# `_LEAST_STRIDE` times as many rows.
_SUBSAMPLE_SIZE, _LEAST_STRIDE = 2048, 8
# A response to a null mode under this many roundings is taken for zero. It allows for the error of
# a cosine whose phase is k times a rounded position.
_ZERO_RESPONSE = 100


def check_null_space(
    operator: Operator,
    blocks: tuple[Block, ...],
    is_active: Bool[Array, " m"],
    gamma2: Leaf | None,
) -> StatusCode:
    """Without a prior on the null space, P, the measurements of its modes, must have full rank."""
    harmonics = null_harmonics(operator)
    if not harmonics:
        return OK
    has_prior = False if gamma2 is None else gamma2 > 0
    if harmonics == (0,) and all(block.keeps_constants for block in blocks):
        return fail_unless(has_prior | any_true(is_active), Code.UNDETERMINED)
    blocks, n_active = jax.lax.stop_gradient(blocks), as_real(jnp.sum(is_active))

    def rounding_error(largest: Array) -> Array:
        """The error in an eigenvalue of PᵀP: from the eigensolver, and from P's own entries."""
        of_entries = _ZERO_RESPONSE**2 * epsilon() * n_active
        return epsilon() * (2 * null_size(operator) * largest + of_entries)

    def has_full_rank() -> Array:
        eigenvalues = _null_eigenvalues(harmonics, blocks, is_active)
        return eigenvalues[0] > rounding_error(eigenvalues[-1])

    stride = blocks[0].size // _SUBSAMPLE_SIZE
    subsample = blocks[0].thinned(stride) if stride >= _LEAST_STRIDE else None
    if subsample is None:
        return fail_unless(has_prior | has_full_rank(), Code.UNDETERMINED)
    # The least eigenvalue for all rows is at least the subsample's. The largest is at most the
    # trace, to which each row adds at most 2 for each harmonic.
    least = _null_eigenvalues(harmonics, (subsample,), is_active[: blocks[0].size : stride])[0]
    suffices = least > rounding_error(2 * len(harmonics) * n_active)
    is_determined = cond(suffices, lambda: suffices, has_full_rank)
    return fail_unless(has_prior | is_determined, Code.UNDETERMINED)


def null_basis(harmonics: tuple[int, ...], blocks: tuple[Block, ...]) -> Float[Array, "m n"]:
    """P, the measurements of the null modes. Frequency zero has no sine."""
    k = np.array(harmonics, real_dtype())
    basis = jnp.concatenate([features(block, k) for block in blocks])
    return basis[:, np.flatnonzero(np.concatenate([k >= 0, k > 0]))]


def _null_eigenvalues(
    harmonics: tuple[int, ...], blocks: tuple[Block, ...], is_active: Bool[Array, " m"]
) -> Float[Array, " n"]:
    """The eigenvalues of PᵀP, ascending, once each active row of P is scaled to a size near 1."""
    basis = null_basis(harmonics, blocks)
    # A row's size comes from other modes too, so that rounding noise is not taken for a response.
    reference = np.array(sorted({0, 1, *harmonics}), real_dtype())
    size = jnp.concatenate(
        [jnp.max(squared_modulus(block.response(reference)), axis=1) for block in blocks]
    )
    basis = scale_rows(jnp.where(is_active & (size > 0), 1 / jnp.sqrt(size), 0), basis)
    return jnp.linalg.eigvalsh(matmul(basis.T, basis))


@jax.jit(static_argnums=0)
def unpenalised_columns(
    harmonics: tuple[int, ...],
    blocks: tuple[Block, ...],
    covariates: Float[Leaf, "m p"],
    units: CovariateUnits | None,
) -> tuple[Float[Array, "m n"], Float[Array, "m p"]]:
    """P, and X with finite numbers only.

    The user's columns are X - x₀. Adding x₀ᵀβ to f accounts for x₀ only in rows with ν(1) = 1, so
    the others get the remainder.
    """
    basis = null_basis(harmonics, blocks)
    covariates = jnp.where(jnp.isfinite(covariates), as_real(covariates), 0)
    if units is not None and 0 in harmonics:
        covariates -= jnp.outer(1 - basis[:, 0], units.origin)
    return basis, covariates
