"""Operators on the torus, and their penalty on each mode: λ |L̂_k|², or λ γ² at a null mode."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._inputs.callables import Wrapped
from .._inputs.known import is_known
from .._inputs.numbers import as_frequencies, as_nonnegative, as_positive
from .._jax.arrays import Leaf, as_real, epsilon, positive_field, real_dtype
from .._jax.module import PublicModule, assemble
from .._jax.status import Code, StatusCode, fail_unless
from .._jax.types import Numbers, Scalar
from ._arguments import as_function, as_per_axis, evaluate_response, for_each_axis, traced_response
from ._band import Band, frequencies

# A response is taken for zero within this many roundings of its size at neighbouring frequencies.
_ZERO_RESPONSE = 100


class Spectrum(NamedTuple):
    """An operator on a band.

    Attributes:
        log_squared_gain: log |L̂_k|², or 0 at a null mode. At a high order the gain itself would
            overflow.
    """

    log_squared_gain: Float[Array, "*k"]
    is_null: Bool[Array, "*k"]

    def penalty(self, band: Band, log_lam: Leaf, gamma2: Leaf | float) -> Float[Array, "*k"]:
        """The penalty on each unknown. It is capped where its square would overflow."""
        cap = float(np.finfo(real_dtype()).max) ** 0.5
        of_others = jnp.exp(jnp.minimum(log_lam + self.log_squared_gain, float(np.log(cap))))
        of_null = jnp.minimum(jnp.exp(log_lam) * jnp.minimum(gamma2, cap), cap)
        return band.diagonal_from_fourier(jnp.where(self.is_null, of_null, of_others))


class Operator(PublicModule):
    """L, which acts on the phase x / period."""

    @abc.abstractmethod
    def _in_dimension(self, ndim: int) -> "Operator":
        """The operator, checked against this dimension, as a compiled program takes it."""

    @abc.abstractmethod
    def _at(self, k: Float[Array, "*k d"]) -> Spectrum: ...

    @abc.abstractmethod
    def _check(self, k: Float[Array, "*k d"]) -> StatusCode:
        """Whether traced parameters are in range, and the response is as declared at these k."""

    @abc.abstractmethod
    def _null_candidates(self, ndim: int) -> np.ndarray:
        """Rows of k, among which are all the null modes."""

    @abc.abstractmethod
    def _has_null_constant(self) -> Leaf | bool: ...

    def _on(self, band: Band) -> Spectrum:
        return self._at(frequencies(band.modes))


class _Power(Operator):
    """An operator with |L̂_k|² = (rate² + Σ (2π scale_i k_i)²)^order."""

    order: Float[Leaf, "..."] = positive_field()
    scales: Float[Leaf, "..."] = positive_field()

    @abc.abstractmethod
    def _rate(self) -> Leaf | float: ...

    def _in_dimension(self, ndim: int) -> Operator:
        for_each_axis(self.scales, ndim, "scales")
        return self

    def _at(self, k: Float[Array, "*k d"]) -> Spectrum:
        scaled = 2 * np.pi * k * jnp.broadcast_to(as_real(self.scales), k.shape)
        base = as_real(self._rate()) ** 2 + jnp.sum(scaled**2, axis=-1)
        log_squared_gain = as_real(self.order) * jnp.log(jnp.where(base > 0, base, 1))
        return Spectrum(log_squared_gain, (base == 0) & self._has_null_constant())

    def _check(self, k: Float[Array, "*k d"]) -> StatusCode:
        is_positive = jnp.all((self.scales > 0) & (self.scales < np.inf))
        is_order_valid = (self.order >= 0) & (self.order < np.inf)
        return fail_unless(is_positive & is_order_valid & self._has_valid_rate(), Code.BAD_OPERATOR)

    def _has_valid_rate(self) -> Leaf | bool:
        return True

    def __str__(self) -> str:
        if not is_known(self):
            return type(self).__name__
        numbers = [f"{float(x):.3g}" for x in (self.order, *filter(None, [self._rate()]))]
        if np.any(self.scales != 1):
            numbers += [f"scales=({', '.join(f'{x:.3g}' for x in np.ravel(self.scales))})"]
        return f"{type(self).__name__}({', '.join(numbers)})"


class Laplacian(_Power):
    """The operator with |L̂_k|² = (Σ (2π scale_i k_i)²)^order, which leaves the constant free.

    Order 2 is Δ, and gives thin-plate splines. Order 1 penalises the gradient, and order 0 is the
    identity, which has no free constant.

    Args:
        order: Any number from 0 up.
        scales: One number, or one for each axis. A larger one smooths more along its axis. For a
            penalty that is isotropic in x, make them proportional to 1 / period.

    Example:
        >>> print(js.torus.Laplacian(2, scales=(1.0, 0.5)))
        Laplacian(2, scales=(1, 0.5))
    """

    def __init__(self, order: Scalar = 2, scales: Numbers = 1.0):
        self.order = as_nonnegative(order, "order")
        self.scales = as_per_axis(scales, "scales")

    def _rate(self) -> float:
        return 0.0

    def _null_candidates(self, ndim: int) -> np.ndarray:
        return np.zeros((1, ndim), int)

    def _has_null_constant(self) -> Leaf | bool:
        return self.order > 0


class Matern(_Power):
    """The operator with |L̂_k|² = (rate² + Σ (2π scale_i k_i)²)^order.

    Its Gaussian bridge is the Matérn field of smoothness `order - d/2`, made periodic.

    Args:
        order: Any number from 0 up.
        rate: The inverse of the correlation length, in periods.
        scales: As for `Laplacian`.

    Example:
        >>> print(js.torus.Matern(2.5, rate=10))
        Matern(2.5, 10)
    """

    rate: Float[Leaf, "..."] = positive_field()

    def __init__(self, order: Scalar, rate: Scalar, scales: Numbers = 1.0):
        self.order = as_nonnegative(order, "order")
        self.rate = as_positive(rate, "rate")
        self.scales = as_per_axis(scales, "scales")

    def _rate(self) -> Leaf:
        return self.rate

    def _has_valid_rate(self) -> Leaf:
        return (self.rate > 0) & (self.rate < np.inf)

    def _null_candidates(self, ndim: int) -> np.ndarray:
        return np.zeros((0, ndim), int)

    def _has_null_constant(self) -> bool:
        return False


class Multiplier(Operator):
    """The operator with any frequency response.

    Args:
        response: k -> L̂_k, in `jax.numpy`, from floats of shape `(..., d)` to shape `(...)`. It
            may be an `eqx.Module`, whose arrays `js.learn` can train.
        null_frequencies: The k at which the response vanishes, each with d entries; -k need not be
            listed too. A k that is wrongly listed or left out is an error.

    Example:
        >>> L = js.torus.Multiplier(lambda k: (k**4).sum(-1), null_frequencies=[(0, 0)])
        >>> L.null_frequencies
        ((0, 0),)
    """

    response: Wrapped
    null_frequencies: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, response: Callable[[Array], ArrayLike], null_frequencies: Numbers = ()):
        self.response = as_function(response, "response")
        k = as_frequencies(null_frequencies, "null_frequencies")
        if not is_known(k) or k.ndim > 2:
            raise ValueError("null_frequencies must be a static list of k, such as [(0, 0)]")
        rows = k if k.ndim == 2 else k.reshape(-1, 1)
        self.null_frequencies = tuple(map(tuple, rows.astype(int).tolist()))

    def _in_dimension(self, ndim: int) -> Operator:
        if any(len(k) != ndim for k in self.null_frequencies):
            raise ValueError(
                f"null_frequencies must be a list of k with {ndim} entries each, such as "
                f"[{(0,) * ndim}], but is {list(self.null_frequencies)}"
            )
        response = traced_response(self.response, ndim)
        return assemble(Multiplier, response=response, null_frequencies=self.null_frequencies)

    def _at(self, k: Float[Array, "*k d"]) -> Spectrum:
        vanishes = jnp.abs(evaluate_response(self.response, k)) <= self._rounding(k.shape[-1])
        is_null = _is_among(k, self._null_candidates(k.shape[-1])) & vanishes
        # The value at a null mode is unused, but its gradient may be NaN, so evaluate nearby.
        response = evaluate_response(self.response, jnp.where(is_null[..., None], k + 0.5, k))
        return Spectrum(2 * jnp.log(jnp.abs(jnp.where(is_null, 1, response))), is_null)

    def _rounding(self, ndim: int) -> Array | float:
        """The size that rounding may leave in the response at a null mode."""
        if not self.null_frequencies:
            return 0.0
        neighbours = self._null_candidates(ndim)[:, None] + np.eye(ndim)
        sizes = jnp.abs(evaluate_response(self.response, as_real(neighbours)))
        return _ZERO_RESPONSE * epsilon() * jax.lax.stop_gradient(jnp.max(sizes))

    def _check(self, k: Float[Array, "*k d"]) -> StatusCode:
        listed = as_real(np.reshape(self.null_frequencies, (-1, k.shape[-1])))
        is_nonzero = jnp.all(self._at(k).log_squared_gain > -np.inf)
        return fail_unless(is_nonzero & jnp.all(self._at(listed).is_null), Code.BAD_OPERATOR)

    def _null_candidates(self, ndim: int) -> np.ndarray:
        listed = np.array(self.null_frequencies, int).reshape(-1, ndim)
        return np.unique(np.concatenate([listed, -listed]), axis=0)

    def _has_null_constant(self) -> bool:
        return any(not any(k) for k in self.null_frequencies)

    def __str__(self) -> str:
        return "Multiplier"


def _is_among(k: Float[Array, "*k d"], rows: np.ndarray) -> Bool[Array, "*k"]:
    listed = jnp.expand_dims(as_real(rows), range(k.ndim - 1))
    return jnp.any(jnp.all(k[..., None, :] == listed, axis=-1), axis=-1)


def require_operator(operator: object) -> None:
    if not isinstance(operator, Operator):
        raise ValueError(
            f"operator must be a js.torus.Laplacian, Matern or Multiplier, but is {operator!r}"
        )
