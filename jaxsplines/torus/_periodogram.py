"""Finding frequencies at which residuals hold a signal that the search for λ took for noise."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._jax.arrays import as_real, safe_divide, squared_modulus
from ._arrays import times

# The chance that a periodogram of white noise has a significant peak.
_FALSE_ALARM = 1e-4


def significant_peaks(
    sums: Complex[Array, "*k"], diagonal: Float[Array, "*k"], noise_level: Array | None = None
) -> Float[Array, "*k"]:
    """The periodogram |Φᴴ W r|² / diagonal of ΦᴴWΦ where it is significant, and else 0.

    This is Fisher's (1929) test. Its rate of false alarms is rough if the diagonal is.

    Args:
        noise_level: The periodogram's mean for noise. By default it is its own mean.
    """
    power = squared_modulus(times(safe_divide(1, jnp.sqrt(diagonal)), sums))
    count = as_real(jnp.count_nonzero(diagonal))
    level = jnp.sum(power) / count if noise_level is None else noise_level
    return jnp.where(power > jnp.log(count / _FALSE_ALARM) * level, power, 0)
