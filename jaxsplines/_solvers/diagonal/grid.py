"""A grid with equal weights: the FFT leaves one equation for each bin.

Each bin has one mode of its own, the j with |j| < n / 2, which is an unknown like the null modes.
Its aliases add to the noise. Nothing then cancels, even if the mode is nearly null.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from ..._core.arrays import as_complex, as_real, epsilon, squared_modulus, turn
from ..._core.series import look_up
from ..._core.status import Code, first_failure, unless
from ..._kernels.symbol import Symbol
from ..._measurements.blocks import Block, Lattice, Points, spelled_out
from ..._operators.base import Operator, energy, is_null, spectrum
from ..dense import Dense
from ..interface import Design, Factor, Hints, Solution, row_lam, shares
from ..spectral.transforms import frequencies, transform_of
from ..state_space.solver import StateSpace
from .aliases import Aliases
from .spread import Spread

# Up to these sizes the plain sums cost less than setting up the fast ones.
_MOST_PAIRS = 2**21
_MOST_TERMS = 2**28
_LARGEST_DENSE = 256


class GridDesign(Design):
    """A solution's state is the DFT of a, and the coefficient of each bin's own mode.

    Attributes:
        aliased: The variance of each bin's aliases, as the grid sees them.
        cutoff: The kernel's formula holds past it.
    """

    operator: Operator
    blocks: tuple[Lattice]
    code: Any
    aliased: Float[Array, " j"]
    cutoff: int = eqx.field(static=True)
    hints: Hints

    @staticmethod
    def of(
        operator: Operator, grid: Lattice, cutoff: int, tolerance: float, hints: Hints
    ) -> "GridDesign":
        symbol, folds = Symbol(operator, grid.filters, grid.filters), -(-cutoff // grid.n)
        aliased = Aliases(symbol, grid.n, folds).total(frequencies(grid.n // 2 + 1))
        symbol = jax.lax.stop_gradient(symbol)
        size = 2 * jnp.sum(symbol(1 + frequencies(cutoff)).real)
        code = unless(symbol.misfit(folds * grid.n) <= tolerance * size, Code.TRUNCATED)
        return GridDesign(operator, (grid,), code, aliased, cutoff, hints)

    @property
    def n(self) -> int:
        return self.blocks[0].n

    @property
    def bins(self) -> Float[Array, " j"]:
        return frequencies(self.n // 2 + 1)

    @property
    def counts(self) -> Float[Array, " j"]:
        """How many of the n bins each one stands for."""
        return as_real(jnp.where((self.bins == 0) | (2 * self.bins == self.n), 1, 2))

    def gain(self, k: Float[Array, " k"]) -> Complex[Array, " k"]:
        """The first measurement of each mode."""
        return self.blocks[0].gain(k) * turn(k * self.blocks[0].offset)

    def aliases(self, queries: Block) -> Aliases:
        """The spectrum of the covariance between the queries and the grid."""
        symbol = Symbol(self.operator, queries.filters, self.blocks[0].filters)
        return Aliases(symbol, self.n, self.band(queries) // self.n, queries.order or 0)

    def factor(self, weights: Array, lam: Array, gamma2: Array | None) -> "GridFactor":
        return GridFactor(self, weights, lam, gamma2)

    def band(self, block: Block) -> int:
        return self.n * -(-max(self.cutoff, super().band(block)) // self.n)

    def fourier(self, solution: Solution, k: Float[Array, " k"]) -> Complex[Array, " k"]:
        sums, own = solution.state
        folded = look_up(sums, (k + self.n // 2) % self.n - self.n // 2)
        alias = as_complex(spectrum(self.operator, k)) * self.gain(k).conj() * folded
        return jnp.where(2 * jnp.abs(k) < self.n, look_up(own, k), alias)

    def roughness(self, solution: Solution) -> Float[Array, ""]:
        sums, own = solution.state
        # This is |L̂|² |own|², without the first factor, which may overflow.
        penalty = (self.gain(self.bins) * own * sums.conj()).real
        penalty = jnp.where(is_null(self.operator, self.bins), 0, penalty)
        return jnp.sum(self.counts * (penalty + self.aliased * squared_modulus(sums)))

    def measure(self, solution: Solution, block: Block) -> Float[Array, " q"]:
        if not isinstance(block, Points | Lattice) or self.n * block.size <= _MOST_PAIRS:
            return super().measure(solution, block)
        n, origin = self.n, self.blocks[0].offset
        series = self.fourier(solution, frequencies(self.band(block) + (n + 1) // 2))
        is_long = block.size * len(series) > _MOST_TERMS
        band = (
            transform_of(block, len(series)).apply(series)
            if is_long
            else block.measure_series(series)
        )
        sums = look_up(solution.state[0], as_real(jnp.fft.ifftshift(jnp.arange(n) - n // 2)))
        if isinstance(block, Points):
            return band + block.factor * self.aliases(block).far_field(
                sums, n * (block.phase - origin)
            )
        cells = frequencies(block.n) * (n / block.n) + n * (block.offset - origin)
        return band + self.aliases(block).far_field(sums, cells, int(np.gcd(n, block.n)))


class Bins(eqx.Module):
    """The terms of each bin's equation. `prior` over `data` is its own mode's precision."""

    weight: Float[Array, ""]
    lam: Float[Array, ""]
    prior: Float[Array, " j"]
    data: Float[Array, " j"]
    is_proper: Bool[Array, " j"]
    noise: Float[Array, " j"]
    signal: Float[Array, " j"]
    pivot: Float[Array, " j"]


class GridFactor(Factor):
    design: GridDesign
    weights: Float[Array, " n"]
    lam: Float[Array, ""]
    gamma2: Float[Array, ""] | None

    def _bins(self) -> Bins:
        design, j = self.design, self.design.bins
        weight = self.weights[0]
        if not design.hints.has_equal_weights:
            weight += jnp.mean(self.weights - weight)
        lam, null = row_lam(weight, self.lam), is_null(design.operator, j)
        precision = jnp.where(
            null, 0 if self.gamma2 is None else self.gamma2, energy(design.operator, j)
        )
        prior, data = shares(jnp.where(2 * j == design.n, np.inf, precision))
        signal = prior * design.aliased + data * squared_modulus(design.blocks[0].gain(j))
        noise, pivot = (
            weight * design.aliased + lam / design.n,
            weight * signal + prior * lam / design.n,
        )
        return Bins(weight, lam, prior, data, ~null, noise, signal, pivot)

    def _quotient(self, bins: Bins, y: Array, force: Array | None) -> tuple[Array, Array]:
        """The right-hand side over the pivot, and the fitted values."""

        def solved(rhs: Array) -> tuple[Array, Array]:
            quotient = _scaled(1 / (len(y) * bins.pivot), jnp.fft.rfft(rhs))
            return quotient, jnp.fft.irfft(_scaled(len(y) * bins.signal, quotient), len(y))

        rhs = bins.weight * y + (0 if force is None else bins.lam * force)
        quotient, fitted = solved(rhs)
        # These passes change no value. They give the first two derivatives in single weights.
        for _ in range(0 if self.design.hints.has_equal_weights else 2):
            quotient, fitted = solved(rhs + (self.weights - bins.weight) * (y - fitted))
        return quotient, fitted

    def solve(self, y: Array, force: Array | None = None) -> Solution:
        design, bins = self.design, self._bins()
        quotient, fitted = self._quotient(bins, y, force)
        sums = _scaled(bins.prior, quotient)
        own = _scaled(bins.data, quotient) * design.gain(design.bins).conj()
        is_settled = jnp.isfinite(jnp.sum(fitted))
        if design.blocks[0].filters:
            # Undoing a filter must not raise the data's rounding to the size of the result.
            raised = bins.weight * bins.data * jnp.abs(design.gain(design.bins)) / bins.pivot
            size = jnp.max(jnp.abs(y))
            is_settled &= (
                epsilon() ** (2 / 3) * size * jnp.max(raised) <= jnp.sum(jnp.abs(own)) + size
            )
        code = first_failure(
            unless(self.weights == self.weights[0], Code.UNSUITED_SOLVER),
            unless(is_settled, Code.SINGULAR),
        )
        return Solution(jnp.fft.irfft(sums, len(y)), fitted, (sums, own), code)

    def evidence(self, y: Array) -> tuple[Array, Array]:
        design, bins = self.design, self._bins()
        sums = _scaled(bins.prior, self._quotient(bins, y, None)[0])
        log_dets = jnp.log(design.n * bins.pivot / jnp.where(bins.is_proper, bins.prior, 1))
        misfits = (sums * jnp.fft.rfft(y).conj()).real / design.n
        return jnp.sum(design.counts * log_dets), jnp.sum(design.counts * misfits)

    def influence(self) -> tuple[Array, Array]:
        design, bins = self.design, self._bins()
        share = design.counts * bins.weight / (design.n * bins.pivot)
        leverage, slope = jnp.sum(share * bins.signal), jnp.sum(share * bins.prior) / design.n
        return jnp.full(design.n, leverage), jnp.full(design.n, slope)

    def _posterior(self) -> Any:
        """What answers questions about the posterior fastest."""
        design, blocks = self.design, (spelled_out(self.design.blocks[0]),)
        for solver in (StateSpace(), Dense(_LARGEST_DENSE, design.cutoff)):
            if solver._objection(design.operator, blocks, design.hints) is None:
                operator, plan = solver._plan(design.operator, blocks)
                other = solver._prepare(operator, blocks, self.weights > 0, plan, design.hints)
                return other.factor(other.arrange(self.weights), self.lam, self.gamma2)
        return Spread(design, self._bins())

    def variance(self, queries: Points) -> Float[Array, " q"]:
        return self._posterior().variance(queries)

    def covariance(self, queries: Points) -> Float[Array, "q q"]:
        return self._posterior().covariance(queries)

    def draw(self, key: PRNGKeyArray, queries: Points, count: int) -> Float[Array, "count q"]:
        posterior = self._posterior()
        return (posterior if isinstance(posterior, Factor) else super()).draw(key, queries, count)


def _scaled(factor: Float[Array, " j"], z: Complex[Array, " j"]) -> Complex[Array, " j"]:
    return jax.lax.complex(factor * z.real, factor * z.imag)
