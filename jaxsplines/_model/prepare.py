"""From a model as it was given to one that a solver has prepared, checking what was traced."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import Leaf, as_real, epsilon, matmul, real_dtype, safe_divide, squared_modulus
from .._jax.control import cond
from .._jax.linalg import inverse_root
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
from .._measurements.blocks import Block, split_rows
from .._measurements.modes import encode
from .._operators.algebra import Operator
from .._operators.base import null_harmonics, null_size
from .._solvers.interface import Design, Term, design_for
from .covariates import CovariateUnits
from .model import Model, RemovedRows, each_column

# The null space is first checked on about this many rows, which nearly always settles it. That is
# worth compiling only where it skips most rows, and so from this stride up.
_SUBSAMPLE_SIZE, _LEAST_STRIDE = 2048, 8
# A response to a null mode under this many roundings is taken for zero. It allows for the error of
# a cosine whose phase is k times a rounded position.
_ZERO_RESPONSE = 100
# Phases within this many roundings are one position, by the bytes of a float. The phase of t + n
# periods errs by about n roundings; float32 has too few digits to allow for more than a couple.
_SAME_PHASE = {4: 2, 8: 256}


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
    y, weights, data_code = _active_data(model)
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
        y, weights, repeat_residuals = _merge_repeats(blocks, y, weights)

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
    y = jnp.where(is_removed.reshape(-1, *(1,) * (y.ndim - 1)), y, 0)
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


def _active_data(model: Model[Term]) -> tuple[Array, Array, StatusCode]:
    """y and one weight for each row, both zero in the inactive rows, and whether y is finite."""
    y, weights = jnp.asarray(model.y), row_weights(model)
    if model.term.hints.has_known_finite_data:
        return y, weights, OK
    weights = jnp.where((weights > 0) & (weights < np.inf), weights, 0)
    is_active = jnp.reshape(weights > 0, (-1,) + (1,) * (y.ndim - 1))
    code = fail_unless(jnp.isfinite(y) | ~is_active, Code.NOT_FINITE)
    return jnp.where(is_active & jnp.isfinite(y), y, 0), weights, code


def _check_parameters(model: Model[Term]) -> StatusCode:
    """λ and the weights must be finite and not negative. γ² may also be infinite."""
    numbers = [model.lam] + ([] if model.gamma2 is None else [jnp.minimum(model.gamma2, 1)])
    numbers += [] if model.term.hints.has_known_finite_data else [model.weights]
    return first_failure(
        *(fail_unless((x >= 0) & (x < np.inf), Code.BAD_PARAMETER) for x in numbers)
    )


def check_null_space(
    operator: Operator,
    blocks: tuple[Block, ...],
    is_active: Bool[Array, " m"],
    gamma2: Leaf | None,
) -> StatusCode:
    """Without a prior on the null space, P, the measurements of its modes, must have full rank."""
    harmonics = null_harmonics(operator)
    if not harmonics:
        return OK
    has_prior = False if gamma2 is None else gamma2 > 0
    if harmonics == (0,) and all(block.keeps_constants for block in blocks):
        return fail_unless(has_prior | any_true(is_active), Code.UNDETERMINED)
    blocks, n_active = jax.lax.stop_gradient(blocks), as_real(jnp.sum(is_active))

    def rounding_error(largest: Array) -> Array:
        """The error in an eigenvalue of PᵀP: from the eigensolver, and from P's own entries."""
        of_entries = _ZERO_RESPONSE**2 * epsilon() * n_active
        return epsilon() * (2 * null_size(operator) * largest + of_entries)

    def has_full_rank() -> Array:
        eigenvalues = _null_eigenvalues(harmonics, blocks, is_active)
        return eigenvalues[0] > rounding_error(eigenvalues[-1])

    stride = blocks[0].size // _SUBSAMPLE_SIZE
    subsample = blocks[0].thinned(stride) if stride >= _LEAST_STRIDE else None
    if subsample is None:
        return fail_unless(has_prior | has_full_rank(), Code.UNDETERMINED)
    # More rows lower no eigenvalue, and each adds at most 2 for each harmonic to the largest.
    least = _null_eigenvalues(harmonics, (subsample,), is_active[: blocks[0].size : stride])[0]
    suffices = least > rounding_error(2 * len(harmonics) * n_active)
    is_determined = cond(suffices, lambda: suffices, has_full_rank)
    return fail_unless(has_prior | is_determined, Code.UNDETERMINED)


def null_basis(harmonics: tuple[int, ...], blocks: tuple[Block, ...]) -> Float[Array, "m n"]:
    """P, the measurements of the null modes. Frequency zero has no sine."""
    k = np.array(harmonics, real_dtype())
    basis = jnp.concatenate([features(block, k) for block in blocks])
    return basis[:, np.flatnonzero(np.concatenate([k >= 0, k > 0]))]


def _null_eigenvalues(
    harmonics: tuple[int, ...], blocks: tuple[Block, ...], is_active: Bool[Array, " m"]
) -> Float[Array, " n"]:
    """The eigenvalues of PᵀP, ascending, once each active row of P is scaled to a size near 1."""
    basis = null_basis(harmonics, blocks)
    # A row's size comes from other modes too, so that rounding noise is not taken for a response.
    reference = np.array(sorted({0, 1, *harmonics}), real_dtype())
    size = jnp.concatenate(
        [jnp.max(squared_modulus(block.response(reference)), axis=1) for block in blocks]
    )
    basis = scale_rows(jnp.where(is_active & (size > 0), 1 / jnp.sqrt(size), 0), basis)
    return jnp.linalg.eigvalsh(matmul(basis.T, basis))


@jax.jit(static_argnums=0)
def unpenalised_columns(
    harmonics: tuple[int, ...],
    blocks: tuple[Block, ...],
    covariates: Float[Leaf, "m p"],
    units: CovariateUnits | None,
) -> tuple[Float[Array, "m n"], Float[Array, "m p"]]:
    """P, and X with finite numbers only.

    The user's columns are X - x₀. Adding x₀ᵀβ to f accounts for x₀ only in rows with ν(1) = 1, so
    the others get the remainder.
    """
    basis = null_basis(harmonics, blocks)
    covariates = jnp.where(jnp.isfinite(covariates), as_real(covariates), 0)
    if units is not None and 0 in harmonics:
        covariates -= jnp.outer(1 - basis[:, 0], units.origin)
    return basis, covariates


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
        for rows, first in _repeats(blocks, weights):
            agrees = covariates[rows] == covariates[rows][first]
            codes.append(fail_unless(agrees | ~is_active[rows], Code.SINGULAR))
    return covariates, first_failure(*codes)


def _merge_repeats(
    blocks: tuple[Block, ...], y: Float[Array, "m ..."], weights: Float[Array, " m"]
) -> tuple[Array, Array, Array]:
    """Merges repeated measurements, which make the system singular at λ = 0.

    The first of each set gets their weighted mean and total weight, which is the limit λ → 0.
    Returns y, the weights, and each datum less the mean of its repeats, or NaN if it has none.
    """
    residuals = jnp.full_like(y, np.nan)
    for rows, first in _repeats(blocks, weights):
        w, weighted = weights[rows], scale_rows(weights[rows], y[rows])
        total = jnp.zeros_like(w).at[first].add(w)
        sums = jnp.zeros_like(weighted).at[first].add(weighted)
        weight_of_others = jnp.where(w > 0, total[first] - w, 0)
        mean_of_others = scale_rows(safe_divide(1, weight_of_others), sums[first] - weighted)
        has_others = (weight_of_others > 0).reshape(-1, *(1,) * (y.ndim - 1))
        residuals = residuals.at[rows].set(jnp.where(has_others, y[rows] - mean_of_others, np.nan))
        y = y.at[rows].set(scale_rows(safe_divide(1, total), sums))
        weights = weights.at[rows].set(total)
    return y, weights, residuals


def _repeats(
    blocks: tuple[Block, ...], weights: Float[Array, " m"]
) -> Iterator[tuple[np.ndarray, Array]]:
    """For each kind of measurement, yields its rows and their `_first_at_site`."""
    kinds: dict[tuple[type, int | None], list[tuple[np.ndarray, Array]]] = {}
    stop = 0
    for block in blocks:
        stop += block.size
        if (sites := block.extents()) is not None and (len(blocks) == 1 or not block.filters):
            rows = np.arange(stop - block.size, stop)
            kinds.setdefault((type(block), block.order), []).append((rows, sites))
    for members in kinds.values():
        rows = np.concatenate([rows for rows, _ in members])
        sites = jnp.concatenate([sites for _, sites in members], axis=1)
        yield rows, _first_at_site(jax.lax.stop_gradient(sites), weights[rows] > 0)


def _first_at_site(sites: Float[Array, "2 m"], is_active: Bool[Array, " m"]) -> Int[Array, " m"]:
    """For each measurement, the index of the first, around the circle, with its start and width."""
    tolerance = _SAME_PHASE[sites.dtype.itemsize] * epsilon()
    phase = jnp.where(sites[0] >= 1 - tolerance, sites[0] - 1, sites[0])
    sites = jnp.stack([sites[1], jnp.where(is_active, phase, 2)])  # Inactive rows sort last.
    order = jnp.lexsort(sites).astype(np.int32)
    is_new = jnp.any(jnp.abs(jnp.diff(sites[:, order], axis=1)) > tolerance, axis=0)
    place = jnp.arange(len(order), dtype=np.int32)
    first = jax.lax.cummax(jnp.where(jnp.pad(is_new, (1, 0)), place, 0))
    return place.at[order].set(order[first])
