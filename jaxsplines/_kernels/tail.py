"""The part of a kernel past a cut-off K: T(t) = Σ σ(k) (j 2π k)ⁿ exp(j 2π k t) over |k| > K.

The integral of `contour.py`, from z₀ = K + 1/2, turns T into 2 Re[exp(j 2π z₀ t) U(t)], where U is
a sum of decaying exponentials with one singularity, at t = 0. U is tabulated as a polynomial on
each octave of t. The contour's nodes are spaced by octaves too, so all those polynomials come from
one constant matrix.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float, Int, PyTree
from numpy.polynomial import chebyshev

from .._jax.arrays import Leaf, as_complex, as_real, complex_dtype, matmul, phasor, real_dtype
from .._jax.chebyshev import to_powers
from .._jax.control import scan
from .._jax.loops import take
from .._operators.algebra import Operator
from .contour import Contour, contour
from .remainder import remainder
from .symbol import LAST_CORRECTED_MODE, Symbol


# Jitted, since one program often asks for the same table several times.
@jax.jit(static_argnums=(1, 3, 5))
def tail(
    symbol: Symbol,
    cutoff: int,
    lag: Float[Leaf, "*lag"],
    derivative: int = 0,
    integrals: Int[Array, "*lag"] | None = None,
    max_integrals: int = 0,
) -> Float[Array, "*lag"]:
    """T at each lag, integrated as many times as `integrals` says, up to `max_integrals`.

    A second integral has its value at lag zero subtracted.
    """
    growths = [derivative - n for n in range(max_integrals + 1)]
    values = jnp.stack([symbol.on_contour(cutoff, growth) for growth in growths])
    # At negative lags the roles of k and -k are exchanged.
    sides = jnp.stack([values, values[:, ::-1].conj()], axis=1)
    terms = sides * contour().weights[None, None]
    decays = symbol.decay - as_real(np.array(growths))
    table_index = jnp.zeros(lag.shape, np.int32) if integrals is None else integrals
    lag, is_last_relative = as_real(lag - jnp.round(lag)), max_integrals == 2
    total = _sum(cutoff, is_last_relative, terms, decays, lag, table_index)
    if symbol.has_formula or cutoff >= LAST_CORRECTED_MODE:
        return total
    total += remainder(symbol, cutoff, lag, growths, table_index)
    if is_last_relative:
        at_zero = remainder(symbol, cutoff, as_real(0), growths[-1:], jnp.zeros((), np.int32))
        total -= jnp.where(table_index == max_integrals, at_zero, 0)
    return total


def n_octaves() -> int:
    """The number of octaves of lags in a table. A smaller lag is treated as zero."""
    return contour().farthest_octave - 6


def positive_side(
    operator: Operator, cutoff: int, derivative: int
) -> tuple[Complex[Array, "octave power"], Float[Array, ""]]:
    """The polynomials of U for positive lags and no filters, and T(0).

    Row i is for lags from 2^-(i + 2) to twice that, in a variable that runs from -1 to 1.
    """
    symbol, rule = Symbol(operator), contour()
    terms = symbol.on_contour(cutoff, derivative) * rule.weights
    at_zero = 2 * rule.total(terms, symbol.decay - derivative).real
    return _tabulate(rule, terms[None], False)[0], at_zero


def _look_up(
    cutoff: int,
    is_last_relative: bool,
    terms: Complex[Array, "table 2 2 node"],
    decays: Float[Array, " table"],
    lag: Float[Array, "*lag"],
    table_index: Int[Array, "*lag"],
) -> Float[Array, "*lag"]:
    """T at each lag, from the table that `table_index` names, on the side of the lag's sign.

    Each table is made from its weighted `terms` on the contour. With `is_last_relative`, the last
    gives T(t) - T(0).
    """
    rule, count = contour(), n_octaves()
    tables = [_tabulate(rule, side, False) for side in terms[: len(terms) - is_last_relative]]
    tables += [_tabulate(rule, terms[-1], True)] * is_last_relative
    columns = jnp.stack(tables).reshape(-1, tables[0].shape[-1]).T

    distance = jnp.abs(lag)
    is_zero = distance < 2.0 ** -(count + 1)
    safe = jnp.where(is_zero, 0.5, distance)
    octave = jnp.clip(-jnp.frexp(jax.lax.stop_gradient(safe))[1] - 1, 0, count - 1)
    x = safe * jnp.asarray(2.0 ** np.arange(3, count + 3), real_dtype())[octave] - 3
    side = 2 * table_index + (lag < 0).astype(np.int32)
    row = side * count + octave
    real, imaginary = _horner(columns, row, x)

    at_zero = rule.total(terms, decays[:, None])
    wave = phasor((cutoff + 0.5) * safe)
    value = wave.real * real - wave.imag * imaginary
    origin = at_zero.real.mean(axis=1)
    if is_last_relative:
        # The table holds U(t) - U(0), and exp(j 2π z₀ t) - 1 is formed without cancelling.
        start = at_zero.reshape(-1)[side]
        cosine_less_one = -2 * phasor((cutoff + 0.5) * safe / 2).imag ** 2
        rise = cosine_less_one * start.real - wave.imag * start.imag
        value += jnp.where(table_index == len(terms) - 1, rise, 0)
        origin = origin.at[-1].set(0)
    return 2 * jnp.where(is_zero, origin[table_index], value)


_sum = jax.custom_jvp(_look_up, nondiff_argnums=(0, 1))


@functools.partial(_sum.defjvp, symbolic_zeros=True)
def _sum_jvp(cutoff: int, is_last_relative: bool, primals: PyTree, tangents: PyTree) -> PyTree:
    terms, decays, lag, table_index = primals
    value = _sum(cutoff, is_last_relative, *primals)
    change = jnp.zeros_like(value)
    if not all(isinstance(tangent, SymbolicZero) for tangent in tangents[:2]):
        dense_tangents = [
            jnp.zeros_like(primal) if isinstance(tangent, SymbolicZero) else tangent
            for primal, tangent in zip(primals[:2], tangents[:2], strict=True)
        ]
        at_lag = functools.partial(
            _look_up, cutoff, is_last_relative, lag=lag, table_index=table_index
        )
        change += jax.jvp(at_lag, (terms, decays), tuple(dense_tangents))[1]
    if not isinstance(tangents[2], SymbolicZero):
        # The slope has its own table. Differentiating the polynomial of a tiny octave gives noise.
        rate = 2j * np.pi * as_complex(cutoff + 0.5 + contour().offsets)
        sloped = terms * jnp.stack([rate, -rate])[None]
        change += _sum(cutoff, False, sloped, decays - 1, lag, table_index) * tangents[2]
    return value, change


def _horner(
    columns: Complex[Array, "power row"], row: Int[Array, "*lag"], x: Float[Array, "*lag"]
) -> tuple[Array, Array]:
    """The real and imaginary parts of each row's polynomial, by Horner's rule.

    It is a loop, since an unrolled form would be compiled again for each of its uses.
    """

    def step(total: tuple[Array, Array], column: Array) -> tuple[tuple[Array, Array], None]:
        real, imaginary = take((column.real, column.imag), row)
        return (total[0] * x + real, total[1] * x + imaginary), None

    return scan(step, (jnp.zeros_like(x), jnp.zeros_like(x)), columns, reverse=True)[0]


def _tabulate(
    rule: Contour, terms: Complex[Array, "side 2 node"], is_relative: bool
) -> Complex[Array, "side octave power"]:
    """The polynomial of U, or of U - U(0) if `is_relative`, on each octave and for each sign."""
    n_padding = n_octaves() * rule.per_octave
    padded = jnp.pad(terms, ((0, 0), (0, 0), (n_padding, n_padding)))
    width = terms.shape[-1] + n_padding

    def shifted(octave: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(padded, (octave + 1) * rule.per_octave, width, axis=2)

    windows = jax.vmap(shifted, out_axes=1)(jnp.arange(n_octaves()))
    exponentials, used = _exponentials(rule, is_relative)
    return matmul(windows[..., used].reshape(len(terms), n_octaves(), -1), exponentials)


@functools.cache
def _exponentials(
    rule: Contour, is_relative: bool
) -> tuple[Complex[np.ndarray, "node power"], slice]:
    """The polynomials of exp(j 2π (z - z₀) τ) for τ from 1/2 to 1, as powers of 4τ - 3."""
    count = 24 if real_dtype().itemsize == 8 else 12
    first = rule.indices[0] - n_octaves() * rule.per_octave
    # Farther nodes have decayed, unless the value at zero is subtracted.
    indices = np.arange(first, rule.indices[-1] + 1 if is_relative else 5 * rule.per_octave)
    x = chebyshev.chebpts1(count)
    exponents = 2j * np.pi * rule.offsets_at(indices).reshape(1, -1) * (x[:, None] + 3) / 4
    # On the lower edge the exponential grows, but there its weight has fallen twice as fast.
    exponents[:, exponents.real.max(axis=0) > 45] = 0 if is_relative else -np.inf
    values = np.expm1(exponents) if is_relative else np.exp(exponents)
    series = chebyshev.chebfit(x, values, count - 1)
    return (series.T @ to_powers(count)).astype(complex_dtype()), slice(len(indices))
