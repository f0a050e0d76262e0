"""The transpose of a quadratic fit, for `jax.linear_transpose` and so for JAX's iterative solvers.

The fitted values S y are linear in y, but the program that computes them is not, since it scales y
and checks it. So it is declared a linear solve. For weights W, the transpose is Sᵀ u = W S W⁻¹ u.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._data.reader import Data
from .._data.scaling import divide_by_unit, extent_of, unit_of_weights
from .._inputs.known import is_known
from .._jax.arrays import as_real, safe_divide
from .._jax.autodiff import with_derivatives_of
from .._jax.control import declared_linear, is_in_shard_map
from .._jax.module import assemble
from .._jax.series import scale_rows
from .._measurements.blocks import Block
from .._measurements.modes import has_modes
from .running import traced_program
from .spline import Spline


def with_transpose(
    fit_to: Callable[[Data], Spline], data: Data, blocks: tuple[Block, ...]
) -> Spline:
    """`fit_to(data)`, whose `fitted` can be transposed in a traced and real y.

    The transpose is NaN if it is asked of a row of weight zero, which W⁻¹ cannot reach.
    """
    if is_known(data.y) or has_modes(blocks) or is_in_shard_map():
        return fit_to(data)

    def fit_to_y(y: Array) -> Spline:
        return fit_to(data._replace(y=y, extent=extent_of(y, data.weights, each_channel=True)))

    program, captured, completed = traced_program(fit_to_y, data.y)

    def plain(inputs: PyTree) -> Spline:
        return program(inputs[0], inputs[1])

    def as_linear_solve(inputs: PyTree) -> Spline:
        captured, y, weights = inputs
        weights = jnp.broadcast_to(weights, len(y))

        def solve(y: Array) -> tuple[Array, Spline]:
            fit = program(captured, y)
            return fit.fitted, fit

        def transposed(u: Array) -> tuple[Array, Spline]:
            fitted, fit = solve(scale_rows(safe_divide(1, weights), u))
            is_unreached = jnp.any(scale_rows(as_real(weights == 0), u) != 0)
            return jnp.where(is_unreached, np.nan, scale_rows(weights, fitted)), fit

        fitted, fit = declared_linear(solve, transposed, y)
        return assemble(Spline, **vars(fit) | {"fitted": fitted})

    inputs = captured, data.y, as_real(divide_by_unit(data.weights, unit_of_weights(data.weights)))
    return completed(with_derivatives_of(lambda _: plain, as_linear_solve, inputs))
