"""A reconstruction with its uncertainty (Theorem 2)."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from .._costs.base import Separable, family_of
from .._data.covariates import Names
from .._data.scaling import to_user_unit
from .._inputs.batch import Batchable, batch_shape, each_member
from .._inputs.function import clock_of, rescaled
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_count
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf, real_dtype
from .._jax.types import Scalar, Times
from .._measurements.base import Measurements, blocks_of, require_usable
from .._measurements.blocks import Block, Points
from .._model.solved import SolvedModel
from .._model.uncertainty import (
    Scale,
    centred_draws_of,
    covariance_of,
    dof_of,
    effects_std_of,
    log_likelihood_of,
    loo_residuals_of,
    solved_by_dense,
    variance_of,
)
from .._selection.smoothing import GaussianApproximation
from .bridge import GaussianBridge
from .intervals import predictive_interval, typical_noise
from .kernel import LARGEST_MATRIX
from .queries import evaluate, pointwise, query_padding, trim
from .solver_choice import require_continuous, require_order
from .spline import (
    Spline,
    count_of,
    describe,
    has_covariates,
    solved_model,
    tightly_padded_model,
)
from .status import Status
from .summary import effect_lines, noise_text, period_text
from .user_classes import with_traced_responses

_Result = TypeVar("_Result")


class Posterior(Batchable):
    """The signal given the data, as `mmse` and `smooth` return it. Calling it gives the mean.

    Variances are of the signal, without the noise, and are shared by all channels. They are at
    positions, or of any `Measurements`, such as a window's mean, and allow for the uncertainty of
    the effects. For scattered samples, `variance` and `std` at positions reuse the solve; otherwise
    the system may be solved again. A batch from `vmap` has a length, can be indexed, and answers
    with its own axis first.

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
        if isinstance(t, Measurements):
            raise ValueError("t must be positions; for measurements of a fit, call t(fit.mean)")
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
    def effects(self) -> Array:
        """β, the coefficients of the covariates, of shape `(P,)` or `(P, C)`."""
        return self.mean.effects

    @property
    def effects_std(self) -> Array:
        """The standard deviation of each covariate's coefficient."""
        return self._of_each(lambda solved, one: evaluate(effects_std_of, solved, one._scale))

    @property
    def effect_names(self) -> Names:
        """The names of the covariates, if they had any."""
        return self.mean.effect_names

    @property
    def log_likelihood(self) -> Array:
        """log p(y), summed over channels. Flat priors, on null modes or effects, have density 1."""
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
            excess = one._approximation.excess
            rows = evaluate(loo_residuals_of, solved, excess, if_singular=solved_by_dense)
            return trim(rows, count_of(one.mean))

        return self._of_each(residuals)

    def variance(self, t: Times | Measurements, derivative: int = 0) -> Float[Leaf, "..."]:
        """The variance of the signal or of a derivative at positions, or that of measurements.

        For a complex measurement z, it is E|z - E z|².
        """
        return self._variance_or_std(t, derivative, is_std=False)

    def std(self, t: Times | Measurements, derivative: int = 0) -> Array:
        """The square root of `variance`."""
        return self._variance_or_std(t, derivative, is_std=True)

    @keeps_device
    def interval(self, t: Times, level: Scalar = 0.95) -> tuple[Array, Array]:
        """`(low, high)` for a new observation at the median weight, or the median exposure.

        Any covariates are zero.
        """
        noise = each_member(lambda one: typical_noise(one.noise_variance), self)
        return predictive_interval(self, self(t), self.std(t), noise, level, self.cost)

    @keeps_device
    def covariance(self, t: Times | Measurements) -> Inexact[Leaf, "..."]:
        """The covariance between all pairs of positions, of shape `t.shape + t.shape`.

        For Q measurements z, which may be complex, it is the Q × Q matrix E[(z - E z) (z - E z)ᴴ].
        """
        return self._for_queries(Posterior._covariance, t)

    @keeps_device
    def sample(
        self, key: PRNGKeyArray, t: Times | Measurements, shape: int | tuple[int, ...] = ()
    ) -> Array:
        """Joint draws at positions or of measurements: `shape + t.shape`, and then the channels."""
        shape = tuple(
            as_count(n, "shape") for n in (shape if isinstance(shape, Iterable) else [shape])
        )
        keys = jax.random.split(key, batch_shape(self)) if batch_shape(self) else key
        mean = t(self.mean) if isinstance(t, Measurements) else self.mean(t)
        return self._for_queries(functools.partial(Posterior._sample, shape=shape), t, keys, mean)

    def _for_queries(
        self, method: Callable[..., _Result], t: Times | Measurements, *arguments: Array
    ) -> _Result:
        """`method(member, blocks, the queries' shape, *arguments)` for each member of a batch."""

        def of_one(one: Posterior, phase: Leaf | None, *arguments: Array) -> _Result:
            if phase is None:
                assert isinstance(t, Measurements)
                require_usable(t, True)
                blocks, shape = with_traced_responses(blocks_of(t, clock_of(one.mean))), (len(t),)
            else:
                blocks, shape = (Points(phase.reshape(-1)),), phase.shape
            require_continuous(one.prior.operator, blocks)
            return method(one, blocks, shape, *arguments)

        phase = None if isinstance(t, Measurements) else clock_of(self.mean).read_phase(t)
        return each_member(of_one, self, phase, *arguments)

    def _covariance(self, blocks: tuple[Block, ...], shape: tuple[int, ...]) -> Leaf:
        if (size := math.prod(shape)) > LARGEST_MATRIX:
            raise ValueError(
                f"t has {size} entries, but a covariance matrix takes at most {LARGEST_MATRIX}"
            )
        if size == 0:
            return jnp.zeros(2 * shape, real_dtype())
        matrix = evaluate(covariance_of, tightly_padded_model(self.mean), self._scale, blocks)
        return to_user_unit(matrix.reshape(2 * shape), self._scale.unit, 2)

    def _sample(
        self,
        blocks: tuple[Block, ...],
        shape_of_queries: tuple[int, ...],
        key: PRNGKeyArray,
        mean: Array,
        shape: tuple[int, ...],
    ) -> Array:
        size, mean = math.prod(shape_of_queries), jnp.broadcast_to(mean, shape + mean.shape)
        if mean.size == 0:
            return mean
        arguments = tightly_padded_model(self.mean), self._scale, key, blocks
        draws = evaluate(centred_draws_of, *arguments, count=mean.size // size)
        return mean + draws.reshape(math.prod(shape), -1, size).mT.reshape(mean.shape)

    def _of_each(self, function: Callable[[SolvedModel, "Posterior"], Array]) -> Array:
        return each_member(lambda one: function(solved_model(one.mean), one), self)

    @keeps_device
    def _variance_or_std(self, t: Times | Measurements, derivative: int, is_std: bool) -> Leaf:
        derivative = as_count(derivative, "derivative")

        def in_user_unit(one: Posterior, values: Array) -> Leaf:
            if is_std:
                return rescaled(values, one.period, -derivative)
            return to_user_unit(rescaled(values, one.period, -2 * derivative), one._scale.unit, 2)

        def at_positions(one: Posterior, phase: Leaf) -> Leaf:
            require_order(one.prior.operator, derivative)
            solved = solved_model(one.mean)
            program = functools.partial(evaluate, variance_of, solved, one._scale, is_std=is_std)
            values = pointwise(
                lambda phase: program((Points(phase, derivative),)),
                (solved.code, one._scale),
                phase,
                size_for=query_padding(solved.design.is_local),
            )
            return in_user_unit(one, values)

        def of_measurements(one: Posterior, blocks: tuple[Block, ...], shape: tuple[int]) -> Leaf:
            if shape == (0,):
                return jnp.zeros(shape, real_dtype())
            solved = tightly_padded_model(one.mean)
            return in_user_unit(
                one, evaluate(variance_of, solved, one._scale, blocks, is_std=is_std)
            )

        if not isinstance(t, Measurements):
            return each_member(at_positions, self, clock_of(self.mean).read_phase(t))
        if derivative:
            raise ValueError(
                "derivative goes only with positions; for measurements of a derivative, use "
                "js.Samples(t, derivative) or js.Filtered(measurements, js.D)"
            )
        return self._for_queries(of_measurements, t)

    def __repr__(self) -> str:
        def rows() -> dict[str, object]:
            has_noise, effects = not family_of(self.cost).is_likelihood, {}
            if has_covariates(self.mean):
                effects = effect_lines(self.effect_names, self.effects, self.effects_std)
            return {
                "operator": self.prior.operator,
                "period": period_text(clock_of(self.mean)),
                **({} if self.cost is None else {"cost": self.cost}),
                "lam": f"{float(self.lam):.4g}",
                "degrees of freedom": f"{float(self.dof):.2f}",
                **({"noise (std)": noise_text(self.noise_variance)} if has_noise else {}),
                **effects,
            }

        return describe("Posterior", "from", self.mean, rows if is_known(self) else None)
