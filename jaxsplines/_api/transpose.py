"""The transpose of a quadratic fit, for `jax.linear_transpose` and so for JAX's iterative solvers.

The fitted values are linear in y, but the program that computes them is not, since it scales y and
checks it. Its derivative in y has the same values, and uses only linear operations.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import JaxprTracer
from jaxtyping import Array

from .._costs.base import family_of
from .._jax.module import assemble
from .spline import Spline

_Fit = TypeVar("_Fit", bound=Callable[..., Spline])


def transposable(fit: _Fit) -> _Fit:
    """Lets JAX transpose `fit(operator, measurements, y).fitted`, as a linear function of y."""

    @functools.wraps(fit)
    def call(operator: Any, measurements: Any, y: Any, **options: Any) -> Spline:
        spline = fit(operator, measurements, y, **options)
        # `linear_transpose` traces with this class, whereas `jit`, `vmap` and `grad` do not.
        if not isinstance(y, JaxprTracer):
            return spline
        if not family_of(options.get("cost")).is_quadratic or options.get("bounds") is not None:
            return spline

        def fitted(y: Array) -> tuple[Array, Array]:
            other = fit(operator, measurements, y, **options)
            return other.fitted, other.ok

        _, linear, ok = jax.linearize(fitted, jnp.ones(y.shape, y.dtype), has_aux=True)
        nan_if_failed = jnp.where(ok, 1, np.nan).astype(y.dtype)
        return assemble(Spline, **vars(spline) | {"fitted": linear(y * nan_if_failed)})

    return cast("_Fit", call)
