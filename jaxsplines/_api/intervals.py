"""The predictive interval of a new observation, given the Gaussian posterior of the signal."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc, ndtr, ndtri
from jaxtyping import Array, Float

from .._costs.base import Residual, Separable, family_of
from .._inputs.batch import Batchable, each_member
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_scalar, require
from .._jax.arrays import Leaf, as_real, safe_divide, safe_sqrt
from .._jax.control import fori_loop
from .._jax.reductions import quantiles
from .._jax.types import Scalar
from .queries import pointwise

# Gauss-Hermite quadrature over a standard normal variable.
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
# Bisections of the logarithm of a count: enough for its last digit, or for the precision's.
_HALVINGS = 32
# The exponential of a larger number overflows float32.
_LARGEST_LOG_RATE = 80
# The largest |ρ(σ) - ρ(-σ)| / (ρ(σ) + ρ(-σ)) for which a cost has an interval. `Quantile(0.55)` has
# this much, and its fit is an eighth of a standard deviation from the median.
_MAX_ASYMMETRY = 0.1


def typical_noise(variance: Float[Leaf, "..."]) -> Float[Leaf, ""]:
    """The median standard deviation of the active rows, whose variances are finite."""
    xp = namespace(variance)
    variance = xp.sort(xp.reshape(variance, -1))
    middle = variance[xp.maximum(xp.count_nonzero(variance < np.inf) - 1, 0) // 2]
    return np.asarray(np.sqrt(middle)) if xp is np else safe_sqrt(middle)


def predictive_interval(
    fit: Batchable, mean: Array, std: Array, noise: Leaf, level: Scalar, cost: Separable | None
) -> tuple[Array, Array]:
    """The interval, from the signal's mean and std, and the noise's std for each batch member."""
    coverage = as_scalar(level, "level")
    require(
        (coverage > 0) & (coverage < 1), coverage, "level", "it must be strictly between 0 and 1"
    )
    family = family_of(cost)
    if family.is_likelihood and (family.has_identity_link or not family.is_count):
        raise ValueError(
            f"an observation under {cost if family.is_count else type(cost).__name__} has no "
            "interval; for a band on the fit itself, take fit(t) ± 1.96 * fit.std(t)"
        )

    if isinstance(cost, Residual):
        noise = each_member(lambda _, *both: _require_symmetric(*both), fit, cost, noise)

    def of_one(_: Batchable, mean: Array, std: Array, noise: Leaf, exposure: Leaf | None) -> tuple:
        if mean.ndim > std.ndim:
            std = jnp.broadcast_to(std[..., None], mean.shape)
        quantile, parameter = (_of_gaussian, noise) if exposure is None else (_of_counts, exposure)

        def end(sign: float) -> Array:
            return pointwise(
                lambda *both: quantile(*both, parameter, sign, 1 - coverage),
                (parameter, coverage),
                mean,
                std,
            )

        return end(-1.0), end(1.0)

    return each_member(of_one, fit, mean, std, noise, family.exposure if family.is_count else None)


def _require_symmetric(cost: Residual, noise: Leaf) -> Array:
    """The noise. An asymmetric cost raises an error if it is known, and gives NaN if traced."""
    above, below = (cost.rho(sign * as_real(noise)) - cost.rho(as_real(0)) for sign in (1, -1))
    is_asymmetric = jnp.abs(above - below) > _MAX_ASYMMETRY * (above + below)
    if is_known(is_asymmetric) and is_asymmetric:
        raise ValueError(
            f"{cost} is not symmetric, so an interval about its fit would miss the data; fit the "
            "quantile at each end, or fit with a symmetric cost"
        )
    return jnp.where(is_asymmetric, np.nan, as_real(noise))


@jax.jit
def _of_gaussian(mean: Array, std: Array, noise: Array, sign: Array, outside: Array) -> Array:
    return mean - sign * ndtri(as_real(outside) / 2) * jnp.hypot(std, as_real(noise))


@jax.jit
def _of_counts(mean: Array, std: Array, exposure: Array, sign: Array, outside: Array) -> Array:
    """A quantile of the Poisson-lognormal law, by bisection on the logarithm."""
    exposure = as_real(exposure).reshape(-1)
    mean += jnp.log(quantiles(exposure, exposure > 0, (0.5,), is_nearest=True)[0])
    probability = jnp.where(sign < 0, outside / 2, 1 - outside / 2)
    mean, std, probability = jax.lax.stop_gradient((mean, std, as_real(probability)))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = jnp.floor(jnp.sqrt(low + 2) * jnp.sqrt(high + 2)) - 2
        middle = jnp.minimum(jnp.maximum(middle, low + 1), high)
        is_enough = _at_most(middle, mean, std) >= probability
        return jnp.where(is_enough, low, middle), jnp.where(is_enough, middle, high)

    most = jnp.ceil(100 + 4 * jnp.exp(jnp.minimum(mean + 8 * std, _LARGEST_LOG_RATE)))
    count = fori_loop(np.int32(0), np.int32(_HALVINGS), halve, (jnp.full_like(mean, -1), most))[1]
    return jnp.where(jnp.isnan(mean + std), np.nan, count)


def _at_most(count: Float[Array, " q"], mean: Array, std: Array) -> Float[Array, " q"]:
    """P(N ≤ count), which is P(rate < G) for G ~ Gamma(count + 1).

    The quadrature runs over whichever of the rate and G has the narrower distribution, since the
    other's distribution function is then smooth. G is the cube of a Gaussian (Wilson and Hilferty).
    """
    nodes, weights = as_real(_NODES)[:, None], as_real(_NODE_WEIGHTS / _NODE_WEIGHTS.sum())[:, None]
    shape, mean, std = (count + 1)[None], mean[None], std[None]
    cube_root = jnp.maximum(1 - 1 / (9 * shape) + nodes / (3 * jnp.sqrt(shape)), 1e-9)
    over_gamma = ndtr(safe_divide(jnp.log(shape) + 3 * jnp.log(cube_root) - mean, std))
    rates = jnp.exp(jnp.minimum(mean + std * nodes, _LARGEST_LOG_RATE))
    standardised = (1 - 1 / (9 * shape) - jnp.cbrt(rates / shape)) * 3 * jnp.sqrt(shape)
    # Past a shape of 100, the approximation is as good as `gammaincc`, and far faster.
    over_rate = jnp.where(
        shape < 100, gammaincc(jnp.minimum(shape, 100), rates), ndtr(standardised)
    )
    return jnp.sum(weights * jnp.where(std**2 * shape > 4, over_gamma, over_rate), axis=0)
