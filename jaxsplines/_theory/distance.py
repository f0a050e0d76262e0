"""The L² distance between two functions, in one of two ways.

- By Parseval's theorem: Σ |f̂[k] - ĝ[k]|² up to a cut-off, plus ‖f‖² + ‖g‖² - 2 ⟨f, g⟩ for the modes
  past it. Those come from the kernels' formulas, as a sum over all pairs of knots.
- For long state-space splines, by Gauss-Legendre quadrature between consecutive knots.
"""

import functools
import itertools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._api.running import run_with_retries
from .._data.scaling import to_user_unit
from .._inputs.function import PeriodicFunction
from .._inputs.known import is_known, jit_on_views
from .._jax.arrays import Leaf, as_complex, as_real, epsilon, matmul, squared_modulus
from .._jax.loops import in_chunks
from .._jax.series import scale_rows
from .._jax.status import (
    Code,
    WithStatus,
    fail_unless,
    first_failure,
    query_result,
)
from .._kernels.gram import next_cutoff, tail_gram
from .._kernels.truncation import default_tolerance
from .._measurements.blocks import Block, Lattice, Points, total_size
from .._measurements.modes import Modes
from .._operators.algebra import Operator, Polynomial, Product, polynomial_coefficients
from .._operators.base import spectrum
from .._solvers.state_space.factor import StateSpaceDesign
from .operands import FilteredSpline, Operand, as_operand, in_common_unit

# Past this many knots, integrating piece by piece is cheaper than summing over pairs of them.
_MAX_PAIRED_KNOTS = 512
# A sum over more pairs of measurements than this is refused, as it would take too long.
_MAX_PAIRS = 2**30
# The cut-off rises to the number of knots, which leaves the tails too small for their rounding to
# matter, but only this far.
_LARGEST_RAISED_CUTOFF = 2**12

# The distance for each channel, and whether the cut-off was high enough.
_Estimate: TypeAlias = tuple[Float[Array, " c"], Bool[Array, ""]]

_CAUSES = {
    Code.NOT_FINITE: "f or g is past the range of this precision; rescale it, or enable float64",
    Code.BAD_PARAMETER: "f and g have different periods; they must agree",
    Code.TOO_ROUGH: "f or g is not square-integrable; take fewer derivatives",
    Code.TRUNCATED: (
        "the modes left out of f or g matter more than the tolerance; check the order declared "
        "for a Multiplier"
    ),
}


def squared_distance(f: PeriodicFunction, g: PeriodicFunction) -> Float[Leaf, "..."]:
    """‖f − g‖² on the unit circle, which is the mean of (f − g)² over a period, for each channel.

    No series is cut short: a spline's modes are summed to infinity by its kernel's formula.

    Args:
        f: A `FourierSeries`, a `Spline`, or either after `derivative` or an operator.
        g: Another, of the same period. One without channels is compared with every channel.

    Raises:
        ValueError: If the periods differ, or a derivative is too rough to have a norm. Traced
            input gives NaN instead, as does a spline that is not `ok`.

    Example:
        >>> cosine = js.FourierSeries([0, 0.5])
        >>> float(js.squared_distance(cosine, js.FourierSeries([1.0])))
        1.5
    """
    operands = as_operand(f, "f"), as_operand(g, "g")
    in_f, in_g = (one.channels for one in operands)
    if in_f and in_g and in_f != in_g:
        raise ValueError(f"f has {in_f[0]} channels, but g has {in_g[0]}; they must agree")
    if is_known(f.period, g.period) and not _periods_agree(f.period, g.period):
        raise ValueError(f"f has period {f.period}, but g has {g.period}; they must agree")
    splines = [one for one in operands if isinstance(one, FilteredSpline)]
    n_knots = sum(total_size(spline.design.blocks) for spline in splines)
    by_pieces = n_knots > _MAX_PAIRED_KNOTS and all(spline.is_piecewise for spline in splines)
    cutoff = 0 if by_pieces else min(n_knots, _LARGEST_RAISED_CUTOFF)
    cutoff = max(cutoff, *(one.band for one in operands))
    periods, (operands, unit) = (f.period, g.period), in_common_unit(*operands)
    distance = run_with_retries(
        cutoff,
        lambda k: _distance(operands, periods, k, by_pieces),
        {Code.TRUNCATED: lambda k, _: next_cutoff(k)},
        _CAUSES,
    )[0]
    return to_user_unit(distance, unit, 2)


def _periods_agree(first: Leaf, second: Leaf) -> Leaf:
    return abs(first - second) <= 4 * epsilon() * first


@functools.partial(jit_on_views, static_argnums=(2, 3))
def _distance(
    operands: tuple[Operand, Operand], periods: tuple[Leaf, Leaf], cutoff: int, by_pieces: bool
) -> WithStatus[Array]:
    splines = [one for one in operands if isinstance(one, FilteredSpline)]
    distance, is_resolved = (_by_pieces if by_pieces else _by_modes)(*operands, splines, cutoff)
    fits_code = first_failure(*(spline.solved.code for spline in splines))
    code = first_failure(
        fail_unless(_periods_agree(*map(as_real, periods)), Code.BAD_PARAMETER),
        *(fail_unless(spline.is_square_integrable(), Code.TOO_ROUGH) for spline in splines),
        fail_unless(is_resolved, Code.TRUNCATED),
        fail_unless(jnp.isfinite(distance), Code.NOT_FINITE),
    )
    distance = distance.reshape(operands[0].channels or operands[1].channels)
    return query_result(distance, fits_code, code)


def _by_modes(f: Operand, g: Operand, splines: list[FilteredSpline], cutoff: int) -> _Estimate:
    k = as_real(jnp.arange(cutoff + 1))
    energies = squared_modulus(f.fourier(k) - g.fourier(k))
    band = matmul(as_real(jnp.where(k == 0, 1, 2)), energies)
    tail = sum((_tail_product(spline, spline, cutoff) for spline in splines), as_real(0))
    if len(splines) == 2:
        tail -= 2 * _tail_product(splines[0], splines[1], cutoff)
    pairs = itertools.combinations_with_replacement(splines, 2)
    errors = jnp.stack([as_real(0), *(one.truncation(other, cutoff) for one, other in pairs)])
    return band + jnp.where(tail < 0, 0, tail), jnp.all(errors <= default_tolerance())


def _tail_product(f: FilteredSpline, g: FilteredSpline, cutoff: int) -> Float[Array, " c"]:
    """The inner product of the modes past the cut-off: Σ a_m ν_m(h₀ ∗ g), with f's a, ν and h₀."""
    operator = Product(f.design.operator, g.design.operator)

    def measured(block: Block) -> Array:
        if isinstance(block, Modes):
            share = jnp.where(jnp.abs(block.k) > cutoff, spectrum(f.design.operator, block.k), 0)
            factors = as_complex(share) * f.gain(block.k).conj()
            return block.rows_of(scale_rows(factors, g.fourier(block.k)))
        # The spectrum of h₀ ∗ ν is conjugate in ν's response, so the filters change sides.
        parts = [
            _tail_times(operator, block.after(g.filters), source.after(f.filters), b, cutoff)
            for source, b in g.blocks_with_weights()
        ]
        return sum(parts[1:], parts[0])

    sums = (jnp.sum(a * measured(block), axis=0) for block, a in f.blocks_with_weights())
    return sum(sums, as_real(0))


def _tail_times(operator: Operator, left: Block, right: Block, b: Array, cutoff: int) -> Array:
    """The tail's Gram matrix times b, without holding the matrix."""
    if isinstance(left, Lattice) and isinstance(right, Lattice) and left.n == right.n:
        # The matrix is circulant, so the FFT of its first column gives its eigenvalues.
        first = Points(jnp.reshape(right.offset, 1), filters=right.filters)
        eigenvalues = jnp.fft.rfft(tail_gram(operator, left, first, cutoff), axis=0)
        return jnp.fft.irfft(eigenvalues * jnp.fft.rfft(b, axis=0), left.n, axis=0)
    if left.size * right.size > _MAX_PAIRS:
        raise ValueError(
            f"f and g need a sum over {left.size} × {right.size} pairs of measurements, which is "
            f"past {_MAX_PAIRS}; compare their values on a fine grid instead"
        )
    return left.as_scattered().in_chunks(
        lambda rows: matmul(tail_gram(operator, rows, right, cutoff), b), 4 * right.size
    )


def _by_pieces(f: Operand, g: Operand, splines: list[FilteredSpline], cutoff: int) -> _Estimate:
    """Between knots, f - g is a sum of polynomials times exponentials.

    The quadrature is exact to rounding if their rates, the roots of L, are at most 2π · cutoff.
    """
    designs = [spline.design for spline in splines if isinstance(spline.design, StateSpaceDesign)]
    knots = jnp.concatenate([design.measurements.knots for design in designs])
    operators = [design.operator for design in designs]
    # Extra edges keep rate · width under 2π / 5, for which six more nodes suffice.
    mesh = as_real(jnp.arange(5 * cutoff + 1)) / (5 * cutoff)
    edges = jnp.sort(jnp.concatenate([knots - jnp.floor(knots), mesh]))
    n_nodes = 2 * max(operator.order for operator in operators) + 6
    nodes, weights = (as_real(x) for x in np.polynomial.legendre.leggauss(n_nodes))

    def integrals(pieces: tuple[Array, Array]) -> Array:
        start, width = (column[:, None] for column in pieces)
        phase = (start + width * (nodes[None] + 1) / 2).reshape(-1)
        difference = f.values(phase) - g.values(phase)
        return width * matmul(weights / 2, difference.reshape(len(start), n_nodes, -1) ** 2)

    def largest_root(polynomial: Polynomial) -> Array:
        """Fujiwara's upper bound."""
        c = jax.lax.stop_gradient(as_real(polynomial_coefficients(polynomial)))
        powers = as_real(1 / np.arange(polynomial.order, 0, -1))
        return 2 * jnp.max(jnp.abs(c[:-1] / c[-1]) ** powers)

    distance = jnp.sum(in_chunks(integrals, (edges[:-1], jnp.diff(edges)), 8 * n_nodes), axis=0)
    rates = jnp.stack([largest_root(operator) for operator in operators])
    return distance, jnp.all(rates <= 2 * np.pi * cutoff)
