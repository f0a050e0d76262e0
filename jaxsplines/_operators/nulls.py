"""Checks that the null frequencies that a user declares are exactly the zeros of the response."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._inputs.known import is_known, jit_on_views
from .._jax.arrays import as_real, epsilon, real_dtype
from .._jax.series import frequencies
from .base import ShiftInvariant, has_formula, is_null, null_harmonics, response
from .polynomial import ZERO_TOLERANCE, both_signs

# Undeclared zeros are looked for at every k below this. It is far above the harmonics that anyone
# leaves unpenalised, and costs one evaluation of the response on a short vector.
_FREQUENCIES_CHECKED = 2**14


def has_true_null_space(operator: ShiftInvariant) -> Bool[Array, ""] | bool:
    """Whether the null frequencies are right. Built-in operators compute theirs, so they are."""
    if has_formula(operator):
        return True
    is_false, is_missing = _false_and_missing_nulls(jax.lax.stop_gradient(operator))
    return ~(jnp.any(is_false) | jnp.any(is_missing))


def require_true_null_space(operator: ShiftInvariant) -> None:
    """Raises if a user's operator is known, and has a false or a missing null frequency."""
    if has_formula(operator):
        return
    declared = both_signs(operator.null_frequencies)
    if not is_known(operator) or not is_known(masks := _false_and_missing_nulls(operator)):
        return
    is_false, is_missing = map(np.asarray, masks)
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
def _false_and_missing_nulls(
    operator: ShiftInvariant,
) -> tuple[Bool[Array, " null"], Bool[Array, " k"]]:
    """Two masks: the declared harmonics that are not zeros, and the undeclared k that are.

    Rounding moves a zero at k by about ε k, so the response there is about ε k times its value at
    a neighbouring frequency.
    """
    nulls = np.array(null_harmonics(operator), real_dtype())
    offsets = np.array([0, 0.01, 1, 2], real_dtype())
    at_null, just_above, one_above, two_above = jnp.abs(
        response(operator, as_real(offsets[:, None] + nulls[None]))
    )
    neighbour = jnp.where(is_null(operator, as_real(nulls + 1)), two_above, one_above)
    # A steep response, such as 1 + (2πk)⁸, is tiny at k = 0 next to its value at 1, but is flat.
    is_flat = (at_null > just_above / 2) & (nulls == 0)
    # A response may have been written with float32 constants, and be used in float64.
    tolerance = ZERO_TOLERANCE * float(np.finfo(np.float32).eps)
    is_false = (at_null > tolerance * np.maximum(nulls, 1) * neighbour) | is_flat

    k = frequencies(_FREQUENCIES_CHECKED + 1)
    modulus = jnp.abs(response(operator, k))
    rounding_error = 8 * epsilon() * k[1:-1] * jnp.minimum(modulus[:-2], modulus[2:])
    is_nonzero = (modulus[:-1] > jnp.pad(rounding_error, (1, 0))) | (modulus[:-1] == np.inf)
    return is_false, ~(is_nonzero | is_null(operator, k[:-1]))
