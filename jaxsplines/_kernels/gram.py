"""Gram matrices: G[m, n] = Σ_k ν_m(e_k) conj(ν_n(e_k)) / |L̂[k]|², over k off the null space.

That is ν_m(h₀ ∗ ν_n). The modes up to a cut-off K, the band, are summed one by one. The others, the
tail, are summed to infinity by `tail.py`: exactly if the operator and the filters have formulas
that continue to complex k, and otherwise from a fit to their responses, which `remainder.py`
corrects. Measurements without positions have no such tail, and are truncated. `truncation.py`
estimates the error of both.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.arrays import Leaf, as_complex, as_real, epsilon, matmul
from .._jax.loops import in_chunks, take
from .._measurements.blocks import Block, Points, Windows, are_samples
from .._measurements.modes import Modes
from .._operators.algebra import Operator
from .._operators.base import has_formula, null_harmonics, spectrum
from .symbol import Symbol
from .table import TABULATED_CUTOFF, tabulated
from .tail import tail

# The first cut-off for a tail that has no formula. A series in 1 / k fits L̂ only at high k.
_FITTED_CUTOFF = 1024
# Retries of a query stop at this many modes, which bounds their time and memory.
_LARGEST_CUTOFF = 2**16


def has_exact_tail(operator: Operator, blocks: tuple[Block, ...]) -> bool:
    """Whether formulas give the tail. They then hold to rounding, once past any resonance."""
    filters = [f for block in blocks if not block.filter_bandwidth for f in block.filters]
    is_truncated = any(block.is_truncated for block in blocks)
    return all(map(has_formula, (operator, *filters))) and not is_truncated


def default_cutoff(operator: Operator, blocks: tuple[Block, ...]) -> int:
    """The first cut-off to try: 64 if a formula gives the tail, and 1,024 if it is fitted."""
    band = TABULATED_CUTOFF if has_exact_tail(operator, blocks) else _FITTED_CUTOFF
    return max(band, least_cutoff(operator, blocks))


def next_cutoff(cutoff: int) -> int | None:
    """The cut-off to try after one that was too low, or None if that would be too large."""
    return 4 * cutoff if 4 * cutoff <= _LARGEST_CUTOFF else None


def least_cutoff(operator: Operator, blocks: tuple[Block, ...]) -> int:
    """The lowest valid cut-off: past any bandwidth, and well past the null frequencies."""
    bands = [block.least_cutoff for block in blocks]
    return max([1, *bands, *(4 * k for k in null_harmonics(operator))])


def features(block: Block, k: Float[Leaf, " k"]) -> Float[Array, "m columns"]:
    """The measurements of √2 cos and then √2 sin at each k; of 1 and of 0 where k is zero."""
    scaled = block.response(k) * as_complex(jnp.where(k == 0, 1, np.sqrt(2)))[None]
    return jnp.concatenate([scaled.real, scaled.imag], axis=1)


def gram(
    operator: Operator, left: Block, right: Block, variances: Float[Array, " k"]
) -> Float[Array, "m n"]:
    """G, where modes 0..K have these variances and the others have the operator's."""
    cutoff, left, right = len(variances) - 1, left.as_scattered(), right.as_scattered()
    if is_tabulated(operator, (left, right), cutoff):
        return _from_table(operator, variances, left, right)
    return band_gram(left, right, variances) + tail_gram(operator, left, right, cutoff)


def is_tabulated(operator: Operator, blocks: tuple[Block, ...], cutoff: int) -> bool:
    """Whether `table.py` holds the kernel between these blocks."""
    return are_samples(blocks) and cutoff == TABULATED_CUTOFF and has_formula(operator)


def _from_table(
    operator: Operator, variances: Array | None, left: Block, right: Block
) -> Float[Array, "m n"]:
    assert isinstance(left, Points) and isinstance(right, Points)
    factor = (-1) ** right.derivative * right.factor * left.factor
    order, sources = left.derivative + right.derivative, _computed_once(right.phase)

    def kernel(lag: Array) -> Array:
        return factor * tabulated(operator, variances, lag, order)

    if left is right:  # The order of the derivative is then even, and so is the kernel.
        return _symmetric_matrix(kernel, sources)
    return left.map_phases(_computed_once).in_chunks(
        lambda rows: kernel(rows.phase[:, None] - sources[None]), right.size
    )


def _symmetric_matrix(
    even: Callable[[Array], Array], phase: Float[Array, " m"]
) -> Float[Array, "m m"]:
    """The matrix even(phase[i] - phase[j]), from half of its entries."""
    count, width = len(phase), len(phase) // 2 + 1
    index = jnp.arange(count, dtype=np.int32)

    def circular_diagonals(rows: Array) -> Array:
        """Entry (i, d) is for the phases i and i + d, which wraps around."""
        i, d = rows[:, None], index[None, :width]
        return even(take(phase, i) - take(phase, (i + d) % count))

    i, j = index[:, None], index[None]
    d = (j - i) % count
    entry = jnp.where(d < width, i * width + d, j * width + count - d)
    return take(in_chunks(circular_diagonals, index, width).reshape(-1), entry)


def band_gram(left: Block, right: Block, variances: Float[Array, " k"]) -> Float[Array, "m n"]:
    """The part of G from modes 0..K, which have these variances."""
    k = as_real(jnp.arange(len(variances)))
    weighted = features(right, k) * jnp.tile(variances, 2)[None]
    return left.in_chunks(lambda rows: matmul(features(rows, k), weighted.T), 2 * len(k))


def tail_gram(operator: Operator, left: Block, right: Block, cutoff: int) -> Float[Array, "m n"]:
    """The part of G from the modes past the cut-off.

    It depends on the kinds of both blocks, and is zero for a kind that has no formula here.
    """
    left, right = left.as_scattered(), right.as_scattered()
    if isinstance(right, Modes):
        return _against_modes(operator, left, right, cutoff)
    if isinstance(left, Modes):
        return _against_modes(operator, right, left, cutoff).T
    have_tails = left.has_tail and right.has_tail
    if not (
        have_tails and isinstance(left, Points | Windows) and isinstance(right, Points | Windows)
    ):
        return as_real(jnp.zeros((left.size, right.size)))
    if is_tabulated(operator, (left, right), cutoff):
        return _from_table(operator, None, left, right)
    left, right = (block.undelayed().map_phases(_computed_once) for block in (left, right))
    return left.in_chunks(
        lambda rows: _between_local(operator, rows, right, cutoff), 4 * right.size
    )


def tail_variance(operator: Operator, block: Block, cutoff: int) -> Float[Array, " m"]:
    """The diagonal of `tail_gram` between a block and itself."""
    return block.diagonal_of(lambda rows: tail_gram(operator, rows, rows, cutoff), cutoff)


def _computed_once(phase: Float[Leaf, "*m"]) -> Float[Array, "*m"]:
    """The phases modulo 1, behind a barrier that stops XLA from recomputing them.

    XLA would repeat their arithmetic in each use, with or without a fused multiply-add. A lag could
    then be zero, or in some octave of the tail's table, for one use and not for the next.
    """
    # Older CPU compilers drop the barrier, but they never recompute the result of `rem`.
    return jax.lax.optimization_barrier(jax.lax.rem(as_real(phase), as_real(1)))


def _against_modes(
    operator: Operator, other: Block, modes: Modes, cutoff: int
) -> Float[Array, "m n"]:
    """The tail of G between any block and Fourier samples, which pick one term each."""
    k = as_real(modes.k)
    variances = as_complex(jnp.where(jnp.abs(k) > cutoff, spectrum(operator, k), 0))
    product = other.response(k) * (variances * modes.gain(k).conj())[None]
    return jnp.concatenate([product.real, -product.imag], axis=1)


def _between_local(
    operator: Operator, left: Points | Windows, right: Points | Windows, cutoff: int
) -> Float[Array, "m n"]:
    """The tail of G between points or windows: derivatives or means of the kernel's tail."""
    symbol = Symbol(operator, left.filters, right.filters)
    if isinstance(left, Windows) and isinstance(right, Windows):
        return _between_windows(symbol, left, right, cutoff)
    if isinstance(right, Windows):
        return _between_local(operator, right, left, cutoff).T
    factor = (-1) ** right.derivative * right.factor
    if isinstance(left, Points):
        lag = left.phase[:, None] - right.phase[None]
        return factor * left.factor * tail(symbol, cutoff, lag, left.derivative + right.derivative)
    lag = _wrapped(left.centre[:, None] - right.phase[None])
    shifts, weights, integrals = _window_quadrature(left.width[:, None], jnp.abs(lag), cutoff)
    values = tail(symbol, cutoff, lag[None] + shifts, right.derivative, integrals, 1)
    return factor * jnp.sum(weights * values, axis=0)


def _between_windows(
    symbol: Symbol, left: Windows, right: Windows, cutoff: int
) -> Float[Array, "m n"]:
    lag = _wrapped(left.centre[:, None] - right.centre[None])
    widths = jnp.broadcast_arrays(left.width[:, None], right.width[None])
    is_left_wider = widths[0] >= widths[1]
    wide, narrow = jnp.where(is_left_wider, *widths), jnp.where(is_left_wider, *widths[::-1])
    outer_shifts, outer_weights, outer_integrals = _window_quadrature(wide, jnp.abs(lag), cutoff)
    # The mean over the wider window is singular only at the lags that its quadrature uses.
    clearance = jnp.min(jnp.abs(_wrapped(lag[None] + outer_shifts)), axis=0)
    shifts, weights, integrals = _window_quadrature(narrow, clearance, cutoff)
    lags = lag[None, None] + (outer_shifts[:, None] + shifts[None])
    values = tail(symbol, cutoff, lags, 0, outer_integrals[:, None] + integrals[None], 2)
    return jnp.sum(outer_weights[:, None] * weights[None] * values, axis=(0, 1))


def _window_quadrature(width: Array, clearance: Array, cutoff: int) -> tuple[Array, Array, Array]:
    """The tail's mean over a window as two terms: their shifts, weights and times integrated.

    The mean is a difference of two integrals, which cancels if the window is much narrower than
    the scale on which the tail varies. Gauss's two-point rule is then exact to rounding instead.
    `clearance` is the distance to the tail's singularity.
    """
    scale = jnp.minimum(clearance, 1 / (2 * np.pi * cutoff))
    is_narrow = (width < 3 * epsilon() ** (1 / 6) * scale)[None]
    signs = as_real(np.array([1, -1]))[:, None, None]
    shifts = signs * jnp.where(is_narrow, 12**-0.5 * width[None], 0.5 * width[None])
    weights = jnp.where(is_narrow, 0.5, signs / width[None])
    return shifts, weights, jnp.broadcast_to(~is_narrow, shifts.shape).astype(np.int32)


def _wrapped(lag: Array) -> Array:
    return lag - jnp.round(lag)
