"""A reconstruction with its uncertainty (Theorem 2)."""

import functools
import math
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._costs.base import Separable, family_of
from .._data.reader import BY_NOISE_VARIANCE, per_row, read
from .._data.scaling import to_user_unit, unit_of_data
from .._inputs.batch import Batchable, batch_shape, each_member
from .._inputs.function import clock_of, rescaled
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_count
from .._inputs.placement import keeps_device
from .._inputs.units import in_unit_of
from .._jax.arrays import Leaf, real_dtype
from .._jax.status import WithStatus
from .._jax.types import Numbers, Scalar, Times
from .._measurements.base import Measurements, kinds_of_times
from .._measurements.combined import as_measurements
from .._model.model import Model
from .._model.prepare import prepare
from .._model.solved import SolvedModel, condition
from .._model.uncertainty import (
    Scale,
    centred_draws_of,
    covariance_of,
    dof_of,
    log_likelihood_of,
    loo_residuals_of,
    variance_of,
)
from .._selection.smoothing import GaussianApproximation
from .._solvers.interface import Solver, Term
from .bridge import GaussianBridge, clock_of_prior, lam_and_weights, require_prior, scale_of
from .intervals import predictive_interval, typical_noise
from .kernel import LARGEST_MATRIX
from .modelling import make_model
from .on_device import stays_on_device
from .queries import evaluate, pointwise, query_padding, trim
from .running import jit_without_copies, run_model
from .solver_choice import require_order
from .spline import Spline, as_spline, count_of, describe, solved_model, tightly_padded_model
from .status import Status, messages_of
from .summary import noise_text, period_text


class Posterior(Batchable):
    """The signal given the data, as `mmse` and `smooth` return it. Calling it gives the mean.

    Variances are of the signal, without the noise, and are shared by all channels. For scattered
    samples, `variance` and `std` reuse the solve; on a grid, and for `covariance` and
    `sample`, the system is solved again. A batch from `vmap` has a length, can be indexed, and
    answers with its own axis first.

    Attributes:
        mean: The posterior mean, a `Spline`.
        prior: The `GaussianBridge`.
        lam: λ. With `weights`, `cost` and the prior's `gamma2`, `representer` returns the mean.
        noise_variance: A scalar, or one for each measurement, with `inf` for those left out.
        cost: The cost that `smooth` used, with any scale that it found; None for the quadratic.

    Example:
        >>> post = js.mmse(js.GaussianBridge(js.D), [0.2, 0.7], [1.0, -1.0], noise_variance=0.01)
        >>> bool(post.std(0.2) < post.std(0.45))
        True
    """

    mean: Spline
    prior: GaussianBridge
    lam: Float[Leaf, "..."]
    noise_variance: Float[Leaf, "..."]
    cost: Separable | None
    _weights: Float[Leaf, "..."]
    _scale: Scale
    _approximation: GaussianApproximation = GaussianApproximation()

    def _batch_shape(self) -> tuple[int, ...]:
        return batch_shape(self.mean)

    @keeps_device
    def __call__(self, t: Times) -> Array:
        return self.mean(t)

    @property
    def ok(self) -> Bool[Leaf, "..."]:
        """Whether the solve succeeded. If it did not, all values are NaN."""
        return self.mean.ok

    @property
    def status(self) -> Status:
        """Why it is not `ok`, in `status.message`."""
        return self.mean.status

    @property
    def period(self) -> Float[Leaf, "..."]:
        """The period, in days if it was given as a timedelta."""
        return self.prior.period

    @property
    def weights(self) -> Float[Leaf, "..."]:
        """The weight of each measurement."""
        weights, xp = self._weights, namespace(self._weights)
        if weights.ndim > self.status.code.ndim:
            return weights
        return xp.repeat(xp.asarray(weights)[..., None], count_of(self.mean), axis=-1)

    @property
    def log_likelihood(self) -> Array:
        """log p(y), summed over channels. A flat prior on the null space has density 1."""
        if self._approximation.log_likelihood is not None:
            return self._approximation.log_likelihood
        return self._of_each(lambda solved, one: evaluate(log_likelihood_of, solved, one._scale))

    @property
    def dof(self) -> Array:
        """The effective degrees of freedom of one channel: the sum of the leverages."""
        return self._of_each(lambda solved, _: evaluate(dof_of, solved))

    @property
    def loo_residuals(self) -> Array:
        """Each datum less its prediction from all the others; zero for those left out."""

        def residuals(solved: SolvedModel, one: Posterior) -> Array:
            return trim(
                evaluate(loo_residuals_of, solved, one._approximation.excess), count_of(one.mean)
            )

        return self._of_each(residuals)

    def variance(self, t: Times, derivative: int = 0) -> Float[Leaf, "..."]:
        """The variance of the signal, or of a derivative, at positions of any shape."""
        return self._variance_or_std(t, derivative, is_std=False)

    def std(self, t: Times, derivative: int = 0) -> Array:
        """The square root of `variance`."""
        return self._variance_or_std(t, derivative, is_std=True)

    @keeps_device
    def interval(self, t: Times, level: Scalar = 0.95) -> tuple[Array, Array]:
        """`(low, high)` for a new observation at the median weight, or the median exposure."""
        noise = each_member(lambda one: typical_noise(one.noise_variance), self)
        return predictive_interval(self, self(t), self.std(t), noise, level, self.cost)

    @keeps_device
    def covariance(self, t: Times) -> Float[Leaf, "..."]:
        """The covariance between all pairs of positions, of shape `t.shape + t.shape`."""
        return each_member(Posterior._covariance, self, clock_of(self.mean).phase_of_queries(t))

    @keeps_device
    def sample(self, key: PRNGKeyArray, t: Times, shape: int | tuple[int, ...] = ()) -> Array:
        """Exact joint draws at t, of shape `shape + t.shape`, and then the channels."""
        shape = tuple(
            as_count(n, "shape") for n in (shape if isinstance(shape, Iterable) else [shape])
        )
        keys = jax.random.split(key, batch_shape(self)) if batch_shape(self) else key
        arguments = keys, clock_of(self.mean).phase_of_queries(t), self.mean(t)
        return each_member(functools.partial(Posterior._sample, shape=shape), self, *arguments)

    def _covariance(self, phase: Leaf) -> Leaf:
        phase = self._where_defined(phase, 0)
        if phase.size > LARGEST_MATRIX:
            raise ValueError(
                f"t has {phase.size} entries, but a covariance matrix takes at most "
                f"{LARGEST_MATRIX}"
            )
        if phase.size == 0:
            return jnp.zeros(2 * phase.shape, real_dtype())
        matrix = evaluate(
            covariance_of, tightly_padded_model(self.mean), self._scale, phase.reshape(-1)
        )
        return to_user_unit(matrix.reshape(2 * phase.shape), self._scale.unit, 2)

    def _sample(self, key: PRNGKeyArray, phase: Leaf, mean: Array, shape: tuple[int, ...]) -> Array:
        phase, mean = self._where_defined(phase, 0), jnp.broadcast_to(mean, shape + mean.shape)
        if mean.size == 0:
            return mean
        arguments = tightly_padded_model(self.mean), self._scale, key, phase.reshape(-1)
        draws = evaluate(centred_draws_of, *arguments, count=mean.size // phase.size)
        return mean + draws.reshape(math.prod(shape), -1, phase.size).mT.reshape(mean.shape)

    def _of_each(self, function: Callable[[SolvedModel, "Posterior"], Array]) -> Array:
        return each_member(lambda one: function(solved_model(one.mean), one), self)

    def _where_defined(self, phase: Leaf, derivative: int) -> Leaf:
        """Raises if the derivative has infinite variance. For a traced order, it gives NaN."""
        require_order(self.prior.operator, derivative)
        if is_known(self.prior.operator.order):
            return phase
        return jnp.where(self.prior.operator.order > derivative + 0.5, phase, np.nan)

    @keeps_device
    def _variance_or_std(self, t: Times, derivative: int, is_std: bool) -> Leaf:
        derivative = as_count(derivative, "derivative")

        def of_one(one: Posterior, phase: Leaf) -> Leaf:
            solved, scale = solved_model(one.mean), one._scale
            values = pointwise(
                functools.partial(
                    evaluate, variance_of, solved, scale, derivative=derivative, is_std=is_std
                ),
                (solved.code, scale),
                one._where_defined(phase, derivative),
                size_for=query_padding(solved.design.is_local),
            )
            if is_std:
                return rescaled(values, one.period, -derivative)
            return to_user_unit(rescaled(values, one.period, -2 * derivative), scale.unit, 2)

        return each_member(of_one, self, clock_of(self.mean).phase_of_queries(t))

    def __repr__(self) -> str:
        def rows() -> dict[str, object]:
            has_noise = not family_of(self.cost).is_likelihood
            return {
                "operator": self.prior.operator,
                "period": period_text(clock_of(self.mean)),
                **({} if self.cost is None else {"cost": self.cost}),
                "lam": f"{float(self.lam):.4g}",
                "degrees of freedom": f"{float(self.dof):.2f}",
                **({"noise (std)": noise_text(self.noise_variance)} if has_noise else {}),
            }

        return describe("Posterior", "from", self.mean, rows if is_known(self) else None)


@keeps_device
@stays_on_device
def mmse(
    prior: GaussianBridge,
    measurements: Measurements | Times,
    y: Numbers,
    *,
    noise_variance: Numbers,
    solver: Solver | None = None,
) -> Posterior:
    """The posterior of a Gaussian bridge given measurements with Gaussian noise (Theorem 2).

    Args:
        prior: The signal's law.
        measurements: ν, or the positions of samples.
        y: The data, of shape `(M,)`, or `(M, C)` for independent channels.
        noise_variance: A scalar, which may be zero, or a positive value for each measurement.
            `inf` removes a measurement, whatever it holds.
        solver: One of `js.solvers`. By default, the fastest that suits the problem.

    Example:
        >>> post = js.mmse(js.GaussianBridge(js.D**2), [0.1, 0.5], [2.0, 4.0], noise_variance=0.0)
        >>> round(float(post(0.5)), 3)
        4.0
    """
    require_prior(prior)
    nu, clock = as_measurements(measurements), clock_of_prior(prior)
    noise_variance = in_unit_of(y, noise_variance, "noise_variance", power=2)
    noise = per_row(noise_variance, len(nu), "noise_variance")
    lam, weights, is_valid = lam_and_weights(prior, noise)
    data = read(nu, y, weights, missing=BY_NOISE_VARIANCE)
    model = make_model(
        prior.operator,
        data.blocks(clock, noise),
        data.y,
        weights,
        lam,
        prior.gamma2,
        solver=solver,
        unit=unit_of_data(data.extent),
        is_valid=is_valid,
    )
    (solved, fitted), solver = run_model(model, _condition, messages_of("mmse"))
    clock = clock.for_fit(kinds_of_times(nu), measurements)
    mean = as_spline(solved, fitted, solver, clock, lam, data, "mmse")
    return Posterior(mean, prior, lam, noise, None, weights, scale_of(prior))


@jit_without_copies
def _condition(model: Model[Term]) -> WithStatus[tuple[SolvedModel, Array]]:
    solved = condition(prepare(model)).checked()
    return WithStatus((solved, solved.fitted()), solved.code)
