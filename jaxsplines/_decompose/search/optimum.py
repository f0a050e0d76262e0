"""The optimum of a deviance D, as a differentiable function of what D is given.

The gradient in x = log(parameters) stays zero as the data move, so dx = -(∂²D/∂x²)⁻¹ d(∂D/∂x).
A parameter at a bound does not move.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._jax.arrays import as_real, matmul
from ..._jax.linalg import invert_small
from ..._jax.mapping import one_by_one
from ..._jax.status import OK
from ..model.interface import TREND
from .scored import Deviance, Optimum, Region, Scored
from .scoring import search

# Less information than this leaves a parameter undetermined, and without a derivative.
_UNINFORMED = 1e-6


@eqx.filter_custom_jvp
def _optimum(given: tuple[Deviance, Region]) -> Optimum:
    return one_by_one(lambda both: search(*both), given)


def optimum(deviance: Deviance, region: Region) -> Optimum:
    """`search`, with derivatives of any order."""
    return _optimum((deviance, region))


@_optimum.def_jvp
def _optimum_jvp(primals: tuple[tuple[Deviance, Region]], tangents: PyTree) -> PyTree:
    (found, is_trend_limited), region = _optimum(*primals), primals[0][1]
    is_inside = (found.parameters > 1.001 * region.low) & (found.parameters < region.high / 1.001)
    is_inside &= (np.arange(len(is_inside)) != TREND) | ~is_trend_limited
    is_inside &= region.is_free & (jnp.diag(found.information) > _UNINFORMED) & (found.code == OK)

    def scored(shift: Array, given: tuple[Deviance, Region]) -> Scored:
        deviance, region = given
        trial = deviance(jnp.where(region.is_free, found.parameters * jnp.exp(shift), region.start))
        return trial._replace(code=None)

    def change(shift: Array, of_given: PyTree) -> Scored:
        return eqx.filter_jvp(scored, (jnp.zeros_like(shift), *primals), (shift, of_given))[1]

    def bend(shift: Array) -> Array:
        still = jnp.zeros_like(shift)
        return jax.jvp(lambda x: scored(x, *primals).gradient, (still,), (shift,))[1]

    identity = as_real(np.eye(len(is_inside)))
    both = is_inside[:, None] & is_inside[None]
    inverse = invert_small(jnp.where(both, jax.lax.map(bend, identity).T, identity))[0]
    tilt = change(jnp.zeros_like(found.parameters), *tangents).gradient
    shift = -matmul(inverse, jnp.where(is_inside, tilt, 0))
    return Optimum(found, is_trend_limited), Optimum(change(shift, *tangents), None)
