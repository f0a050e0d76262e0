"""Exact posterior draws: the fit to noise in the data and in every term of the penalty is one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._jax.arrays import epsilon, real_dtype, safe_divide, safe_sqrt
from .small import Algebra
from .smoother import Smoother


def randomised_fit(smoother: Smoother, key: PRNGKeyArray) -> Float[Array, " n"]:
    """A draw of ν(f) less its mean, at every event."""
    data_key, state_key, null_key = jax.random.split(key, 3)
    size, count, dtype = smoother.dynamics.size, len(smoother.weights), real_dtype()
    y = safe_sqrt(safe_divide(smoother.lam, smoother.weights)) * jax.random.normal(
        data_key, (count,), dtype
    )
    gaps = smoother.track.gaps(jnp.arange(count, dtype=np.int32))
    ((_, Q),) = smoother.dynamics.over(Algebra(size, (count,), is_packed=True), gaps)
    kicks = _correlated(Q.to_array((count,)), jax.random.normal(state_key, (size, count), dtype))
    if smoother.gamma2 is not None:
        # A draw of the null modes' prior, taken once from their integrators.
        draw = jax.random.normal(null_key, (smoother.n_null,), dtype)
        kicks = kicks.at[size - smoother.n_null :, 0].add(
            draw * safe_divide(1, safe_sqrt(smoother.gamma2))
        )
    return smoother.smooth(y, kicks=tuple(kicks))[0].fitted


def _correlated(Q: Float[Array, "n n *g"], noise: Float[Array, "n *g"]) -> Float[Array, "n *g"]:
    """Noise of covariance Q, by a Cholesky factor that skips what rounding has left of a pivot."""
    total, remainder = jnp.zeros_like(noise), Q
    for j in range(len(Q)):
        pivot = jnp.where(remainder[j, j] > 16 * epsilon() * Q[j, j], remainder[j, j], 0)
        column = safe_divide(remainder[j], safe_sqrt(pivot)[None])
        total, remainder = (
            total + column * noise[j][None],
            remainder - column[:, None] * column[None],
        )
    return total
