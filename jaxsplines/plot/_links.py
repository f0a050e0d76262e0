"""From a fit's values, which may be log-rates or log-odds, to the scale of its data."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._costs.base import Separable, elementwise_derivative, family_of
from .._jax.arrays import as_real


def inverse_link(cost: Separable | None, f: Float[np.ndarray, "*q"]) -> Float[np.ndarray, "*q"]:
    """The mean of y where the fit is f; for counts, per unit of exposure."""
    family = family_of(cost)
    if cost is None or not family.is_likelihood:
        return f
    return _inverse_link_from_term(cost, f) if family.glm is None else family.glm.mean(f)


def band_ceiling(cost: Separable | None, line: np.ndarray, data: np.ndarray) -> float:
    """The most that a band may raise the axis. Where counts are zero, a rate's band can be huge."""
    if not family_of(cost).is_count:
        return np.inf
    return 2 * max(float(np.max(x, initial=0, where=np.isfinite(x))) for x in (line, data))


def exposure_of(cost: Separable | None, count: int) -> Float[np.ndarray, " m"]:
    """The exposure of each count, or NaN if it is zero. It is 1 for data that are not counts."""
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


def _inverse_link_from_term(cost: Separable, f: np.ndarray) -> np.ndarray:
    """The mean of y under a user's likelihood, as the y at which the slope of its term is zero.

    In an exponential family that slope is linear in y, so a Newton step from any y finds the mean.
    If steps from two starts disagree, or the cost has a parameter for each row, f is returned.
    """

    def mean_from(y: Array, z: Array) -> Array:
        slope, slope_in_y = elementwise_derivative(
            lambda y: elementwise_derivative(lambda z: cost.term(y, z), z)[1], y
        )
        return y - slope / slope_in_y

    z = as_real(f.reshape(-1, 1))
    if jax.eval_shape(cost.term, z[0], z[0]).shape != (1,):
        return f
    first, second = (np.asarray(jax.vmap(mean_from)(jnp.full_like(z, y), z)) for y in (0.25, 0.75))
    if not np.allclose(first, second, rtol=1e-3, atol=1e-5):
        return f
    # Starting from 0 keeps the digits of a small mean, if the term is defined there.
    from_zero = np.asarray(jax.vmap(mean_from)(jnp.zeros_like(z), z))
    return np.where(np.isclose(from_zero, first, 1e-3, 1e-5), from_zero, first).reshape(f.shape)
