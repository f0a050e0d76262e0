"""Compiling the last fit of a search while the search's own program compiles."""

import contextlib
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from .._api.padding import padded_size
from .._api.smooth import smooth
from .._jax.arrays import real_dtype
from .._operators.algebra import Operator
from .rows import Rows

_compiled: set[int] = set()


@contextlib.contextmanager
def compiling_fit(operator: Operator, rows: Rows) -> Iterator[None]:
    """Fits made-up rows of these shapes in another thread, the first time that they are seen."""
    is_double = real_dtype() == np.float64
    shapes = padded_size(len(rows.t)), rows.y.shape[1:], rows.yerr is None or rows.yerr.ndim > 0
    # A hash does not keep a user's functions alive.
    program = hash((jax.tree.structure((operator, rows)), shapes, is_double))
    if program in _compiled:
        yield
        return
    _compiled.add(program)

    def fit() -> None:
        # The user's data could warn, from a thread where that cannot be silenced. Noise does not.
        rng = np.random.default_rng(0)
        t, noise = rng.random(len(rows.t)), rng.normal(size=len(rows.t))
        y = np.multiply.outer(noise, np.ones(rows.y.shape[1:]))
        yerr = None if rows.yerr is None else np.ones(rows.yerr.shape)
        with jax.enable_x64(is_double):
            smooth(t, y, 1.0, yerr=yerr, operator=operator)

    # If both threads set warnings aside for a moment, each may put back the other's filters.
    with warnings.catch_warnings(), ThreadPoolExecutor(1) as pool:
        pool.submit(fit)
        yield
