"""Rows that were copied, as when two tables are merged. They would pass for data without noise.

Repeats of one measurement show the noise directly, so if all agree exactly, the likelihood grows
without bound as the noise goes to zero. They are taken for copies if repeats almost never disagree,
and rounding does not explain that, as it would if neighbours were often equal too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._inputs.known import is_known, namespace
from .._inputs.warning import warn
from .._jax.arrays import Leaf, as_real, epsilon, real_dtype
from .._measurements.base import Measurements
from .._measurements.blocks import Block, Lattice, Points, Windows, spelled_out
from .._measurements.local import Samples
from .._measurements.modes import Modes

_FEW_CONFLICTS = 0.05
_BY_CHANCE = 0.01


def without_copies(weights: Leaf, is_copy: Leaf | None, remedy: str) -> Leaf:
    if is_copy is None:
        return weights
    if is_known(is_copy):
        warn(
            f"{is_copy.sum()} row(s), the first at index {is_copy.argmax()}, repeat the position "
            "and the value of another, which noise would not do. They are taken for copies, and "
            f"left out. If they are separate measurements, {remedy}."
        )
    return namespace(weights, is_copy).where(is_copy, 0, weights)


def copied_rows(
    measurements: Measurements, blocks: tuple[Block, ...], y: Inexact[Leaf, "m ..."], weights: Leaf
) -> Bool[Leaf, " m"] | None:
    """`repeated_rows`, for any measurements."""
    if len(blocks) == 1 and isinstance(blocks[0], Lattice):
        return None
    sites = [_sites(spelled_out(block)) for block in blocks]
    sites = sites[0] if len(sites) == 1 else namespace(sites).concatenate(sites)
    t = measurements.t if isinstance(measurements, Samples) else sites
    return repeated_rows(t, y, weights > 0, sites)


def repeated_rows(
    t: Float[Leaf, " m"],
    y: Inexact[Leaf, "m ..."],
    counts: Bool[Leaf, "..."],
    phase: Float[Leaf, " m"] | None = None,
) -> Bool[Leaf, " m"] | None:
    """Each copy of a row but the first, or None if there are known to be none.

    With `phase`, one or two cycles that are the first over again are copies too, as people tile
    data to make a fit periodic. More such cycles are evidence of a signal without noise.
    """
    phase, closeness = (t, 0.0) if phase is None else (phase, _closeness())
    first = y.reshape(len(y), -1)[:, 0].real
    if not (_may_tie(first, 0) and _may_tie(phase, closeness)):
        return None
    if not is_known(t, y, counts, phase):
        return _traced_copies(*jax.lax.stop_gradient((t, y, counts, phase)), closeness)
    with np.errstate(invalid="ignore"):
        is_copy = _copies(
            np.asarray(t), np.asarray(y), np.asarray(counts), np.asarray(phase), closeness
        )
    return is_copy if is_copy.any() else None


def _closeness() -> float:
    """Reducing t + period seldom gives the very phase of t."""
    return max(2 * epsilon(), 1e-10)


def _may_tie(values: Float[Leaf, " m"], closeness: float) -> bool:
    with np.errstate(invalid="ignore"):
        return not is_known(values) or bool(np.any(np.diff(np.sort(values)) <= closeness))


def _copies(t: Leaf, y: Leaf, counts: Leaf, phase: Leaf, closeness: float) -> Bool[Leaf, " m"]:
    xp = namespace(t, y, counts, phase)
    counts = xp.broadcast_to(counts, t.shape)
    order = xp.lexsort((t, xp.where(counts, phase, np.inf)))
    t, y, counts, phase = (xp.asarray(x)[order] for x in (t, y.reshape(len(t), -1), counts, phase))

    def number(pairs: Leaf) -> Leaf:
        return xp.sum((pairs & counts[1:]).astype(real_dtype()))

    agree, same_phase = xp.all(y[1:] == y[:-1], axis=1), xp.diff(phase) <= closeness
    n_apart = number(~same_phase)
    chance = xp.where(n_apart > 0, number(agree & ~same_phase) / xp.maximum(n_apart, 1), 1)

    def copies_among(repeats: Leaf) -> Leaf:
        n_equal, n_unequal = number(repeats & agree), number(repeats & ~agree)
        few = _FEW_CONFLICTS * (1 - chance) * xp.minimum(n_equal, n_apart)
        are_copies = (n_unequal <= few) & (chance**n_equal < _BY_CHANCE)
        return repeats & agree & counts[1:] & are_copies

    same_time = same_phase & (t[1:] == t[:-1])
    n_cycled = number(same_phase & ~same_time)
    # One alone is the point that closes a ring.
    is_tiled = (n_cycled > 1) & (n_cycled <= 2 * (n_apart + 2))
    is_copy = xp.pad(copies_among(same_time) | copies_among(same_phase) & is_tiled, (1, 0))
    if xp is not np:
        return jnp.zeros_like(is_copy).at[order].set(is_copy, unique_indices=True)
    is_copy[order] = is_copy.copy()
    return is_copy


_traced_copies = jax.jit(_copies, static_argnums=4)


def _sites(block: Block) -> Float[Leaf, " count"]:
    """A number for each measurement, which only its repeats are likely to share."""
    if isinstance(block, Points):
        return block.phase + 2 * block.derivative if block.derivative else block.phase
    if isinstance(block, Windows):
        return -block.start - 2**0.5 * block.width
    if isinstance(block, Modes):
        return block.k - 0.5**0.5
    return jnp.sum(jnp.abs(block.response(as_real(np.arange(4))) - (2**0.5 + 1j)), axis=1)
