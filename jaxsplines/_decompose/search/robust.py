"""A sum of parts under a robust cost: its steps in the rounds of `_selection/robust.py`.

The fit minimises Σ precision · rho(y - z) / c plus the parts' penalties, where c is the mean of ψ'.
If the white noise is given, c is left out.

The cost acts on the white noise alone. The less of that there is, the further an outlier pulls the
other parts, and REML may find none at all beside red noise. So the white noise has a lower bound.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._costs.base import Residual
from ..._jax.arrays import Leaf, as_real, safe_divide, safe_sqrt
from ..._jax.reductions import max_abs, total
from ..._jax.status import OK, Code, as_array_code, fail_unless, first_failure
from ..._selection.calibration import Calibration, summarise
from ..._selection.laplace import check_reproduced
from ..._selection.robust import Refit, RobustProblem, Round, Selection, iterate
from ..model.interface import WHITE
from ..model.mode import mode_of_channels
from .deviances import GaussianDeviance
from .optimum import Optimum, optimum
from .scoring import Region

# The rounds end once the noise's scale and c change by less than the first share, which is far less
# than their sampling error. If the last round still changes them by the second, the fit fails.
_TOLERANCE, _UNSETTLED = 0.01, 0.3
# The least share of a left-out residual's variance that the white noise has. The other parts then
# follow a datum with a leverage of about 0.7 at most.
LEAST_WHITE = 0.3
# White noise whose standard deviation is this many times the robust one was raised by outliers.
_INFLATED = 1.5


def fit_robustly(
    gaussian: GaussianDeviance,
    cost: Residual,
    region: Region,
    phases: Float[Array, " m"],
    unit: Leaf | None,
    searches: bool,
) -> tuple[Optimum, Calibration]:
    """The Gaussian model of the pseudo-data, once its parameters and the fit agree."""
    y, weights = gaussian.y, gaussian.noise.weights
    summary = summarise(y, weights > 0, phases, unit)
    problem = _RobustParts(y, cost, summary, gaussian, region, searches)
    # Later rounds only refine the first one's optimum, so it must see a trend's ends and a sharp
    # cycle. Its data are clipped one `spread` further out, and not at all at a peak that recurs.
    clipped = jnp.clip(y, summary.clipped - summary.spread, summary.clipped + summary.spread)
    is_recurring = summary.neighbours.in_triples(y - clipped, problem.count)
    first = _Choice(region.start, region.is_trend_limited, as_real(0), jnp.asarray(False))
    end = iterate(problem, jnp.where(is_recurring, y, clipped), first)

    choice, z, pseudo_data, code = end.fit
    scored = problem.deviance_of(pseudo_data, end.calibration)(choice.parameters)
    assert scored.fitted is not None
    code = first_failure(
        code,
        scored.code,
        check_reproduced(z, scored.fitted.posterior.fitted, weights, max_abs(pseudo_data)),
        fail_unless(end.change < _UNSETTLED, Code.NOT_CONVERGED),
    )
    return Optimum(scored._replace(code=code), choice.is_trend_limited), end.calibration


class _Choice(NamedTuple):
    """The parameters of a round, and what the next round's search takes over from it.

    Attributes:
        least_white: The lower bound on the white noise.
        is_white_inflated: Whether the white noise is far above the robust estimate of the noise.
    """

    parameters: Float[Array, " d"]
    is_trend_limited: Bool[Array, ""]
    least_white: Float[Array, ""]
    is_white_inflated: Bool[Array, ""]


class _RobustParts(RobustProblem):
    """A sum of parts under a robust cost. Each round's search starts from the last optimum."""

    gaussian: GaussianDeviance
    region: Region
    searches: bool = eqx.field(static=True)
    max_rounds: ClassVar[int] = 16
    is_damped: ClassVar[bool] = True
    has_high_leverages: ClassVar[bool] = True

    @property
    def count(self) -> Float[Array, ""]:
        return total(as_real(self.gaussian.noise.weights > 0))

    def deviance_of(self, pseudo_data: Array, calibration: Calibration) -> GaussianDeviance:
        noise, is_free = self.gaussian.noise, self.region.is_free[WHITE]
        weights = noise.weights * jnp.where(is_free, 1, calibration.mean_slope)
        return self.gaussian.replace(y=pseudo_data, noise=noise._replace(weights=weights))

    def select(self, last: Round) -> Selection:
        region, choice = self.region, last.fit.choice
        low = region.low.at[WHITE].max(choice.least_white)
        region = region._replace(
            start=jnp.where(region.is_free, jnp.maximum(choice.parameters, low), region.start),
            is_warm=region.is_warm | ~last.is_start,
            is_trend_limited=choice.is_trend_limited,
            low=low,
        )
        deviance = self.deviance_of(last.fit.pseudo_data, last.calibration)
        best, is_trend_limited = optimum(deviance, region, self.searches)
        assert best.fitted is not None
        posterior, leverages, _ = best.fitted
        shrinkage = safe_sqrt(jnp.where(posterior.precisions > 0, 1 - leverages, 0))
        left_out = safe_divide(posterior.a, (posterior.precisions * shrinkage**2)[:, None])

        # 1 - leverage is the white noise's share of a left-out residual's variance. If that is too
        # small, the white noise is raised, and the residuals are scaled as they will be then.
        ratio = safe_divide(LEAST_WHITE, jnp.sum(shrinkage**2) / self.count)
        least_white = ratio * best.parameters[WHITE]
        is_free = region.is_free[WHITE]
        parameters = best.parameters.at[WHITE].max(jnp.where(is_free, least_white, 0))
        shrinkage *= jnp.where(is_free, safe_sqrt(jnp.maximum(ratio, 1)), 1)
        choice = _Choice(parameters, is_trend_limited, least_white, choice.is_white_inflated)
        return Selection(
            choice, posterior.precisions, left_out, jnp.minimum(shrinkage, 1), best.code
        )

    def refit(self, selection: Selection, calibration: Calibration) -> Refit:
        choice, cost = selection.choice, self.summary.cost_at(self.cost, calibration.sigma)
        precisions = self.deviance_of(self.y, calibration).noise.precisions(choice.parameters)
        weights = precisions / calibration.mean_slope
        arguments = self.gaussian.parts, choice.parameters, cost, self.y, weights, self.summary.unit
        (a, z, *_), code = mode_of_channels(*arguments, selection.code)

        # Outliers that this round's pseudo-data still had must not raise the next round's bound.
        max_white = (_INFLATED * calibration.sigma) ** 2
        white_ratio = jnp.maximum(safe_divide(self.count, total(precisions) * max_white), 1)
        choice = choice._replace(
            least_white=choice.least_white / white_ratio, is_white_inflated=white_ratio > 1
        )
        return Refit(choice, z, z + safe_divide(a, precisions[:, None]), as_array_code(code))

    def is_finished(self, last: Round, new: Round) -> Bool[Array, ""]:
        choice = new.fit.choice
        has_halved = choice.parameters[WHITE] < last.fit.choice.parameters[WHITE] / 2
        is_falling = self.searches & has_halved & choice.is_white_inflated
        return (new.change < _TOLERANCE) & ~is_falling | (new.fit.code != OK)
