"""A decomposition as text: a line for each part."""

import numpy as np

from .._api.status import Status
from .._costs.base import Residual, Separable
from .._inputs.batch import batch_shape
from .._inputs.known import is_known
from .._jax.arrays import Leaf
from .components import FittedCycle, FittedRedNoise, FittedTrend
from .solution import Solved, effects_of, effects_std_of

_MOST_EFFECTS = 12


def brief(solved: Solved, n_rows: int) -> str | None:
    """For a batch, or a fit that is traced or has failed."""
    text = f"Decomposition of {n_rows} rows"
    if shape := batch_shape(solved):
        n_failed = np.count_nonzero(solved.code) if is_known(solved.code) else 0
        text = f"Batch of {' × '.join(map(str, shape))}, each a {text}"
        return text + f"; {n_failed} not ok" * bool(n_failed)
    if not is_known(solved):
        return text
    return f"{text}, not ok: {Status(solved.code, 'decompose').message}" if solved.code else None


def summary(
    solved: Solved,
    n_rows: int,
    cycles: tuple[FittedCycle, ...],
    red_noise: FittedRedNoise | None,
    noise_variance: Leaf,
    cost: Separable | None,
) -> str:
    n_used = int(np.count_nonzero(np.asarray(solved.found.precisions)))
    title = f"Decomposition of {n_used} measurement" + "s" * (n_used != 1)
    title += f" ({n_rows - n_used} left out)" * (n_used < n_rows)
    days = " days" * solved.frame.clocks[0].is_dated
    lines = [("trend", _dof(FittedTrend(solved)) if solved.has_trend else "a constant")]
    lines += [(f"cycle of {float(one.period):.8g}{days}", _dof(one)) for one in cycles]
    if red_noise is not None:
        std, timescale = float(red_noise.variance) ** 0.5, float(red_noise.timescale)
        lines.append(("red noise", f"std {std:.4g}, timescale {timescale:.4g}{days}"))
    if cost is None or isinstance(cost, Residual):
        noise = np.sqrt(np.asarray(noise_variance))
        ends = (f"{x:.4g}" for x in (noise.min(), noise.max(initial=0, where=np.isfinite(noise))))
        lines.append(("white noise", "std " + " to ".join(dict.fromkeys(ends))))
    lines += [("cost", str(cost))] * (cost is not None) + _effects(solved)
    width = max(len(name) for name, _ in lines)
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in lines)])


def _dof(part: FittedTrend | FittedCycle) -> str:
    return f"{max(float(part.dof), 0):.1f} degrees of freedom"


def _effects(solved: Solved) -> list[tuple[str, str]]:
    if not (count := len(solved.frame.spreads)):
        return []
    effects, errors = (np.asarray(solved.ask(x)) for x in (effects_of, effects_std_of))
    names = solved.frame.names or [f"covariate {i}" for i in range(count)]
    lines = [
        (f"effect of {name}", ", ".join(f"{x:.4g}" for x in np.ravel(effect)) + f" ± {error:.2g}")
        for name, effect, error in zip(names, effects, errors, strict=True)
    ]
    if count <= _MOST_EFFECTS:
        return lines
    return [*lines[: _MOST_EFFECTS - 1], ("…", f"{count - _MOST_EFFECTS + 1} more effects")]
