"""Holding the null frequencies that a user declares against the response that they wrote."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._inputs.known import is_known, jit_on_views
from .._jax.arrays import as_real, epsilon, real_dtype
from .._jax.series import frequencies
from .base import ShiftInvariant, has_formula, null_harmonics, response
from .polynomial import both_signs
from .spectrum import is_null

# Zeros that were not declared are sought at every frequency below this one.
_REACH = 2**14
# A response may have been written with float32 constants, and be used in float64.
_SINGLE_ROUNDING = 16 * float(np.finfo("f").eps)


def has_true_null_space(operator: ShiftInvariant) -> Bool[Array, ""] | bool:
    """Built-in operators find their own zeros, so only a user's response is looked at."""
    if has_formula(operator):
        return True
    is_false, is_missing = _faults(jax.lax.stop_gradient(operator))
    return ~(jnp.any(is_false) | jnp.any(is_missing))


def require_true_null_space(operator: ShiftInvariant) -> None:
    if has_formula(operator):
        return
    if functions := [leaf for leaf in jax.tree.leaves(operator) if callable(leaf)]:
        raise ValueError(
            f"the operator holds the function {functions[0]!r} in a field, which JAX cannot trace; "
            "give it to js.Multiplier instead"
        )
    declared = both_signs(operator.null_frequencies)
    if not is_known(operator) or not is_known(faults := _faults(operator)):
        return
    is_false, is_missing = map(np.asarray, faults)
    if is_false.any():
        k = null_harmonics(operator)[is_false.argmax()]
        raise ValueError(
            f"the operator's null_frequencies are {declared}, but its response does not vanish at "
            f"k = {k}; take that frequency out"
        )
    if is_missing.any():
        raise ValueError(
            f"the operator's response is zero or NaN at k = {is_missing.argmax()}, but its "
            f"null_frequencies are {declared}; list every k at which the response vanishes"
        )


@jit_on_views
def _faults(operator: ShiftInvariant) -> tuple[Bool[Array, " null"], Bool[Array, " k"]]:
    """The declared harmonics that are not zeros, and the other frequencies that are.

    Rounding moves a zero at k by about ε k, which leaves ε k times the response next to it.
    """
    nulls = np.array(null_harmonics(operator), real_dtype())
    steps = np.array([0, 0.01, 1, 2], real_dtype())
    at, close, first, second = jnp.abs(response(operator, as_real(steps[:, None] + nulls[None])))
    scale = jnp.where(is_null(operator, as_real(nulls + 1)), second, first)
    # Beside a steep response anything is small, but only at a zero does it keep falling.
    is_level = (at > close / 2) & (nulls == 0)
    is_false = (at > _SINGLE_ROUNDING * np.maximum(nulls, 1) * scale) | is_level

    k = frequencies(_REACH + 1)
    size = jnp.abs(response(operator, k))
    rounding = 8 * epsilon() * k[1:-1] * jnp.minimum(size[:-2], size[2:])
    is_clear = (size[:-1] > jnp.pad(rounding, (1, 0))) | (size[:-1] == np.inf)
    return is_false, ~(is_clear | is_null(operator, k[:-1]))
