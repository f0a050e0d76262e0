"""From a model as it was given to one that a solver has prepared, checking what was traced."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.arrays import along_first_axis, as_real, matmul
from .._jax.linalg import inverse_root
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
from .._measurements.blocks import Block, split_rows
from .._measurements.modes import encode
from .._operators.base import null_harmonics
from .._solvers.interface import Design, Term, design_for
from .model import Model, RemovedRows, each_column
from .null_space import check_null_space, unpenalised_columns
from .repeats import merge_repeats, repeated_rows


def prepare(model: Model[Term]) -> Model[Design]:
    """Finds the status of the input, and puts its rows in the solver's form and order.

    A failed member of a batch must pass no NaN to a gradient, so its inputs are detached. But under
    `vmap`, whatever is detached by a batched code becomes batched, and is no longer shared. So an
    input's gradient is stopped only for the failures that could make it NaN. Each code includes the
    one before: `operator_code` detaches the operator and the blocks, `design_code` the weights, and
    `system_code` y. Bad positions, weights, λ and γ² are replaced by valid numbers, and so need not
    detach the operator.
    """
    term, hints = model.term, model.term.hints
    y, weights, data_code = jnp.asarray(model.y), row_weights(model), OK
    if not hints.has_known_finite_data:
        y, weights, data_code = active_rows(y, weights)
    blocks, y, weights = encode(term.blocks, y, weights)
    position_codes = []
    if not hints.has_known_positions:
        masks = split_rows(weights > 0, [block.size for block in blocks])
        position_codes = [block.check(active) for block, active in zip(blocks, masks, strict=True)]
        blocks = tuple(block.cleaned() for block in blocks)
    null_code = check_null_space(term.operator, blocks, weights > 0, model.gamma2)
    covariates, covariates_code = _checked_covariates(model, blocks, weights)
    operator_code = first_failure(
        check_continuous(term.operator, blocks),
        null_code if model.gamma2 is None else OK,
        covariates_code,
    )
    design_code = first_failure(*position_codes, operator_code)
    system_code = first_failure(model.code, _check_parameters(model), design_code, null_code)

    operator = term.operator
    if not hints.has_known_operator:
        operator = detach_if_failed(operator, operator_code)
    if not hints.has_known_positions:
        blocks = detach_if_failed(blocks, operator_code)
    if not hints.has_known_finite_data:
        weights, y = detach_if_failed(weights, design_code), detach_if_failed(y, system_code)
    lam, gamma2 = jax.tree.map(
        lambda x: jnp.where(system_code == OK, x, 1), (model.lam, model.gamma2)
    )
    repeat_residuals = None
    if hints.interpolates:
        y, weights, repeat_residuals = merge_repeats(blocks, y, weights)

    design = design_for(term.replace(operator=operator, blocks=blocks), weights > 0)
    code = as_array_code(first_failure(system_code, data_code, design.code))
    if covariates is not None:
        covariates = each_column(design.arrange, detach_if_failed(covariates, system_code))
    return Model(
        design.replace(code=code),
        each_column(design.arrange, y),
        design.arrange_weights(weights),
        lam,
        gamma2,
        code,
        model.baseline,
        model.unit,
        repeat_residuals,
        covariates,
        model.covariate_units,
        bounds=model.bounds,
    )


def with_removed_rows(prepared: Model[Design], model: Model[Term]) -> Model[Design]:
    """The prepared model with its `RemovedRows`, if any of its weights may be differentiated."""
    if model.term.hints.has_known_finite_data or model.weights.ndim == 0:
        return prepared
    design, y, weights = prepared.term, jnp.asarray(model.y), as_real(model.weights)
    is_removed = (weights == 0) & jnp.all(jnp.isfinite(y).reshape(len(y), -1), axis=1)
    if model.covariates is not None:
        is_removed &= jnp.all(jnp.isfinite(model.covariates), axis=1)
    y = jnp.where(along_first_axis(is_removed, y), y, 0)
    # They are encoded as active rows would be, and their weights are then taken back to zero.
    blocks, y, weights = encode(model.term.blocks, y, jnp.where(is_removed, 1 + weights, 0))
    is_usable = jnp.concatenate([block.is_usable() for block in blocks]) & (prepared.code == OK)
    weights = jnp.where(is_usable, weights - jax.lax.stop_gradient(weights), 0)
    removed = RemovedRows(each_column(design.arrange, y), design.arrange(weights))
    return prepared.replace(removed=removed)


def row_weights(model: Model[Term]) -> Float[Array, " m"]:
    """One weight for each row, which is zero in the padding."""
    weights, count, n_rows = as_real(model.weights), len(model.y), model.term.n_rows
    if weights.ndim == 0 and n_rows is not None:
        weights = jnp.where(jnp.arange(count, dtype=np.int32) < n_rows, weights, 0)
    return jnp.broadcast_to(weights, (count,))


def active_rows(y: Array, weights: Float[Array, " m"]) -> tuple[Array, Array, StatusCode]:
    """y and the weights, with zeros for any that are not usable, and whether active y is finite."""
    weights = jnp.where((weights > 0) & (weights < np.inf), weights, 0)
    is_active = along_first_axis(weights > 0, y)
    code = fail_unless(jnp.isfinite(y) | ~is_active, Code.NOT_FINITE)
    return jnp.where(is_active & jnp.isfinite(y), y, 0), weights, code


def _check_parameters(model: Model[Term]) -> StatusCode:
    """λ and the weights must be finite and not negative. γ² may also be infinite."""
    numbers = [model.lam] + ([] if model.gamma2 is None else [jnp.minimum(model.gamma2, 1)])
    numbers += [] if model.term.hints.has_known_finite_data else [model.weights]
    return first_failure(
        *(fail_unless((x >= 0) & (x < np.inf), Code.BAD_PARAMETER) for x in numbers)
    )


def _checked_covariates(
    model: Model[Term], blocks: tuple[Block, ...], weights: Float[Array, " m"]
) -> tuple[Float[Array, "m p"] | None, StatusCode]:
    """X as the solve takes it, and whether the active rows determine β.

    They do if X, beside the null modes that have no prior, has full rank. The Schur complement of
    `covariates.py` cannot show that: for a column in the null space it holds only rounding errors.
    """
    if model.covariates is None:
        return None, OK
    is_active, is_finite = weights[:, None] > 0, jnp.isfinite(model.covariates)
    null_basis, covariates = unpenalised_columns(
        null_harmonics(model.term.operator), blocks, model.covariates, model.covariate_units
    )
    columns = jnp.where(is_active, jnp.concatenate([null_basis, covariates], axis=1), 0)
    gram = jax.lax.stop_gradient(matmul(columns.T, columns))
    if model.gamma2 is not None:  # A mode with a prior gets the row and column of the identity.
        has_prior = (np.arange(len(gram)) < null_basis.shape[1]) & (model.gamma2 > 0)
        gram = jnp.where(has_prior[:, None] | has_prior[None], as_real(np.eye(len(gram))), gram)
    codes = [
        fail_unless(is_finite | ~is_active, Code.NOT_FINITE),
        fail_unless(inverse_root(gram).code == OK, Code.COLLINEAR),
    ]
    if model.term.hints.interpolates:  # Repeats are merged, which needs them to agree in X too.
        for rows, first in repeated_rows(blocks, weights):
            agrees = covariates[rows] == covariates[rows][first]
            codes.append(fail_unless(agrees | ~is_active[rows], Code.SINGULAR))
    return covariates, first_failure(*codes)
