"""The symbol σ(k) of a kernel between two sets of filters, and its continuation to complex k.

Past a cut-off, σ(z) is (2πz)^-α times a bounded analytic function, `reduced`. That comes from the
operators' formulas, or from a polynomial in 1 / z for those that have none.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from .._jax.arrays import (
    Leaf,
    as_complex,
    as_real,
    complex_dtype,
    matmul,
    real_dtype,
    safe_divide,
    squared_modulus,
)
from .._jax.control import polyval, varying_alike
from .._operators.algebra import Operator, Sum
from .._operators.base import asymptote, has_formula, response, spectrum
from .._operators.base import continued as continued_response
from .contour import contour, is_analytic

# Where a response is tested for being a power of k. They are primes, to miss evenly spaced zeros.
_FAR_FREQUENCIES = np.array([16411, 40009, 100003, 1000003])
# Up to this mode, `remainder.py` corrects the series. It is enough for a box blur of a thousandth
# of the period, and takes about a millisecond.
LAST_CORRECTED_MODE = 2**15


class Symbol(eqx.Module):
    """σ(k) = left(k) conj(right(k)) / |L̂[k]|², and zero on the null space."""

    operator: Operator
    left: tuple[Operator, ...] = ()
    right: tuple[Operator, ...] = ()

    def __call__(self, k: Float[Leaf, "*k"]) -> Complex[Array, "*k"]:
        total = as_complex(spectrum(self.operator, k))
        for operator in self.left:
            total *= response(operator, k)
        for operator in self.right:
            total *= response(operator, k).conj()
        return total

    @property
    def decay(self) -> Float[Array, ""]:
        """The power α with which |σ| falls like k^-α."""
        return 2 * _order(self.operator) - sum(map(_order, self.left + self.right))

    @property
    def has_formula(self) -> bool:
        return all(map(has_formula, (self.operator, *self.left, *self.right)))

    def reduced(self, z: Complex[Leaf, "*z"], cutoff: int) -> Complex[Array, "*z"]:
        """σ(z) (2πz)^α at complex z past the cut-off."""
        total = self._by_formula(z)
        return total if self.has_formula else total * self._fit(cutoff)(z)

    def continued(
        self, z: Complex[Leaf, "*z"], cutoff: int, growth: int = 0
    ) -> Complex[Array, "*z"]:
        """σ(z) (j 2π z)^growth at complex z past the cut-off."""
        return self.reduced(z, cutoff) * self._power(z, growth)

    def series_residual(
        self, k: Float[Array, " k"], cutoff: int, growth: int = 0
    ) -> Complex[Array, " k"]:
        """σ(k) (j 2π k)^growth less `continued`, at frequencies past the cut-off."""
        missed = self._without_formula(k) - self._fit(cutoff)(k)
        return self._by_formula(as_complex(k)) * missed * self._power(k, growth)

    def _power(self, z: Leaf, growth: int) -> Complex[Array, "*z"]:
        """(j 2π z)^growth (2πz)^-α."""
        logarithm = as_complex(growth - self.decay) * jnp.log(2 * np.pi * as_complex(z))
        # Cap the terms, which would overflow for a derivative that is too high to exist.
        largest = 0.4 * float(np.log(np.finfo(real_dtype()).max))
        logarithm = jax.lax.complex(jnp.minimum(logarithm.real, largest), logarithm.imag)
        return 1j**growth * jnp.exp(logarithm)

    def on_contour(self, cutoff: int, growth: int = 0) -> Complex[Array, "2 node"]:
        """`continued` at the contour's nodes, with the last corrected for all that lies beyond."""
        z = as_complex(cutoff + 0.5 + contour().offsets)
        values = self.continued(z, cutoff, growth)
        parts = jax.tree.leaves(self, lambda part: isinstance(part, Sum))
        if not any(isinstance(part, Sum) for part in parts):
            return values
        log_last = jnp.log(2 * np.pi * z[:, -1:])
        # In a sum of fractional powers, the highest may take hundreds of octaves to dominate.
        correction = contour().far_correction(
            lambda v: self.asymptote(log_last + as_complex(v)[None]), self.decay - growth
        )
        return values.at[:, -1].multiply(correction)

    def asymptote(self, logarithm: Complex[Array, "*z"]) -> Complex[Array, "*z"]:
        """The factors of `reduced` that have formulas, given log 2πz, past the contour's end."""
        return self._by_formula(logarithm, asymptote)

    def is_analytic(self, cutoff: int) -> Bool[Array, ""]:
        """Whether the operator's formula, if it has one, has no root near k past the cut-off."""
        z = as_complex(cutoff + 0.5 + contour().offsets[0])
        return is_analytic(Symbol(self.operator)._by_formula(z))

    def fit_error(self, k: Float[Array, " k"], cutoff: int) -> Float[Array, " k"]:
        """|σ - continued| at frequencies past the cut-off, which is zero for a formula."""
        if self.has_formula:
            return jnp.zeros_like(k)
        return jnp.abs(self(k) - self.continued(as_complex(k), cutoff))

    def _by_formula(
        self, z: Complex[Leaf, "*z"], form: Callable[[Operator, Array], Array] = continued_response
    ) -> Complex[Array, "*z"]:
        """The factors of `reduced` that have formulas."""
        z = as_complex(z)
        total = jnp.ones_like(z)
        if has_formula(self.operator):
            total /= form(self.operator, z) * form(self.operator, z.conj()).conj()
        for operator in filter(has_formula, self.left):
            total *= form(operator, z)
        for operator in filter(has_formula, self.right):
            total *= form(operator, z.conj()).conj()
        return total

    def _without_formula(self, k: Float[Leaf, " k"]) -> Complex[Array, " k"]:
        """The other factors of `reduced`, at real frequencies."""

        def reduced(operator: Operator) -> Array:
            growth = jnp.exp(_order(operator) * jnp.log(2 * np.pi * k))
            return response(operator, k) / as_complex(growth)

        total = as_complex(jnp.ones_like(k))
        if not has_formula(self.operator):
            total *= as_complex(safe_divide(1, squared_modulus(reduced(self.operator))))
        for operator in self.left:
            total *= 1 if has_formula(operator) else reduced(operator)
        for operator in self.right:
            total *= 1 if has_formula(operator) else reduced(operator).conj()
        return total

    def _fit(self, cutoff: int) -> Callable[[Leaf], Array]:
        """Interpolates the factors that have no formula by a polynomial in cutoff / k.

        If they oscillate or vanish, zero is nearer to them at high k, and is taken instead.
        """
        count = 10 if real_dtype().itemsize == 8 else 5
        k = np.round(2 * cutoff / (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)))
        k = np.maximum(k, cutoff + 1 + np.arange(count))
        inverse = np.linalg.inv(np.vander(2 * cutoff / k - 1)).astype(complex_dtype())
        coefficients = matmul(inverse, self._without_formula(as_real(k)))
        far = as_real(probes(max(cutoff, LAST_CORRECTED_MODE))[0][:64])  # Four octaves.
        actual = self._without_formula(far)
        fitted = polyval(coefficients, 2 * cutoff / as_complex(far) - 1)
        is_worse = jnp.sum(jnp.abs(actual - fitted)) > jnp.sum(jnp.abs(actual))
        coefficients = jnp.where(is_worse, 0, coefficients)
        return lambda z: polyval(coefficients, 2 * cutoff / as_complex(z) - 1)


def _order(operator: Operator) -> Float[Array, ""]:
    """The operator's order. Without a formula, its derivative is that of the log-log slope.

    The derivative of k^s in s has a factor log k, which no polynomial in 1 / k could fit.
    """
    order = as_real(operator.order)
    if has_formula(operator):
        return order
    return _with_slope_of(*varying_alike((jax.lax.stop_gradient(order), operator)))


@jax.custom_jvp
def _with_slope_of(order: Float[Array, ""], operator: Operator) -> Float[Array, ""]:
    return order


@_with_slope_of.defjvp
def _slope_jvp(primals: tuple[Array, Operator], tangents: PyTree) -> tuple[Array, Array]:
    def slopes(operator: Operator, k: Array) -> Array:
        return jnp.diff(jnp.log(jnp.abs(response(operator, k)))) / jnp.diff(jnp.log(k))

    (order, operator), far = primals, as_real(_FAR_FREQUENCIES)
    is_power = jnp.all(jnp.abs(slopes(jax.lax.stop_gradient(operator), far) - order) < 0.01)
    # If it is not a power, its zeros or overflow at high k must not reach a gradient.
    k = jnp.where(is_power, far[-2:], as_real(np.array([0.3, 0.7])))
    change = jax.jvp(lambda varied: slopes(varied, k)[0], (operator,), (tangents[1],))[1]
    return order, jnp.where(is_power, change, 0)


def probes(
    cutoff: int, n_scanned: int = 0
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """Frequencies past the cut-off, and how many each stands for, to estimate a sum over all.

    The first `n_scanned` are consecutive, and the rest are 16 to the octave, for 12 octaves.
    """
    geometric = np.round((cutoff + 1) * 2 ** np.linspace(0, 12, 193))
    edges = np.union1d(geometric, cutoff + 1 + np.arange(n_scanned + 1))
    return edges[:-1].astype(real_dtype()), np.diff(edges).astype(real_dtype())
