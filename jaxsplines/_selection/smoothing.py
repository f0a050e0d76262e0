"""All that `smooth` computes, as one program: prepare, choose hyperparameters, and condition.

Whatever the cost, the result is the posterior of a Gaussian model. For a likelihood that model is
the Laplace approximation (`laplace.py`), and for a robust cost that of pseudo-data (`robust.py`).
There ψ = rho' / 2 is the influence function, and c its mean slope (`calibration.py`).
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._costs.base import Residual, family_of
from .._inputs.callables import Wrapped
from .._jax.arrays import as_real, in_working_precision, safe_divide, safe_sqrt
from .._jax.reductions import any_true, max_abs, total
from .._jax.series import scale_rows
from .._jax.status import (
    OK,
    Code,
    StatusCode,
    as_array_code,
    detach_if_failed,
    fail_unless,
    first_failure,
    merge_channel_codes,
)
from .._measurements.blocks import Block, split_rows
from .._model.model import Model, flat_dimensions
from .._model.newton import minimise
from .._model.objective import SeparableOnModel
from .._model.prepare import prepare
from .._model.solved import SolvedModel, condition
from .._model.uncertainty import leverages_of
from .._solvers.interface import Design, Term
from .calibration import Calibration, calibrate, summarise
from .criteria import Laplace, StatedErrors
from .gaussian import Goal, Hyperparameters, choose_hyperparameters
from .lam_range import log_lam_range
from .laplace import anchor_log_likelihood, check_reproduced
from .outliers import OutlierReport
from .robust import Refit, RobustProblem, Round, Selection, iterate
from .search import Box, best_trial

# The starts along log λ for a likelihood: fewer than for Gaussian noise, since each takes a whole
# Newton iteration.
_LAPLACE_STARTS = 24
# A robust fit ends once a round changes λ, the noise's scale and c by less than this share, which
# is far less than their sampling error.
_ROBUST_TOLERANCE = 0.02
# Below this share of the data's spread, the noise is taken to be absent.
_NOISELESS = 1e-4


class GaussianApproximation(NamedTuple):
    """Where the Gaussian model that stands in for another cost differs from that cost.

    Attributes:
        log_likelihood: For a likelihood, the Laplace approximation to log p(y).
        noise_variance: For a likelihood, the variance that the model gives each measurement.
        excess: For a robust cost, the data less the pseudo-data.
        sigma: For a robust cost, the noise's robust standard deviation at the mean weight.
    """

    log_likelihood: Float[Array, "..."] | None = None
    noise_variance: Float[Array, "..."] | None = None
    excess: Float[Array, "..."] | None = None
    sigma: Float[Array, "..."] | None = None


class Smoothed(NamedTuple):
    """A posterior at the chosen hyperparameters.

    For a robust cost those are the pseudo-data's, and the cost's own λ is the solved model's.
    """

    solved: SolvedModel
    hyperparameters: Hyperparameters
    approximation: GaussianApproximation = GaussianApproximation()
    outliers: OutlierReport | None = None


def smooth_model(
    unprepared: Model[Term], errors: StatedErrors | None, cost: Wrapped | None, goal: Goal
) -> Smoothed:
    """The posterior at the hyperparameters that the goal asks for. No cost means Gaussian noise."""
    model = prepare(unprepared)
    cost = None if cost is None else in_working_precision(cost)
    if errors is not None:
        errors = arranged_errors(errors, unprepared.term.blocks, model.term)
    if cost is None:
        smoothed = _smooth_gaussian(_with_count_checked(model, errors), errors, goal)
    elif family_of(cost.unwrap()).is_likelihood:
        smoothed = _smooth_by_laplace(model, cost, goal.lam_is_given)
    else:
        model = _with_count_checked(model, errors)
        model, errors, cost = detach_if_failed((model, errors, cost), model.code)
        smoothed = _smooth_robustly(model, errors, cost.unwrap(), goal)
    if goal.lam_is_given:
        return smoothed
    solved = smoothed.solved
    choice_code = solved.design.check_choice(solved.solution, solved.model.weights)
    return smoothed._replace(solved=_failing_with(solved, choice_code))


def arranged_errors(
    errors: StatedErrors, blocks: tuple[Block, ...], design: Design
) -> StatedErrors:
    """The errors with one entry for each real row, in the design's order."""
    if errors.relative_precision.ndim == 0:
        return errors
    parts = split_rows(errors.relative_precision, [block.count for block in blocks])
    rows = [jnp.tile(part, b.size // b.count) for b, part in zip(blocks, parts, strict=True)]
    return errors._replace(relative_precision=design.arrange(jnp.concatenate(rows)))


def _with_count_checked(model: Model[Design], errors: StatedErrors | None) -> Model[Design]:
    """Without stated errors, estimating the noise takes more rows than there are flat priors."""
    has_enough = errors is not None or total(as_real(model.weights > 0)) > flat_dimensions(model)
    return model.failing_with(fail_unless(has_enough, Code.TOO_FEW))


def _failing_with(solved: SolvedModel, code: StatusCode) -> SolvedModel:
    return solved.replace(code=first_failure(solved.code, code))


def _smooth_gaussian(model: Model[Design], errors: StatedErrors | None, goal: Goal) -> Smoothed:
    searched, errors = detach_if_failed((model, errors), model.code)
    chosen, code = choose_hyperparameters(searched, errors, goal)
    model = model.replace(lam=chosen.lam).failing_with(code)
    if errors is not None:
        scatter = jnp.where(model.code == OK, chosen.scatter, 0)
        model = model.replace(weights=errors.weights(model.weights, scatter))
    return Smoothed(condition(model), chosen)


def _smooth_by_laplace(model: Model[Design], cost: Wrapped, lam_is_given: bool) -> Smoothed:
    """The Gaussian model at the mode, for the λ of greatest marginal likelihood."""
    objective = SeparableOnModel.of(model, cost.unwrap(), model.y)
    model = model.failing_with(objective.check())
    criterion = detach_if_failed(Laplace(model, cost), model.code)
    start = objective.start()[0]
    if lam_is_given:
        best = criterion(as_real(np.zeros(0)), is_on_grid=False)
    else:
        # The range of λ is that of a Gaussian model whose weights are the curvature at the start.
        weights = objective.arrange(objective.curvature(start))
        weights = jnp.where(any_true(weights > 0), jnp.maximum(weights, 0), model.weights)
        low, high = (end[None] for end in log_lam_range(model.replace(weights=weights)))
        best = best_trial(criterion, Box.gridded(low, high, (_LAPLACE_STARTS,)))
        model = model.replace(lam=jnp.exp(best.x[0]))
    (mode, deviance), model = best.derived, model.failing_with(best.code)
    solved = condition(model.replace(y=mode.z, weights=mode.curvature), mode.force)
    code = check_reproduced(mode.z, solved.solution.fitted, model.weights, max_abs(start))
    solved = _failing_with(solved, code)

    at_anchor = anchor_log_likelihood(detach_if_failed(objective, solved.code))
    curvature = model.term.restore(mode.curvature)
    approximation = GaussianApproximation(
        log_likelihood=at_anchor - deviance / 2,
        noise_variance=jnp.where(curvature > 0, safe_divide(1, curvature), np.inf),
    )
    return Smoothed(solved, Hyperparameters(model.lam, 1 / model.lam, as_real(0)), approximation)


def _smooth_robustly(
    model: Model[Design], errors: StatedErrors | None, cost: Residual, goal: Goal
) -> Smoothed:
    """The Gaussian model of the pseudo-data, once the hyperparameters and the fit agree."""
    positions = [block.positions() for block in model.term.blocks]
    local = [phases for phases in positions if phases is not None]
    phases = model.term.arrange(jnp.concatenate(local)) if len(local) == len(positions) else None
    summary = summarise(model.y, model.weights > 0, phases, model.unit)
    problem = _RobustSmoothing(model.y, cost, summary, model, errors, goal)
    mean_slope = 1.0
    if goal.lam_is_given:  # The pseudo-data's λ is then λ / c, so the first round needs c already.
        mean_slope = calibrate(cost, model.y - summary.median, model.weights, summary).mean_slope
    one = as_real(1)
    placeholder = _RobustChoice(Hyperparameters(one, one, one), one, jnp.zeros_like(model.y))
    end = iterate(problem, summary.clipped, placeholder, mean_slope)

    # At the cost's own λ, these weights give the noise that was chosen for the pseudo-data.
    (chosen, lam, a), z = end.fit.choice, end.fit.z
    gaussian = model.replace(lam=lam).failing_with(end.fit.code)
    weights = problem.weights_at(chosen) * (lam / chosen.lam)
    weights = jnp.where(gaussian.code == OK, weights, model.weights)
    pseudo_data = z + scale_rows(safe_divide(gaussian.lam, weights), a)
    solved = condition(gaussian.replace(y=pseudo_data, weights=weights))
    code = check_reproduced(z, solved.solution.fitted, weights, max_abs(pseudo_data))
    approximation = GaussianApproximation(excess=model.y - pseudo_data, sigma=end.calibration.sigma)
    return Smoothed(_failing_with(solved, code), chosen, approximation, end.calibration.report)


class _RobustChoice(NamedTuple):
    """The hyperparameters of the pseudo-data, and the λ and coefficients a of the robust fit."""

    of_pseudo_data: Hyperparameters
    lam: Float[Array, ""]
    a: Float[Array, "m ..."]


class _RobustSmoothing(RobustProblem):
    """One periodic signal under a robust cost. Each round searches the whole range of λ."""

    model: Model[Design]
    errors: StatedErrors | None
    goal: Goal = eqx.field(static=True)

    def weights_at(self, chosen: Hyperparameters) -> Float[Array, " m"]:
        weights = self.model.weights
        return weights if self.errors is None else self.errors.weights(weights, chosen.scatter)

    def select(self, last: Round) -> Selection:
        model, spread = self.model, self.summary.spread
        # Without noise the criteria ask for interpolation, which would follow an outlier.
        residuals = scale_rows(as_real(model.weights > 0), model.y - last.fit.z)
        has_outlier = max_abs(residuals) > spread / 10
        may_interpolate = ~(has_outlier & (last.calibration.sigma < _NOISELESS * spread))
        model = model.replace(y=last.fit.pseudo_data, lam=model.lam / last.calibration.mean_slope)
        chosen, code = choose_hyperparameters(model, self.errors, self.goal, may_interpolate)

        weights = self.weights_at(chosen)
        solved = condition(model.replace(weights=weights, lam=chosen.lam))
        da_dy = leverages_of(solved).value.of_coefficients
        left_out = scale_rows(safe_divide(1, da_dy), solved.solution.coefficients)
        shrinkage = safe_sqrt(safe_divide(chosen.lam * da_dy, weights))
        return Selection(chosen, weights, left_out, shrinkage, code)

    def refit(self, selection: Selection, calibration: Calibration) -> Refit:
        chosen, weights, _, shrinkage, code = selection
        lam = self.model.lam if self.goal.lam_is_given else chosen.lam * calibration.mean_slope
        model = self.model.replace(weights=weights, lam=lam)
        cost = self.summary.cost_at(self.cost, calibration.sigma)
        noise_std = safe_sqrt(safe_divide(chosen.scale * chosen.lam, weights))
        left_out_std = safe_divide(noise_std, shrinkage)

        def fit_channel(y: Array) -> tuple[Array, Array, Array, StatusCode]:
            objective = SeparableOnModel.of(model, cost, y)
            (a, z, *_), code = minimise(objective, objective.check(), with_solution=False)
            residuals = safe_divide(lam * a, weights * calibration.mean_slope)  # ψ(y - z) / c
            # An outlier far from other points pulls the fit along, so its residual is small, and it
            # would lower λ. Its left-out residual is large, so the pseudo-data have that clipped
            # to 3 of its standard deviations, or to twice the residual if that is more.
            left_out = safe_divide(residuals, shrinkage**2)
            bound = jnp.maximum(3 * left_out_std, 2 * jnp.abs(residuals))
            return a, z, z + residuals - (left_out - jnp.clip(left_out, -bound, bound)), code

        a, z, pseudo_data, codes = model.each_channel(fit_channel, model.y)
        code = as_array_code(first_failure(code, merge_channel_codes(codes)))
        return Refit(_RobustChoice(chosen, lam, a), z, pseudo_data, code)

    def is_finished(self, last: Round, new: Round) -> Bool[Array, ""]:
        ratio = new.fit.choice.of_pseudo_data.lam / last.fit.choice.of_pseudo_data.lam
        change = jnp.maximum(new.change, jnp.abs(ratio - 1))
        return (change < _ROBUST_TOLERANCE) | (self.model.code != OK)
