"""What is lost where a cycle's modes end.

To first order, an omitted mode of variance v has the coefficient v g, where
g = Σ a_m conj(e_k(t_m)) is the pull of the data on it. It changes log p(y) by v |g|², less the mean
of that, v φᵀPφ. The next 1,024 modes are looked at one by one, and their mean pull stands for the
rest. They add in quadrature, except at a phase with a force of its own, where they all agree.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._jax.arrays import as_real, matmul
from ..._jax.loops import sum_over
from ..._kernels.symbol import probes
from ..._operators.algebra import Operator
from ..._operators.spectrum import spectrum
from .waves import cosine

_SIDE = 32
DOUBLINGS = 6
# The largest error, in multiples of the root of the mean square.
_PEAK = 3


def omitted_modes(
    operator: Operator,
    scale: Float[Array, ""],
    n_modes: int,
    phase: Float[Array, "block m"],
    a: Float[Array, "block m c"],
    expected_pull: Float[Array, ""],
) -> tuple[Float[Array, " doubling"], Float[Array, " doubling"]]:
    """The errors in the cycle and in log p(y), were there 1, 2, 4, ... times `n_modes`."""
    k, counts = map(as_real, probes(n_modes, _SIDE**2))
    pulls = _pulls(n_modes + 1, phase, a)
    force = jnp.max(jnp.abs(jnp.fft.fft(pulls, 2 * _SIDE**2))) / _SIDE**2
    pulls = jnp.max(pulls.real**2 + pulls.imag**2, axis=0)
    pulls = jnp.concatenate([pulls, jnp.full(len(k) - len(pulls), jnp.mean(pulls))])
    variances = scale * spectrum(operator, k)
    is_omitted = k[None] > as_real(n_modes * 2 ** np.arange(DOUBLINGS))[:, None]

    def in_quadrature(terms: Array) -> Array:
        return jnp.sqrt(jnp.sum(jnp.where(is_omitted, (counts * terms**2)[None], 0), axis=1))

    in_step = 2 * force * jnp.sum(jnp.where(is_omitted, (counts * variances)[None], 0), axis=1)
    of_values = jnp.maximum(_PEAK * in_quadrature(variances * jnp.sqrt(2 * pulls)), in_step)
    return of_values, in_quadrature(variances * jnp.maximum(pulls, expected_pull))


def _pulls(first: int, phase: Array, a: Array) -> Complex[Array, "c k"]:
    """The conjugate of g. With k = coarse + fine, the sums are one product."""
    lags = as_real(np.repeat([0, 0.25], _SIDE))[None]
    fine = as_real(np.tile(np.arange(_SIDE), 2))[None]

    def of_block(block: tuple[Array, Array]) -> Array:
        phase, a = block[0][:, None], block[1]
        coarse, waves = (cosine(k * phase - lags) for k in (first + _SIDE * fine, fine))
        return matmul((a[:, :, None] * coarse[:, None]).reshape(len(a), -1).T, waves)

    sums = sum_over(of_block, (phase, a)).reshape(-1, 2, _SIDE, 2, _SIDE)
    real, imaginary = sums[:, 0, :, 0] - sums[:, 1, :, 1], sums[:, 0, :, 1] + sums[:, 1, :, 0]
    return jax.lax.complex(real, imaginary).reshape(len(sums), -1)
