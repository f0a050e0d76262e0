"""Infinite sums as contour integrals (the Abel–Plana formula).

If g is analytic in the wedge |arg(z - z₀)| ≤ π/4, with z₀ half way between two integers, then
the sum of g(k) over k > z₀ is an integral along the wedge's two edges. In log |z - z₀| the
integrand is smooth and decays at both ends, so the trapezoidal rule is exact to rounding, however
slowly the sum itself converges.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._jax.arrays import as_complex, as_real, complex_dtype, matmul, real_dtype

# The direction of the wedge's upper edge.
_DIRECTION = np.exp(0.25j * np.pi)
# Gregory's end correction: Σ F(j) over j ≥ 0, less the integral of F, from F(0) to F(5).
_GREGORY = np.array([41393, -23719, 22742, -14762, 5449, -863]) / 60480


@dataclasses.dataclass(frozen=True)
class Contour:
    """The quadrature nodes of both edges, at the distances 2^(i / per_octave) from z₀."""

    per_octave: int
    nearest_octave: int
    farthest_octave: int

    @property
    def indices(self) -> np.ndarray:
        return np.arange(
            self.nearest_octave * self.per_octave, self.farthest_octave * self.per_octave
        )

    def offsets_at(self, indices: np.ndarray) -> Complex[np.ndarray, "2 n"]:
        upper = _DIRECTION * 2.0 ** (indices / self.per_octave)
        return np.stack([upper, upper.conj()])

    @functools.cached_property
    def offsets(self) -> Complex[np.ndarray, "2 n"]:
        """z - z₀ on the upper edge and on the lower."""
        return self.offsets_at(self.indices).astype(complex_dtype())

    @functools.cached_property
    def weights(self) -> Complex[np.ndarray, "2 n"]:
        """The trapezoidal weights times the Abel–Plana kernel, so that Σ g(k) = Σ weights · g."""
        upper = self.offsets_at(self.indices)[0]
        step, wave = upper * np.log(2) / self.per_octave, np.exp(2j * np.pi * upper)
        weights = np.stack([step / (1 + wave), -np.conj(step * wave / (1 + wave))])
        return weights.astype(complex_dtype())

    def total(
        self, terms: Complex[Array, "*batch 2 n"], decay: Array | float
    ) -> Complex[Array, "*batch"]:
        """The sum of weights · g over all nodes, for a g like z^-decay; zero if that diverges."""
        converges = as_real(decay) > 1
        exponent = jnp.where(converges, as_real(decay) - 1, 1) * float(np.log(2) / self.per_octave)
        # Past the last node the terms are a geometric series.
        beyond = terms[..., 0, -1] / as_complex(jnp.expm1(exponent))
        return jnp.where(converges, terms.sum(axis=(-2, -1)) + beyond, 0)

    def far_correction(self, scaled_g: Callable[[Array], Array], decay: Float[Array, ""]) -> Array:
        """The factor for the last node's term, if g z^decay is not yet constant there.

        It is the mean of g z^decay over the geometric series that `total` adds, relative to its
        first value. That series is an integral plus Gregory's correction at its start.
        `scaled_g(v)` is g z^decay at exp(v) times the last node, with v on the last axis.
        """
        step, rate = float(np.log(2) / self.per_octave), jnp.where(decay > 1, decay - 1, 1)
        near, far = step * np.arange(len(_GREGORY)), np.exp(np.arange(-36, 4, 0.1))
        v = jnp.concatenate([as_real(near), as_real(far) / rate])
        masses = as_real(_GREGORY), as_real(0.1 * far / step) / rate
        weights = as_complex(jnp.concatenate(masses) * jnp.exp(-rate * v))
        values = scaled_g(v)
        return matmul(values, weights / weights.sum()) / values[..., 0]


def contour() -> Contour:
    """A contour that is fine and long enough for sums to be exact in the working precision."""
    return _contour(real_dtype().itemsize)


@functools.cache
def _contour(itemsize: int) -> Contour:
    return Contour(7, -54, 62) if itemsize == 8 else Contour(4, -26, 36)


def is_analytic(reduced: Inexact[Array, " n"]) -> Array:
    """Whether a function that is real at both ends of an edge has no pole in or near the wedge.

    A pole inside makes its argument wind, and one near the edge makes it jump between nodes.
    """
    steps = jnp.angle(reduced[1:] / reduced[:-1])
    # A difference of high order tells one pole nearby from many far away, which do no harm.
    roughness = jnp.max(jnp.abs(jnp.diff(steps, 11)))
    # In float32 the nodes are farther apart, and so a smooth argument has larger differences.
    max_roughness = 0.004 if real_dtype().itemsize == 8 else 0.5
    return (jnp.abs(steps.sum()) < np.pi) & (roughness < max_roughness)
