"""The Gaussian bridge of Definition 4."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._data.scaling import to_user_unit, unit_for
from .._data.weights import split_noise_variance
from .._inputs.clock import Clock, Period
from .._inputs.known import is_known, jit_on_views, namespace
from .._inputs.numbers import as_count, as_nonnegative, as_positive
from .._jax.arrays import Leaf, as_complex, as_real, positive_field, real_dtype
from .._jax.module import PublicModule
from .._jax.types import Scalar, Times
from .._model.uncertainty import Scale
from .._operators.algebra import Operator, require_operator
from .._operators.base import is_null, null_harmonics, response
from .fourier_series import FourierSeries
from .kernel import Kernel


class GaussianBridge(PublicModule):
    """The periodic Gaussian process s with (L + γ Proj) s = white noise, of covariance scale · h_γ.

    Args:
        operator: L.
        gamma2: γ², the precision of the null modes. Zero is a flat prior, which `mmse` accepts but
            which has no covariance and no draws.
        scale: The factor on the covariance.
        period: In the unit of the positions.

    Example:
        >>> prior = js.GaussianBridge(js.D + js.I)
        >>> prior.sample(jax.random.key(0))(np.linspace(0, 1, 5)).shape
        (5,)
    """

    operator: Operator
    gamma2: Float[Leaf, "..."] = positive_field()
    scale: Float[Leaf, "..."] = positive_field()
    _clock: Clock  # pyright: ignore[reportGeneralTypeIssues]

    def __init__(
        self, operator: Operator, gamma2: Scalar = 1.0, *, scale: Scalar = 1.0, period: Period = 1.0
    ):
        require_operator(operator)
        self.operator = operator
        self.gamma2 = as_nonnegative(gamma2, "gamma2", allow_inf=True)
        self.scale = as_positive(scale, "scale")
        self._clock = Clock.of(period)

    @property
    def period(self) -> Float[Leaf, "..."]:
        """The period, in days if it was given as a timedelta."""
        return self._clock.period

    def covariance(self, lag: Times) -> Float[Leaf, "..."]:
        """E[s(t) s(t + lag)], for lags of any shape (Proposition 6)."""
        scale, kernel = scale_of(self), Kernel(self.operator, self.gamma2, period=self._clock)
        return to_user_unit(as_real(scale.value) * kernel(lag), scale.unit, 2)

    def sample(self, key: PRNGKeyArray, n_coef: int = 1024) -> FourierSeries:
        """One draw, with the modes |k| ≤ `n_coef`."""
        n_coef = as_count(n_coef, "n_coef", max(null_harmonics(self.operator), default=0))
        if self.operator.null_frequencies and is_known(self.gamma2) and self.gamma2 == 0:
            raise ValueError("gamma2 is 0, a flat prior, from which nothing can be drawn; raise it")
        coefficients = _draw(self.operator, self.gamma2, self.scale**0.5, key, n_coef)
        return FourierSeries(coefficients, self._clock)


def clock_of_prior(prior: GaussianBridge) -> Clock:
    return prior._clock


def scale_of(prior: GaussianBridge) -> Scale:
    """The prior's scale, as a number of the working precision times the square of a unit."""
    unit = unit_for(prior.scale**0.5)
    if unit is None:
        return Scale(prior.scale.astype(real_dtype()), None)
    return Scale((prior.scale / unit / unit).astype(real_dtype()), unit.astype(real_dtype()))


def lam_and_weights(prior: GaussianBridge, noise_variance: Leaf) -> tuple[Leaf, Leaf, Leaf]:
    """The λ and the weights of the posterior mean, and whether traced parameters are valid."""
    variance, weights, is_valid = split_noise_variance(noise_variance)
    xp, scale = namespace(variance, prior.scale), prior.scale
    is_valid = is_valid & prior._clock.is_valid & (scale > 0) & (scale < np.inf)
    return xp.asarray(variance / xp.where(scale > 0, scale, 1)), weights, is_valid


def require_prior(prior: object) -> None:
    if not isinstance(prior, GaussianBridge):
        raise ValueError(f"prior must be a js.GaussianBridge, but is {prior!r}")


@functools.partial(jit_on_views, static_argnums=(4,))
def _draw(
    operator: Operator, gamma2: Leaf, amplitude: Leaf, key: PRNGKeyArray, n_coef: int
) -> Array:
    k = as_real(jnp.arange(n_coef + 1))
    real, imaginary = jax.random.normal(key, (n_coef + 1, 2), real_dtype()).T
    white = jnp.where(k == 0, as_complex(real), jax.lax.complex(real, imaginary) * 0.5**0.5)
    null = is_null(operator, k)
    gain = 1 / response(operator, jnp.where(null, n_coef + 1, k))
    if operator.null_frequencies:
        gain = jnp.where(null, as_complex(jax.lax.rsqrt(as_real(gamma2))), gain)
    return as_complex(amplitude) * gain * white
