"""The scatter beyond stated errors, by REML. Its coordinate is the inflation, log(1 + scatter)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.arrays import as_real, safe_divide
from .._jax.reductions import max_abs, total
from .._jax.series import scale_rows
from .._jax.status import WithStatus
from .._jax.weights import discounted
from .._model.model import Model
from .._solvers.interface import Design, Pacing
from .criteria import RemlWithScatter, StatedErrors
from .lam_range import log_lam_range
from .search import Box, Criterion, Trial, best_trial

# The lines of starts, as shares of the largest inflation.
_LINES = (0, 0.5, 1)
# A datum within this many of its own error bars asks for no scatter of its size.
_NOISE_REACH = 6


class _AtOneScale(Criterion):
    """Takes log λ less the inflation first, so that the scatter moves at a fixed prior scale.

    At a fixed λ it would move the scale too, and the optimum would lie in a narrow, slanted valley.
    """

    criterion: RemlWithScatter
    guesses_on_grid: ClassVar[bool] = True

    @property
    def pacing(self) -> Pacing:
        return self.criterion.pacing

    def __call__(self, x: Array, is_on_grid: Array | bool) -> Trial:
        trial = self.criterion(x + jnp.pad(x[1:], (0, 1)), is_on_grid)
        return trial._replace(x=trial.x - jnp.pad(trial.x[1:], (0, 1)))


def scatter_at_lam(model: Model[Design], errors: StatedErrors) -> WithStatus[tuple[Array, Array]]:
    """The model's λ, and the scatter."""
    most = largest_inflation(model, errors)[None]
    box = Box.gridded(jnp.zeros_like(most), most, (9,))
    found = best_trial(RemlWithScatter(model, errors), box)
    return WithStatus((model.lam, jnp.expm1(found.x[0])), found.code)


def lam_and_scatter(
    model: Model[Design],
    errors: StatedErrors,
    n_starts: int,
    may_interpolate: Bool[Array, ""] | None,
) -> WithStatus[tuple[Array, Array]]:
    """Scatter evens the weights out, so each line of starts has a range of λ of its own."""

    def ends_at(inflation: Array) -> tuple[Array, Array]:
        scattered = model.replace(weights=errors.weights(model.weights, jnp.expm1(inflation)))
        low, high = log_lam_range(scattered, errors.variance * jnp.exp(inflation), may_interpolate)
        return low - inflation, high - inflation

    most = largest_inflation(model, errors)
    lines = most * as_real(np.array(_LINES))
    low, high = jax.vmap(ends_at)(lines)
    steps = low[None] + as_real(np.linspace(0, 1, n_starts))[:, None] * (high - low)[None]
    box = Box(
        low=jnp.stack([low.min(), as_real(0)]),
        high=jnp.stack([high.max(), most]),
        starts=jnp.stack([steps, jnp.broadcast_to(lines, steps.shape)], axis=-1),
        widest=as_real(np.array([1, 0.5])),
    )
    found = best_trial(_AtOneScale(RemlWithScatter(model, errors)), box)
    return WithStatus((jnp.exp(found.x[0] + found.x[1]), jnp.expm1(found.x[1])), found.code)


def largest_inflation(model: Model[Design], errors: StatedErrors) -> Float[Array, ""]:
    """An inflation at which the noise alone would explain more than all the data."""
    deviations = jnp.abs(scale_rows(jnp.sqrt(model.weights), model.y))
    is_noise = deviations < _NOISE_REACH * jnp.sqrt(errors.variance)
    y = jnp.where(is_noise, discounted(model.y, model.weights), model.y)
    squares = total(y**2) / total(as_real(model.weights > 0))
    heaviest = max_abs(safe_divide(model.weights, errors.relative_precision))
    most = jnp.log1p(4 * squares * heaviest / errors.variance)
    return jax.lax.stop_gradient(1 + jnp.minimum(most, 0.9 * float(np.log(np.finfo(y.dtype).max))))
