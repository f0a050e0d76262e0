"""Any measurements after a convolution, which multiplies each coefficient by a gain."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ..._fourier.grids import Shape
from ..._inputs.callables import Wrapped
from ..._jax.arrays import epsilon, squared_modulus
from ..._jax.reductions import max_abs
from ..._jax.status import Code, StatusCode, fail_unless, first_failure
from .._arguments import evaluate_response
from .._band import Band, frequencies, resized
from .base import ForwardOperator, NormalOperator, flat_index


class AfterFilter(ForwardOperator):
    inner: ForwardOperator
    response: Wrapped

    def _gain(self, modes: Shape) -> Complex[Array, "..."]:
        return evaluate_response(self.response, frequencies(modes))

    def __call__(self, c: Array) -> Array:
        return self.inner(self._gain(c.shape) * c)

    def adjoint(self, z: Array, modes: Shape) -> Array:
        return self._gain(modes).conj() * self.inner.adjoint(z, modes)

    def normal(self, weights: Array, modes: Shape) -> NormalOperator:
        return _Filtered(self.inner.normal(weights, modes), self._gain(modes))

    def with_shell(self, weights: Array, z: Array, band: Band) -> tuple[NormalOperator, Array]:
        normal, sums = self.inner.with_shell(weights, z, band)
        gain = self._gain(sums.shape)
        return _Filtered(normal, gain), gain.conj() * sums

    def largest_array(self, band: Band) -> int:
        return self.inner.largest_array(band)

    def check(self, modes: Shape) -> StatusCode:
        gain = self._gain(modes)
        is_valid = jnp.isfinite(gain)
        if self.takes_real_signals:
            is_valid &= jnp.abs(gain - jnp.flip(gain).conj()) <= epsilon() ** 0.5 * max_abs(gain)
        return first_failure(fail_unless(is_valid, Code.BAD_FILTER), self.inner.check(modes))

    @property
    def takes_real_signals(self) -> bool:
        return self.inner.takes_real_signals

    @property
    def is_pointwise(self) -> bool:
        return self.inner.is_pointwise

    @property
    def is_near_diagonal(self) -> bool:
        return self.inner.is_near_diagonal

    def of_constant(self, ndim: int) -> Array:
        gain, inner = self._gain((1,) * ndim).reshape(()), self.inner.of_constant(ndim)
        return (gain if jnp.iscomplexobj(inner) else gain.real) * inner

    def thinned_points(self, stride: int) -> Array:
        return self.inner.thinned_points(stride)


class _Filtered(NormalOperator):
    inner: NormalOperator
    gain: Complex[Array, "..."]

    def __call__(self, c: Array) -> Array:
        return self.gain.conj() * self.inner(self.gain * c)

    def within(self, modes: Shape) -> NormalOperator:
        return _Filtered(self.inner.within(modes), resized(self.gain, modes))

    def diagonal(self, modes: Shape) -> Array:
        return squared_modulus(self.gain) * self.inner.diagonal(modes)

    def entries(self, k: np.ndarray, modes: Shape) -> Array | None:
        gain, inner = self.gain.reshape(-1)[flat_index(k, modes)], self.inner.entries(k, modes)
        return None if inner is None else gain.conj()[:, None] * inner * gain[None]
