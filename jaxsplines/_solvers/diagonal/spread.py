"""The posterior variance and covariance on a grid, as sums over its bins.

With H a query's measurement of a bin's own mode, g the grid's, and X the query's covariance with
the bin's aliases, the bin adds to the aliases' prior variance

    (data · noise · |H|² - w · (2 · data · Re(H conj(g X)) + prior · |X|²)) / pivot.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.arrays import as_complex, as_real, matmul, squared_modulus, turn
from ..._kernels.gram import band_gram, default_cutoff, tail_gram
from ..._measurements.blocks import Points
from ..._operators.base import spectrum
from ..spectral.pieces import sum_in_chunks
from ..spectral.transforms import frequencies

_ENTRIES_AT_ONCE = 2**20


class Spread(eqx.Module):
    design: Any
    bins: Any

    def _prior(self, queries: Points) -> Float[Array, "q q"]:
        """The covariance of all the aliases."""
        design, last_own = self.design, (self.design.n - 1) // 2
        cutoff = max(design.cutoff, default_cutoff(design.operator, (queries,)))
        if cutoff <= last_own:
            return tail_gram(design.operator, queries, queries, last_own)
        k = frequencies(cutoff + 1)
        variances = jnp.where(k > last_own, spectrum(design.operator, k), 0)
        return band_gram(queries, queries, variances) + tail_gram(
            design.operator, queries, queries, cutoff
        )

    def _terms(self, queries: Points) -> tuple[Array, Array, Array, Array]:
        """The bins, and the factors of |X|², of 2 Re(conj X) and of 1 in their sum."""
        bins, j = self.bins, self.design.bins
        share, own = self.design.counts / bins.pivot, queries.slope(j) * queries.gain(j)
        cross = (
            as_complex(share * bins.weight * bins.data) * own * self.design.blocks[0].gain(j).conj()
        )
        return (
            j,
            share * bins.weight * bins.prior * queries.factor**2,
            cross * as_complex(queries.factor),
            share * bins.data * bins.noise * squared_modulus(own),
        )

    def _cells(self, queries: Points) -> tuple[Array, Array]:
        """The phases from the first knot, and the lags in cells from the nearest."""
        phase = as_real(queries.phase - self.design.blocks[0].offset)
        return phase, self.design.n * phase - jnp.round(self.design.n * phase)

    def variance(self, queries: Points) -> Float[Array, " q"]:
        """X is a combination of a few waves, so the bins are summed once for all queries."""
        aliases = self.design.aliases(queries)
        j, square, cross, constant = self._terms(queries)
        n_waves = len(aliases.near_folds) + 2 * len(aliases.places)

        def form(rows: tuple[Array, Array, Array]) -> Array:
            amplitudes = aliases.amplitudes(rows[0])
            weighted = jnp.concatenate([amplitudes * as_complex(rows[1])[None], 2 * rows[2][None]])
            return matmul(amplitudes.conj(), weighted.T)

        matrix = sum_in_chunks(form, (j, square, cross), _ENTRIES_AT_ONCE // n_waves)

        def explained(rows: Points) -> Array:
            waves = aliases.waves(self._cells(rows)[1])
            return jnp.sum(
                waves.conj() * (matmul(matrix[:, :-1], waves) + matrix[:, -1:]), axis=0
            ).real

        prior = self._prior(queries.replace(phase=as_real(jnp.zeros(1)), is_resolved=None))[0, 0]
        return prior + jnp.sum(constant) - queries.in_chunks(explained, n_waves)

    def covariance(self, queries: Points) -> Float[Array, "q q"]:
        aliases, (phase, lag) = self.design.aliases(queries), self._cells(queries)
        waves = aliases.waves(lag)

        def of_bins(rows: tuple[Array, ...]) -> Array:
            j, (square, cross, constant) = rows[0], (as_complex(row)[:, None] for row in rows[1:])
            own = turn(j[:, None] * phase[None])
            aliased = own * matmul(aliases.amplitudes(j).T, waves)
            found = matmul((constant * own - cross.conj() * aliased).T, own.conj())
            return (found - matmul((cross * own + square * aliased).T, aliased.conj())).real

        at_once = _ENTRIES_AT_ONCE // max(len(waves), queries.size)
        return self._prior(queries) + sum_in_chunks(of_bins, self._terms(queries), at_once)
