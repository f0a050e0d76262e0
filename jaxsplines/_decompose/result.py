"""What `decompose` returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._api.intervals import predictive_interval
from .._api.status import Status
from .._api.summary import effect_lines, noise_text, one_line, period_text, table
from .._costs.base import Separable, family_of, with_scale
from .._data.covariates import Table
from .._data.scaling import precise
from .._inputs.batch import Batchable, batch_shape, each_member
from .._inputs.known import is_known, namespace
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf, as_real
from .._jax.reductions import quantiles
from .._jax.status import OK, WithStatus, query_result
from .._jax.types import Scalar, Times
from .._operators.algebra import Operator
from .components import FittedCycle, FittedRedNoise, FittedTrend, fitted_cycle
from .model.interface import WHITE, Included, Rows
from .problem import Problem, Specification
from .search.decomposing import Decomposed
from .solution import SolvedSeries, effects_of, effects_std_of


class Decomposition(Batchable):
    """A time series given its data. Calling it gives the sum of all parts but the white noise.

    A batch from `vmap` has a length, can be indexed, and answers with its own axis first.

    Attributes:
        cost: The cost that was used, with any scale that was found; None for the quadratic.

    Example:
        >>> rng, day = np.random.default_rng(0), np.arange(200.0)
        >>> promotion = rng.random(200) < 0.1
        >>> y = np.cos(2 * np.pi * day / 7) + 2 * promotion + 0.1 * rng.normal(size=200)
        >>> fit = js.decompose(day, y, periods=7, covariates={"promotion": promotion})
        >>> fit.effect_names, round(float(fit.effects[0]), 1)
        (('promotion',), 2.0)
    """

    cost: Separable | None
    _solved: SolvedSeries
    _operators: tuple[Operator, ...]
    _rows: Rows
    _deviance: WithStatus[Array]
    _error: Float[Array, "..."]
    _one_noise: Float[Leaf, "..."] | None
    _has_red_noise: bool = eqx.field(static=True)

    def _batch_shape(self) -> tuple[int, ...]:
        return batch_shape(self._solved)

    @keeps_device
    def __call__(self, t: Times, covariates: Table | None = None) -> Array:
        return self._solved.mean(self._solved.rows_at(t, covariates), self._all_parts)

    @keeps_device
    def std(self, t: Times, covariates: Table | None = None) -> Array:
        """The standard deviation of that sum, at times of any shape, past or future."""
        return self._solved.std(self._solved.rows_at(t, covariates), self._all_parts)

    @keeps_device
    def interval(
        self, t: Times, level: Scalar = 0.95, covariates: Table | None = None
    ) -> tuple[Array, Array]:
        """`(low, high)` for a new observation at the median weight, or the median exposure."""
        rows, solved = self._solved.rows_at(t, covariates), self._solved
        noise = each_member(lambda one: one.evaluate(_typical_noise_of), solved)
        moments = solved.mean(rows, self._all_parts), solved.std(rows, self._all_parts), noise
        return predictive_interval(self, *moments, level, self.cost)

    @property
    def _all_parts(self) -> Included:
        return self._solved.including(True, True, slice(None))

    @property
    def cycles(self) -> tuple[FittedCycle, ...]:
        """One for each period, in the order given."""
        return tuple(fitted_cycle(self._solved, one, j) for j, one in enumerate(self._operators))

    @property
    def trend(self) -> FittedTrend:
        """The trend, or the constant."""
        return FittedTrend(self._solved)

    @property
    def red_noise(self) -> FittedRedNoise:
        """The correlated noise."""
        return FittedRedNoise(self._solved)

    @property
    def effects(self) -> Array:
        """β, the coefficients of the covariates, of shape `(P,)` or `(P, C)`."""
        return each_member(lambda one: one.evaluate(effects_of), self._solved)

    @property
    def effects_std(self) -> Array:
        """Their standard deviations."""
        return each_member(lambda one: one.evaluate(effects_std_of), self._solved)

    @property
    def effect_names(self) -> tuple[str, ...] | None:
        """The names of the covariates, if they had any."""
        return self._solved.frame.names

    @property
    def fitted(self) -> Array:
        """The fit at the data, in the shape of y. It is NaN where t or a covariate is."""
        return self._solved.mean(self._rows, self._all_parts)

    @property
    def noise_variance(self) -> Float[Leaf, "..."]:
        """Of the white noise: a scalar, or one per row with `yerr`, `weights` or a likelihood."""
        solved = self._solved
        unit = precise(solved.units.unit, solved.posterior.precisions)
        if self._one_noise is not None:
            return solved.nan_where_failed(precise(self._one_noise, unit) * unit * unit)
        precisions = precise(solved.posterior.precisions, unit)[..., : self._rows.time.shape[-1]]
        xp, unit = namespace(precisions), unit[..., None]
        return solved.nan_where_failed(
            xp.where(precisions > 0, unit / xp.where(precisions > 0, precisions, 1) * unit, np.inf)
        )

    @property
    def log_likelihood(self) -> Array:
        """log p(y), summed over channels. Flat priors have density 1, in the units given."""
        return each_member(
            lambda one: one._solved.evaluate(_log_likelihood_of, one._deviance), self
        )

    @property
    def error_estimate(self) -> Float[Leaf, "..."]:
        """An estimate of the largest error in the fit that the cycles' omitted modes cause."""
        error = precise(self._error, self._solved.units.unit)
        return self._solved.nan_where_failed(error * precise(self._solved.units.unit, error))

    @property
    def ok(self) -> Bool[Leaf, "..."]:
        """Whether the fit succeeded. If it did not, all values are NaN."""
        return self._solved.code == OK

    @property
    def status(self) -> Status:
        """Why it is not `ok`, in `status.message`."""
        return Status(self._solved.code, "decompose")

    def __repr__(self) -> str:
        solved, count = self._solved, self._rows.time.shape[-1]
        if batch_shape(solved) or not is_known(solved):
            return one_line(f"Decomposition of {count} rows", solved.code)
        if solved.code:
            return f"Decomposition of {count} rows, not ok: {self.status.message}"

        def dof(part: FittedTrend | FittedCycle) -> str:
            return f"{max(float(part.dof), 0):.1f} degrees of freedom"

        lines = [("trend", dof(self.trend) if solved.has_trend else "a constant")]
        for clock, cycle in zip(solved.frame.clocks, self.cycles, strict=True):
            lines.append((f"cycle of {period_text(clock)}", dof(cycle)))
        if self._has_red_noise:
            std, timescale = float(self.red_noise.variance) ** 0.5, float(self.red_noise.timescale)
            days = " days" * solved.frame.clocks[0].is_dated
            lines.append(("red noise", f"std {std:.4g}, timescale {timescale:.4g}{days}"))
        if not family_of(self.cost).is_likelihood:
            lines.append(("white noise", f"std {noise_text(self.noise_variance)}"))
        if self.cost is not None:
            lines.append(("cost", str(self.cost)))
        n_active = int(np.count_nonzero(np.asarray(solved.posterior.precisions)))
        if len(solved.frame.covariate_scaling.spreads):
            lines += effect_lines(self.effect_names, self.effects, self.effects_std).items()
        return table("Decomposition of", n_active, count, lines)


def as_decomposition(
    result: Decomposed,
    problem: Problem,
    specification: Specification,
    y_shape: tuple[int, ...],
    has_one_noise: bool,
) -> Decomposition:
    """The public form of the program's result. `has_one_noise` makes `noise_variance` a scalar."""
    posterior, units, cost = result.fitted.posterior, problem.units, specification.cost
    solved = SolvedSeries(
        result.parts,
        posterior,
        result.fitted.dof,
        problem.frame,
        units,
        result.code,
        has_trend=specification.trend is not None,
        has_channels=len(y_shape) > 1,
    )
    if result.calibration is not None:
        sigma = precise(result.calibration.sigma, units.unit)
        cost = with_scale(cost, sigma * precise(units.unit, sigma))
    one_noise = None
    if has_one_noise and not family_of(cost).is_likelihood:
        noise, parameters = problem.model.noise, posterior.parameters
        xp = namespace(noise, parameters)
        variance = xp.max(noise.stated) + xp.asarray(parameters)[WHITE]
        one_noise = xp.asarray(variance / xp.maximum(xp.max(noise.weights), 1e-30))
    return Decomposition(
        cost,
        solved,
        tuple(cycle.operator for cycle in specification.cycles),
        jax.tree.map(lambda x: x[: y_shape[0]], problem.model.parts.rows),
        result.deviance,
        result.error,
        one_noise,
        specification.red_noise is not None,
    )


@jax.jit
def _typical_noise_of(solved: SolvedSeries) -> WithStatus[Array]:
    """The standard deviation of the white noise at the median precision."""
    precisions = solved.posterior.precisions
    return WithStatus(
        solved.units.unit / jnp.sqrt(quantiles(precisions, precisions > 0, (0.5,), True)[0])
    )


@jax.jit
def _log_likelihood_of(solved: SolvedSeries, deviance: WithStatus[Array]) -> WithStatus[Array]:
    """The model's flat priors have density 1 in standardised units, so this adds a Jacobian."""
    residual_dof = jnp.sum(as_real(solved.posterior.precisions > 0)) - solved.parts.n_flat
    log_jacobian = residual_dof * jnp.log(solved.units.unit) + jnp.sum(
        jnp.log(solved.frame.covariate_scaling.spreads)
    )
    log_jacobian += float(solved.has_trend) * jnp.log(solved.frame.span)
    value = -deviance.value / 2 - solved.posterior.a.shape[1] * log_jacobian
    return query_result(value, solved.code, deviance.code)
