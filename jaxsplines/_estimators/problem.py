"""From a request, checked as far as it is known, to a problem that a solver has prepared."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import Leaf, as_real, epsilon, is_known, matmul, real_dtype, squared_modulus
from .._core.inputs import is_zero
from .._core.module import LightModule
from .._core.padding import LARGEST_PADDED
from .._core.series import by_row
from .._core.status import Code, detach_if_failed, first_failure, unless
from .._kernels.continuity import check_continuous, require_continuous
from .._kernels.gram import features
from .._measurements.blocks import Block, Points, split_rows
from .._measurements.modes import encode, has_modes
from .._operators.base import Operator, null_harmonics, null_size
from .._solvers.choice import choose_solver, known_overlap
from .._solvers.interface import Design, Factor, Hints, Solver
from .observations import Observations
from .repeats import merge_repeats


class Request(LightModule):
    """Everything that a compiled solve needs.

    Attributes:
        gamma2: None if it is known to be zero, or if there is no null space.
        is_valid: Whether the caller's other traced parameters are in range.
        operator_is_known: Then it has no gradient to protect, and a whole batch shares its tables.
        has_common_weight: One known weight serves every row.
        has_clean_points, has_clean_data: They are long and known to be finite, so the compiled
            program spares its passes over them.
        code: The outcome of the search that chose λ, if there was one.
    """

    operator: Operator
    observations: Observations
    lam: Float[Leaf, ""]
    gamma2: Float[Leaf, ""] | None
    is_valid: Bool[Leaf, ""]
    plan: Any
    solver: Solver
    hints: Hints
    code: Int[Leaf, ""] | None = None
    operator_is_known: bool = eqx.field(static=True, default=False)
    has_common_weight: bool = eqx.field(static=True, default=False)
    has_clean_points: bool = eqx.field(static=True, default=False)
    has_clean_data: bool = eqx.field(static=True, default=False)

    def refined(self) -> "Request | None":
        solver = self.solver._refined(self.operator, self.observations.blocks)
        return None if solver is None else dataclasses.replace(self, solver=solver)


def make_request(
    operator: Operator,
    observations: Observations,
    lam: Leaf,
    gamma2: Leaf,
    *,
    solver: Any,
    is_valid: Any = True,
    also_known: Any = (),
    may_pad: bool = True,
    may_centre: bool = True,
    keeps_weights: bool = True,
) -> Request:
    """Chooses the solver, and does what is best done in NumPy.

    `keeps_weights` is False if the solver will be given other weights than the observations'.
    """
    blocks, weights = observations.blocks, observations.weights
    require_continuous(operator, blocks)
    is_equal = weights.ndim == 0 or (is_known(weights) and bool(np.all(weights == weights[0])))
    hints = Hints(is_zero(lam), keeps_weights and is_equal, known_overlap(blocks, weights > 0))
    chosen = choose_solver(solver, operator, blocks, hints)
    is_flat = is_zero(gamma2) or not operator.null_frequencies
    if may_centre and is_flat and 0 in operator.null_frequencies:
        observations = observations.centred()
    if may_pad and is_known(operator, observations, lam, gamma2, is_valid, also_known):
        padded = observations.padded()
        if padded is not observations and chosen._pays_to_pad(padded.blocks):
            observations, hints = padded, Hints(hints.interpolates, False, hints.windows_overlap)
    operator, plan = chosen._plan(operator, observations.blocks)
    observations = observations.in_working_precision()
    return Request(
        operator,
        observations,
        lam.astype(real_dtype()),
        None if is_flat else gamma2.astype(real_dtype()),
        np.asarray(is_valid) if is_known(is_valid) else is_valid,
        plan,
        chosen,
        hints,
        operator_is_known=is_known(operator),
        has_common_weight=observations.weights.ndim == 0
        and is_known(weights)
        and not (has_modes(blocks) or hints.interpolates),
        has_clean_points=all(
            isinstance(b, Points) and _is_long_and_finite(b.phase) for b in observations.blocks
        ),
        has_clean_data=weights.ndim == 0 and _is_long_and_finite(observations.y),
    )


def _is_long_and_finite(array: Leaf) -> bool:
    return len(array) > LARGEST_PADDED and is_known(array) and bool(np.isfinite(array).all())


class Problem(eqx.Module):
    """A prepared design with its weights and data, which are in its layout.

    Attributes:
        y: With its channels, if it has any, on the last axis.
        code: What is wrong with the input, if anything.
        common_weight: The weight of every measurement, if one known number was given.
    """

    design: Design
    y: Float[Array, "..."]
    weights: Float[Array, "..."]
    lam: Float[Array, ""]
    gamma2: Float[Array, ""] | None
    level: Float[Leaf, "..."] | None
    code: Int[Array, ""]
    common_weight: Float[Array, ""] | None = None

    @property
    def has_channels(self) -> bool:
        return self.y.ndim > self.weights.ndim

    def factor(self) -> Factor:
        if self.common_weight is None:
            return self.design.factor(self.weights, self.lam, self.gamma2)
        return self.design.uniform_factor(self.weights, self.common_weight, self.lam, self.gamma2)

    def each_channel(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Maps over the last axis if there are channels. What they share is computed once."""
        return jax.vmap(function, -1, -1)(*arguments) if self.has_channels else function(*arguments)

    def replace(self, **changes: Any) -> "Problem":
        if "weights" in changes:
            changes["common_weight"] = None
        return dataclasses.replace(self, **changes)


def set_up(request: Request) -> Problem:
    """Checks what was traced, and has the solver prepare its design.

    Under `vmap`, whatever is detached by a batched code is batched itself. So each part is detached
    only by the faults that it must be, and a batch of y, λ or γ² still shares the rest.
    """
    blocks, y, weights, of_data = _counted_rows(request)
    of_points = []
    if not request.has_clean_points:
        actives = split_rows(weights > 0, [block.size for block in blocks])
        of_points = [block.check(active) for block, active in zip(blocks, actives, strict=True)]
        blocks = tuple(block.cleaned() for block in blocks)
    of_null_space = _check_null_space(request.operator, blocks, weights > 0, request.gamma2)
    of_design = first_failure(
        *of_points,
        check_continuous(request.operator, blocks),
        of_null_space if request.gamma2 is None else Code.OK.value,
    )
    shared = first_failure(_check_parameters(request), of_design, of_null_space)

    operator = request.operator
    if not request.operator_is_known:
        operator = detach_if_failed(operator, of_design)
    blocks, weights = detach_if_failed((blocks, weights), of_design)
    y = detach_if_failed(y, shared)
    lam, gamma2 = jax.tree.map(
        lambda x: jnp.where(shared == 0, x, 1), (request.lam, request.gamma2)
    )
    if request.hints.interpolates:
        y, weights = merge_repeats(blocks, y, weights)

    design = request.solver._prepare(operator, blocks, weights > 0, request.plan, request.hints)
    y = design.arrange(y) if y.ndim == 1 else jax.vmap(design.arrange, -1, -1)(y)
    code = first_failure(shared, of_data, design.code)
    level = request.observations.level
    common = as_real(request.observations.weights) if request.has_common_weight else None
    return Problem(design, y, design.arrange(weights), lam, gamma2, level, code, common)


def _counted_rows(request: Request) -> tuple[tuple[Block, ...], Array, Array, Any]:
    """Real data and weights that are zero where they do not count, and the data's status."""
    observations, code = request.observations, Code.OK.value
    weights, y = as_real(observations.weights), jnp.asarray(observations.y)
    weights = jnp.where((weights > 0) & (weights < np.inf), weights, 0)
    weights = jnp.broadcast_to(weights, (observations.count,))
    if not request.has_clean_data:
        counts = jnp.reshape(weights > 0, (-1,) + (1,) * (y.ndim - 1))
        code = unless(jnp.isfinite(y) | ~counts, Code.NOT_FINITE)
        y = jnp.where(counts & jnp.isfinite(y), y, 0)
    return *encode(observations.blocks, y, weights), code


def _check_parameters(request: Request) -> Any:
    numbers = [request.lam, request.observations.weights]
    numbers += [] if request.gamma2 is None else [jnp.minimum(request.gamma2, 1)]
    holds = [jnp.asarray(request.is_valid), *(jnp.all((x >= 0) & (x < np.inf)) for x in numbers)]
    earlier = Code.OK.value if request.code is None else request.code
    return first_failure(earlier, unless(jnp.stack(holds), Code.BAD_PARAMETER))


def _check_null_space(
    operator: Operator, blocks: tuple[Block, ...], is_active: Bool[Array, " m"], gamma2: Any
) -> Any:
    """Without a prior on the null space, the measurements must tell all its modes apart."""
    harmonics = null_harmonics(operator)
    if not harmonics:
        return Code.OK.value
    has_prior = False if gamma2 is None else gamma2 > 0
    if harmonics == (0,) and all(block.keeps_constants for block in blocks):
        return unless(has_prior | jnp.any(is_active), Code.UNDETERMINED)
    blocks, k = jax.lax.stop_gradient(blocks), np.array(harmonics, real_dtype())
    basis = jnp.concatenate([features(block, k) for block in blocks])
    basis = basis[:, np.flatnonzero(np.concatenate([k >= 0, k > 0]))]
    # A row's size comes from other modes too, so that rounding noise is not taken for a response.
    reference = np.array(sorted({0, 1, *harmonics}), real_dtype())
    size = jnp.concatenate(
        [jnp.max(squared_modulus(block.response(reference)), axis=1) for block in blocks]
    )
    basis = by_row(jnp.where(is_active & (size > 0), 1 / jnp.sqrt(size), 0), basis)
    strengths = jnp.linalg.eigvalsh(matmul(basis.T, basis))
    least = epsilon() * (
        2 * null_size(operator) * strengths[-1] + 1e4 * epsilon() * as_real(jnp.sum(is_active))
    )
    return unless(has_prior | (strengths[0] > least), Code.UNDETERMINED)
