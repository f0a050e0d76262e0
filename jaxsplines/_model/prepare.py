"""From the model as it was given to one that a solver has prepared, checking what was traced."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.arrays import Leaf, as_real, epsilon, matmul, real_dtype, squared_modulus
from .._jax.control import cond
from .._jax.reductions import any_true
from .._jax.series import scale_rows
from .._jax.status import (
    OK,
    Code,
    StatusCode,
    as_array_code,
    detach_if_failed,
    fail_unless,
    first_failure,
)
from .._kernels.continuity import check_continuous
from .._kernels.gram import features
from .._measurements.blocks import Block, Points, split_rows
from .._measurements.modes import encode
from .._operators.algebra import Operator, null_harmonics
from .._operators.spectrum import null_size
from .._solvers.interface import Design, Term, design_for
from .model import Model
from .repeats import merge_repeats

_SAMPLE = 2048


def prepare(model: Model[Term]) -> Model[Design]:
    """Finds the status of the input, and puts its rows in the solver's form and order.

    Under `vmap`, whatever is detached by a batched code is batched itself. So each part is detached
    only by the faults that it must be, and a batch still shares the rest. Bad sites, weights, λ and
    γ² are replaced by harmless ones, and so leave the operator alone.
    """
    term, hints = model.term, model.term.hints
    y, weights, of_data = _counted_rows(model)
    blocks, y, weights = encode(term.blocks, y, weights)
    of_sites = []
    if not hints.has_constant_sites:
        actives = split_rows(weights > 0, [block.size for block in blocks])
        of_sites = [block.check(active) for block, active in zip(blocks, actives, strict=True)]
        blocks = tuple(block.cleaned() for block in blocks)
    of_null_space = _check_null_space(term.operator, blocks, weights > 0, model.gamma2)
    of_operator = first_failure(
        check_continuous(term.operator, blocks), of_null_space if model.gamma2 is None else OK
    )
    of_design = first_failure(*of_sites, of_operator)
    shared = first_failure(model.code, _check_parameters(model), of_design, of_null_space)

    operator = term.operator
    if not hints.has_constant_operator:
        operator = detach_if_failed(operator, of_operator)
    if not hints.has_constant_sites:
        blocks = detach_if_failed(blocks, of_operator)
    if not hints.has_constant_data:
        weights, y = detach_if_failed(weights, of_design), detach_if_failed(y, shared)
    lam, gamma2 = jax.tree.map(lambda x: jnp.where(shared == OK, x, 1), (model.lam, model.gamma2))
    repeat_residuals = None
    if hints.interpolates:
        y, weights, repeat_residuals = merge_repeats(blocks, y, weights)

    design = design_for(term.replace(operator=operator, blocks=blocks), weights > 0)
    code = as_array_code(first_failure(shared, of_data, design.code))

    def arrange(rows: Array) -> Array:
        return design.arrange(rows) if rows.ndim == 1 else jax.vmap(design.arrange, -1, -1)(rows)

    return Model(
        design.replace(code=code),
        arrange(y),
        design.arrange_weights(weights),
        lam,
        gamma2,
        code,
        model.baseline,
        model.unit,
        repeat_residuals,
    )


def _counted_rows(model: Model[Term]) -> tuple[Array, Array, StatusCode]:
    """Data and weights that are zero where they do not count, and the data's status."""
    y, weights, term = jnp.asarray(model.y), as_real(model.weights), model.term
    if not term.hints.has_constant_data:
        weights = jnp.where((weights > 0) & (weights < np.inf), weights, 0)
    if weights.ndim == 0 and term.n_rows is not None:
        weights = jnp.where(jnp.arange(len(y), dtype=np.int32) < term.n_rows, weights, 0)
    weights = jnp.broadcast_to(weights, (len(y),))
    if term.hints.has_constant_data:
        return y, weights, OK
    counts = jnp.reshape(weights > 0, (-1,) + (1,) * (y.ndim - 1))
    code = fail_unless(jnp.isfinite(y) | ~counts, Code.NOT_FINITE)
    return jnp.where(counts & jnp.isfinite(y), y, 0), weights, code


def _check_parameters(model: Model[Term]) -> StatusCode:
    numbers = [model.lam] + ([] if model.gamma2 is None else [jnp.minimum(model.gamma2, 1)])
    numbers += [] if model.term.hints.has_constant_data else [model.weights]
    return first_failure(
        *(fail_unless((x >= 0) & (x < np.inf), Code.BAD_PARAMETER) for x in numbers)
    )


def _check_null_space(
    operator: Operator,
    blocks: tuple[Block, ...],
    is_active: Bool[Array, " m"],
    gamma2: Leaf | None,
) -> StatusCode:
    """Without a prior on the null space, the measurements must tell all its modes apart."""
    harmonics = null_harmonics(operator)
    if not harmonics:
        return OK
    has_prior = False if gamma2 is None else gamma2 > 0
    if harmonics == (0,) and all(block.keeps_constants for block in blocks):
        return fail_unless(has_prior | any_true(is_active), Code.UNDETERMINED)
    blocks, count = jax.lax.stop_gradient(blocks), as_real(jnp.sum(is_active))

    def least(strongest: Array) -> Array:
        return epsilon() * (2 * null_size(operator) * strongest + 1e4 * epsilon() * count)

    def tells_apart() -> Array:
        strengths = _null_strengths(harmonics, blocks, is_active)
        return strengths[0] > least(strengths[-1])

    first, stride = blocks[0], blocks[0].size // _SAMPLE
    if stride < 8 or not isinstance(first, Points):
        return fail_unless(has_prior | tells_apart(), Code.UNDETERMINED)
    # More rows weaken no mode, and none adds more than 2 for each harmonic to the strongest.
    sample = (first.replace(phase=first.phase[::stride]),), is_active[: first.size : stride]
    is_plain = _null_strengths(harmonics, *sample)[0] > least(2 * len(harmonics) * count)
    return fail_unless(has_prior | cond(is_plain, lambda: is_plain, tells_apart), Code.UNDETERMINED)


def _null_strengths(
    harmonics: tuple[int, ...], blocks: tuple[Block, ...], is_active: Bool[Array, " m"]
) -> Float[Array, " n"]:
    """The eigenvalues of PᵀP, ascending, for rows of P that are scaled to a size of about 1."""
    k = np.array(harmonics, real_dtype())
    basis = jnp.concatenate([features(block, k) for block in blocks])
    basis = basis[:, np.flatnonzero(np.concatenate([k >= 0, k > 0]))]
    # A row's size comes from other modes too, so that rounding noise is not taken for a response.
    reference = np.array(sorted({0, 1, *harmonics}), real_dtype())
    size = jnp.concatenate(
        [jnp.max(squared_modulus(block.response(reference)), axis=1) for block in blocks]
    )
    basis = scale_rows(jnp.where(is_active & (size > 0), 1 / jnp.sqrt(size), 0), basis)
    return jnp.linalg.eigvalsh(matmul(basis.T, basis))
