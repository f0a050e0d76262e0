"""The Gaussian bridge on the torus."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray

from .._api.running import run_with_retries
from .._api.status import messages_of
from .._inputs.clock import Clock
from .._inputs.known import jit_on_views, namespace
from .._inputs.numbers import as_nonnegative, as_positive
from .._jax.arrays import Leaf, as_real, positive_field, real_dtype
from .._jax.module import PublicModule
from .._jax.status import (
    Code,
    WithStatus,
    as_array_code,
    fail_unless,
    first_failure,
    zeros_if_failed,
)
from .._jax.types import Count, Numbers, Scalar
from ._arguments import as_per_axis, as_shape, clock_for
from ._arrays import times, white_noise
from ._band import Band, frequencies
from ._operators import Operator, require_operator
from ._series import Coefficients, FourierSeries


class GaussianBridge(PublicModule):
    """The periodic Gaussian field whose modes are independent, with E|c_k|² = scale / |L̂_k|².

    Args:
        operator: L.
        gamma2: γ², which stands for |L̂_k|² at the null modes. Zero is a flat prior, which `mmse`
            accepts but which has no draws.
        scale: The factor on the covariance.
        period: One number, or one for each axis.

    Example:
        >>> prior = js.torus.GaussianBridge(js.torus.Laplacian(), scale=1e3)
        >>> prior.sample(jax.random.key(0), (64, 64)).image().shape
        (64, 64)
    """

    operator: Operator
    gamma2: Float[Leaf, "..."] = positive_field()
    scale: Float[Leaf, "..."] = positive_field()
    _clock: Clock  # pyright: ignore[reportGeneralTypeIssues]

    def __init__(
        self,
        operator: Operator,
        gamma2: Scalar = 1.0,
        *,
        scale: Scalar = 1.0,
        period: Numbers = 1.0,
    ):
        require_operator(operator)
        self.operator = operator
        self.gamma2 = as_nonnegative(gamma2, "gamma2", allow_inf=True)
        self.scale = as_positive(scale, "scale")
        self._clock = Clock(as_per_axis(period, "period"))

    @property
    def period(self) -> Float[Leaf, "..."]:
        """One number, or one for each axis."""
        return self._clock.period

    def sample(
        self, key: PRNGKeyArray, shape: Sequence[Count], *, real: bool = True
    ) -> FourierSeries:
        """One draw, with the modes of an image of this shape."""
        band = Band(as_shape(shape), bool(real))
        ndim = len(band.shape)
        operator, gamma2 = self.operator._in_dimension(ndim), self.gamma2.astype(real_dtype())
        log_scale = namespace(self.scale).log(self.scale).astype(real_dtype())
        flat = "gamma2 is 0, a flat prior, from which nothing can be drawn; raise it"
        coefficients, _ = run_with_retries(
            band,
            lambda band: _draw(operator, gamma2, log_scale, key, band),
            {},
            messages_of("torus") | {Code.UNDETERMINED: flat},
        )
        return FourierSeries(coefficients, clock_for(self.period, ndim))


@jit_on_views
def _draw(
    operator: Operator, gamma2: Leaf, log_scale: Leaf, key: PRNGKeyArray, band: Band
) -> WithStatus[Coefficients]:
    precision = operator._on(band).penalty(band, -as_real(log_scale), gamma2)
    code = first_failure(
        fail_unless(jnp.isfinite(log_scale) & (gamma2 >= 0), Code.BAD_PARAMETER),
        operator._check(frequencies(band.modes)),
        fail_unless(precision > 0, Code.UNDETERMINED),
    )
    u = times(1 / jnp.sqrt(band.n_parts * precision), white_noise(key, band.modes, band.is_real))
    c = zeros_if_failed(band.to_fourier(u), code)
    return WithStatus(Coefficients(c[None], as_array_code(code), band, False), code)
