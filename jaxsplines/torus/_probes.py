"""The effective degrees of freedom of each mode, e_k = 1 - S_k (A⁻¹)_kk, from random probes.

They are known exactly with the preconditioner in place of A. Hutchinson's estimator, with fixed
vectors of random signs, supplies the difference.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._jax.arrays import real_dtype, safe_sqrt
from ._system import System


def probes(system: System, count: int) -> Inexact[Array, "probe ..."]:
    """√S times vectors of random signs, which are the same in every call."""
    signs = jax.random.rademacher(jax.random.key(0), (count, *system.penalty.shape), real_dtype())
    return (safe_sqrt(system.penalty)[None] * signs).astype(system.band.dtype)


def dof_by_mode(system: System, probes: Array, solutions: Array) -> Float[Array, "..."]:
    """e_k, given A⁻¹ times each probe."""
    preconditioner = system.preconditioner
    differences = probes.conj() * (solutions - jax.vmap(preconditioner)(probes))
    return 1 - system.penalty * preconditioner.diagonal_of_inverse() - jnp.mean(differences.real, 0)
