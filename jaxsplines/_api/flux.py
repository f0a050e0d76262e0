"""Checking that a fit to blurred counts, under the log link, keeps their total."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._costs.families import Family
from .._diagnostics.blur import warn_of_blurred_log_rate
from .._fourier.transforms import transform_of
from .._inputs.known import is_known
from .._jax.arrays import Leaf, as_real
from .._measurements.blocks import Block, Lattice
from .._model.mean import measurements_of
from .._model.model import each_column
from .._model.solved import SolvedModel
from .spline import Spline, count_of, solved_model

# The rate is expanded in this many modes, which resolve a peak as narrow as 0.001 of the period.
_N_MODES = 512


def diagnose_flux(spline: Spline, weights: Leaf, family: Family) -> None:
    """Warns if the fit is known, and a log link under a blur has changed its total."""
    if not family.is_count or family.has_identity_link:
        return
    solved, count = solved_model(spline), count_of(spline)
    blocks = solved.design.blocks
    if not (any(map(_blurs, blocks)) and is_known(solved.code, weights, family.exposure)):
        return
    is_blurred = np.repeat([_blurs(block) for block in blocks], [block.size for block in blocks])
    is_used = is_blurred[:count] & (np.asarray(weights) > 0)
    measured = np.asarray(_measured_rate_and_log(solved), np.float64)[:count][is_used]
    exposure = np.broadcast_to(family.exposure, count)[is_used]
    blurred_rate, blurred_log_rate = np.split(measured, 2, axis=1)
    warn_of_blurred_log_rate(blurred_rate, blurred_log_rate, exposure)


def _blurs(block: Block) -> bool:
    return bool(block.filters) or (block.has_positions and not block.is_pointwise)


@jax.jit
def _measured_rate_and_log(solved: SolvedModel) -> Float[Array, "m columns"]:
    """ν(exp f) for each channel, and then ν(f) for each."""
    n = 2 * _N_MODES
    f = measurements_of(solved, Lattice(n, as_real(0))).value.reshape(n, -1)
    series = jnp.fft.rfft(jnp.concatenate([jnp.exp(f), f], axis=1), axis=0)[:_N_MODES] / n
    transforms = [transform_of(block.as_scattered(), _N_MODES) for block in solved.design.blocks]
    return jnp.concatenate([each_column(transform.apply, series) for transform in transforms])
