"""The model of one periodic signal:

    y = ν(f) + X β + ε.

f is a Gaussian bridge, and ε is independent noise of variance λ / w, both up to one common scale.
The covariates X are optional, and their effects β have flat priors. A cost other than the quadratic
replaces the law of ε.

The public functions build a `Model[Term]`, whose rows are in the user's order. `prepare` turns it
into a `Model[Design]`, whose rows are real and in the solver's order.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PyTree

from .._jax.arrays import Leaf, as_real
from .._jax.module import Record
from .._jax.status import OK, StatusCode, detach_if_failed, first_failure
from .._operators.base import null_size
from .._solvers.interface import Design, Factor, Term
from .covariates import CovariateFactor, CovariateUnits

_Term = TypeVar("_Term", Term, Design)
_Result = TypeVar("_Result")


class RemovedRows(NamedTuple):
    """What gives a fit its derivative in a weight of zero; see `solved.py`.

    Both arrays have an entry for every row, in the solver's order.

    Attributes:
        y: The data of the removed rows that have a finite position and value.
        weights: Zeros, which at those rows are the user's weights, and so carry their tangents.
    """

    y: Float[Array, "..."]
    weights: Float[Array, "..."]


class Bounds(Record):
    """low ≤ f ≤ high, with one of each for each channel, centred and scaled as y is.

    Attributes:
        n_points: How many constraint points impose them. They are a prepared model's last rows.
    """

    low: Float[Leaf, "..."]
    high: Float[Leaf, "..."]
    n_points: int = eqx.field(static=True)


class Model(Record, Generic[_Term]):
    """The data, and all that is assumed of them.

    Attributes:
        term: L, ν and the solver; once the model is prepared, the solver's design.
        y: The data, with channels, if there are any, on the last axis.
        weights: w. Until the model is prepared, one number may stand for all rows.
        gamma2: γ², or None if it is known to be zero or there is no null space.
        baseline: A constant taken from y before it was rounded to float32, to be added to the fit.
        unit: A power of two by which y was then divided: one for all channels, or one for each.
        repeat_residuals: At λ = 0, each datum less the mean of the others at its position, or NaN.
        covariates: X, with a row for each row of y, shared by all channels. The measurements must
            be real, and the columns should be centred and scaled.
        covariate_units: That centring and scaling, to convert results back. `decompose` has none.
        removed: The rows of weight zero, if the fit may be differentiated in its weights.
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
    covariates: Float[Leaf, "... p"] | None = None
    covariate_units: CovariateUnits | None = None
    removed: RemovedRows | None = None
    bounds: Bounds | None = None

    @property
    def has_channels(self) -> bool:
        return self.y.ndim > 1

    def each_channel(self, function: Callable[..., _Result], *arguments: PyTree) -> _Result:
        """Maps over the last axis if there are channels. What they share is computed once."""
        return jax.vmap(function, -1, -1)(*arguments) if self.has_channels else function(*arguments)

    def in_unit(self, values: Array) -> Array:
        """Converts values that are linear in y back to the unit in which y was given."""
        if self.unit is None:
            return values
        return values * jnp.broadcast_to(self.unit, values.shape).astype(values.dtype)

    def failing_with(self, *codes: StatusCode) -> Self:
        """Adds causes of failure. A failed model has λ = 1, and passes no gradient to its data."""
        code = first_failure(self.code, *codes)
        lam = jnp.where(code == OK, self.lam, 1)
        y, covariates = detach_if_failed((self.y, self.covariates), code)
        return self.replace(code=code, lam=lam, y=y, covariates=covariates)


def factorise(model: Model[Design], kept: PyTree = None) -> Factor:
    """The model's linear system, factorised. `kept`, from `solve_and_keep`, saves redoing that."""
    arguments = model.weights, model.lam, model.gamma2, kept
    if model.covariates is None:
        return model.term.factor(*arguments)
    return CovariateFactor.of(model.term, model.covariates, model.covariate_units, *arguments)


def flat_dimensions(model: Model[Design]) -> Float[Array, ""]:
    """The number of coefficients with a flat prior in one channel: free null modes, and effects."""
    is_flat = True if model.gamma2 is None else ~(model.gamma2 > 0)
    n_null = as_real(jnp.where(is_flat, null_size(model.term.operator), 0))
    return n_null if model.covariates is None else n_null + model.covariates.shape[1]


def each_column(function: Callable[[Array], Array], rows: Array) -> Array:
    """Applies a function of a vector, such as `Design.arrange`, to a vector or to each column."""
    return function(rows) if rows.ndim == 1 else jax.vmap(function, -1, -1)(rows)
