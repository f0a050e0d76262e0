"""What a fit prints."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int

from .._data.covariates import Names
from .._inputs.clock import Clock
from .._inputs.known import is_known
from .._jax.arrays import Leaf

# A table lists at most this many effects.
_MAX_PRINTED_EFFECTS = 12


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


def effect_lines(
    names: Names, effects: Float[Leaf, "p ..."], errors: Float[Leaf, " p"] | None = None
) -> dict[str, str]:
    """A line of a table for each covariate, with its effect on each channel."""
    texts = [", ".join(f"{x:.4g}" for x in effect.ravel()) for effect in np.asarray(effects)]
    if errors is not None:
        texts = [f"{text} ± {x:.2g}" for text, x in zip(texts, np.asarray(errors), strict=True)]
    names = names or tuple(f"covariate {i}" for i in range(len(texts)))
    lines = [(f"effect of {name}", text) for name, text in zip(names, texts, strict=True)]
    if len(lines) > _MAX_PRINTED_EFFECTS:
        n_shown = _MAX_PRINTED_EFFECTS - 1
        lines[n_shown:] = [("…", f"{len(lines) - n_shown} more effects")]
    return dict(lines)


def period_text(clock: Clock) -> str:
    return f"{float(clock.period):.8g}" + " days" * clock.is_dated


def noise_text(variance: Float[Leaf, "..."]) -> str:
    """The standard deviation of the active rows, or its range."""
    std = np.sqrt(np.asarray(variance))
    low, high = (f"{x:.4g}" for x in (std.min(), std.max(initial=0, where=np.isfinite(std))))
    return low if low == high else f"{low} to {high}"
