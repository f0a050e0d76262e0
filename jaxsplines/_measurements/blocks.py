"""Measurements as the solvers see them: blocks of real functionals on the unit circle."""

import abc
import itertools
from collections.abc import Callable
from typing import ClassVar, Protocol, Self, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._jax.arrays import (
    Leaf,
    as_complex,
    as_real,
    concatenate_small,
    matmul,
    phasor,
    squared_modulus,
)
from .._jax.loops import in_chunks
from .._jax.module import LightModule
from .._jax.padding import pad
from .._jax.reductions import max_abs, total
from .._jax.series import frequencies, one_sided, scale_rows, sum_series, values_on_grid
from .._jax.status import OK, Code, StatusCode, fail_unless, first_failure
from .._operators.algebra import Operator, has_formula, response
from .._operators.delay import Advance, delay_of


class Block(LightModule):
    """Functionals of one kind, taken after the filters.

    Attributes:
        is_complex: Each of the user's measurements is two functionals, for its two parts.
        can_pad: `padded` can lengthen the block.
    """

    is_complex: ClassVar[bool] = False
    can_pad: ClassVar[bool] = False
    filters: tuple[Operator, ...] = eqx.field(default=(), kw_only=True)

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
        """Whether each functional of a constant is that constant."""
        return False

    @abc.abstractmethod
    def unfiltered_response(self, k: Float[Leaf, " k"]) -> Complex[Array, "m k"]: ...

    def gain(self, k: Float[Leaf, "*k"]) -> Complex[Array, "*k"]:
        """The response of the filters."""
        product = as_complex(jnp.ones(k.shape))
        for operator in self.filters:
            product *= response(operator, k)
        return product

    def response(self, k: Float[Leaf, " k"]) -> Complex[Array, "m k"]:
        """ν_m(e_k)."""
        unfiltered = self.unfiltered_response(as_real(k))
        return unfiltered * self.gain(k)[None] if self.filters else unfiltered

    def envelope(self, k: Float[Leaf, " k"]) -> Float[Array, " k"]:
        """A bound on |ν_m(e_k)| over the block."""
        return jnp.max(jnp.abs(self.response(k)), axis=0)

    def measure_series(self, coefficients: Complex[Array, "k ..."]) -> Float[Array, "m ..."]:
        k = frequencies(len(coefficients))
        weights = one_sided(coefficients)
        return self.in_chunks(lambda rows: matmul(rows.response(k), weights).real, len(k))

    def in_chunks(self, function: Callable[[Self], Array], width: int) -> Array:
        """`function(self)`, a few rows at a time if the block can be cut."""
        return function(self)

    def check(self, is_active: Bool[Array, " m"]) -> StatusCode:
        """The status code of the functionals that count."""
        return OK

    def cleaned(self) -> Self:
        """The block with harmless numbers in place of those that are not usable."""
        return self

    def is_usable(self) -> Bool[Array, " m"]:
        return jnp.ones(self.size, bool)

    def after(self, filters: tuple[Operator, ...]) -> Self:
        return self.replace(filters=self.filters + filters)

    def undelayed(self) -> Self:
        """The same functionals, with any delay moved out of a user's filters and into the sites."""
        own = tuple(f for f in self.filters if not has_formula(f))
        if self.order is None or not own or isinstance(own[-1], Advance):
            return self
        delay = delay_of(own)
        return self.moved(-delay).after((Advance(delay),))

    def moved(self, shift: Float[Array, ""]) -> Self:
        """The block at later phases, if it has sites."""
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
            margin: What the first is divided by, for measurements that are not local.
        """
        k = concatenate_small(band, highest[None])
        power = total(weights) * self._squared_gain(k) * spectrum(k)
        return power[-1], max_abs(power)

    def _squared_gain(self, k: Float[Array, " k"]) -> Float[Array, " k"]:
        return squared_modulus(self.gain(k))


class Points(Block):
    """`unit` times a derivative with respect to the phase, at each phase."""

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
        return as_complex(self.factor) * (2j * np.pi * as_complex(k)) ** self.derivative

    def unfiltered_response(self, k: Float[Leaf, " k"]) -> Complex[Array, "m k"]:
        waves = phasor(self.phase[:, None] * k[None])
        return waves * self.slope(k)[None] if self.derivative else waves

    def envelope(self, k: Float[Leaf, " k"]) -> Float[Array, " k"]:
        own = jnp.abs(self.factor * (2 * np.pi * as_real(k)) ** self.derivative)
        return own * jnp.abs(self.gain(k)) if self.filters else own

    def measure_series(self, coefficients: Complex[Array, "k ..."]) -> Float[Array, "m ..."]:
        k = frequencies(len(coefficients))
        return sum_series(scale_rows(self.slope(k) * self.gain(k), coefficients), self.phase)

    def in_chunks(self, function: Callable[[Self], Array], width: int) -> Array:
        def of_rows(phase: Array) -> Array:
            return function(self.replace(phase=phase, is_resolved=None))

        return in_chunks(of_rows, jnp.asarray(self.phase), width)

    def moved(self, shift: Float[Array, ""]) -> Self:
        return self.replace(phase=self.phase + shift)

    def padded(self, size: int, phase: Leaf | None = None) -> Self:
        """The padding may be given another phase than the last measurement's."""
        return self.replace(phase=pad(self.phase, size, phase))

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
    """The values at n evenly spaced phases."""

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

    def as_points(self) -> Points:
        phase = self.offset + as_real(jnp.arange(self.n)) / self.n
        return Points(phase - jnp.floor(phase), filters=self.filters)

    def unfiltered_response(self, k: Float[Leaf, " k"]) -> Complex[Array, "m k"]:
        return self.as_points().unfiltered_response(k)

    def envelope(self, k: Float[Leaf, " k"]) -> Float[Array, " k"]:
        return jnp.abs(self.gain(k))

    def moved(self, shift: Float[Array, ""]) -> Self:
        return self.replace(offset=self.offset + shift)

    def positions(self) -> Float[Leaf, " m"]:
        return (self.offset + (np.arange(self.n) / self.n).astype(self.offset.dtype)) % 1

    def fingerprints(self) -> Float[Leaf, " count"]:
        return self.positions()

    def measure_series(self, coefficients: Complex[Array, "k ..."]) -> Float[Array, "m ..."]:
        k = frequencies(len(coefficients))
        return values_on_grid(
            scale_rows(self.gain(k) * phasor(k * self.offset), coefficients), self.n
        )

    def check(self, is_active: Bool[Array, " m"]) -> StatusCode:
        return fail_unless(jnp.isfinite(self.offset), Code.NOT_FINITE)

    def cleaned(self) -> Self:
        return self.replace(offset=jnp.where(jnp.isfinite(self.offset), self.offset, 0))


class Windows(Block):
    """The mean from each start, which is a phase, over each width."""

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
        return as_complex(jnp.sinc(self.width[:, None] * k[None])) * phasor(
            self.centre[:, None] * k[None]
        )

    def envelope(self, k: Float[Leaf, " k"]) -> Float[Array, " k"]:
        return jnp.abs(self.gain(k)) / jnp.maximum(1, np.pi * k * jnp.min(self.width))

    def in_chunks(self, function: Callable[[Self], Array], width: int) -> Array:
        def of_rows(rows: tuple[Array, Array]) -> Array:
            return function(self.replace(start=rows[0], width=rows[1], is_resolved=None))

        return in_chunks(of_rows, (jnp.asarray(self.start), jnp.asarray(self.width)), width)

    def moved(self, shift: Float[Array, ""]) -> Self:
        return self.replace(start=self.start + shift)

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
    def response(self, k: Array, period: Leaf) -> Array: ...


class Responses(Block):
    """Functionals known only by their frequency response."""

    measurements: Responding
    period: Float[Leaf, ""]
    n: int = eqx.field(static=True)
    bandwidth: int | None = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.n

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


def spelled_out(block: Block) -> Block:
    """A lattice as its points, for code that makes no use of the even spacing."""
    return block.as_points() if isinstance(block, Lattice) else block


def split_rows(rows: Leaf, lengths: list[int]) -> list[Leaf]:
    bounds = np.cumsum([0, *lengths]).tolist()
    return [rows[start:stop] for start, stop in itertools.pairwise(bounds)]


def total_size(blocks: tuple[Block, ...]) -> int:
    return sum(block.size for block in blocks)


def stacked_response(blocks: tuple[Block, ...], k: Float[Leaf, " k"]) -> Complex[Array, "m k"]:
    return jnp.concatenate([block.response(k) for block in blocks])
