"""Sums over the frequencies j + l·n that a grid of n points cannot tell apart.

The first folds l are summed one by one. The sum over the others is smooth in j / n, so the contour
gives it at a few Chebyshev nodes, and interpolation gives it for all n bins.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._jax.arrays import Leaf, as_complex, as_real, phasor, real_dtype
from ..._jax.chebyshev import interpolate, nodes
from ..._jax.loops import sum_over
from ..._kernels.contour import contour
from ..._kernels.symbol import Symbol
from ..._kernels.tail import tail


class Aliases(eqx.Module):
    """The terms σ(k) (i 2π k)^derivative. The folds with |l| ≤ `folds` are the near ones."""

    symbol: Symbol
    n: int = eqx.field(static=True)
    folds: int = eqx.field(static=True)
    derivative: int = eqx.field(static=True, default=0)

    @property
    def places(self) -> Float[Array, " node"]:
        """The values of j / n at which the far folds are summed."""
        return as_real(nodes(20 if real_dtype().itemsize == 8 else 10) / 2)

    @property
    def near_folds(self) -> Float[Array, " fold"]:
        return as_real(np.arange(-self.folds, self.folds + 1))

    def __call__(self, k: Float[Array, "*k"]) -> Complex[Array, "*k"]:
        terms = self.symbol(k)
        return terms * (2j * np.pi * as_complex(k)) ** self.derivative if self.derivative else terms

    def near(self, j: Float[Array, " j"]) -> Complex[Array, "fold j"]:
        """The near terms of each bin, less its own mode, which the bin at n / 2 does not have."""
        k = self.n * self.near_folds[:, None] + j[None]
        return jnp.where(2 * jnp.abs(k) < self.n, 0, self(k))

    def total(self, j: Float[Array, " j"]) -> Float[Array, " j"]:
        """The sum of each bin's aliases, for a real σ."""

        def far(place: Array) -> Array:
            terms = self._stretched(place).on_contour(self.folds) * contour().weights
            return contour().total(terms, self.symbol.decay).real

        # The negative folds of bin j are the positive ones of bin -j.
        positive = jax.vmap(far)(self.places)
        far_total = interpolate(positive + positive[::-1], 2 * j / self.n)
        return self.near(j).real.sum(axis=0) + jnp.maximum(far_total, 0)

    def far(self, place: Float[Array, ""], lag: Float[Array, " q"]) -> Complex[Array, " q"]:
        """Σ terms(n (l + place)) exp(i 2π l lag) over the far positive folds, at lags in cells."""
        # At a knot where a derivative jumps, the value beside it stands in.
        diverges = self.symbol.decay - self.derivative <= 1
        beside = 2.0 ** (8 - contour().farthest_octave)
        lag = lag + jnp.where(diverges & (jnp.abs(lag) < beside), as_real(2 * beside), 0)
        real, imaginary = jax.vmap(
            lambda gain: tail(self._stretched(place, gain), self.folds, lag)
        )(as_complex(np.array([0.5, -0.5j])))
        return jax.lax.complex(real, imaginary)

    def far_field(
        self, sums: Complex[Array, " n"], cells: Float[Array, " q"], repeats: int = 1
    ) -> Float[Array, " q"]:
        """The far folds' share of Σ a_m h(t - t_m), from the DFT of a, at t in cells from t_0.

        The positions within their cells must run through the same values `repeats` times.
        """
        knot = jnp.round(cells[: len(cells) // repeats])
        lag = cells[: len(knot)] - knot
        knot = jnp.round(cells - jnp.tile(lag, repeats)).astype(np.int32) % self.n
        j = as_real(jnp.fft.ifftshift(jnp.arange(self.n) - self.n // 2))

        def at_node(node: tuple[Array, Array]) -> Array:
            place, values = node
            strengths = self.n * jnp.fft.ifft(
                as_complex(interpolate(values, 2 * j / self.n)) * sums
            )
            return (
                2
                * (
                    strengths[knot] * jnp.tile(self.far(place, lag) * phasor(place * lag), repeats)
                ).real
            )

        return sum_over(at_node, (self.places, as_real(jnp.eye(len(self.places)))))

    def waves(self, lag: Float[Array, " q"]) -> Complex[Array, "wave q"]:
        """Functions of the lag from a knot, of which each bin's aliases are a combination."""
        far = jax.lax.map(lambda place: self.far(place, lag), self.places)
        return jnp.concatenate(
            [phasor(self.near_folds[:, None] * lag[None]), far, far[::-1].conj()]
        )

    def amplitudes(self, j: Float[Array, " j"]) -> Complex[Array, "wave j"]:
        """That combination: Σ terms(j + l n) exp(i 2π l lag) is Σ amplitudes · waves."""
        identity = as_real(jnp.eye(len(self.places)))
        shares = as_complex(jax.vmap(interpolate, (0, None))(identity, 2 * j / self.n))
        return jnp.concatenate([self.near(j), shares, shares])

    def _stretched(self, place: Array, gain: Array | int = 1) -> "_Stretched":
        return _Stretched(self.symbol.operator, aliases=self, place=place, gain=as_complex(gain))


class _Stretched(Symbol):
    """The terms of one bin as a function of the fold, in the form that `tail` takes."""

    aliases: Aliases = eqx.field(kw_only=True)
    place: Float[Array, ""] = eqx.field(kw_only=True)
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
        terms = symbol.continued(n * (z + as_complex(self.place)), n * cutoff, derivative)
        return self.gain * terms * (2j * np.pi * z) ** growth
