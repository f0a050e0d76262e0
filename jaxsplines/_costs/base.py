"""Costs that are sums of one term for each measurement.

A subclass needs only `term`, or `rho`. A built-in cost also checks its arguments in `__init__`, is
listed in `jaxsplines/costs.py`, and overrides those private methods that it can do better:

- `_family` decides how `smooth` chooses λ (by one solve, robust rounds or Laplace's approximation),
  which warnings apply, and how a fit is plotted;
- `_is_uniform` allows padding, `_anchor` is Newton's start, and `_linear_terms` limits z;
- `_admits` and `_domain` refuse data.

A parameter that must be positive is a `positive_field()`, read by `as_positive`, as in `LogCosh`.

The functions at the end give the rest of the package access to them, without making them public.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._inputs.known import is_known
from .._inputs.numbers import require
from .._jax.arrays import Leaf, as_real
from .._jax.module import PublicModule
from .._jax.reductions import all_true
from .._jax.types import Numbers
from .families import Family, Gaussian, Likelihood, OfResiduals

_Cost = TypeVar("_Cost")


class LinearTerms(NamedTuple):
    """The terms that are linear in z, and so cannot keep it in their domain by themselves.

    Attributes:
        least_z: The lower limit on z, or -∞ for any other term.
        curvature: What to use for the second derivative of term / 2 in z, or 0 for any other term.
    """

    least_z: Float[Array, " m"]
    curvature: Float[Array, " m"]


class Separable(PublicModule):
    """A cost Σ w_m term(y_m, z_m). Subclass it and write `term`; every solver then takes it.

    Fields that hold arrays get gradients. `smooth` reads the term as twice a negative
    log-likelihood.

    Example:
        >>> class Exponential(js.costs.Separable):  # Waiting times whose mean is exp(z).
        ...     def term(self, y, z):
        ...         return 2 * (z + y * jnp.exp(-z))
        >>> f = js.representer(js.D, [0.1, 0.4, 0.7], [1.0, 2.0, 6.0], lam=1e4, cost=Exponential())
        >>> round(math.exp(f(0.0)), 2)
        3.0
    """

    # The end of the error message for a y that `_admits` refuses.
    _domain: ClassVar[str] = ""

    @abc.abstractmethod
    def term(self, y: Array, z: Array) -> Array:
        """The term of each measurement, convex and differentiable in z.

        y and z are one channel, of shape `(M,)`, so a field may hold a value for each measurement.
        """

    def __call__(self, y: Numbers, z: Numbers) -> Float[Array, ""]:
        """F(y, z), with weights of 1."""
        y, z = jnp.broadcast_arrays(as_real(y), as_real(z))
        return jnp.sum(jax.vmap(self.term, 1)(y, z) if y.ndim == 2 else self.term(y, z))

    @property
    def _family(self) -> Family:
        return Likelihood()

    def _with_scale(self, sigma: Leaf | float) -> "Separable":
        return self

    @property
    def _is_uniform(self) -> bool:
        """Whether all measurements have the same term, so that they may be sorted and padded."""
        return False

    def _anchor(self, y: Array) -> Array:
        """A z near the minimum of each term, where Newton's iteration starts."""
        trials = guesses(y)
        values, slopes = jax.vmap(lambda z: elementwise_derivative(lambda z: self.term(y, z), z))(
            trials
        )
        best = jnp.argmin(jnp.where(jnp.isfinite(values + slopes), values, np.inf), axis=0)
        return jnp.take_along_axis(trials, best[None], axis=0)[0]

    def _excess(self, y: Array, z: Array) -> Array:
        """Each term minus its value at the anchor. A subclass may avoid the cancellation."""
        return self.term(y, z) - self.term(y, self._anchor(y))

    def _log_likelihood_at_anchor(self, y: Array) -> Array:
        return -self.term(y, self._anchor(y)) / 2

    def _linear_terms(self, y: Array, z: Array) -> LinearTerms | None:
        return None

    def _admits(self, y: Leaf) -> Leaf | bool:
        """Where y, with its measurements on the last axis, is in the domain."""
        return True

    def _is_valid(self) -> Array:
        """Whether the parameters are in range; traced ones could not be checked when given."""
        is_valid = jnp.asarray(True)
        for field in dataclasses.fields(self):
            if field.metadata.get("positive"):
                for value in jax.tree.leaves(getattr(self, field.name)):
                    is_valid &= jnp.all((value > 0) & (value < np.inf))
        return is_valid

    def _require_complete(self, count: int) -> None:
        """Raises unless the cost can be evaluated on this many measurements."""

    def _shown(self) -> dict[str, object]:
        """The arguments that `str` shows."""
        names = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]
        return {name: getattr(self, name) for name in names}

    def __str__(self) -> str:
        def show(value: object) -> str:
            if not isinstance(value, float | int | np.generic | np.ndarray | Array):
                return repr(value)
            return f"{float(value):.4g}" if is_known(value) and np.ndim(value) == 0 else "..."

        arguments = ", ".join(f"{name}={show(value)}" for name, value in self._shown().items())
        return f"{type(self).__name__}({arguments})"


class Residual(Separable):
    """A cost Σ w_m rho(y_m - z_m). Subclass it and write `rho`.

    `smooth` takes such a cost as a way to resist outliers, and finds the noise level from the data.

    Example:
        >>> class Hyperbola(js.costs.Residual):
        ...     def rho(self, r):
        ...         return 2 * jnp.sqrt(1 + r**2)
        >>> float(Hyperbola()([1.0, 2.0], [1.0, 2.0]))
        4.0
    """

    @abc.abstractmethod
    def rho(self, r: Array) -> Array:
        """The term for one scalar residual: convex, differentiable, and with a minimum."""

    def term(self, y: Numbers, z: Numbers) -> Array:
        """`rho(y - z)`, for arrays of any shape."""
        return jnp.vectorize(lambda r: self.rho(r))(as_real(y) - as_real(z))

    @property
    def _family(self) -> Family:
        return OfResiduals()

    @property
    def _is_uniform(self) -> bool:
        return True

    def _anchor(self, y: Array) -> Array:
        return y


class OnFirstRows(Separable):
    """A cost with a parameter for each of `count` measurements, and no term in any further rows."""

    cost: Separable
    count: int = eqx.field(static=True)

    def _on_first(self, method: Callable[..., Leaf], *rows: Array) -> Array:
        first = jnp.broadcast_to(method(*(x[: self.count] for x in rows)), (self.count,))
        return jnp.pad(first, (0, len(rows[0]) - self.count))

    def term(self, y: Array, z: Array) -> Array:
        return self._on_first(self.cost.term, y, z)

    def _anchor(self, y: Array) -> Array:
        return self._on_first(self.cost._anchor, y)

    def _linear_terms(self, y: Array, z: Array) -> LinearTerms | None:
        # The further rows have no weight, and so their entries are ignored.
        terms = self.cost._linear_terms(y[: self.count], z[: self.count])
        return jax.tree.map(lambda x: jnp.pad(x, (0, len(y) - self.count)), terms)

    def _admits(self, y: Leaf) -> Leaf | bool:
        return self._on_first(self.cost._admits, y)

    def _is_valid(self) -> Array:
        return self.cost._is_valid()


# A cost as a user gives it: one of these classes, or any function F(y, z).
Cost: TypeAlias = Separable | Callable[[Array, Array], ArrayLike]


def family_of(cost: object) -> Family:
    """The family of a cost, where None stands for the quadratic one."""
    if cost is None:
        return Gaussian()
    return cost._family if isinstance(cost, Separable) else Family()


def with_scale(cost: _Cost, sigma: Leaf | float) -> _Cost | Separable:
    """The cost, with any scale that was left out set for noise of this standard deviation."""
    return cost._with_scale(sigma) if isinstance(cost, Separable) else cost


def lacks_scale(cost: object) -> bool:
    return with_scale(cost, 1.0) is not cost


def is_uniform(cost: Separable) -> bool:
    return cost._is_uniform


def anchor_of(cost: Separable, y: Array) -> Array:
    return cost._anchor(y)


def linear_terms_of(cost: Separable, y: Array, z: Array) -> LinearTerms | None:
    return cost._linear_terms(y, z)


def excess_over_anchor(cost: Separable, y: Array, z: Array) -> Array:
    return cost._excess(y, z)


def log_likelihood_at_anchor(cost: Separable, y: Array) -> Array:
    return cost._log_likelihood_at_anchor(y)


def is_in_domain(cost: Separable, y: Array, is_active: Array) -> Array:
    """Whether the cost's parameters, and the active data, are in range."""
    return cost._is_valid() & all_true(cost._admits(y) | ~is_active)


def require_domain(cost: Separable, y: Leaf, weights: Leaf) -> None:
    """Raises unless the cost can be evaluated on these data, as far as they are known."""
    cost._require_complete(len(y))
    if cost._domain and is_known(cost, y, weights):
        holds = cost._admits(y.T) | (np.asarray(weights) == 0)
        require(np.transpose(holds), y, "y", f"for {type(cost).__name__}, {cost._domain}")


def residual_slope(cost: Residual, r: Array, unit: Leaf | None) -> Array:
    """rho'(r · unit) / unit. Unlike rho itself, this cannot overflow for a large unit."""
    if unit is not None:
        return residual_slope(cost, r * unit, None) / unit
    return elementwise_derivative(lambda r: cost.term(r, jnp.zeros_like(r)), r)[1]


def guesses(y: Float[Array, "*m"]) -> Float[Array, "4 *m"]:
    """Starting values of z for an unknown cost, to suit an identity, logit or log link."""
    return jnp.stack([y, jnp.zeros_like(y), jnp.log(jnp.abs(y) + 0.5), jnp.abs(y) + 0.5])


def elementwise_derivative(function: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    """The values and the derivatives of a function that acts on each entry by itself."""
    return jax.jvp(function, (z,), (jnp.ones_like(z),))
