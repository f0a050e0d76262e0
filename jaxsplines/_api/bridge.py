"""The Gaussian bridge of Definition 4."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._data.scaling import as_scale, in_unit
from .._inputs.clock import Clock, Period
from .._inputs.known import is_known, jit_on_views
from .._inputs.numbers import as_count, as_nonnegative, as_positive
from .._jax.arrays import Leaf, as_complex, as_real, positive_field, real_dtype
from .._jax.module import PublicModule
from .._jax.types import Scalar, Times
from .._operators.algebra import Operator, null_harmonics, require_operator, response
from .._operators.spectrum import is_null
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
        scale, kernel = as_scale(self.scale), Kernel(self.operator, self.gamma2, period=self._clock)
        return in_unit(as_real(scale.value) * kernel(lag), scale.unit, 2)

    def sample(self, key: PRNGKeyArray, n_coef: int = 1024) -> FourierSeries:
        """One draw, with the modes |k| ≤ `n_coef`."""
        n_coef = as_count(n_coef, "n_coef", max(null_harmonics(self.operator), default=0))
        if self.operator.null_frequencies and is_known(self.gamma2) and self.gamma2 == 0:
            raise ValueError("gamma2 is 0, a flat prior, from which nothing can be drawn; raise it")
        coefficients = _draw(self.operator, self.gamma2, self.scale**0.5, key, n_coef)
        return FourierSeries(coefficients, self._clock)


def clock_of_prior(prior: GaussianBridge) -> Clock:
    return prior._clock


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
