"""From a fit's values, which may be log-rates or log-odds, to the scale of its data."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._costs.base import Separable, elementwise_derivative, family_of
from .._jax.arrays import as_real


def inverse_link(cost: Separable | None, f: Float[np.ndarray, "*q"]) -> Float[np.ndarray, "*q"]:
    """The mean of y where the fit is f; for counts, in a unit of exposure."""
    family = family_of(cost)
    if cost is None or not family.is_likelihood:
        return f
    return _own_inverse_link(cost, f) if family.glm is None else family.glm.mean(f)


def band_ceiling(cost: Separable | None, line: np.ndarray, data: np.ndarray) -> float:
    """The top of the axis. Where counts are absent or zero, the band of a rate can be vast."""
    if not family_of(cost).is_count:
        return np.inf
    return 2 * max(float(np.max(x, initial=0, where=np.isfinite(x))) for x in (line, data))


def exposure_of(cost: Separable | None, count: int) -> Float[np.ndarray, " m"]:
    """What the data are to be divided by: NaN for a count that had no exposure."""
    exposure = np.asarray(family_of(cost).exposure, np.float64)
    if exposure.shape not in ((), (count,)):
        raise ValueError(
            f"y has {count} counts, but the fit has {exposure.size} exposures; give the counts "
            "that were fitted, or leave out t and y, and add your own rates to the axes"
        )
    return np.broadcast_to(np.where(exposure > 0, exposure, np.nan), (count,))


def quantity_of(cost: Separable | None, name: str | None) -> str | None:
    """What the vertical axis shows, for data of that name."""
    glm = family_of(cost).glm
    return name if glm is None else glm.quantity(name)


def _own_inverse_link(cost: Separable, f: np.ndarray) -> np.ndarray:
    """In an exponential family the term's slope is linear in y, and zero at y's mean.

    Any other cost, and one with a field for each measurement, leaves f as it is.
    """

    def mean_from(y: Array, z: Array) -> Array:
        slope, rise = elementwise_derivative(
            lambda y: elementwise_derivative(lambda z: cost.term(y, z), z)[1], y
        )
        return y - slope / rise

    z = as_real(f.reshape(-1, 1))
    if jax.eval_shape(cost.term, z[0], z[0]).shape != (1,):
        return f
    first, second = (np.asarray(jax.vmap(mean_from)(jnp.full_like(z, y), z)) for y in (0.25, 0.75))
    if not np.allclose(first, second, rtol=1e-3, atol=1e-5):
        return f
    # Starting from 0 keeps the digits of a small mean, if the term is defined there.
    exact = np.asarray(jax.vmap(mean_from)(jnp.zeros_like(z), z))
    return np.where(np.isclose(exact, first, 1e-3, 1e-5), exact, first).reshape(f.shape)
