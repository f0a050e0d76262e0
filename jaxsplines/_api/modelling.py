"""From checked data to a `Model`, with the work on known values that NumPy does best.

That is choosing the solver, sorting, padding and rounding. What was learnt of the values goes to
the compiled program as static `Hints`, which spare it checks and keep it short.
"""

import jax
import numpy as np

from .._costs.base import Cost, Separable, family_of, is_uniform
from .._data.covariates import INTERCEPT, Covariates, CovariateScaling, require_independent
from .._data.scaling import baseline_of
from .._inputs.known import is_known, namespace
from .._inputs.numbers import is_zero
from .._jax.arrays import Leaf, complex_dtype, real_dtype
from .._jax.padding import LONG, pad
from .._jax.status import OK, Code
from .._kernels.bandwidth import has_filter_parameters
from .._measurements.blocks import Block, Points, has_free_constant
from .._measurements.modes import has_modes
from .._model.covariates import CovariateUnits
from .._model.model import Bounds, Model
from .._model.null_space import unpenalised_columns
from .._operators.algebra import Operator
from .._operators.base import null_harmonics
from .._solvers.interface import Hints, Term, arranged_for_solver, gains_from_flat_prior
from .._solvers.state_space.solver import StateSpace
from .bounds import first_point_count
from .costs import require_terms
from .solver_choice import (
    choose_solver,
    for_known_blur,
    has_only_disjoint_windows,
    known_overlap,
    require_continuous,
)
from .user_classes import with_traced_responses
from .zero_copy import LARGEST_COPIED, on_device_if_long


def make_model(
    operator: Operator,
    blocks: tuple[Block, ...],
    y: Leaf,
    weights: Leaf,
    lam: Leaf,
    gamma2: Leaf,
    *,
    covariates: Covariates | None = None,
    cost: Cost | None = None,
    bounds: tuple[Leaf, Leaf] | None = None,
    solver: object = None,
    unit: Leaf | None = None,
    is_valid: Leaf | bool = True,
    may_pad: bool = True,
    may_centre: bool = True,
    keeps_weights: bool = True,
    leaves_one_out: bool = False,
) -> Model[Term]:
    """The model of data that `read` has checked.

    Args:
        cost: The cost that Newton's iteration will minimise, if one solve is not enough.
        unit: What to divide y by; see `_data/scaling.py`.
        is_valid: Whether the caller's other traced parameters are in range.
        may_pad: False if the program has other inputs that are traced or have a value for each row.
        may_centre: False if the result would not simply shift with a constant added to y.
        keeps_weights: False if the solver will be given other weights than these.
        leaves_one_out: Whether λ will be chosen by leave-one-out residuals.
    """
    if cost is not None:
        if is_zero(lam):
            raise ValueError(
                "lam is 0, which only the quadratic cost takes; give a small positive lam"
            )
        is_valid, keeps_weights = is_valid & (lam > 0), False
        may_centre &= family_of(cost).is_residual or family_of(cost).is_quadratic
        may_pad &= isinstance(cost, Separable) and is_uniform(cost) and is_known(cost)
    if bounds is not None:
        is_valid, may_pad = is_valid & (bounds[0] < bounds[1]), may_pad and is_known(bounds)
    hints = Hints(
        interpolates=is_zero(lam), has_bounds=bounds is not None, leaves_one_out=leaves_one_out
    )
    term = _term(operator, blocks, weights, hints, solver, keeps_weights)
    if weights.ndim and not is_known(y) and isinstance(term.solver, StateSpace):
        # A fit that a loop carries must keep its structure, and the hints are part of that. The
        # weights may be known in the first fit and traced in later ones, so none relies on them.
        hints = term.hints._replace(all_weights_equal=False, active_weights_equal=False)
        term = term.replace(hints=hints)
    if isinstance(cost, Separable):
        require_terms(cost, y, weights)

    hints, null_frequencies = term.hints, operator.null_frequencies
    has_known_data = is_known(y, weights)
    may_pad = may_pad and has_known_data and is_known(lam, gamma2, unit, is_valid, covariates)
    may_pad = may_pad and hints.has_known_operator
    term = arranged_for_solver(
        term, may_pad and (hints.has_known_positions or is_known(term.blocks))
    )
    size = term.count
    if size > LARGEST_COPIED:
        term = jax.tree.map(on_device_if_long, term)

    has_flat_prior, baseline = is_zero(gamma2), None
    may_centre = may_centre and has_flat_prior and has_free_constant(operator, blocks)
    if may_centre and has_known_data and real_dtype() == np.float32:
        baseline = baseline_of(y, weights)
    y, user_weights = _centred_and_scaled(y, baseline, unit), weights
    dtype = complex_dtype() if y.dtype.kind == "c" else real_dtype()
    if has_known_data:
        y, weights, is_finite = _padded_rows(y, weights, size, term.n_rows is not None, dtype)
        term = term.replace(hints=term.hints._replace(has_known_finite_data=is_finite))
    else:
        y, weights = y.astype(dtype), weights.astype(real_dtype())

    has_fixed_responses = hints.has_known_operator and not has_filter_parameters(term.blocks)
    # Where the operator or a filter is traced, even a γ² of zero stays an array. `prepare` can then
    # replace it in a batch member with too few data, and need not batch what all members share.
    omits_gamma2 = not null_frequencies or (
        has_flat_prior and (has_fixed_responses or gains_from_flat_prior(term.solver))
    )
    code = namespace(is_valid).where(is_valid, np.int32(OK), np.int32(Code.BAD_PARAMETER))
    precision = None if omits_gamma2 else gamma2.astype(real_dtype())
    model = Model(term, y, weights, lam.astype(real_dtype()), precision, code, baseline, unit)
    if bounds is not None:
        low, high = (
            _centred_and_scaled(namespace(x).broadcast_to(x, y.shape[1:]), baseline, unit)
            for x in bounds
        )
        low, high = low.astype(real_dtype()), high.astype(real_dtype())
        model = model.replace(bounds=Bounds(low, high, first_point_count(term)))
    if covariates is None or covariates.values.shape[1] == 0:
        return model
    return _with_covariates(model, covariates, user_weights, has_flat_prior)


def _with_covariates(
    model: Model[Term], covariates: Covariates, weights: Leaf, has_flat_prior: bool
) -> Model[Term]:
    """The model with its covariates standardised and padded. It raises if they are collinear."""
    term, (count, n_columns) = model.term, covariates.values.shape
    if has_modes(term.blocks):
        raise ValueError("covariates need real measurements, but FourierSamples are complex")
    is_active = namespace(weights).broadcast_to(weights > 0, (count,))
    scaling, harmonics = (
        CovariateScaling.of(covariates.values, is_active),
        null_harmonics(term.operator),
    )
    columns, origin = scaling.apply(covariates.values), scaling.apply(np.zeros(n_columns))
    if not (has_flat_prior and 0 in harmonics):  # Centring would then change the fit.
        columns, origin = columns - origin[None], np.zeros(n_columns, real_dtype())
    units = CovariateUnits(origin, scaling.spreads.astype(real_dtype()))
    if term.count > count:
        columns, is_active = pad(columns, term.count, 0), pad(is_active, term.count, False)
    if is_known(term.blocks, columns, is_active):
        with jax.ensure_compile_time_eval():
            null_basis, as_solved = unpenalised_columns(harmonics, term.blocks, columns, units)
        n_flat = null_basis.shape[1] * has_flat_prior
        names = [INTERCEPT] * (0 in harmonics) + ["the operator's null space"] * n_flat
        unpenalised = np.concatenate([np.asarray(null_basis)[:, :n_flat], as_solved], axis=1)
        require_independent(unpenalised, is_active, covariates, names[:n_flat])
    return model.replace(covariates=on_device_if_long(columns), covariate_units=units)


def _term(
    operator: Operator,
    blocks: tuple[Block, ...],
    weights: Leaf,
    hints: Hints,
    solver: object,
    keeps_weights: bool,
) -> Term:
    """The operator and the measurements, with their solver and further hints."""
    require_continuous(operator, blocks)
    operator, blocks = with_traced_responses((operator, blocks))
    has_known_weights, is_equal, is_mask = is_known(weights), True, True
    if weights.ndim:
        is_equal = has_known_weights and bool((weights == weights[0]).all())
        is_mask = has_known_weights and bool(((weights == 0) | (weights == weights.max())).all())
    checked = [_with_finite_phases(block, has_known_weights) for block in blocks]
    blocks = tuple(finite or block for finite, block in zip(checked, blocks, strict=True))
    hints = hints._replace(
        all_weights_equal=keeps_weights and is_equal,
        active_weights_equal=keeps_weights and is_mask and not hints.interpolates,
        windows_overlap=known_overlap(blocks, weights),
        treats_all_windows_as_active=not has_known_weights and has_only_disjoint_windows(blocks),
        has_known_positions=all(checked) and not hints.has_bounds,
        has_known_operator=is_known(operator),
    )
    term = Term(operator, blocks, choose_solver(solver, operator, blocks, hints), hints)
    return for_known_blur(term) if solver is None else term


def _with_finite_phases(block: Block, has_known_weights: bool) -> Block | None:
    """The block, if it holds known samples whose phases are finite or can be made so."""
    if not (isinstance(block, Points) and is_known(block)):
        return None
    if np.isfinite(block.phase).all():
        return block
    # With known weights, the reader has refused any such position in an active row.
    phase = np.nan_to_num(block.phase, nan=0, posinf=0, neginf=0)
    return block.replace(phase=phase) if has_known_weights else None


def _centred_and_scaled(y: Leaf, baseline: np.ndarray | None, unit: Leaf | None) -> Leaf:
    y = y if baseline is None else y - baseline
    if unit is None:
        return y
    xp = namespace(y, unit)
    with np.errstate(all="ignore"):  # Inactive rows may overflow.
        return y / xp.broadcast_to(unit, y.shape).astype(xp.asarray(y).dtype)


def _padded_rows(
    y: Leaf, weights: Leaf, size: int, is_padded: bool, dtype: np.dtype
) -> tuple[Leaf, Leaf, bool]:
    """Copies of y and the weights in the working precision, and whether both are finite.

    Inactive rows are set to zero. A long signal keeps a single weight, which saves memory.
    """
    with np.errstate(over="ignore"):
        rows = pad(y, size, 0, dtype)
        is_finite = bool(np.isfinite(rows[: len(y)]).all())
        rounded = weights.astype(real_dtype())
    if weights.ndim or not is_finite:
        rows[: len(y)][np.broadcast_to(rounded <= 0, len(y))] = 0
        is_finite = is_finite or bool(np.isfinite(rows).all())
    is_finite = is_finite and bool(rounded.max() < np.inf)
    if weights.ndim or (is_padded and size <= LONG):
        rounded = pad(np.full(len(y), rounded), size, 0)
    return on_device_if_long(rows), on_device_if_long(rounded), is_finite
