"""All that `smooth` computes, as one program: prepare, search, and condition on the data."""

import jax.numpy as jnp

from .._costs.base import Residual
from .._inputs.callables import Wrapped
from .._jax.status import OK, detach_if_failed, first_failure
from .._measurements.blocks import Block, split_rows
from .._model.model import Model
from .._model.newton import in_working_precision
from .._model.prepare import prepare
from .._model.solved import condition
from .._solvers.interface import Design, Term
from .criteria import StatedErrors
from .gaussian import Goal, check_spare, choose
from .laplace import smooth_by_laplace
from .robust import smooth_robustly
from .smoothed import Smoothed


def smooth_model(
    given: Model[Term], errors: StatedErrors | None, cost: Wrapped | None, goal: Goal
) -> Smoothed:
    found = _by_cost(given, errors, cost, goal)
    if goal.keeps_lam:
        return found
    solved = found.solved
    of_choice = solved.design.check_choice(solved.solution, solved.model.weights)
    return found._replace(solved=solved.replace(code=first_failure(solved.code, of_choice)))


def _by_cost(
    given: Model[Term], errors: StatedErrors | None, cost: Wrapped | None, goal: Goal
) -> Smoothed:
    model, cost = prepare(given), None if cost is None else in_working_precision(cost)
    if cost is not None and not isinstance(cost.unwrap(), Residual):
        return smooth_by_laplace(model, cost, goal.keeps_lam)
    if errors is not None:
        errors = arranged_errors(errors, given.term.blocks, model.term)
    model = model.failing_with(check_spare(model, errors))
    searched, errors, cost = detach_if_failed((model, errors, cost), model.code)
    if cost is not None:
        return smooth_robustly(searched, errors, cost, goal)
    chosen, code = choose(searched, errors, goal)
    model = model.replace(lam=chosen.lam).failing_with(code)
    if errors is not None:
        scatter = jnp.where(model.code == OK, chosen.scatter, 0)
        model = model.replace(weights=errors.weights(model.weights, scatter))
    return Smoothed(condition(model), chosen)


def arranged_errors(
    errors: StatedErrors, blocks: tuple[Block, ...], design: Design
) -> StatedErrors:
    """With one entry for each real row, in the design's order."""
    if errors.relative_precision.ndim == 0:
        return errors
    parts = split_rows(errors.relative_precision, [block.count for block in blocks])
    rows = [jnp.tile(part, b.size // b.count) for b, part in zip(blocks, parts, strict=True)]
    return errors._replace(relative_precision=design.arrange(jnp.concatenate(rows)))
