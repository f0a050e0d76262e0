"""Sums over the aliases j + l·n of frequency j on a grid of n points.

The integer l is an alias's fold, and a cell is the distance between two points of the grid. The
near folds are summed one by one. The sum over the far folds is smooth in j / n, so the contour
integral gives it at a few Chebyshev nodes, and interpolation gives it for all n bins.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._jax.arrays import Leaf, as_complex, as_real, phasor, real_dtype
from ..._jax.chebyshev import interpolate
from ..._jax.chebyshev import nodes as chebyshev_nodes
from ..._jax.loops import sum_over
from ..._kernels.contour import contour
from ..._kernels.symbol import Symbol
from ..._kernels.tail import tail


class Aliases(eqx.Module):
    """Sums of the terms σ(k) (i 2π k)^derivative. The near folds are those with |l| ≤ `folds`."""

    symbol: Symbol
    n: int = eqx.field(static=True)
    folds: int = eqx.field(static=True)
    derivative: int = eqx.field(static=True, default=0)

    @property
    def nodes(self) -> Float[Array, " node"]:
        """The values of j / n at which the far folds are summed: enough to reach rounding."""
        return as_real(chebyshev_nodes(20 if real_dtype().itemsize == 8 else 10) / 2)

    @property
    def near_folds(self) -> Float[Array, " fold"]:
        return as_real(np.arange(-self.folds, self.folds + 1))

    def __call__(self, k: Float[Array, "*k"]) -> Complex[Array, "*k"]:
        terms = self.symbol(k)
        return terms * (2j * np.pi * as_complex(k)) ** self.derivative if self.derivative else terms

    def near(self, j: Float[Array, " j"]) -> Complex[Array, "fold j"]:
        """The near terms of each bin, with zero for its principal mode (see `grid.py`)."""
        k = self.n * self.near_folds[:, None] + j[None]
        return jnp.where(2 * jnp.abs(k) < self.n, 0, self(k))

    def total(self, j: Float[Array, " j"]) -> Float[Array, " j"]:
        """The sum of each bin's aliases, for a real σ."""

        def far(node: Array) -> Array:
            terms = self._fold_symbol(node).on_contour(self.folds) * contour().weights
            return contour().total(terms, self.symbol.decay).real

        # The negative folds of bin j are the positive ones of bin -j.
        positive = jax.vmap(far)(self.nodes)
        far_total = interpolate(positive + positive[::-1], 2 * j / self.n)
        return self.near(j).real.sum(axis=0) + jnp.maximum(far_total, 0)

    def far(self, node: Float[Array, ""], lag: Float[Array, " q"]) -> Complex[Array, " q"]:
        """Σ terms(n (l + node)) exp(i 2π l lag) over the far positive folds, at lags in cells."""
        # At a knot where the derivative jumps, take its value just beside the knot.
        diverges = self.symbol.decay - self.derivative <= 1
        tiny_lag = 2.0 ** (8 - contour().farthest_octave)
        lag = lag + jnp.where(diverges & (jnp.abs(lag) < tiny_lag), as_real(2 * tiny_lag), 0)
        real, imaginary = jax.vmap(
            lambda gain: tail(self._fold_symbol(node, gain), self.folds, lag)
        )(as_complex(np.array([0.5, -0.5j])))
        return jax.lax.complex(real, imaginary)

    def far_field(
        self, sums: Complex[Array, " n"], cells: Float[Array, " q"], repeats: int = 1
    ) -> Float[Array, " q"]:
        """The far folds' part of Σ a_m h(t - t_m), from the DFT of a, at t in cells from t_0.

        The positions within their cells must run through the same values `repeats` times.
        """
        knot = jnp.round(cells[: len(cells) // repeats])
        lag = cells[: len(knot)] - knot
        knot = jnp.round(cells - jnp.tile(lag, repeats)).astype(np.int32) % self.n
        j = as_real(jnp.fft.ifftshift(jnp.arange(self.n) - self.n // 2))

        def at_node(item: tuple[Array, Array]) -> Array:
            node, unit_vector = item
            lagrange = as_complex(interpolate(unit_vector, 2 * j / self.n))
            strengths = (self.n * jnp.fft.ifft(lagrange * sums))[knot]
            kernel = jnp.tile(self.far(node, lag) * phasor(node * lag), repeats)
            return 2 * (strengths * kernel).real

        return sum_over(at_node, (self.nodes, as_real(jnp.eye(len(self.nodes)))))

    def waves(self, lag: Float[Array, " q"]) -> Complex[Array, "wave q"]:
        """A basis, in the lag from a knot, for the sum over any bin's aliases. See `amplitudes`."""
        far = jax.lax.map(lambda node: self.far(node, lag), self.nodes)
        return jnp.concatenate(
            [phasor(self.near_folds[:, None] * lag[None]), far, far[::-1].conj()]
        )

    def amplitudes(self, j: Float[Array, " j"]) -> Complex[Array, "wave j"]:
        """Each bin's coefficients: Σ terms(j + l n) exp(i 2π l lag) = Σ amplitudes · waves."""
        identity = as_real(jnp.eye(len(self.nodes)))
        lagrange = as_complex(jax.vmap(interpolate, (0, None))(identity, 2 * j / self.n))
        return jnp.concatenate([self.near(j), lagrange, lagrange])

    def _fold_symbol(self, node: Array, gain: Array | int = 1) -> "_FoldSymbol":
        return _FoldSymbol(self.symbol.operator, aliases=self, node=node, gain=as_complex(gain))


class _FoldSymbol(Symbol):
    """The terms of one bin as a function of the fold, in the form that `tail` takes."""

    aliases: Aliases = eqx.field(kw_only=True)
    node: Float[Array, ""] = eqx.field(kw_only=True)
    gain: Complex[Array, ""] = eqx.field(kw_only=True)

    @property
    def decay(self) -> Float[Array, ""]:
        return self.aliases.symbol.decay - self.aliases.derivative

    def asymptote(self, logarithm: Complex[Array, "*z"]) -> Complex[Array, "*z"]:
        return self.aliases.symbol.asymptote(logarithm + float(np.log(self.aliases.n)))

    def continued(
        self, z: Complex[Leaf, "*z"], cutoff: int, growth: int = 0
    ) -> Complex[Array, "*z"]:
        symbol, n, derivative = self.aliases.symbol, self.aliases.n, self.aliases.derivative
        terms = symbol.continued(n * (z + as_complex(self.node)), n * cutoff, derivative)
        return self.gain * terms * (2j * np.pi * z) ** growth
