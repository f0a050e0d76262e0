"""Complex Fourier samples as real functionals, and their data as real rows."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from .._jax.arrays import Leaf, as_complex, as_real, safe_divide, squared_modulus
from .._jax.loops import in_chunks
from .._jax.series import coefficients_at, scale_rows
from .._jax.status import Code, StatusCode, fail_unless
from .blocks import Block, RowKind, split_rows


class Modes(Block):
    """The real parts of the Fourier coefficients at k, and then their imaginary parts.

    For a real f, the samples at k and -k are conjugates, and so measure the same two numbers.
    `encode` pairs them, and sets `mirror` and `sign`.

    Attributes:
        mirror: For each sample, the index of its partner at -k, or its own index if it has none.
        sign: The sign of each frequency as the user gave it; `k` is then the absolute value. So a
            cost sees the same imaginary part, whichever of k and -k was given.
    """

    is_complex: ClassVar[bool] = True
    measures_single_modes: ClassVar[bool] = True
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
        # The bound is not zero away from `self.k`, since callers only sample the frequencies.
        return jnp.abs(self.gain(k))

    def measure_series(self, coefficients: Complex[Array, "k ..."]) -> Float[Array, "m ..."]:
        return self.rows_of(coefficients_at(coefficients, self.k))

    def measure_coefficients(self, fourier: Callable[[Array], Array]) -> Float[Array, "m ..."]:
        return self.rows_of(fourier(as_real(self.k)))

    def tail_variances(
        self, spectrum: Callable[[Array], Array], cutoff: int, k: Array, multiplicity: Array
    ) -> Float[Array, " m"]:
        measured = as_real(self.k)
        variances = spectrum(measured) * squared_modulus(self.gain(measured)) / 2
        return jnp.tile(jnp.where(jnp.abs(measured) > cutoff, variances, 0), 2)

    def diagonal_of(self, covariance: Callable[[Self], Array], width: int) -> Float[Array, " m"]:
        def of_mode(k: Array) -> Array:
            return jnp.diag(covariance(self.replace(k=k[None])))

        return in_chunks(jax.vmap(of_mode), as_real(self.k), 2 * width).T.reshape(-1)

    def rows_of(self, coefficients: Complex[Array, "count ..."]) -> Float[Array, "m ..."]:
        """ν(f) for a function with these Fourier coefficients at `k`."""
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

    def _paired(self, is_active: Bool[Array, " count"]) -> Self:
        """The block with `mirror` set: the i-th active sample at k matches the i-th at -k."""
        key = jnp.where(is_active, self.k, np.inf)
        order = jnp.argsort(key, stable=True).astype(np.int32)
        ordered = key[order]
        index = jnp.arange(self.count, dtype=np.int32)
        opposite = jnp.searchsorted(ordered, -ordered) + index - jnp.searchsorted(ordered, ordered)
        exists = opposite < jnp.searchsorted(ordered, -ordered, side="right")
        mirror = index.at[order].set(order[jnp.where(exists, opposite, index)])
        sign = as_real(jnp.where(self.k < 0, -1, 1))
        return self.replace(k=sign * self.k, mirror=mirror, sign=sign)

    def encode(
        self, y: Inexact[Array, "count ..."], weights: Float[Array, " count"]
    ) -> tuple[Self, Float[Array, "m ..."], Float[Array, " m"]]:
        """The paired block, and real data in which a pair at ±k is its weighted mean, given at +k.

        In the paper's model the real and the imaginary part each have half the noise variance.
        """
        block, y = self._paired(weights > 0), as_complex(y)
        mirror_weights, has_mirror = weights[block.mirror], block._has_mirror()
        mirror_share = safe_divide(mirror_weights, weights + mirror_weights)
        mirror_share = as_complex(jnp.where(has_mirror, mirror_share, 0))
        y = y + scale_rows(mirror_share, y[block.mirror].conj() - y)
        is_redundant = (block._signs() < 0) & has_mirror
        doubled = jnp.where(is_redundant, 0, weights + mirror_weights)
        row_weights = jnp.where(block.k == 0, weights, doubled), jnp.where(block.k == 0, 0, doubled)
        rows = jnp.concatenate([y.real, scale_rows(block._signs(), y.imag)])
        return block, rows, jnp.concatenate(row_weights)

    def decode(self, rows: Float[Array, "m ..."], kind: RowKind) -> Complex[Array, "count ..."]:
        imaginary = scale_rows(self._signs(), rows[self.count :])
        values = as_complex(rows[: self.count]) + 1j * as_complex(imaginary)
        if kind == "values":
            return values
        # Only one sample of a pair has a weight, and so a residual or a coefficient.
        values += scale_rows(as_complex(self._has_mirror()), values[self.mirror].conj())
        if kind == "residuals":
            return values
        # As in the paper, the other half of a coefficient belongs to -k.
        return scale_rows(as_complex(jnp.where(self.k == 0, 1, 0.5)), values)

    def _has_mirror(self) -> Bool[Array, " count"]:
        return self.mirror != jnp.arange(self.count, dtype=np.int32)

    def _signs(self) -> Float[Array, " count"]:
        return as_real(jnp.ones(self.count) if self.sign is None else self.sign)


def has_modes(blocks: tuple[Block, ...]) -> bool:
    """Whether any of the measurements are complex, as Fourier samples are."""
    return any(block.is_complex for block in blocks)


def encode(
    blocks: tuple[Block, ...], y: Inexact[Array, "count ..."], weights: Float[Array, " count"]
) -> tuple[tuple[Block, ...], Array, Array]:
    """The blocks to solve with, and one real datum and one weight for each functional."""
    if not has_modes(blocks):
        return blocks, y, weights
    counts = [block.count for block in blocks]
    parts = zip(blocks, split_rows(y, counts), split_rows(weights, counts), strict=True)
    blocks, data, row_weights = zip(*(b.encode(part, w) for b, part, w in parts), strict=True)
    return blocks, jnp.concatenate(data), jnp.concatenate(row_weights)


def decode(
    blocks: tuple[Block, ...], rows: Float[Array, "m ..."], kind: RowKind = "values"
) -> Inexact[Array, "count ..."]:
    if not has_modes(blocks):
        return rows
    parts = zip(blocks, split_rows(rows, [block.size for block in blocks]), strict=True)
    return jnp.concatenate([as_complex(block.decode(part, kind)) for block, part in parts])
