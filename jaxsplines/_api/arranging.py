"""Padding a term's known measurements to a size that is likely compiled, and sorting them."""

import jax
import numpy as np

from .._inputs.known import is_known
from .._jax.arrays import Leaf
from .._jax.devices import runs_long_loops_well
from .._measurements.blocks import Points, Windows, total_size
from .._solvers.dense.solver import Dense
from .._solvers.interface import Term
from .._solvers.state_space.layout import LONGEST_SINGLE_CHUNK
from .._solvers.state_space.solver import StateSpace
from .compiled import LARGEST_COPIED
from .padding import LONG, pad, padded_size
from .sorting import known_order

_SECOND_SIZE = 4096


def padded_count(term: Term, count: int) -> int | None:
    """A number of rows that other calls are likely to have compiled for, if padding pays."""
    solver = term.solver
    if not isinstance(term.blocks[-1], Points | Windows):
        return None
    if _takes_an_order(term) and not term.hints.interpolates:
        # The filter stops at the padding of a single chunk, and is quick on that of a few more.
        return padded_size(count, first_sizes=(LONGEST_SINGLE_CHUNK, _SECOND_SIZE))
    size = padded_size(count)
    if isinstance(solver, Dense) and total_size(term.blocks) + size - count > min(
        solver.max_size, 512
    ):
        return None
    return size


def _takes_an_order(term: Term) -> bool:
    phases = [block.phase for block in term.blocks if isinstance(block, Points)]
    return (
        isinstance(term.solver, StateSpace) and len(phases) == len(term.blocks) and is_known(phases)
    )


def sorted_and_padded(term: Term, count: int, size: int | None) -> Term:
    """Padding repeats a measurement: the last around the circle, if the order is known."""
    (*others, last), hints, order, fill = term.blocks, term.hints, None, None
    if _takes_an_order(term):
        phases = [block.phase for block in term.blocks if isinstance(block, Points)]
        phase = np.concatenate(phases) if others else np.asarray(phases[0])
        order = known_order(phase if hints.has_constant_sites else np.nan_to_num(phase))
        fill = phase[-1 if order is None else order[-1]]
        if order is None and count <= LONG:
            order = np.arange(count, dtype=np.int32)  # One program then serves any order.
        if order is not None:
            order = pad(order, size or count)
            order[count:] = np.arange(count, len(order))
        hints = hints._replace(is_sorted=order is None)
    if size is not None:
        length = last.size + size - count
        if isinstance(last, Windows):
            last = last.replace(start=pad(last.start, length), width=pad(last.width, length))
        elif isinstance(last, Points):
            last = last.replace(phase=pad(last.phase, length, fill))
        # One program then serves any weights. A long signal keeps the hint, which saves memory,
        # but only if its padding is sorted last, as the solver then assumes.
        keeps_hint = size > LONG and _takes_an_order(term)
        if not (keeps_hint or any(isinstance(block, Windows) for block in term.blocks)):
            hints = hints._replace(has_equal_weights=False)
    if isinstance(last, Points) and is_known(last.phase):
        last = last.replace(phase=placed(last.phase))
        is_middling = size is not None and LONGEST_SINGLE_CHUNK < size <= _SECOND_SIZE
        if is_middling and _takes_an_order(term) and runs_long_loops_well():
            hints = hints._replace(prefers_one_chunk=True)
    n_rows = None if size is None else np.asarray(count, np.int32)
    return term.replace(blocks=(*others, last), hints=hints, order=placed(order), n_rows=n_rows)


def placed(array: Leaf | None) -> Leaf | None:
    """A long array of our own on the device, where the result can keep it without a copy."""
    if array is None or array.size <= LARGEST_COPIED:
        return array
    on_device = jax.device_put(array)
    # Inside `jit` it is a constant, which XLA would arrange as it compiles, and very slowly.
    return on_device if is_known(on_device) else jax.lax.optimization_barrier(on_device)
