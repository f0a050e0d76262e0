"""Telling large residuals that are outliers from those that are not.

The median residual shows the noise only if most residuals are noise of one size. It fails where the
data are constant much of the time, as solar power and rain are, and it takes a narrow feature for
outliers. But outliers are scattered among good points. So large residuals count as noise or signal
if more of them are neighbours than chance allows, if they are all that differs from a constant, or
if they are the steps of coarsely rounded data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import as_real, safe_divide
from .._jax.control import fori_loop
from .._jax.reductions import any_true, total
from .._measurements.blocks import Lattice, Points, Windows, spelled_out
from .._solvers.interface import Design

_FAR = 3.0
_SHORTEST_RUN, _LONGEST_RUN = 4, 32
_RUNS_BY_CHANCE, _TRIPLES_BY_CHANCE = 0.003, 0.1
# A constant holds between these shares of the data. Past the second, the rest are outliers.
_CONSTANT_SHARES = 1 / 3, 0.95
_SHUFFLE = np.uint32(2654435761)


class OutlierReport(NamedTuple):
    """Whether the median residual was overruled, and whether a run lies to one side of the fit."""

    is_scale_assumed: Bool[Array, "..."]
    has_feature: Bool[Array, "..."]


class Neighbours(NamedTuple):
    """What does not change from round to round.

    Attributes:
        ring: The rows that count, around the circle and then on; None if they have no positions.
        varies: In a channel with many ties, the entries of the ring, or else the rows, with none.
        is_new: False where a row of the ring has the value of the last, as a fill value would.
    """

    ring: Int[Array, " n"] | None
    is_new: Bool[Array, "n c"] | None
    varies: Bool[Array, "_ c"]

    @staticmethod
    def of(
        positions: Float[Array, " m"] | None,
        y: Float[Array, "m c"],
        counts: Bool[Array, " m"],
        levels: Float[Array, "q c"],
    ) -> "Neighbours":
        """`levels` are values of y, of which a constant would be one."""
        count = total(as_real(counts))
        is_level = (y[:, None] == levels[None]) & counts[:, None, None]
        shares = jnp.sum(as_real(is_level), axis=0) / count
        is_constant = (shares >= _CONSTANT_SHARES[0]) & (shares <= _CONSTANT_SHARES[1])
        has_ties = jnp.any(is_constant, axis=0)
        varies = counts[:, None] & ~jnp.any(is_level & is_constant[None], axis=1)
        if positions is None:
            return Neighbours(None, None, varies & has_ties[None])
        ring = _ring(positions, counts, count)
        is_new = y[ring] != y[jnp.roll(ring, 1)]
        is_step = is_new & _is_once(ring, count)
        is_rounded = jnp.sum(as_real(is_step), axis=0) <= (1 - _CONSTANT_SHARES[0]) * count
        has_ties |= is_rounded & jnp.all(shares <= _CONSTANT_SHARES[1], axis=0)
        return Neighbours(ring, is_new, varies[ring] & is_step & has_ties[None])

    def loudness(
        self, residuals: Float[Array, "m c"], sigma: Float[Array, ""], count: Float[Array, ""]
    ) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The geometric mean of the large residuals that are no outliers, or 0 if there are none.

        Also whether a run of them is all of one sign.
        """
        logs = jnp.log(jnp.maximum(jnp.abs(residuals), sigma))
        is_loud, is_one_sided = self.varies, jnp.asarray(False)
        if self.ring is not None and self.is_new is not None:
            is_far, n_entries = jnp.abs(residuals) > _FAR * sigma, count * residuals.shape[1]
            share = jnp.clip(total(as_real(is_far)) / n_entries, 1e-9, 0.9)
            length = jnp.ceil(jnp.log(_RUNS_BY_CHANCE / n_entries) / jnp.log(share))
            length = jnp.clip(jnp.nan_to_num(length), _SHORTEST_RUN, _LONGEST_RUN).astype(np.int32)
            signs = jnp.where(is_far, jnp.sign(residuals), 0).astype(np.int32)[self.ring]
            in_runs, net = _window_sums(
                jnp.stack([jnp.abs(signs) * self.is_new.astype(np.int32), signs], -1), length
            )
            is_once, logs = _is_once(self.ring, count), logs[self.ring]
            is_loud |= is_once & (in_runs == length) & (count > as_real(length))
            is_one_sided = any_true(is_once & (jnp.abs(net) == length))
        n_loud, log_sum = total(as_real(is_loud)), total(jnp.where(is_loud, logs, 0))
        return jnp.where(n_loud > 0, jnp.exp(safe_divide(log_sum, n_loud)), 0), is_one_sided

    def recurring(self, excess: Float[Array, "m c"], count: Float[Array, ""]) -> Bool[Array, "m c"]:
        """The rows with an excess that two neighbours share, if too few have one for chance.

        A peak that a short series shows three times is too brief to be a run.
        """
        assert self.ring is not None and self.is_new is not None
        own = jax.lax.stop_gradient(excess)[self.ring]
        last = jnp.roll(own, 1, axis=0)
        is_like = self.is_new & (own * last > 0) & (jnp.abs(own - last) < jnp.abs(own + last) / 2)
        n_far = total(as_real(excess != 0))
        by_chance = n_far * (n_far - 1) * (n_far - 2) / (count * excess.shape[1]) ** 2
        ends = is_like & jnp.roll(is_like, 1, axis=0) & _is_once(self.ring, count)
        ends &= by_chance < _TRIPLES_BY_CHANCE
        members = ends | jnp.roll(ends, -1, axis=0) | jnp.roll(ends, -2, axis=0)
        return jnp.zeros(excess.shape, np.int32).at[self.ring].add(members.astype(np.int32)) > 0


def _is_once(ring: Int[Array, " n"], count: Float[Array, ""]) -> Bool[Array, "n 1"]:
    """One turn of the ring, each of whose entries has the longest run before it."""
    place = jnp.arange(len(ring), dtype=np.int32)
    return ((place >= _LONGEST_RUN) & (as_real(place) < count + _LONGEST_RUN))[:, None]


def phases_of(design: Design) -> Float[Array, " m"] | None:
    if not all(isinstance(block, Points | Windows | Lattice) for block in design.blocks):
        return None
    blocks = map(spelled_out, design.blocks)
    phase = jnp.concatenate([b.phase if isinstance(b, Points) else b.centre % 1 for b in blocks])
    return design.arrange(phase)


def _ring(positions: Array, counts: Bool[Array, " m"], count: Array) -> Int[Array, " n"]:
    phase = jnp.where(counts, jax.lax.stop_gradient(positions), np.inf)
    # Rows at one phase are shuffled, or a spell of bad days would be a run.
    place = jnp.arange(len(phase), dtype=np.int32)
    order = jax.lax.sort((phase, place.astype(np.uint32) * _SHUFFLE, place), num_keys=2)[2]
    onwards = jnp.arange(len(phase) + _LONGEST_RUN, dtype=np.int32)
    return order[onwards % jnp.maximum(count, 1).astype(np.int32)]


def _window_sums(terms: Int[Array, "n c 2"], length: Int[Array, ""]) -> Int[Array, "2 n c"]:
    """Each with those before it, `length` in all."""
    padded = jnp.pad(terms, ((_LONGEST_RUN, 0), (0, 0), (0, 0)))

    def add(lag: Array, sums: Array) -> Array:
        return sums + jax.lax.dynamic_slice_in_dim(padded, _LONGEST_RUN - lag, len(terms))

    return jnp.moveaxis(fori_loop(np.int32(1), length, add, terms), -1, 0)
