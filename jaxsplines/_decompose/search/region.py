"""Where the search for a time series's parameters starts, and how far it may go."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import as_real, epsilon, safe_divide
from ..._jax.series import frequencies
from ..._operators.spectrum import spectrum
from ..model.interface import Parts
from .scored import Region

_WIDEST = 1e12
# In short gaps. Red noise that forgets any sooner could not be told from the white.
_SHORTEST_MEMORY, _WITHOUT_WHITE_NOISE = 0.7, 0.02
# In spans. It is then a random walk.
_LONGEST_MEMORY = 30.0
_SHARP, _FEW_DOF = 30.0, 30.0


def region_for(
    parts: Parts,
    given: Float[Array, " d"],
    is_free: Bool[Array, " d"],
    is_trend_limited: Bool[Array, ""],
    count: Float[Array, ""],
    turns: Float[Array, ""],
    has_white_noise: bool,
) -> Region:
    """For `count` data of size 1, which span `turns` of the longest period.

    A free parameter starts where it is given, unless that is NaN.
    """
    gap, k = jax.lax.stop_gradient(parts.short_gap), 1 + frequencies(64)
    operators = jax.lax.stop_gradient(parts.operators)
    cycles = [safe_divide(1, 2 * jnp.sum(spectrum(operator, k))) for operator in operators]
    # With q = noise · (π dof)⁴ / count, a trend has about that many degrees of freedom.
    rough, stiff = (0.1 * count**3 * (np.pi / 3) ** 4, 0.03 * (3 * np.pi) ** 4 / count)
    start = as_real([0.1, rough, 0.01, 1 / count, *(0.3 * c for c in cycles)])
    # From a smooth start, a sharp cycle that is seen only twice would pass for white noise.
    second = as_real([0.03, stiff, 0.03, 10 / count, *(_SHARP * c for c in cycles)])
    shortest = gap * (_SHORTEST_MEMORY if has_white_noise else _WITHOUT_WHITE_NOISE)
    least = epsilon() / count
    low = as_real([epsilon(), least, least, shortest, *(least * c for c in cycles)])
    high = [_WIDEST, _WIDEST * count**3, _WIDEST, _LONGEST_MEMORY, *(_WIDEST * c for c in cycles)]
    high = jnp.minimum(as_real(high), np.finfo(start.dtype).max / 1e6)
    start = jnp.where(is_free, jnp.clip(jnp.where(given > 0, given, start), low, high), given)
    second = jnp.where(is_free, jnp.clip(second, low, high), given)
    is_warm = jnp.any(is_free & (given > 0)) | ~jnp.any(is_free)
    rounding = 4 * epsilon() * count
    tolerance = jnp.maximum(jnp.clip(1e-7 * count, 1e-5, 1e-2), rounding)
    most_dof = jnp.maximum(turns, _FEW_DOF)
    return Region(
        start, second, is_warm, is_trend_limited, low, high, is_free, most_dof, tolerance, rounding
    )
