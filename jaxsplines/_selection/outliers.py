"""Telling large residuals that are outliers from those that are not.

The median residual measures the noise only if most residuals are noise of one size. It fails where
the data are constant much of the time, as solar power and rain are, and it takes a narrow feature
for outliers. But outliers are scattered among good points. So residuals are not outliers if

- they are large and form a run, of more neighbours in phase than chance allows, or
- they are all that differs from a constant, or the steps of coarsely rounded data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import as_real, safe_divide
from .._jax.control import fori_loop
from .._jax.reductions import any_true, total

# A residual is large beyond this many standard deviations, as 0.3 % of Gaussian noise is.
_LARGE = 3.0
# Bounds on the length of a run. A few bad points in a row are still outliers. At most half of the
# residuals are large, so the longest run meets the false-alarm rate for ten million of them.
_SHORTEST_RUN, _LONGEST_RUN = 4, 32
# The false-alarm rates: how many runs, and how many triples, scattered outliers may be expected to
# form. A triple (`in_triples`) affects only the first round, so a false one costs less.
_RUNS_BY_CHANCE, _TRIPLES_BY_CHANCE = 0.003, 0.1
# The data are partly constant if one value has between these shares of them. With less, the median
# residual still measures the noise. With more, the few other values are taken for outliers.
_MIN_CONSTANT_SHARE, _MAX_CONSTANT_SHARE = 1 / 3, 0.95
# Knuth's multiplicative hash, a prime near 2³² over the golden ratio.
_HASH = np.uint32(2654435761)


class OutlierReport(NamedTuple):
    """What the large residuals showed, for warnings.

    Attributes:
        is_scale_assumed: The noise's scale was raised far above what the median residual gives.
        has_feature: A run of large residuals lies to one side of the fit.
    """

    is_scale_assumed: Bool[Array, "..."]
    has_feature: Bool[Array, "..."]


class Neighbours(NamedTuple):
    """The order of the rows around the circle, and the ties among their values.

    Attributes:
        ring: The active rows in order of phase, repeated cyclically, so that a run may cross phase
            zero. None if the measurements have no positions.
        is_new: False where an entry of the ring repeats the value before it, as fill values do.
        is_untied: In a channel that is partly constant or coarsely rounded, the entries that are
            neither the constant nor a repeat. They are entries of the ring, or else rows.
    """

    ring: Int[Array, " n"] | None
    is_new: Bool[Array, "n c"] | None
    is_untied: Bool[Array, "_ c"]

    @staticmethod
    def of(
        phases: Float[Array, " m"] | None,
        y: Float[Array, "m c"],
        is_active: Bool[Array, " m"],
        levels: Float[Array, "q c"],
    ) -> "Neighbours":
        """`levels` are quantiles of y, so close together that a constant must be among them."""
        count = total(as_real(is_active))
        is_level = (y[:, None] == levels[None]) & is_active[:, None, None]
        shares = jnp.sum(as_real(is_level), axis=0) / count
        is_constant = (shares >= _MIN_CONSTANT_SHARE) & (shares <= _MAX_CONSTANT_SHARE)
        has_ties = jnp.any(is_constant, axis=0)
        varies = is_active[:, None] & ~jnp.any(is_level & is_constant[None], axis=1)
        if phases is None:
            return Neighbours(None, None, varies & has_ties[None])
        phases = jnp.where(is_active, jax.lax.stop_gradient(phases), np.inf)
        # Rows at one phase are shuffled, or consecutive bad days would form a run.
        rows = jnp.arange(len(phases), dtype=np.int32)
        order = jax.lax.sort((phases, rows.astype(np.uint32) * _HASH, rows), num_keys=2)[2]
        entries = jnp.arange(len(phases) + _LONGEST_RUN, dtype=np.int32)
        ring = order[entries % jnp.maximum(count, 1).astype(np.int32)]

        is_new = y[ring] != y[jnp.roll(ring, 1)]
        is_step = is_new & _each_row_once(ring, count)
        is_rounded = jnp.sum(as_real(is_step), axis=0) <= (1 - _MIN_CONSTANT_SHARE) * count
        has_ties |= is_rounded & jnp.all(shares <= _MAX_CONSTANT_SHARE, axis=0)
        return Neighbours(ring, is_new, varies[ring] & is_step & has_ties[None])

    def scale_of_clustered_residuals(
        self, residuals: Float[Array, "m c"], sigma: Float[Array, ""], count: Float[Array, ""]
    ) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The geometric mean size of the residuals that end a run or are untied, or 0 if none do.

        Also whether any run is all of one sign. If a share p of n residuals is large, chance gives
        about n p^k runs of length k, which sets the length of a run. `count` rows are active.
        """
        logs = jnp.log(jnp.maximum(jnp.abs(residuals), sigma))
        is_clustered, is_one_sided = self.is_untied, jnp.asarray(False)
        if self.ring is not None and self.is_new is not None:
            is_large, n_entries = jnp.abs(residuals) > _LARGE * sigma, count * residuals.shape[1]
            share = jnp.clip(total(as_real(is_large)) / n_entries, 1e-9, 0.9)
            length = jnp.ceil(jnp.log(_RUNS_BY_CHANCE / n_entries) / jnp.log(share))
            length = jnp.clip(jnp.nan_to_num(length), _SHORTEST_RUN, _LONGEST_RUN).astype(np.int32)
            signs = jnp.where(is_large, jnp.sign(residuals), 0).astype(np.int32)[self.ring]
            n_large, net_sign = _moving_sums(
                jnp.stack([jnp.abs(signs) * self.is_new.astype(np.int32), signs], -1), length
            )
            once, logs = _each_row_once(self.ring, count), logs[self.ring]
            is_clustered |= once & (n_large == length) & (count > as_real(length))
            is_one_sided = any_true(once & (jnp.abs(net_sign) == length))
        n_clustered, log_sum = total(as_real(is_clustered)), total(jnp.where(is_clustered, logs, 0))
        scale = jnp.where(n_clustered > 0, jnp.exp(safe_divide(log_sum, n_clustered)), 0)
        return scale, is_one_sided

    def in_triples(
        self, excess: Float[Array, "m c"], count: Float[Array, ""]
    ) -> Bool[Array, "m c"]:
        """The rows among three neighbours with a similar excess, unless chance would explain that.

        `excess` is what clipping removed from each datum, and similar means within a factor of 3.
        This finds a peak that a short series shows three times, which is too few for a run.
        """
        assert self.ring is not None and self.is_new is not None
        here = jax.lax.stop_gradient(excess)[self.ring]
        before = jnp.roll(here, 1, axis=0)
        is_similar = (here * before > 0) & (jnp.abs(here - before) < jnp.abs(here + before) / 2)
        is_similar &= self.is_new
        n_clipped, n_entries = total(as_real(excess != 0)), count * excess.shape[1]
        by_chance = n_clipped * (n_clipped - 1) * (n_clipped - 2) / n_entries**2
        is_third = is_similar & jnp.roll(is_similar, 1, axis=0) & _each_row_once(self.ring, count)
        is_third &= by_chance < _TRIPLES_BY_CHANCE
        members = is_third | jnp.roll(is_third, -1, axis=0) | jnp.roll(is_third, -2, axis=0)
        return jnp.zeros(excess.shape, np.int32).at[self.ring].add(members.astype(np.int32)) > 0


def _each_row_once(ring: Int[Array, " n"], count: Float[Array, ""]) -> Bool[Array, "n 1"]:
    """A mask of the ring that has each active row once, with room for the longest run before it."""
    entries = jnp.arange(len(ring), dtype=np.int32)
    return ((entries >= _LONGEST_RUN) & (as_real(entries) < count + _LONGEST_RUN))[:, None]


def _moving_sums(terms: Int[Array, "n c 2"], length: Int[Array, ""]) -> Int[Array, "2 n c"]:
    """The sum of each entry and those before it, `length` in all."""
    padded = jnp.pad(terms, ((_LONGEST_RUN, 0), (0, 0), (0, 0)))

    def add(lag: Array, sums: Array) -> Array:
        return sums + jax.lax.dynamic_slice_in_dim(padded, _LONGEST_RUN - lag, len(terms))

    return jnp.moveaxis(fori_loop(np.int32(1), length, add, terms), -1, 0)
