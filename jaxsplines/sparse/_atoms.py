"""The atoms φ(τ) = ν(g(· - τ)), where L's Green's function g has the coefficients 1 / L̂[k].

Measurements at positions see one function of the lag, g after their filters. It is summed by the
kernels' band and tail, and is then tabulated as polynomials, since an iteration needs it at many
lags. Other measurements see g's Fourier series.
"""

import abc
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree
from numpy.polynomial import chebyshev

from .._jax.arrays import as_complex, as_real, epsilon, horner, matmul, phasor, real_dtype
from .._jax.chebyshev import to_powers, to_series
from .._jax.loops import in_chunks, take
from .._jax.module import Record
from .._jax.reductions import max_abs
from .._jax.series import frequencies
from .._jax.status import Code, StatusCode, WithStatus, fail_unless, first_failure
from .._kernels.continuity import check_continuous
from .._kernels.symbol import Symbol
from .._kernels.tail import tail
from .._kernels.truncation import default_tolerance, truncation
from .._measurements.blocks import Block, Points, Windows, total_size
from .._measurements.modes import Modes
from .._model.null_space import null_basis
from .._operators.algebra import Operator, Power
from .._operators.polynomial import both_signs
from ._problem import PhaseFunction

# The circle is cut into this many cells for each mode up to the cut-off. A table has a polynomial
# on each cell, and the search for η's peaks a parabola.
CELLS_PER_MODE = 4
# A table holds a function and its first three derivatives.
_N_DERIVATIVES = 4
# The nodes that a polynomial needs for modes up to the cut-off, for floats of 4 and of 8 bytes.
_N_NODES = {4: 7, 8: 12}
# Far past the cut-off, a spectrum below this share of its peak has vanished, and is no power of k.
_NEGLIGIBLE_MODE = 1e-30


class Green(Record):
    """g as one block of measurements sees it.

    Attributes:
        cutoff: Modes past it are summed as a tail, or are negligible.
        is_analytic: Whether the atoms' spectrum vanishes at high k, as after a Gaussian blur.
    """

    cutoff: int = eqx.field(static=True)
    is_analytic: Bool[Array, "..."]

    @abc.abstractmethod
    def measure(self, block: Block, knots: Float[Array, " k"]) -> Float[Array, "m k"]:
        """The block's rows of the atoms."""

    def breakpoints(self, block: Block) -> tuple[Float[Array, " b"], Bool[Array, " b"]]:
        """Where the atoms are not analytic, and whether their values or slopes jump there."""
        return as_real(jnp.zeros(0)), jnp.zeros(0, bool)

    def check(self, block: Block, is_active: Bool[Array, " m"]) -> StatusCode:
        """A window's mean is a difference of two integrals, which must keep half of its digits."""
        is_narrow = isinstance(block, Windows) and is_active & (block.width < epsilon() ** 0.5)
        return fail_unless(jnp.logical_not(is_narrow), Code.BAD_WINDOW)


class _Series(Green):
    operator: Operator

    def measure(self, block: Block, knots: Float[Array, " k"]) -> Float[Array, "m k"]:
        def fourier(k: Array) -> Array:
            green = Symbol(self.operator, right=(self.operator,))(k)
            return green[:, None] * phasor(-k[:, None] * knots[None])

        if block.measures_single_modes:
            return block.measure_coefficients(fourier)
        return block.measure_series(fourier(frequencies(self.cutoff // 2 + 1)))


class _Tabulated(Green):
    """The filtered g without its mean: its n-th derivative for samples of f⁽ⁿ⁾, and its integral
    for windows.

    Attributes:
        tables: For that function and its derivatives, a polynomial on each cell of the lag.
        mean: The measurement of g's mean.
        shift: Is added to the positions, to put a filter's delay into them.
    """

    tables: Float[Array, "..."]
    mean: Float[Array, "..."]
    shift: Float[Array, "..."]
    has_corners: Bool[Array, "..."]

    def measure(self, block: Block, knots: Float[Array, " k"]) -> Float[Array, "m k"]:
        ends, scales = _ends(block)
        values = _look_up(self.tables, ((ends + self.shift) % 1)[..., None] - knots[None, None])
        return self.mean + sum(scale[:, None] * x for scale, x in zip(scales, values, strict=True))

    def breakpoints(self, block: Block) -> tuple[Float[Array, " b"], Bool[Array, " b"]]:
        if not block.has_tail:
            return super().breakpoints(block)
        phase = (_ends(block)[0].ravel() + self.shift) % 1
        return phase, jnp.broadcast_to(self.has_corners, phase.shape)


def _ends(block: Block) -> tuple[Float[Array, "end m"], Float[Array, "end m"]]:
    """Each measurement as a weighted sum of the table's function at one or two phases."""
    if isinstance(block, Windows):
        ends = jnp.stack([block.start, block.start + block.width])
        return ends, jnp.stack([-1 / block.width, 1 / block.width])
    assert isinstance(block, Points)
    return jnp.asarray(block.phase)[None], as_real(jnp.full((1, block.size), block.factor))


def without_positions(block: Block) -> Block:
    """All that `green_of` needs of a block, which may be known although its positions are not."""
    filtering = {"filters": block.filters, "filter_bandwidth": block.filter_bandwidth}
    origin = np.zeros(1, real_dtype())
    if isinstance(block, Windows):
        return Windows(origin, origin + 1, **filtering)
    return block if block.order is None else Points(origin, block.order, **filtering)


def green_of(operator: Operator, block: Block, cutoff: int) -> WithStatus[Green]:
    """g for a block that has been through `without_positions`, and whether the cut-off suffices."""
    if block.order is None:
        green, summed = _Series(cutoff, jnp.ones((), bool), operator), cutoff // 2
        is_resolved = not isinstance(block, Modes) or ~(jnp.abs(block.k) > summed)
    else:
        block = block.undelayed() if block.has_tail else block
        (green, is_resolved), summed = _tabulate(operator, block, cutoff), cutoff
    knot = Points(as_real(np.zeros(1)), filters=(operator,))
    is_summed = truncation(operator, (block,), (knot,), summed) <= default_tolerance()
    code = fail_unless(is_summed & is_resolved, Code.TRUNCATED)
    return WithStatus(green, first_failure(check_continuous(operator, (block,)), code))


def _tabulate(operator: Operator, block: Block, cutoff: int) -> tuple[Green, Bool[Array, ""]]:
    """The tables, and whether the polynomials resolve the function."""
    assert block.order is not None
    n_cells, is_polynomial = (
        CELLS_PER_MODE * cutoff,
        isinstance(operator, Power) and not block.filters,
    )
    count = (
        int(operator.order) - block.order + 1 if is_polynomial else _N_NODES[real_dtype().itemsize]
    )
    x, symbol = chebyshev.chebpts1(count), Symbol(operator, block.filters, (operator,))
    offsets, orders = as_real((x + 1) / (2 * n_cells)), block.order + np.arange(_N_DERIVATIVES)

    k = 1 + frequencies(cutoff)
    modes = jnp.stack([symbol(k) * (2j * np.pi * as_complex(k)) ** int(n) for n in orders])
    modes = modes[:, :, None] * phasor(k[:, None] * offsets[None])[None]
    values = n_cells * jnp.fft.irfft(jnp.pad(modes, ((0, 0), (1, 0), (0, 0))), n_cells, axis=1)
    if block.has_tail:
        # Lags near 1 are given as near 0, where the tail is singular and they have more digits.
        starts = as_real(np.fft.fftfreq(n_cells))
        lags = jnp.broadcast_to(starts[:, None] + offsets[None], values.shape)
        integrals = jnp.broadcast_to((orders[-1] - orders)[:, None, None], values.shape)
        values += tail(
            symbol, cutoff, lags, int(orders[-1]), integrals.astype(np.int32), _N_DERIVATIVES - 1
        )
    series = matmul(values, as_real(to_series(count)))
    is_resolved = is_polynomial | (
        max_abs(series[0, :, -2:]) <= default_tolerance() * max_abs(values[0])
    )

    mean = symbol(as_real(0)).real if block.order <= 0 else as_real(0)
    is_analytic = jnp.abs(symbol(as_real(16 * cutoff + 1))) < _NEGLIGIBLE_MODE * max_abs(symbol(k))
    # An atom's slope is continuous if its spectrum falls faster than k⁻².
    has_corners = (symbol.decay - block.order <= 2) & ~is_analytic
    tables, shift = matmul(series, as_real(to_powers(count))), _ends(block)[0][0, 0]
    return _Tabulated(cutoff, is_analytic, tables, mean, shift, has_corners), is_resolved


@jax.custom_jvp
def _look_up(tables: Float[Array, "derivative cell power"], lag: Array) -> Array:
    """The first table's function at each lag."""
    n_cells = tables.shape[1]
    scaled = (lag - jnp.floor(lag)) * n_cells
    cell = jnp.clip(scaled.astype(np.int32), 0, n_cells - 1)
    x, coefficients = 2 * (scaled - as_real(cell)) - 1, jnp.unstack(tables[0], axis=1)
    return horner(take(coefficients, cell), x)


@functools.partial(_look_up.defjvp, symbolic_zeros=True)
def _look_up_jvp(primals: tuple[Array, Array], tangents: PyTree) -> tuple[Array, Array]:
    """The slope comes from the next table. Differentiating short polynomials would give noise."""
    (tables, lag), value = primals, _look_up(*primals)
    change = jnp.zeros_like(value)
    if not isinstance(tangents[0], SymbolicZero):
        change += _look_up.fun(tangents[0], lag)
    if not isinstance(tangents[1], SymbolicZero):
        change += (_look_up(tables[1:], lag) if len(tables) > 1 else np.nan) * tangents[1]
    return value, change


class Atoms(Record):
    """The map from knots to their atoms, with the null functions p_n(τ) as further rows."""

    blocks: tuple[Block, ...]
    greens: tuple[Green, ...]
    harmonics: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, knots: Float[Array, " k"]) -> Float[Array, "row k"]:
        parts = [g.measure(b, knots) for g, b in zip(self.greens, self.blocks, strict=True)]
        return jnp.concatenate([*parts, null_basis(self.harmonics, (Points(knots),)).T])

    @property
    def n_rows(self) -> int:
        return total_size(self.blocks) + len(both_signs(self.harmonics))

    @property
    def n_cells(self) -> int:
        return CELLS_PER_MODE * max(green.cutoff for green in self.greens)

    @property
    def are_analytic(self) -> Bool[Array, ""]:
        return jnp.all(jnp.stack([green.is_analytic for green in self.greens]))

    @property
    def n_breakpoints(self) -> int:
        """At most this many: one for each sample, and two for each window."""
        return sum(b.size * (1 + isinstance(b, Windows)) for b in self.blocks if b.has_tail)

    def breakpoints(self) -> tuple[Float[Array, " b"], Bool[Array, " b"]]:
        parts = (g.breakpoints(b) for g, b in zip(self.greens, self.blocks, strict=True))
        phase, is_corner = map(jnp.concatenate, zip(*parts, strict=True))
        return phase, is_corner


class SumOfAtoms(PhaseFunction):
    """A weighted sum of the atoms' rows, as η is."""

    atoms: Atoms
    coefficients: Float[Array, "..."]

    def __call__(self, phase: Float[Array, " q"]) -> Float[Array, " q"]:
        return in_chunks(
            lambda x: matmul(self.coefficients, self.atoms(x)), phase, self.atoms.n_rows
        )


def values_slopes_curvatures(atoms: Atoms, knots: Float[Array, " k"]) -> tuple[Array, Array, Array]:
    """The atoms, and their first and second derivatives in their knots."""
    return atoms(knots), slope_of(atoms)(knots), slope_of(slope_of(atoms))(knots)


def slope_of(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The derivative of a function that acts on each knot by itself."""
    return lambda knots: jax.jvp(function, (knots,), (jnp.ones_like(knots),))[1]
