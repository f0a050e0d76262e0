"""The model of one periodic signal:

    y = ν(f) + ε.

f is a Gaussian bridge, and ε is independent noise of variance λ / w, both up to one common scale. A
cost other than the quadratic replaces the law of ε. `parts/` adds further terms and covariates.

A `Model[Term]` is what the front end builds, with its rows in the user's order. `prepare` turns it
into a `Model[Design]`, whose rows are real, and in the solver's order.
"""

from collections.abc import Callable
from typing import Generic, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PyTree

from .._jax.arrays import Leaf, as_real
from .._jax.module import LightModule
from .._jax.status import OK, StatusCode, detach_if_failed, first_failure
from .._operators.spectrum import null_size
from .._solvers.interface import Design, Factor, Term

_Term = TypeVar("_Term", Term, Design)
_Found = TypeVar("_Found")


class Model(LightModule, Generic[_Term]):
    """The data, and all that is assumed of them.

    Attributes:
        y: With its channels, if it has any, on the last axis.
        weights: w. Until the model is prepared, one number may stand for all rows.
        gamma2: γ²; None stands for a known zero, or for no null space.
        code: What is wrong with the input, if anything.
        baseline: A constant taken from y before it was rounded to float32, to be added to the fit.
        unit: A power of two by which y was then divided: one for all channels, or one for each.
        repeat_residuals: At λ = 0, each datum less the mean of its repeats; NaN if it has none.
    """

    term: _Term
    y: Inexact[Leaf, "..."]
    weights: Float[Leaf, "..."]
    lam: Float[Leaf, "..."]
    gamma2: Float[Leaf, "..."] | None
    code: StatusCode
    baseline: Float[Leaf, "..."] | None = None
    unit: Float[Leaf, "..."] | None = None
    repeat_residuals: Float[Array, "..."] | None = None

    @property
    def has_channels(self) -> bool:
        return self.y.ndim > 1

    def each_channel(self, function: Callable[..., _Found], *arguments: PyTree) -> _Found:
        """Maps over the last axis if there are channels. What they share is computed once."""
        return jax.vmap(function, -1, -1)(*arguments) if self.has_channels else function(*arguments)

    def in_unit(self, values: Array) -> Array:
        """What is linear in y, in the unit in which y was given."""
        if self.unit is None:
            return values
        return values * jnp.broadcast_to(self.unit, values.shape).astype(values.dtype)

    def failing_with(self, *codes: StatusCode) -> Self:
        """The model with more causes of failure. A failed one's λ is harmless, and y inert."""
        code = first_failure(self.code, *codes)
        lam = jnp.where(code == OK, self.lam, 1)
        return self.replace(code=code, lam=lam, y=detach_if_failed(self.y, code))


def factorise(model: Model[Design], kept: PyTree = None) -> Factor:
    return model.term.factor(model.weights, model.lam, model.gamma2, kept)


def flat_dimensions(model: Model[Design]) -> Float[Array, ""]:
    """How many coefficients have a flat prior, in one channel."""
    is_flat = True if model.gamma2 is None else ~(model.gamma2 > 0)
    return as_real(jnp.where(is_flat, null_size(model.term.operator), 0))
