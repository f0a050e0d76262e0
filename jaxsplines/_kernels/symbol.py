"""The spectrum of a kernel between two sets of filters, and its behaviour past a cut-off."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.arrays import Leaf, as_complex, as_real, complex_dtype, divide, matmul, real_dtype
from .._operators.algebra import Operator, continued, has_formula, response
from .._operators.spectrum import energy, spectrum
from .contour import contour, is_analytic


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
        return 2 * as_real(self.operator.order) - sum(
            as_real(f.order) for f in self.left + self.right
        )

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
        logarithm = as_complex(growth - self.decay) * jnp.log(2 * np.pi * as_complex(z))
        # A derivative that does not exist must not overflow into those that do.
        largest = 0.4 * float(np.log(np.finfo(real_dtype()).max))
        logarithm = jax.lax.complex(jnp.minimum(logarithm.real, largest), logarithm.imag)
        return 1j**growth * self.reduced(z, cutoff) * jnp.exp(logarithm)

    def misfit(self, cutoff: int, growth: int = 0) -> Float[Array, ""]:
        """An estimate of Σ |σ - continued| (2πk)^growth over |k| > cutoff."""
        z = as_complex(cutoff + 0.5 + contour().offsets[0])
        alone = Symbol(self.operator)._by_formula(z)
        error = jnp.where(is_analytic(alone), as_real(0), np.inf)
        if self.has_formula:
            return error
        k, spacing = probes(cutoff)
        exact = self(k) * (2j * np.pi * as_complex(k)) ** growth
        return error + 2 * jnp.sum(
            spacing * jnp.abs(exact - self.continued(as_complex(k), cutoff, growth))
        )

    def _by_formula(self, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"]:
        z = as_complex(z)
        total = jnp.ones_like(z)
        if has_formula(self.operator):
            total /= continued(self.operator, z) * continued(self.operator, z.conj()).conj()
        for operator in filter(has_formula, self.left):
            total *= continued(operator, z)
        for operator in filter(has_formula, self.right):
            total *= continued(operator, z.conj()).conj()
        return total

    def _without_formula(self, k: Float[Leaf, " k"]) -> Complex[Array, " k"]:
        def reduced(operator: Operator) -> Array:
            growth = jnp.exp(as_real(operator.order) * jnp.log(2 * np.pi * k))
            return response(operator, k) / as_complex(growth)

        total = as_complex(jnp.ones_like(k))
        if not has_formula(self.operator):
            growth = jnp.exp(2 * as_real(self.operator.order) * jnp.log(2 * np.pi * k))
            total *= as_complex(divide(growth, energy(self.operator, k)))
        for operator in self.left:
            total *= 1 if has_formula(operator) else reduced(operator)
        for operator in self.right:
            total *= 1 if has_formula(operator) else reduced(operator).conj()
        return total

    def _fit(self, cutoff: int) -> Callable[[Leaf], Array]:
        """Interpolates the factors that have no formula by a polynomial in cutoff / k."""
        count = 10 if real_dtype().itemsize == 8 else 5
        k = np.round(2 * cutoff / (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)))
        k = np.maximum(k, cutoff + 1 + np.arange(count))
        inverse = np.linalg.inv(np.vander(2 * cutoff / k - 1)).astype(complex_dtype())
        coefficients = matmul(inverse, self._without_formula(as_real(k)))
        return lambda z: jnp.polyval(coefficients, 2 * cutoff / as_complex(z) - 1)


def probes(cutoff: int) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """Frequencies past the cut-off, and how many each stands for, to estimate a sum."""
    edges = np.unique(np.round((cutoff + 1) * 2 ** np.linspace(0, 12, 193)))
    return edges[:-1].astype(real_dtype()), np.diff(edges).astype(real_dtype())
