"""Complex Fourier samples as real functionals, and their data as real rows."""

from collections.abc import Callable
from typing import ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._jax.arrays import Leaf, as_complex, as_real, safe_divide, squared_modulus
from .._jax.series import coefficients_at, scale_rows
from .._jax.status import Code, StatusCode, fail_unless
from .blocks import Block, split_rows


class Modes(Block):
    """The real parts of the coefficients at k, and then their imaginary parts.

    Attributes:
        mirror: For each sample, the index of the one at -k that is the same measurement, or its
            own index if there is none.
        sign: Once they are paired, that of each frequency as it was given, and k is its size. So a
            cost sees the same imaginary part, whichever of k and -k was given.
    """

    is_complex: ClassVar[bool] = True
    k: Float[Leaf, " count"]
    mirror: Int[Leaf, " count"] | None = None
    sign: Float[Leaf, " count"] | None = None

    @property
    def count(self) -> int:
        return self.k.shape[-1]

    @property
    def size(self) -> int:
        return 2 * self.count

    def unfiltered_response(self, k: Float[Leaf, " k"]) -> Complex[Array, "m k"]:
        same, opposite = (as_complex(self.k[:, None] == sign * k[None]) for sign in (1, -1))
        return jnp.concatenate([(same + opposite) / 2, (same - opposite) / 2j])

    def envelope(self, k: Float[Leaf, " k"]) -> Float[Array, " k"]:
        return jnp.abs(self.gain(k))  # They may lie between the given frequencies.

    def measure_series(self, coefficients: Complex[Array, "k ..."]) -> Float[Array, "m ..."]:
        return self.rows_of(coefficients_at(coefficients, self.k))

    def rows_of(self, coefficients: Complex[Array, "count ..."]) -> Float[Array, "m ..."]:
        """The functionals of a function with these coefficients at k."""
        filtered = scale_rows(self.gain(self.k), coefficients)
        return jnp.concatenate([filtered.real, filtered.imag])

    def is_usable(self) -> Bool[Array, " m"]:
        return jnp.tile(jnp.isfinite(self.k) & (self.k == jnp.round(self.k)), 2)

    def check(self, is_active: Bool[Array, " m"]) -> StatusCode:
        return fail_unless(self.is_usable() | ~is_active, Code.NOT_FINITE)

    def cleaned(self) -> Self:
        return self.replace(k=jnp.where(self.is_usable()[: self.count], self.k, 0))

    def fingerprints(self) -> Float[Leaf, " count"]:
        return self.k - 0.5**0.5

    def signal_power_range(
        self,
        weights: Array,
        spectrum: Callable[[Array], Array],
        band: Array,
        highest: Array,
        margin: float,
    ) -> tuple[Array, Array]:
        k = as_real(self.k)
        power = weights[: self.count] * squared_modulus(self.gain(k)) * spectrum(k)
        return jnp.min(jnp.where(power > 0, power, np.inf)) / margin, jnp.max(power)

    def paired(self, is_active: Bool[Array, " count"]) -> Self:
        """Matches the i-th sample at k with the i-th sample at -k."""
        key = jnp.where(is_active, self.k, np.inf)
        order = jnp.argsort(key, stable=True).astype(np.int32)
        ordered = key[order]
        place = jnp.arange(self.count, dtype=np.int32)
        opposite = jnp.searchsorted(ordered, -ordered) + place - jnp.searchsorted(ordered, ordered)
        exists = opposite < jnp.searchsorted(ordered, -ordered, side="right")
        mirror = place.at[order].set(order[jnp.where(exists, opposite, place)])
        sign = as_real(jnp.where(self.k < 0, -1, 1))
        return self.replace(k=sign * self.k, mirror=mirror, sign=sign)

    def encode(
        self, y: Complex[Array, "count ..."], weights: Float[Array, " count"]
    ) -> tuple[Array, Array]:
        """Real data and weights, in which a mirrored pair is one measurement.

        In the paper's model the real and the imaginary part each have half the noise variance.
        """
        other = weights[self.mirror]
        has_mirror = self.mirror != jnp.arange(self.count, dtype=np.int32)
        share = as_complex(jnp.where(has_mirror, safe_divide(other, weights + other), 0))
        y = y + scale_rows(share, y[self.mirror].conj() - y)
        is_twin = (self._signs() < 0) & has_mirror
        doubled = jnp.where(is_twin, 0, weights + other)
        row_weights = jnp.where(self.k == 0, weights, doubled), jnp.where(self.k == 0, 0, doubled)
        return jnp.concatenate([y.real, scale_rows(self._signs(), y.imag)]), jnp.concatenate(
            row_weights
        )

    def decode(self, rows: Float[Array, "m ..."]) -> Complex[Array, "count ..."]:
        imaginary = scale_rows(self._signs(), rows[self.count :])
        return as_complex(rows[: self.count]) + 1j * as_complex(imaginary)

    def _signs(self) -> Float[Array, " count"]:
        return as_real(jnp.ones(self.count) if self.sign is None else self.sign)

    def decode_shared(self, rows: Float[Array, "m ..."]) -> Complex[Array, "count ..."]:
        """As `decode`, for a result that only the first of a mirrored pair has."""
        values = self.decode(rows)
        has_mirror = as_complex(self.mirror != jnp.arange(self.count, dtype=np.int32))
        return values + scale_rows(has_mirror, values[self.mirror].conj())


def has_modes(blocks: tuple[Block, ...]) -> bool:
    return any(block.is_complex for block in blocks)


def encode(
    blocks: tuple[Block, ...], y: Inexact[Array, "count ..."], weights: Float[Array, " count"]
) -> tuple[tuple[Block, ...], Array, Array]:
    """The blocks with their mirrors found, and one real datum and weight for each functional."""
    if not has_modes(blocks):
        return blocks, y, weights
    counts = [block.count for block in blocks]
    paired, data, row_weights = [], [], []
    for block, part, w in zip(
        blocks, split_rows(y, counts), split_rows(weights, counts), strict=True
    ):
        if isinstance(block, Modes):
            block = block.paired(w > 0)
            part, w = block.encode(as_complex(part), w)
        paired.append(block)
        data.append(part.real)
        row_weights.append(w)
    return tuple(paired), jnp.concatenate(data), jnp.concatenate(row_weights)


def decode(
    blocks: tuple[Block, ...],
    rows: Float[Array, "m ..."],
    kind: Literal["values", "residuals", "coefficients"] = "values",
) -> Inexact[Array, "count ..."]:
    """One number for each of the user's measurements: "values", "residuals" or "coefficients"."""
    if not has_modes(blocks):
        return rows
    parts = []
    for block, part in zip(blocks, split_rows(rows, [block.size for block in blocks]), strict=True):
        if isinstance(block, Modes):
            part = block.decode(part) if kind == "values" else block.decode_shared(part)
            if kind == "coefficients":  # The other half belongs to -k, as in the paper.
                part = scale_rows(as_complex(jnp.where(block.k == 0, 1, 0.5)), part)
        parts.append(as_complex(part))
    return jnp.concatenate(parts)
