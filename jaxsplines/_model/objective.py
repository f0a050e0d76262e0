"""A cost with its prior, as Newton's iteration sees it: derivatives, and the solve for a step.

Slopes and curvatures are those of F / 2, so that the quadratic cost's curvature is its weights.
A separable cost has a diagonal Hessian, and runs on any solver. Any other F needs the dense one.
"""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._costs.base import (
    OnFirstRows,
    Residual,
    Separable,
    anchor_of,
    elementwise_derivative,
    family_of,
    guesses,
    is_in_domain,
    is_uniform,
    linear_terms_of,
    residual_slope,
)
from .._inputs.callables import Wrapped
from .._jax.arrays import Leaf, as_real, epsilon, matmul
from .._jax.module import Record
from .._jax.reductions import all_true, max_abs, quantiles
from .._jax.series import frequencies
from .._jax.status import Code, StatusCode, fail_unless, first_failure
from .._measurements.blocks import total_size
from .._operators.base import spectrum
from .._solvers.dense.factor import DenseDesign
from .._solvers.dense.system import LUFactors, System, Whole
from .._solvers.interface import Design, Solution, prior_and_data_shares
from .covariates import SolutionWithEffects
from .limits import Limits, Multipliers
from .model import Model, factorise

# The start is clipped at this many interquartile ranges past the quartiles (Tukey's fences). That
# is 11 standard deviations of normal data, so it moves gross outliers only.
_FENCE = 8
# The quartiles come from about this many rows: rough ones suffice, and sorting all would be slow.
_QUARTILE_SAMPLE = 128
# The prior's largest variance, which only a stopping rule needs, is sought among this many modes.
_LOWEST_MODES = 32


class Objective(Record):
    """F(y, z) + λ aᵀz, where z is the vector of fitted values. At its minimum, slope + λ a = 0.

    Attributes:
        weights: They are zero in the rows that have no data, such as the constraint points.
        limits: The cost's own limits on z, and then the bounds on f. F includes a quadratic cost
            for each.
    """

    lam: Float[Array, ""]
    weights: Float[Array, " n"]
    limits: tuple[Limits, ...] = eqx.field(default=(), kw_only=True)

    @property
    def is_active(self) -> Bool[Array, " n"]:
        return self.weights > 0

    def with_multipliers(self, states: tuple[Multipliers, ...]) -> Self:
        pairs = zip(self.limits, states, strict=True)
        return self.replace(limits=tuple(limits._replace(state=state) for limits, state in pairs))

    def plus_limits(self, slope: Array, z: Array) -> Array:
        return sum((limits.slope(z) for limits in self.limits), slope)

    @property
    def always_has_minimum(self) -> bool:
        """Whether a minimiser exists for any data. A logistic fit to separable data has none."""
        return False

    @abc.abstractmethod
    def start(self) -> tuple[Array, Array]:
        """The anchor, which is a z near the minimum of F alone, and the z to start from."""

    @abc.abstractmethod
    def slope(self, z: Array) -> Array:
        """The gradient, or NaN outside the domain of F."""

    def slope_of_removed(self, solution: Solution | None) -> Array | float:
        """What the rows of weight zero add to the slope: zero, with a derivative in each weight."""
        return 0.0

    @abc.abstractmethod
    def curvature(self, z: Array) -> Array:
        """The Hessian, in the form that the other methods take: a matrix, or its diagonal."""

    def curvature_of_linear_terms(self, z: Array) -> Array | float:
        """A stand-in for the curvature of terms that are linear in z, and have a lower limit."""
        return 0.0

    @abc.abstractmethod
    def diagonal(self, curvature: Array) -> Array: ...

    @abc.abstractmethod
    def damped(self, curvature: Array, damping: Array) -> Array:
        """The curvature with `damping` added to its diagonal."""

    @abc.abstractmethod
    def is_convex(self, curvature: Array) -> Bool[Array, ""]:
        """Whether no eigenvalue is negative by more than √ε of the largest entry."""

    @abc.abstractmethod
    def slope_change(self, z: Array, curvature: Array, shift: Array) -> Array:
        """How much each entry of the slope can change if z moves by `shift`."""

    @abc.abstractmethod
    def solve(self, curvature: Array, lam: Array, y: Array, force: Array) -> Solution:
        """The fit for which a = curvature (y - z) / λ + force."""

    @abc.abstractmethod
    def coefficients_and_fitted(self, solution: Solution) -> tuple[Array, Array]:
        """A solution's a and z, laid out as the other methods take z."""


class SeparableObjective(Objective):
    """One channel of a separable cost, whose data are multiples of `unit`.

    A subclass supplies the prior, by writing `solve`.
    """

    cost: Separable
    y: Float[Array, " m"]
    unit: Float[Leaf, "..."] | None

    @property
    def always_has_minimum(self) -> bool:
        return family_of(self.cost).is_residual

    def check(self) -> StatusCode:
        """Whether the cost's parameters and the active data are in its domain."""
        return fail_unless(is_in_domain(self.cost, self.y, self.is_active), Code.OUTSIDE_DOMAIN)

    def start(self) -> tuple[Array, Array]:
        anchor = anchor_of(self.cost, self.y)
        if not family_of(self.cost).is_residual:
            return anchor, anchor
        # The first step fits the start by least squares. A huge outlier would leave rounding errors
        # of its own size in every later iterate. The stride is odd, so as not to alias a pattern.
        stride = -(-anchor.size // _QUARTILE_SAMPLE) | 1
        sample = jax.lax.stop_gradient(anchor[::stride])
        low, high = quantiles(sample, self.is_active[::stride], (0.25, 0.75), is_nearest=True)
        margin = _FENCE * (high - low)
        return anchor, jnp.fmin(jnp.fmax(anchor, low - margin), high + margin)

    def in_domain(self, z: Array) -> Array:
        """z, with the anchor in the inactive rows, so that all its entries are in the domain."""
        return jnp.where(self.is_active, z, jax.lax.stop_gradient(anchor_of(self.cost, self.y)))

    def slope(self, z: Array) -> Array:
        if isinstance(self.cost, Residual):
            slope = -residual_slope(self.cost, self.y - self.in_domain(z), self.unit)
        else:
            value, slope = elementwise_derivative(
                lambda z: self.cost.term(self.y, z), self.in_domain(z)
            )
            slope = jnp.where(jnp.isfinite(value), slope, np.nan)
        return self.plus_limits(jnp.where(self.is_active, self.weights * slope / 2, 0), z)

    def curvature(self, z: Array) -> Array:
        return elementwise_derivative(self.slope, z)[1]

    def curvature_of_linear_terms(self, z: Array) -> Array | float:
        terms = linear_terms_of(self.cost, self.y, self.in_domain(z))
        return 0.0 if terms is None else self.weights * terms.curvature

    def diagonal(self, curvature: Array) -> Array:
        return curvature

    def damped(self, curvature: Array, damping: Array) -> Array:
        return jnp.maximum(curvature, 0) + damping

    def is_convex(self, curvature: Array) -> Bool[Array, ""]:
        return all_true(curvature >= -(epsilon() ** 0.5) * max_abs(curvature))

    def slope_change(self, z: Array, curvature: Array, shift: Array) -> Array:
        return jnp.abs(self.slope(z + shift) - self.slope(z))

    def restore(self, arranged: Array) -> Array:
        """From the order of a solution's rows to that of z."""
        return arranged

    def coefficients_and_fitted(self, solution: Solution) -> tuple[Array, Array]:
        a, z = self.restore(solution.coefficients), self.restore(solution.fitted)
        is_used = self.is_active
        for limits in self.limits:
            is_used = limits.with_limited_rows(is_used)
        return jnp.where(is_used, a, 0), jnp.where(is_used, z, 0)


def filled_in_domain(cost: Separable, y: Float[Array, " m"], weights: Float[Array, " m"]) -> Array:
    """y, with an active datum in the inactive rows, whose zeros may be outside the domain."""
    if family_of(cost).is_residual:
        return y
    return jnp.where(weights > 0, y, y[jnp.argmax(weights > 0)])


class SeparableOnModel(SeparableObjective):
    """A separable cost with the prior of a `Model`.

    Vectors are in the design's order, unless the cost has a parameter for each measurement. They
    are then in the measurements' order, as that parameter is.
    """

    model: Model[Design]

    @staticmethod
    def of(model: Model[Design], cost: Separable, y: Array) -> "SeparableOnModel":
        """The objective for y, which is one channel of the model's data."""
        model, weights = model.replace(y=y), model.weights
        if not is_uniform(cost):
            y, weights = model.term.restore(y), model.term.restore(weights)
            cost = cost if model.bounds is None else OnFirstRows(cost, _data_count(model))
        y = filled_in_domain(cost, y, weights)
        rows, limits = jnp.arange(len(y), dtype=np.int32), ()
        if (terms := linear_terms_of(cost, y, y)) is not None:
            least = jnp.where(weights > 0, terms.least_z, -np.inf)
            limits = (_limits(model, rows, least, np.inf),)
        if (bounds := model.bounds) is not None:
            rows = model.term.restore(rows) if is_uniform(cost) else rows
            limits += (_limits(model, rows[-bounds.n_points :], bounds.low, bounds.high),)
        return SeparableOnModel(model.lam, weights, cost, y, model.unit, model, limits=limits)

    def check(self) -> StatusCode:
        return first_failure(self.model.code, super().check())

    def slope_of_removed(self, solution: Solution | None) -> Array | float:
        if self.model.removed is None or solution is None:
            return 0.0
        y, weights = map(self.restore, self.model.removed)
        as_active = self.replace(y=y, weights=jnp.ones_like(weights), limits=())
        z = self.restore(solution.fitted)
        # A slope that overflows, as in a wide gap, must not put NaN into the gradient.
        is_finite = jnp.isfinite(as_active.slope(z))
        as_active = as_active.replace(y=jnp.where(is_finite, y, self.y))
        slope = as_active.slope(jnp.where(is_finite, z, self.start()[1]))
        return weights * jnp.where(is_finite, slope, 0)

    def arrange(self, vector: Array) -> Array:
        """From the order of z to the design's."""
        return vector if is_uniform(self.cost) else self.model.term.arrange(vector)

    def restore(self, arranged: Array) -> Array:
        return arranged if is_uniform(self.cost) else self.model.term.restore(arranged)

    def solve(self, curvature: Array, lam: Array, y: Array, force: Array) -> Solution:
        factor = factorise(self.model.replace(weights=self.arrange(curvature), lam=lam))
        return factor.solve(self.arrange(y), self.arrange(force))


class FullHessianObjective(Objective):
    """Any convex F(y, z), whose Hessian may couple measurements and channels.

    Vectors are flat, with the channel varying fastest.
    """

    model: Model[Design]
    cost: Wrapped

    @staticmethod
    def of(model: Model[Design], cost: Wrapped) -> "FullHessianObjective":
        rows, count = np.arange(model.y.size, dtype=np.int32), _data_count(model) * model.y[0].size
        limits = ()
        if (bounds := model.bounds) is not None:
            low, high = (jnp.tile(bound, bounds.n_points) for bound in (bounds.low, bounds.high))
            limits = (_limits(model, jnp.asarray(rows[count:]), low, high),)
        return FullHessianObjective(model.lam, as_real(rows < count), model, cost, limits=limits)

    def _half_cost(self, z: Array) -> Array:
        y, count = self.model.y, _data_count(self.model)
        return self.cost(y[:count], z.reshape(y.shape)[:count]) / 2

    def start(self) -> tuple[Array, Array]:
        trials = guesses(self.model.y.reshape(-1))
        values, slopes = jax.vmap(jax.value_and_grad(self._half_cost))(trials)
        is_inside = jnp.isfinite(values) & jnp.all(jnp.isfinite(slopes), axis=1)
        best = trials[jnp.argmin(jnp.where(is_inside, values, np.inf))]
        return best, best

    def slope(self, z: Array) -> Array:
        value, slope = jax.value_and_grad(self._half_cost)(z)
        return jnp.where(jnp.isfinite(value), self.plus_limits(slope, z), np.nan)

    def curvature(self, z: Array) -> Array:
        return jax.jacfwd(lambda z: self.plus_limits(jax.grad(self._half_cost)(z), z))(z)

    def diagonal(self, curvature: Array) -> Array:
        return jnp.diag(curvature)

    def damped(self, curvature: Array, damping: Array) -> Array:
        return curvature + jnp.diag(damping)

    def is_convex(self, curvature: Array) -> Bool[Array, ""]:
        margin = epsilon() ** 0.5 * max_abs(curvature)
        factor = jnp.linalg.cholesky(self.damped(curvature, jnp.full(len(curvature), margin)))
        return (margin == 0) | jnp.all(jnp.isfinite(factor))

    def slope_change(self, z: Array, curvature: Array, shift: Array) -> Array:
        return matmul(jnp.abs(curvature), jnp.abs(shift))

    def solve(self, curvature: Array, lam: Array, y: Array, force: Array) -> Solution:
        """Solves the system of `dense/solver.py` for all channels, with the Hessian for W."""
        model, design, covariates = self.model, self.model.term, self.model.covariates
        assert isinstance(design, DenseDesign)
        precision, n_channels = design.precisions(model.gamma2)[0], model.y[0].size
        n_modes, extended = len(precision), design
        if covariates is not None:  # They are further explicit columns, with flat priors.
            extended = design.replace(basis=jnp.concatenate([design.basis, covariates], axis=1))
            precision = jnp.pad(precision, (0, covariates.shape[1]))
        prior, data = (jnp.repeat(share, n_channels) for share in prior_and_data_shares(precision))
        identity = jnp.eye(n_channels, dtype=y.dtype)
        gram, basis = jnp.kron(design.gram, identity), jnp.kron(extended.basis, identity)
        top = [
            self.damped(matmul(curvature, gram), jnp.full_like(y, lam)),
            matmul(curvature, basis),
        ]
        matrix = Whole(jnp.block([top, [data[:, None] * basis.T, -jnp.diag(prior)]]))

        # The rows and columns are scaled as they would be if the Hessian were its diagonal.
        diagonal = jnp.abs(jnp.diag(curvature)).reshape(-1, n_channels)
        balance = jax.vmap(lambda w: extended.balance(w, jnp.full_like(w, lam), precision), 1, 1)
        scales = (scale.reshape(-1) for scale in balance(diagonal))
        system = System(matrix, LUFactors.of(matrix, *scales))
        x, _ = system.solve(jnp.pad(matmul(curvature, y) + lam * force, (0, len(prior))))

        def of_channel(a: Array, b: Array) -> Solution:
            signal = design.solution(a, b[:n_modes], fail_unless(jnp.isfinite(b), Code.SINGULAR))
            if covariates is None:
                return signal
            return SolutionWithEffects.of(signal, covariates, b[n_modes:])

        a, b = (part.reshape(-1, *model.y.shape[1:]) for part in (x[: y.size], x[y.size :]))
        return model.each_channel(of_channel, a, b)

    def coefficients_and_fitted(self, solution: Solution) -> tuple[Array, Array]:
        return solution.coefficients.reshape(-1), solution.fitted.reshape(-1)


def _data_count(model: Model[Design]) -> int:
    """The number of rows, in the measurements' order, before the constraint points."""
    return total_size(model.term.blocks) - (0 if model.bounds is None else model.bounds.n_points)


def _limits(model: Model[Design], rows: Array, low: Array, high: Array | float) -> Limits:
    largest_variance = max_abs(spectrum(model.term.operator, frequencies(_LOWEST_MODES)))
    return Limits.of(rows, low, high, model.lam / largest_variance)
