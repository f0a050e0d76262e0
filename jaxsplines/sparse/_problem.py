"""The problem that both methods solve, and its certificate of optimality.

    minimise Σ w (y - ν(f))² + λ ‖Lf‖_M over periodic f

A minimiser is a spline with few knots τ (Fageot and Simeoni, "TV-based reconstruction of periodic
functions", 2020):

    f = Σ_j a_j g(· - τ_j) + Σ_n b_n p_n,   with Σ_j a_j p_n(τ_j) = 0 for each n.

The p_n span L's null space, and g is its Green's function: L g is a Dirac comb less its null modes.
The a_j are the *jumps*, and ‖Lf‖_M = Σ |a_j|. The measurements φ(τ) = ν(g(· - τ)) are an *atom*.

For residuals r = y - ν(f), and multipliers μ of the constraints, the *certificate* is

    η(τ) = (2 / λ) (Σ_m w_m r_m φ_m(τ) + Σ_n μ_n p_n(τ)).

f is a minimiser if |η| ≤ 1 everywhere, η(τ_j) is the sign of a_j, and Σ_m w_m r_m ν_m(p_n) = 0.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import as_real, epsilon, safe_divide
from .._jax.control import cond
from .._jax.loops import last_index_where, take
from .._jax.module import Record
from .._jax.reductions import total

State = TypeVar("State")
_Tree = TypeVar("_Tree")


class Optimality(NamedTuple):
    """How good a fit is.

    Attributes:
        rss: Σ w r², the weighted sum of squared residuals.
        gap: The duality gap. It bounds the objective's excess over its minimum, and also
            Σ w (ν(f) - ν(minimiser))².
        max_eta: max |η|, or 1 if that is less. η is divided by it to make it feasible.
    """

    rss: Float[Array, ""]
    objective: Float[Array, ""]
    gap: Float[Array, ""]
    max_eta: Float[Array, ""]

    @staticmethod
    def worst() -> "Optimality":
        return Optimality(*[as_real(np.inf)] * 4)


class PathPoint(NamedTuple, Generic[State]):
    """What a method finds for one λ: its last iterate, and whether that is a minimiser."""

    lam: Float[Array, ""]
    state: State
    optimality: Optimality
    code: Int[Array, ""]


class PhaseFunction(Record):
    """A function on the unit circle."""

    @abc.abstractmethod
    def __call__(self, phase: Float[Array, " q"]) -> Float[Array, " q"]: ...


class Piecewise(PhaseFunction):
    """A periodic function that is constant (order 1) or linear (order 2) between its knots.

    Attributes:
        knots: The first `count` of them ascend, and are the ones in use.
        values: The value just after each knot.
    """

    knots: Float[Array, "..."]
    values: Float[Array, "..."]
    count: Int[Array, "..."]
    order: int = eqx.field(static=True)

    def __call__(self, phase: Float[Array, " q"]) -> Float[Array, " q"]:
        def has_passed(index: Array) -> Array:
            return (index < self.count) & (take(self.knots, index) <= phase)

        wraps = phase < self.knots[0]
        piece = last_index_where(has_passed, len(self.knots), phase.shape)
        piece = jnp.where(wraps, self.count - 1, piece)
        knot, value = take((self.knots, self.values), piece)
        if self.order == 1:
            return jnp.where(jnp.isnan(phase), np.nan, value)
        next_knot, next_value = take((self.knots, self.values), (piece + 1) % self.count)
        width = next_knot - knot + as_real(piece == self.count - 1)
        return value + (next_value - value) * safe_divide(phase - knot + as_real(wraps), width)


class Solution(Record):
    """A minimiser on the unit circle.

    Attributes:
        knots: They ascend. Unused slots come last, and hold a knot of 0 and a jump of 0.
        fitted: ν(f), for each real functional.
        piecewise: f itself, if it is piecewise constant or linear.
    """

    knots: Float[Array, "..."]
    jumps: Float[Array, "..."]
    null_coefficients: Float[Array, "..."]
    fitted: Float[Array, "..."]
    certificate: PhaseFunction
    piecewise: Piecewise | None = None


class Problem(Record, Generic[State]):
    """The data, with a method that minimises the objective. `State` is that method's iterate."""

    y: Float[Array, " m"]
    weights: Float[Array, " m"]

    def for_search(self) -> Self:
        """The problem with any tables that only `without_knots` and `minimise` need."""
        return self

    @abc.abstractmethod
    def without_knots(self) -> tuple[State, Float[Array, ""]]:
        """An iterate without knots, and a λ above which the minimiser has none."""

    @abc.abstractmethod
    def atom_norm(self) -> Float[Array, ""]:
        """About the largest ‖φ‖ = √(Σ w φ²), for atoms less their part in the null space."""

    @abc.abstractmethod
    def minimise(self, lam: Array, start: State) -> PathPoint[State]:
        """The minimiser, without a derivative."""

    @abc.abstractmethod
    def dof(self, point: PathPoint[State]) -> Float[Array, ""]:
        """The degrees of freedom: the trace of the derivative of ν(f) in y."""

    @abc.abstractmethod
    def ordered_residuals(self, point: PathPoint[State]) -> Float[Array, " m"]:
        """√w r, in the order of the measurements' positions, with the inactive rows last."""

    @abc.abstractmethod
    def solution(self, point: PathPoint[State]) -> Solution:
        """The minimiser, with its implicit derivative in the problem and in λ."""

    def optimality(
        self,
        lam: Array,
        residuals: Float[Array, " m"],
        dual_residuals: Float[Array, " m"],
        jumps: Float[Array, " knot"],
        eta_at_knots: Float[Array, " knot"],
        largest_eta: Float[Array, ""],
    ) -> Optimality:
        """The objective and duality gap of a fit, whose η was made from `dual_residuals`.

        Any such residuals r̃ that are orthogonal to the null space give a valid gap,

            Σ w (r - r̃ / max_eta)² + λ Σ (|a| - a η / max_eta).

        So r̃ can be corrected for the rounding of y - ν(f), which η would amplify.
        """
        max_eta, rss = jnp.maximum(largest_eta, 1), total(self.weights * residuals**2)
        mismatch = total(self.weights * (residuals - dual_residuals / max_eta) ** 2)
        slack = total(jnp.abs(jumps) - jumps * eta_at_knots / max_eta)
        return Optimality(
            rss, rss + lam * total(jnp.abs(jumps)), mismatch + lam * jnp.abs(slack), max_eta
        )

    def is_certified(self, optimality: Optimality) -> Bool[Array, ""]:
        """Whether the gap is within the tolerance, or within the rounding of the data."""
        rounding = total(self.weights * (4 * epsilon() * self.y) ** 2)
        return optimality.gap <= gap_tolerance() * optimality.objective + rounding


def gap_tolerance() -> float:
    """The largest gap, over the objective, that is accepted: 1.5e-8, or 3.5e-4 in float32."""
    return epsilon() ** 0.5


def eta_tolerance() -> float:
    """η counts as ±1 within this. Its excess adds as much to the relative gap."""
    return gap_tolerance() / 16


def with_least_size(function: Callable[[int], _Tree], count: Array, sizes: Sequence[int]) -> _Tree:
    """`function(size)` for the first of the ascending sizes that is at least `count`, or the last.

    Most fits use few of their slots, and a factorisation need not pay for the others.
    """
    size, *larger = sizes
    if not larger:
        return function(size)
    return cond(
        count <= size, lambda: function(size), lambda: with_least_size(function, count, larger)
    )


def ratio_test(
    jumps: Float[Array, " knot"], step: Float[Array, " knot"], is_wrong: Bool[Array, " knot"]
) -> tuple[Float[Array, ""], Bool[Array, " knot"]]:
    """The share of a step that changes no jump's sign, and the jumps that it brings to zero.

    `is_wrong` marks the jumps that the whole step would give the wrong sign. This is the inner loop
    of Lawson and Hanson's non-negative least squares (Solving Least Squares Problems, ch. 23).
    """
    shares = jnp.where(is_wrong, jnp.clip(safe_divide(-jumps, step), 0, 1), 1)
    return shares.min(), is_wrong & (shares == shares.min())
