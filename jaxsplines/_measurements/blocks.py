"""Measurements as the solvers see them: blocks of real functionals ν_m on the unit circle.

A position is a phase, a time divided by the period. A row is one functional, and it is active if
its weight is positive. A new kind of block needs only `size` and `unfiltered_response`, with
`is_truncated` or `least_cutoff` to say how many modes it sees. The other methods have general
forms, which a block overrides where it has a formula.
"""

import abc
import itertools
from collections.abc import Callable
from typing import ClassVar, Literal, Protocol, Self, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from .._jax.arrays import (
    Leaf,
    as_complex,
    as_real,
    concatenate_small,
    matmul,
    phasor,
    squared_modulus,
)
from .._jax.loops import in_chunks, sum_in_chunks
from .._jax.module import Record
from .._jax.padding import pad
from .._jax.reductions import max_abs, total
from .._jax.series import frequencies, one_sided, scale_rows, sum_series, values_on_grid
from .._jax.status import OK, Code, StatusCode, fail_unless, first_failure
from .._operators.algebra import Operator
from .._operators.base import has_formula, response
from .._operators.multiplier import Advance, delay_of

RowKind = Literal["values", "residuals", "coefficients"]


class Block(Record):
    """Functionals of one kind, applied to f after the filters.

    Attributes:
        is_complex: Each of the user's measurements is two functionals, its real and imaginary part.
        is_pointwise: Each functional is a value or a derivative at one phase.
        measures_single_modes: Each functional sees one frequency, which may be past any cut-off.
        can_pad: `padded` can lengthen the block.
        has_corrected_tail: Its kernels' fitted tails get the correction of `_kernels/remainder.py`.
        filter_bandwidth: If given, the filters pass nothing above this frequency.
    """

    is_complex: ClassVar[bool] = False
    is_pointwise: ClassVar[bool] = False
    measures_single_modes: ClassVar[bool] = False
    can_pad: ClassVar[bool] = False
    has_corrected_tail: ClassVar[bool] = True
    filters: tuple[Operator, ...] = eqx.field(default=(), kw_only=True)
    filter_bandwidth: int | None = eqx.field(default=None, static=True, kw_only=True)

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of real functionals."""

    @property
    def count(self) -> int:
        """The number of the user's measurements, which may be complex."""
        return self.size

    @property
    def order(self) -> int | None:
        """The power of k with which the unfiltered response grows, if it is known to."""
        return None

    @property
    def keeps_constants(self) -> bool:
        """Whether each functional of a constant function is that constant."""
        return False

    @property
    def has_positions(self) -> bool:
        """Whether each functional has a position, and so a formula for its kernels' tails."""
        return self.order is not None

    @property
    def is_truncated(self) -> bool:
        """Whether the functionals see modes past any cut-off, for which no formula is known."""
        return False

    @property
    def has_tail(self) -> bool:
        """Whether the functionals see infinitely many modes."""
        return (self.has_positions or self.is_truncated) and self.filter_bandwidth is None

    @property
    def least_cutoff(self) -> int:
        """The frequency up to which a solver must sum the modes one by one."""
        return self.filter_bandwidth or 0

    @abc.abstractmethod
    def unfiltered_response(self, k: Float[Leaf, " k"]) -> Complex[Array, "m k"]:
        """ν_m(e_k) without the filters, where e_k(t) = exp(j 2π k t)."""

    def gain(self, k: Float[Leaf, "*k"]) -> Complex[Array, "*k"]:
        """The product of the filters' frequency responses."""
        product = as_complex(jnp.ones(k.shape))
        for operator in self.filters:
            product *= response(operator, k)
        return product

    def response(self, k: Float[Leaf, " k"]) -> Complex[Array, "m k"]:
        """ν_m(e_k), with the filters."""
        unfiltered = self.unfiltered_response(as_real(k))
        return unfiltered * self.gain(k)[None] if self.filters else unfiltered

    def of_constant(self) -> Float[Array, " m"]:
        """ν(1)."""
        return self.response(as_real(np.zeros(1)))[:, 0].real

    def envelope(self, k: Float[Leaf, " k"]) -> Float[Array, " k"]:
        """An upper bound on |ν_m(e_k)| over the block's rows, at each frequency."""
        return jnp.max(jnp.abs(self.response(k)), axis=0)

    def measure_series(self, coefficients: Complex[Array, "k ..."]) -> Float[Array, "m ..."]:
        """ν(f) for the real Fourier series with these coefficients at k = 0, 1, 2, …."""
        k = frequencies(len(coefficients))
        weights = one_sided(coefficients)
        return self.in_chunks(lambda rows: matmul(rows.response(k), weights).real, len(k))

    def measure_sparse_series(
        self, k: Float[Array, " k"], amplitudes: Complex[Array, " k"]
    ) -> Float[Array, " m"]:
        """ν(f) for f = Re Σ amplitudes · e_k, with any frequencies k."""
        return self.in_chunks(lambda rows: matmul(rows.response(k), amplitudes).real, len(k))

    def measure_coefficients(self, fourier: Callable[[Array], Array]) -> Float[Array, "m ..."]:
        """ν(f), where `fourier(k)` is f̂[k]. It needs `measures_single_modes`."""
        raise NotImplementedError

    def tail_variances(
        self,
        spectrum: Callable[[Array], Array],
        cutoff: int,
        k: Float[Array, " k"],
        multiplicity: Float[Array, " k"],
    ) -> Float[Array, " m"]:
        """An estimate of Σ spectrum(k) |ν_m(e_k)|² over |k| > cutoff.

        Args:
            k: A sample of the frequencies past the cut-off.
            multiplicity: How many frequencies, of both signs, each of them stands for.
        """
        variances = multiplicity * spectrum(k)
        return self.in_chunks(lambda rows: rows._sampled_variance(k, variances), len(k))

    def _sampled_variance(self, k: Float[Array, " k"], variances: Float[Array, " k"]) -> Array:
        return matmul(squared_modulus(self.response(k)), variances)

    def in_chunks(self, function: Callable[[Self], Array], width: int) -> Array:
        """`function(self)`, a few rows at a time if the block can be cut.

        `width` is how many numbers the function holds in memory for each row.
        """
        return function(self)

    def diagonal_of(self, covariance: Callable[[Self], Array], width: int) -> Float[Array, " m"]:
        """The diagonal of `covariance(self)`, for a stationary kernel; `width` as for `in_chunks`.

        Blocks that can be long override this, so as not to form the whole matrix.
        """
        return jnp.diag(covariance(self))

    def sum_in_chunks(
        self, function: Callable[[Self, Array], Array], weights: Float[Array, " m"], max_rows: int
    ) -> Array:
        """`function(self, weights)`, a weighted sum over rows, in parts if the block can be cut."""
        return function(self, weights)

    def encode(
        self, y: Inexact[Array, "count ..."], weights: Float[Array, " count"]
    ) -> tuple[Self, Float[Array, "m ..."], Float[Array, " m"]]:
        """The block to solve with, and a real datum and a weight for each of its functionals."""
        return self, y.real, weights

    def decode(self, rows: Float[Array, "m ..."], kind: RowKind) -> Inexact[Array, "count ..."]:
        """One number for each of the user's measurements, from one for each functional."""
        return rows

    def as_scattered(self) -> "Block":
        """The same functionals, with a lattice turned into `Points`."""
        return self

    def check(self, is_active: Bool[Array, " m"]) -> StatusCode:
        """A status code that says whether all active rows are well defined."""
        return OK

    def cleaned(self) -> Self:
        """The block with finite placeholders in the rows that are not usable."""
        return self

    def is_usable(self) -> Bool[Array, " m"]:
        """Whether each row is well defined: its numbers are finite and in range."""
        return jnp.ones(self.size, bool)

    def after(self, filters: tuple[Operator, ...]) -> Self:
        """The same functionals, applied after these further filters."""
        return self.replace(filters=self.filters + filters)

    def undelayed(self) -> Self:
        """The same functionals, with any delay in a user's filters moved into the positions."""
        without_formula = tuple(f for f in self.filters if not has_formula(f))
        if self.order is None or not without_formula or isinstance(without_formula[-1], Advance):
            return self
        delay = delay_of(without_formula)
        return self.moved(-delay).after((Advance(delay),))

    def moved(self, shift: Float[Array, ""]) -> Self:
        """The block at later phases. It needs `has_positions`."""
        return self.map_phases(lambda phase: phase + shift)

    def map_phases(self, function: Callable[[Leaf], Leaf]) -> Self:
        """The block with `function` applied to its phases or starts. It needs `has_positions`."""
        raise NotImplementedError

    def padded(self, size: int) -> Self:
        """A block of NumPy arrays, with its last measurement repeated up to this size."""
        raise NotImplementedError

    def thinned(self, stride: int) -> Self | None:
        """Every `stride`-th measurement, for a block of scattered samples; otherwise None."""
        return None

    def positions(self) -> Float[Leaf, " m"] | None:
        """The phase at the centre of each measurement, or None if they are not local."""
        return None

    def extents(self) -> Float[Array, "2 m"] | None:
        """The start and the width of each measurement, if the block may hold repeats of one."""
        return None

    def fingerprints(self) -> Float[Leaf, " count"]:
        """A number for each measurement, which only its repeats are likely to share."""
        return jnp.sum(jnp.abs(self.response(as_real(np.arange(4))) - (2**0.5 + 1j)), axis=1)

    def signal_power_range(
        self,
        weights: Float[Array, " m"],
        spectrum: Callable[[Array], Array],
        band: Float[Array, " k"],
        highest: Float[Array, ""],
        margin: float,
    ) -> tuple[Array, Array]:
        """Σ w |ν(e_k)|² · spectrum(k) at the highest frequency that is resolved, and its maximum.

        Args:
            band: The frequencies among which the maximum is sought.
            highest: The highest frequency that this many local measurements resolve.
            margin: Divides the first result, if the measurements are not local.
        """
        k = concatenate_small(band, highest[None])
        power = total(weights) * self._squared_gain(k) * spectrum(k)
        return power[-1], max_abs(power)

    def _squared_gain(self, k: Float[Array, " k"]) -> Float[Array, " k"]:
        return squared_modulus(self.gain(k))


class Points(Block):
    """`unit` times a derivative with respect to the phase, at each phase.

    Attributes:
        unit: Converts that derivative to one with respect to time. None stands for 1.
        is_resolved: Whether each time had enough digits to fix its phase. None stands for True.
    """

    is_pointwise: ClassVar[bool] = True
    can_pad: ClassVar[bool] = True
    phase: Float[Leaf, " m"]
    derivative: int = eqx.field(default=0, static=True)
    unit: Float[Leaf, ""] | None = None
    is_resolved: Bool[Leaf, " m"] | None = None

    @property
    def size(self) -> int:
        return self.phase.shape[-1]

    @property
    def order(self) -> int:
        return self.derivative

    @property
    def keeps_constants(self) -> bool:
        return self.derivative == 0 and not self.filters

    @property
    def factor(self) -> Leaf | int:
        return 1 if self.unit is None else self.unit

    def slope(self, k: Float[Leaf, " k"]) -> Complex[Array, " k"]:
        """The unfiltered response at phase zero: `unit` · (j 2π k)^derivative."""
        return as_complex(self.factor) * (2j * np.pi * as_complex(k)) ** self.derivative

    def unfiltered_response(self, k: Float[Leaf, " k"]) -> Complex[Array, "m k"]:
        waves = phasor(self.phase[:, None] * k[None])
        return waves * self.slope(k)[None] if self.derivative else waves

    def envelope(self, k: Float[Leaf, " k"]) -> Float[Array, " k"]:
        unfiltered = jnp.abs(self.factor * (2 * np.pi * as_real(k)) ** self.derivative)
        return unfiltered * jnp.abs(self.gain(k)) if self.filters else unfiltered

    def measure_series(self, coefficients: Complex[Array, "k ..."]) -> Float[Array, "m ..."]:
        k = frequencies(len(coefficients))
        return sum_series(scale_rows(self.slope(k) * self.gain(k), coefficients), self.phase)

    def in_chunks(self, function: Callable[[Self], Array], width: int) -> Array:
        def of_rows(phase: Array) -> Array:
            return function(self.replace(phase=phase, is_resolved=None))

        return in_chunks(of_rows, jnp.asarray(self.phase), width)

    def diagonal_of(self, covariance: Callable[[Self], Array], width: int) -> Float[Array, " m"]:
        return jnp.full(self.size, covariance(self.at_origin())[0, 0])

    def _sampled_variance(self, k: Float[Array, " k"], variances: Float[Array, " k"]) -> Array:
        return jnp.full(self.size, jnp.sum(variances * self.envelope(k) ** 2))

    def map_phases(self, function: Callable[[Leaf], Leaf]) -> Self:
        return self.replace(phase=function(self.phase))

    def padded(self, size: int, phase: Leaf | None = None) -> Self:
        """The padded block, whose padding lies at `phase` if that is given."""
        return self.replace(phase=pad(self.phase, size, phase))

    def at_origin(self) -> Self:
        """One functional of the same kind, at phase zero."""
        return self.replace(phase=as_real(jnp.zeros(1)), is_resolved=None)

    def thinned(self, stride: int) -> Self:
        return self.replace(phase=self.phase[::stride])

    def positions(self) -> Float[Leaf, " m"]:
        return self.phase

    def extents(self) -> Float[Array, "2 m"]:
        return jnp.stack([self.phase, jnp.zeros_like(self.phase)])

    def fingerprints(self) -> Float[Leaf, " count"]:
        return self.phase + 2 * self.derivative if self.derivative else self.phase

    def _squared_gain(self, k: Float[Array, " k"]) -> Float[Array, " k"]:
        return self.envelope(k) ** 2

    def is_usable(self) -> Bool[Array, " m"]:
        return jnp.isfinite(self.phase)

    def check(self, is_active: Bool[Array, " m"]) -> StatusCode:
        return _check_positions(self, is_active)

    def cleaned(self) -> Self:
        return self.replace(phase=jnp.where(self.is_usable(), self.phase, 0), is_resolved=None)


class Lattice(Block):
    """The values at the n evenly spaced phases offset + m / n."""

    is_pointwise: ClassVar[bool] = True
    has_corrected_tail: ClassVar[bool] = False  # Sums over its aliases use the fit alone.
    n: int = eqx.field(static=True)
    offset: Float[Leaf, ""]

    @property
    def size(self) -> int:
        return self.n

    @property
    def order(self) -> int:
        return 0

    @property
    def keeps_constants(self) -> bool:
        return not self.filters

    def as_scattered(self) -> Points:
        phase = self.offset + as_real(jnp.arange(self.n)) / self.n
        return Points(
            phase - jnp.floor(phase), filters=self.filters, filter_bandwidth=self.filter_bandwidth
        )

    def unfiltered_response(self, k: Float[Leaf, " k"]) -> Complex[Array, "m k"]:
        return self.as_scattered().unfiltered_response(k)

    def envelope(self, k: Float[Leaf, " k"]) -> Float[Array, " k"]:
        return jnp.abs(self.gain(k))

    def map_phases(self, function: Callable[[Leaf], Leaf]) -> Self:
        return self.replace(offset=function(self.offset))

    def positions(self) -> Float[Leaf, " m"]:
        return (self.offset + (np.arange(self.n) / self.n).astype(self.offset.dtype)) % 1

    def fingerprints(self) -> Float[Leaf, " count"]:
        return self.positions()

    def measure_series(self, coefficients: Complex[Array, "k ..."]) -> Float[Array, "m ..."]:
        k = frequencies(len(coefficients))
        shifted = scale_rows(self.gain(k) * phasor(k * self.offset), coefficients)
        return values_on_grid(shifted, self.n)

    def measure_sparse_series(
        self, k: Float[Array, " k"], amplitudes: Complex[Array, " k"]
    ) -> Float[Array, " m"]:
        amplitudes *= self.gain(k) * phasor(k * self.offset)
        aliased = as_complex(jnp.zeros(self.n)).at[(k % self.n).astype(np.int32)].add(amplitudes)
        return self.n * jnp.fft.ifft(aliased).real

    def check(self, is_active: Bool[Array, " m"]) -> StatusCode:
        return fail_unless(jnp.isfinite(self.offset), Code.NOT_FINITE)

    def cleaned(self) -> Self:
        return self.replace(offset=jnp.where(jnp.isfinite(self.offset), self.offset, 0))


class Windows(Block):
    """The mean of f over each window. Its start and width are phases; see `Points.is_resolved`."""

    can_pad: ClassVar[bool] = True
    start: Float[Leaf, " m"]
    width: Float[Leaf, " m"]
    is_resolved: Bool[Leaf, " m"] | None = None

    @property
    def size(self) -> int:
        return self.start.shape[-1]

    @property
    def order(self) -> int:
        return -1

    @property
    def keeps_constants(self) -> bool:
        return not self.filters

    @property
    def centre(self) -> Float[Leaf, " m"]:
        return self.start + self.width / 2

    def unfiltered_response(self, k: Float[Leaf, " k"]) -> Complex[Array, "m k"]:
        sinc = as_complex(jnp.sinc(self.width[:, None] * k[None]))
        return sinc * phasor(self.centre[:, None] * k[None])

    def envelope(self, k: Float[Leaf, " k"]) -> Float[Array, " k"]:
        return jnp.abs(self.gain(k)) / jnp.maximum(1, np.pi * k * jnp.min(self.width))

    def in_chunks(self, function: Callable[[Self], Array], width: int) -> Array:
        def of_rows(rows: tuple[Array, Array]) -> Array:
            return function(self.replace(start=rows[0], width=rows[1], is_resolved=None))

        return in_chunks(of_rows, (jnp.asarray(self.start), jnp.asarray(self.width)), width)

    def diagonal_of(self, covariance: Callable[[Self], Array], width: int) -> Float[Array, " m"]:
        def of_window(length: Array) -> Array:
            return covariance(self.replace(start=as_real(np.zeros(1)), width=length[None]))[0, 0]

        return in_chunks(jax.vmap(of_window), as_real(self.width), width)

    def sum_in_chunks(
        self, function: Callable[[Self, Array], Array], weights: Float[Array, " m"], max_rows: int
    ) -> Array:
        def of_rows(rows: tuple[Array, Array, Array]) -> Array:
            return function(self.replace(start=rows[0], width=rows[1]), rows[2])

        return sum_in_chunks(of_rows, (self.start, self.width, weights), max_rows)

    def _sampled_variance(self, k: Float[Array, " k"], variances: Float[Array, " k"]) -> Array:
        # This is sinc² with its ripple averaged out, which sparse frequencies would alias.
        power = 1 / (1 + 2 * (np.pi * self.width[:, None] * k[None]) ** 2)
        return matmul(power, variances * squared_modulus(self.gain(k)))

    def map_phases(self, function: Callable[[Leaf], Leaf]) -> Self:
        return self.replace(start=function(self.start))

    def padded(self, size: int) -> Self:
        return self.replace(start=pad(self.start, size), width=pad(self.width, size))

    def positions(self) -> Float[Leaf, " m"]:
        return self.centre % 1

    def extents(self) -> Float[Array, "2 m"]:
        return jnp.stack([self.start, self.width])

    def fingerprints(self) -> Float[Leaf, " count"]:
        return -self.start - 2**0.5 * self.width

    def is_usable(self) -> Bool[Array, " m"]:
        return jnp.isfinite(self.start) & jnp.isfinite(self.width) & (self.width > 0)

    def check(self, is_active: Bool[Array, " m"]) -> StatusCode:
        is_empty = is_active & (self.width <= 0)
        return first_failure(
            fail_unless(~is_empty, Code.BAD_WINDOW), _check_positions(self, is_active)
        )

    def cleaned(self) -> Self:
        start, width = (jnp.where(self.is_usable(), x, 0.5) for x in (self.start, self.width))
        return self.replace(start=start, width=width, is_resolved=None)


@runtime_checkable
class Responding(Protocol):
    """Anything with the `response` method of the public `Measurements`."""

    def response(self, k: Array, period: Leaf) -> Array: ...


class Responses(Block):
    """Functionals known only by their frequency response, which is zero past any `bandwidth`."""

    measurements: Responding
    period: Float[Leaf, ""]
    n: int = eqx.field(static=True)
    bandwidth: int | None = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.n

    @property
    def is_truncated(self) -> bool:
        return self.bandwidth is None

    @property
    def least_cutoff(self) -> int:
        return self.bandwidth or 0

    def unfiltered_response(self, k: Float[Leaf, " k"]) -> Complex[Array, "m k"]:
        rows = as_complex(self.measurements.response(jnp.abs(k), self.period))
        rows = jnp.where(jnp.isfinite(rows), rows, 0)
        return jnp.where(k[None] < 0, rows.conj(), rows)

    def is_usable(self) -> Bool[Array, " m"]:
        k = as_real(jnp.arange((self.bandwidth or 2) + 1))
        return jnp.all(jnp.isfinite(self.measurements.response(k, self.period)), axis=1)

    def check(self, is_active: Bool[Array, " m"]) -> StatusCode:
        return fail_unless(self.is_usable() | ~is_active, Code.NOT_FINITE)

    def signal_power_range(
        self,
        weights: Array,
        spectrum: Callable[[Array], Array],
        band: Array,
        highest: Array,
        margin: float,
    ) -> tuple[Array, Array]:
        if self.bandwidth is not None:
            band, highest = frequencies(self.bandwidth + 1), as_real(self.bandwidth)
        gains = matmul(weights, squared_modulus(self.response(band)))
        return gains.max() * spectrum(highest) / margin, jnp.max(gains * spectrum(band))


def _check_positions(block: Points | Windows, is_active: Bool[Array, " m"]) -> StatusCode:
    is_resolved = True if block.is_resolved is None else block.is_resolved
    return first_failure(
        fail_unless(block.is_usable() | ~is_active, Code.NOT_FINITE),
        fail_unless(is_resolved | ~is_active, Code.COARSE_POSITIONS),
    )


def split_rows(rows: Leaf, lengths: list[int]) -> list[Leaf]:
    """The rows, cut into consecutive parts of these lengths."""
    bounds = np.cumsum([0, *lengths]).tolist()
    return [rows[start:stop] for start, stop in itertools.pairwise(bounds)]


def has_free_constant(operator: Operator, blocks: tuple[Block, ...]) -> bool:
    """Whether, at γ² = 0, adding a constant to y only adds it to f."""
    return 0 in operator.null_frequencies and all(block.keeps_constants for block in blocks)


def are_samples(blocks: tuple[Block, ...]) -> bool:
    """Whether all are values or derivatives at scattered positions, with no filter."""
    return all(isinstance(block, Points) and not block.filters for block in blocks)


def total_size(blocks: tuple[Block, ...]) -> int:
    return sum(block.size for block in blocks)


def stacked_response(blocks: tuple[Block, ...], k: Float[Leaf, " k"]) -> Complex[Array, "m k"]:
    return jnp.concatenate([block.response(k) for block in blocks])
