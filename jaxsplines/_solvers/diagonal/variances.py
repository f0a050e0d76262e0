"""The posterior variance and covariance on a grid, as sums over its bins. See `grid.py`.

With H a query's measurement of a bin's principal mode, g the grid's, and X the query's covariance
with the bin's aliases, the bin adds this to their prior variance, in the terms of `BinEquations`:

    (data · noise · |H|² - w · (2 · data · Re(H conj(g X)) + prior · |X|²)) / pivot.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import as_complex, as_real, matmul, phasor, squared_modulus
from ..._jax.loops import sum_in_chunks
from ..._jax.series import frequencies
from ..._kernels.gram import band_gram, tail_gram
from ..._measurements.blocks import Lattice, Points
from ..._operators.base import spectrum
from .aliases import Aliases

# The complex numbers in one chunk of a sum over bins (16 MB).
_ENTRIES_AT_ONCE = 2**20


class BinEquations(NamedTuple):
    """The terms of each bin's equation in `grid.py`, which reads pivot · â = prior · rhs / n.

    Attributes:
        j: The bins from 0 to n / 2. The others are conjugates, which `multiplicity` counts.
        prior, data: ρ / (1 + ρ) and 1 / (1 + ρ).
        is_proper: Whether the principal mode is off the null space.
        noise: w v + λ / n.
        signal: prior · v + data · |g|².
        pivot: w · signal + prior · λ / n.
    """

    j: Float[Array, " j"]
    multiplicity: Float[Array, " j"]
    weight: Float[Array, ""]
    lam: Float[Array, ""]
    prior: Float[Array, " j"]
    data: Float[Array, " j"]
    is_proper: Bool[Array, " j"]
    noise: Float[Array, " j"]
    signal: Float[Array, " j"]
    pivot: Float[Array, " j"]


class GridVariances(NamedTuple):
    """The sums above, for queries of one derivative and one set of filters.

    Attributes:
        aliases: Those of the covariance between the queries and the grid.
        cutoff: The frequency past which the queries' prior covariance comes from the tail.
    """

    grid: Lattice
    bins: BinEquations
    aliases: Aliases
    cutoff: int

    def _prior(self, queries: Points) -> Float[Array, "q q"]:
        """The queries' prior covariance from all modes but the principal ones."""
        operator, cutoff = self.aliases.symbol.operator, self.cutoff
        last_principal = (self.grid.n - 1) // 2
        if cutoff <= last_principal:
            return tail_gram(operator, queries, queries, last_principal)
        k = frequencies(cutoff + 1)
        variances = jnp.where(k > last_principal, spectrum(operator, k), 0)
        band = band_gram(queries, queries, variances)
        return band + tail_gram(operator, queries, queries, cutoff)

    def _terms(self, queries: Points) -> tuple[Array, Array, Array, Array]:
        """The bins, and the factors of |X|², of 2 Re(conj X) and of 1 in their sum."""
        bins, j = self.bins, self.bins.j
        share, principal = bins.multiplicity / bins.pivot, queries.slope(j) * queries.gain(j)
        cross = as_complex(share * bins.weight * bins.data) * principal * self.grid.gain(j).conj()
        return (
            j,
            share * bins.weight * bins.prior * queries.factor**2,
            cross * as_complex(queries.factor),
            share * bins.data * bins.noise * squared_modulus(principal),
        )

    def _cells(self, queries: Points) -> tuple[Array, Array]:
        """The phases from the first knot, and the lags in cells from the nearest."""
        phase = as_real(queries.phase - self.grid.offset)
        return phase, self.grid.n * phase - jnp.round(self.grid.n * phase)

    def variance(self, queries: Points) -> Float[Array, " q"]:
        """The variances. X is a combination of `Aliases.waves`, so one sum serves all queries."""
        aliases = self.aliases
        j, square, cross, constant = self._terms(queries)
        n_waves = len(aliases.near_folds) + 2 * len(aliases.nodes)

        def quadratic_form(rows: tuple[Array, Array, Array]) -> Array:
            amplitudes = aliases.amplitudes(rows[0])
            weighted = jnp.concatenate([amplitudes * as_complex(rows[1])[None], 2 * rows[2][None]])
            return matmul(amplitudes.conj(), weighted.T)

        matrix = sum_in_chunks(quadratic_form, (j, square, cross), _ENTRIES_AT_ONCE // n_waves)

        def explained(rows: Points) -> Array:
            waves = aliases.waves(self._cells(rows)[1])
            terms = waves.conj() * (matmul(matrix[:, :-1], waves) + matrix[:, -1:])
            return jnp.sum(terms, axis=0).real

        prior = self._prior(queries.at_origin())[0, 0]
        return prior + jnp.sum(constant) - queries.in_chunks(explained, n_waves)

    def covariance(self, queries: Points) -> Float[Array, "q q"]:
        aliases, (phase, lag) = self.aliases, self._cells(queries)
        waves = aliases.waves(lag)

        def of_bins(rows: tuple[Array, ...]) -> Array:
            j, (square, cross, constant) = rows[0], (as_complex(row)[:, None] for row in rows[1:])
            principal = phasor(j[:, None] * phase[None])
            aliased = principal * matmul(aliases.amplitudes(j).T, waves)
            of_principal = matmul(
                (constant * principal - cross.conj() * aliased).T, principal.conj()
            )
            of_aliases = matmul((cross * principal + square * aliased).T, aliased.conj())
            return (of_principal - of_aliases).real

        at_once = _ENTRIES_AT_ONCE // max(len(waves), queries.size)
        return self._prior(queries) + sum_in_chunks(of_bins, self._terms(queries), at_once)
