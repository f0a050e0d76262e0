"""The kernel between unfiltered samples, as one table:

    g⁽ⁿ⁾(t) = Σ v[k] (j 2π k)ⁿ exp(j 2π k t) over |k| ≤ K, plus the tail of `tail.py`.

It has the parity of n, and is singular only at t = 0. So it is a polynomial, to rounding, on each
piece of |t| ≤ 1/2: half an octave near zero, and elsewhere half a period of mode K. A batch that
shares its operator shares one table, in a gradient too.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int, PyTree
from numpy.polynomial import chebyshev

from .._jax.arrays import as_real, horner, matmul, real_dtype
from .._jax.autodiff import function_of_leaves
from .._jax.chebyshev import to_powers, to_series
from .._jax.control import scan
from .._jax.loops import take
from .._operators.algebra import Operator
from .tail import n_octaves, positive_side

# K. A formula's tail is exact at any cut-off past L̂'s roots, and a low one keeps the table small.
TABULATED_CUTOFF = 64
# The width of the pieces away from zero: half a period of mode K.
_WIDEST = 1 / (2 * TABULATED_CUTOFF)
# Lags are looked up in this many chunks, so that their table rows take less memory than the result.
_MAX_CHUNKS = 32


class _Pieces(NamedTuple):
    """The pieces in ascending order, and the Chebyshev nodes on each.

    Attributes:
        octaves: The octave of `tail.py` that holds each piece.
        x: The nodes on [-1, 1].
    """

    centres: Float[np.ndarray, " piece"]
    half_widths: Float[np.ndarray, " piece"]
    octaves: Int[np.ndarray, " piece"]
    x: Float[np.ndarray, " node"]
    nodes: Float[np.ndarray, "piece node"]


@functools.cache
def _pieces(octave_count: int, itemsize: int) -> _Pieces:
    starts = 2.0 ** np.arange(-octave_count - 1, np.log2(2 * _WIDEST))
    edges = np.append(np.outer(starts, [1, 1.5]), np.arange(2 * _WIDEST, 0.5 + _WIDEST, _WIDEST))
    centres, half_widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    x = chebyshev.chebpts1(16 if itemsize == 8 else 10)
    nodes = centres[:, None] + half_widths[:, None] * x
    return _Pieces(centres, half_widths, -np.frexp(centres)[1] - 1, x, nodes)


def _current_pieces() -> _Pieces:
    return _pieces(n_octaves(), real_dtype().itemsize)


@jax.jit(static_argnums=3)
def tabulated(
    operator: Operator, variances: Float[Array, " k"] | None, lag: Float[Array, "m n"], n: int
) -> Float[Array, "m n"]:
    """g⁽ⁿ⁾ at each lag, for the band's variances v. Without them it is the tail alone."""
    return _kernel(n, operator, variances, lag - jnp.round(lag))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _kernel(n: int, operator: Operator, variances: Array | None, lag: Array) -> Array:
    return _look_up(_by_horner, n, _table(operator, variances, n), lag)


@functools.partial(_kernel.defjvp, symbolic_zeros=True)
def _kernel_jvp(n: int, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    leaves, changes = jax.tree.leaves(primals[:2]), jax.tree.leaves(tangents[:2])
    perturbed = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    value = _kernel(n, *primals)
    change = jnp.zeros_like(value)
    if perturbed:
        table_of = function_of_leaves(lambda *inputs: _table(*inputs, n), primals[:2], perturbed)
        table = jax.jvp(table_of, [leaves[i] for i in perturbed], [changes[i] for i in perturbed])
        change += _look_up(_by_powers, n, table[1], primals[2])
    if not isinstance(tangents[2], SymbolicZero):
        # The slope has its own table. Differentiating the polynomial of a tiny piece gives noise.
        change += _kernel(n + 1, *primals) * tangents[2]
    return value, change


@jax.jit(static_argnums=2)
def _table(operator: Operator, variances: Array | None, n: int) -> Float[Array, "row power"]:
    """The value at zero, and then each piece's polynomial, in an x that runs from -1 to 1."""
    pieces = _current_pieces()
    octaves, at_zero = positive_side(operator, TABULATED_CUTOFF, n)
    waves = _tail_waves(n_octaves(), real_dtype().itemsize, octaves.shape[1])
    parts = jnp.concatenate([octaves.real, octaves.imag], axis=1)[pieces.octaves]
    values = jnp.sum(waves * parts[:, None], axis=2)
    if variances is not None:
        modes = _band_waves(n_octaves(), real_dtype().itemsize, n)
        band = matmul(modes, variances)
        values, at_zero = values + band[1:].reshape(values.shape), at_zero + band[0]
    count = len(pieces.x)
    # Values to Chebyshev series to powers. One matrix for both steps would lose digits, since the
    # conversion to powers has large entries.
    series = matmul(values, as_real(to_series(count)))
    first = at_zero * np.eye(1, count, dtype=real_dtype())
    return jnp.concatenate([first, matmul(series, as_real(to_powers(count)))])


@functools.cache
def _tail_waves(octave_count: int, itemsize: int, n_powers: int) -> Float[np.ndarray, "p node _"]:
    """What the real and imaginary coefficients of an octave's U add to the tail at each node."""
    pieces = _pieces(octave_count, itemsize)
    x = pieces.nodes * 2.0 ** (pieces.octaves[:, None] + 3) - 3
    waves = 2 * _phasor((TABULATED_CUTOFF + 0.5) * pieces.nodes)[..., None]
    waves = waves * x[..., None] ** np.arange(n_powers)
    return np.concatenate([np.real(waves), -np.imag(waves)], axis=2).astype(f"f{itemsize}")


@functools.cache
def _band_waves(octave_count: int, itemsize: int, n: int) -> Float[np.ndarray, "place k"]:
    """What each mode of variance 1 adds at zero, and at each node."""
    lags, k = np.append(0, _pieces(octave_count, itemsize).nodes), np.arange(TABULATED_CUTOFF + 1)
    waves = np.where(k == 0, 1, 2) * (2j * np.pi * k) ** n * _phasor(np.outer(lags, k))
    return waves.real.astype(f"f{itemsize}")


def _phasor(cycles: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * (cycles - np.round(cycles)))


def _locate(lag: Array) -> tuple[Int[Array, "*lag"], Float[Array, "*lag"]]:
    """The table's row for each lag, and its x on that piece."""
    pieces, distance = _current_pieces(), jnp.abs(lag)
    n_narrow = int(np.sum(pieces.centres < 2 * _WIDEST))
    integer, shift = np.dtype(f"i{lag.dtype.itemsize}"), np.finfo(lag.dtype).nmant - 1
    # A float's exponent and first bit count the half octaves.
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(distance), integer) >> shift
    first_wide = int(np.array(2 * _WIDEST, lag.dtype).view(integer) >> shift)
    wide_piece = (distance / _WIDEST).astype(np.int32) - 2
    past_narrow = jnp.where(bits < first_wide, (bits - first_wide).astype(np.int32), wide_piece)
    row = jnp.clip(1 + n_narrow + past_narrow, 0, len(pieces.centres))
    centres, scales = (as_real(np.append(0, x)) for x in (pieces.centres, 1 / pieces.half_widths))
    return row, (distance - take(centres, row)) * take(scales, row)


def _look_up(
    evaluate: Callable[[Array, Array], Array], n: int, table: Float[Array, "row power"], lag: Array
) -> Array:
    """The table's polynomials at the lags, a few at a time, since each lag needs a whole row."""

    @jax.checkpoint
    def of_chunk(lag: Array) -> Array:
        # XLA would locate each lag again for each power.
        row, x = jax.lax.optimization_barrier(_locate(lag))
        values = evaluate(take(table, row), x)
        return values * jnp.sign(lag) if n % 2 else values

    if len(lag) <= 1 or lag.size == 0:
        return of_chunk(lag)
    size = -(-len(lag) // _MAX_CHUNKS)
    chunks = jnp.pad(lag, ((0, -len(lag) % size), (0, 0))).reshape(-1, size, lag.shape[1])
    values = scan(lambda _, chunk: (None, of_chunk(chunk)), None, chunks)[1]
    return values.reshape(-1, lag.shape[1])[: len(lag)]


def _by_horner(rows: Float[Array, "m n power"], x: Float[Array, "m n"]) -> Array:
    return horner(jnp.unstack(rows, axis=2), x)


def _by_powers(rows: Float[Array, "m n power"], x: Float[Array, "m n"]) -> Array:
    """The same polynomials as `_by_horner`, in a form that is fast in reverse mode too."""
    count, powers, x = rows.shape[2], 1, x[..., None]
    for bit in range((count - 1).bit_length()):
        has_bit = (np.arange(count)[None, None] >> bit & 1).astype(bool)
        powers, x = powers * jnp.where(has_bit, x, 1), x * x
    return jnp.sum(rows * powers, axis=2)
