"""What a fit prints."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int

from .._inputs.clock import Clock
from .._inputs.known import is_known
from .._jax.arrays import Leaf


def one_line(text: str, code: Int[Leaf, "*batch"]) -> str:
    """`text`, with the batch's shape and its number of failures if the fit is a batch."""
    if code.ndim == 0:
        return text
    n_failed = np.count_nonzero(code) if is_known(code) else 0
    text = f"Batch of {' × '.join(map(str, code.shape))}, each a {text}"
    return f"{text}; {n_failed} not ok" if n_failed else text


def table(title: str, n_active: int, count: int, rows: Iterable[tuple[str, object]]) -> str:
    """The title, the number of measurements, and then a line for each name and value."""
    title += f" {n_active} measurement" + "s" * (n_active != 1)
    if n_active < count:
        title += f" ({count - n_active} left out)"
    rows = list(rows)
    width = max(len(name) for name, _ in rows)
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in rows)])


def period_text(clock: Clock) -> str:
    return f"{float(clock.period):.8g}" + " days" * clock.is_dated


def noise_text(variance: Float[Leaf, "..."]) -> str:
    """The standard deviation of the active rows, or its range."""
    std = np.sqrt(np.asarray(variance))
    low, high = (f"{x:.4g}" for x in (std.min(), std.max(initial=0, where=np.isfinite(std))))
    return low if low == high else f"{low} to {high}"
