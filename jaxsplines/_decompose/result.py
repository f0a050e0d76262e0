"""What `decompose` returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._api.intervals import predictive_interval
from .._api.status import Status
from .._costs.base import Separable
from .._data.covariates import Table
from .._inputs.batch import Batchable, batch_shape, each_member
from .._inputs.known import namespace
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf, as_real
from .._jax.quantiles import quantiles
from .._jax.status import OK, WithStatus, first_failure, nan_if_failed
from .._jax.types import Scalar, Times
from .._operators.algebra import Operator
from .._selection.calibration import with_scale
from .components import FittedCycle, FittedRedNoise, FittedTrend, fitted_cycle
from .frame import precise
from .model.interface import WHITE, Included, Rows
from .modelling import Assumed, Posed
from .readings import Readings
from .search.decomposing import Decomposed
from .solution import Solved, effects_of, effects_std_of
from .summary import brief, summary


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
    _solved: Solved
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
        return self._solved.mean(self._solved.rows_at(t, covariates), self._whole)

    @keeps_device
    def std(self, t: Times, covariates: Table | None = None) -> Array:
        """The standard deviation of that sum, at times of any shape, past or future."""
        return self._solved.std(self._solved.rows_at(t, covariates), self._whole)

    @keeps_device
    def interval(
        self, t: Times, level: Scalar = 0.95, covariates: Table | None = None
    ) -> tuple[Array, Array]:
        """`(low, high)` for a new observation of typical weight; with `Poisson`, for a count."""
        rows, solved = self._solved.rows_at(t, covariates), self._solved
        noise = each_member(lambda one: one.ask(_typical_noise_of), solved)
        moments = solved.mean(rows, self._whole), solved.std(rows, self._whole), noise
        return predictive_interval(self, *moments, level, self.cost)

    @property
    def _whole(self) -> Included:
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
        """The coefficient of each covariate, and then the channels."""
        return each_member(lambda one: one.ask(effects_of), self._solved)

    @property
    def effects_std(self) -> Array:
        """Their standard deviations."""
        return each_member(lambda one: one.ask(effects_std_of), self._solved)

    @property
    def effect_names(self) -> tuple[str, ...] | None:
        """The names of the covariates, if they had any."""
        return self._solved.frame.names

    @property
    def fitted(self) -> Array:
        """The fit at the data, in the shape of y. It is NaN where t or a covariate is."""
        return self._solved.mean(self._rows, self._whole)

    @property
    def noise_variance(self) -> Float[Leaf, "..."]:
        """Of the white noise: a scalar, or one a row with `yerr`, `weights` or a likelihood."""
        solved = self._solved
        unit = precise(solved.units.unit, solved.found.precisions)
        if self._one_noise is not None:
            return solved.checked(precise(self._one_noise, unit) * unit * unit)
        precisions = precise(solved.found.precisions, unit)[..., : self._rows.time.shape[-1]]
        xp, unit = namespace(precisions), unit[..., None]
        return solved.checked(
            xp.where(precisions > 0, unit / xp.where(precisions > 0, precisions, 1) * unit, np.inf)
        )

    @property
    def log_likelihood(self) -> Array:
        """log p(y), summed over channels. Flat priors have density 1, in the units given."""
        return each_member(lambda one: one._solved.ask(_log_likelihood_of, one._deviance), self)

    @property
    def error_estimate(self) -> Float[Leaf, "..."]:
        """An estimate of the largest error in the fit that the cycles' omitted modes cause."""
        error = precise(self._error, self._solved.units.unit)
        return self._solved.checked(error * precise(self._solved.units.unit, error))

    @property
    def ok(self) -> Bool[Leaf, "..."]:
        """Whether the fit succeeded. If it did not, all values are NaN."""
        return self._solved.code == OK

    @property
    def status(self) -> Status:
        """Why it is not `ok`, in `status.message`."""
        return Status(self._solved.code, "decompose")

    def __repr__(self) -> str:
        given, red = (self._solved, self._rows.time.shape[-1]), self.red_noise
        return brief(*given) or summary(
            *given,
            self.cycles,
            red if self._has_red_noise else None,
            self.noise_variance,
            self.cost,
        )


def as_decomposition(
    found: Decomposed, posed: Posed, assumed: Assumed, data: Readings
) -> Decomposition:
    conditioned, units, cost = found.fitted.found, posed.units, assumed.cost
    has_trend, has_channels = assumed.trend is not None, data.y.ndim > 1
    solved = Solved(
        found.parts,
        conditioned,
        found.fitted.dof,
        posed.frame,
        units,
        found.code,
        has_trend,
        has_channels,
    )
    if found.calibration is not None:
        sigma = precise(found.calibration.sigma, units.unit)
        cost = with_scale(cost, sigma * precise(units.unit, sigma))
    one_noise = None
    if data.has_one_noise and not assumed.is_likelihood:
        noise, white = posed.model.noise, conditioned.parameters
        xp = namespace(noise, white)
        white = np.asarray(white) if xp is np else white
        one_noise = xp.asarray(
            (xp.max(noise.stated) + white[WHITE]) / xp.maximum(xp.max(noise.weights), 1e-30)
        )
    rows = jax.tree.map(lambda x: x[: len(data.y)], posed.model.parts.rows)
    operators = tuple(cycle.operator for cycle in assumed.cycles)
    return Decomposition(
        cost,
        solved,
        operators,
        rows,
        found.deviance,
        found.error,
        one_noise,
        assumed.red_noise is not None,
    )


@jax.jit
def _typical_noise_of(solved: Solved) -> WithStatus[Array]:
    precisions = solved.found.precisions
    return WithStatus(
        solved.units.unit / jnp.sqrt(quantiles(precisions, precisions > 0, (0.5,), True)[0])
    )


@jax.jit
def _log_likelihood_of(solved: Solved, deviance: WithStatus[Array]) -> WithStatus[Array]:
    """The model's flat priors have density 1 in its own units."""
    n_spare = jnp.sum(as_real(solved.found.precisions > 0)) - solved.parts.n_flat
    change = n_spare * jnp.log(solved.units.unit) + jnp.sum(jnp.log(solved.frame.spreads))
    change += float(solved.has_trend) * jnp.log(solved.frame.span)
    value = -deviance.value / 2 - solved.found.a.shape[1] * change
    code = jnp.where(solved.code == OK, deviance.code, 0)
    return WithStatus(nan_if_failed(value, first_failure(solved.code, code)), code)
