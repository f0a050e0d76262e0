"""A reconstruction with its uncertainty (Theorem 2)."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._core.arrays import Leaf, real_dtype
from .._core.status import Answer
from .._core.types import Numbers, Times
from .._costs.base import Residual, Separable
from .._inputs.function import clock_of, rescaled
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_count
from .._measurements.base import Measurements
from .._measurements.combined import as_measurements
from .._model.model import Model
from .._model.prepare import prepare
from .._model.solved import SolvedModel, condition
from .._model.uncertainty import (
    covariance_of,
    deviations_of,
    dof_of,
    log_likelihood_of,
    loo_residuals_of,
    variance_of,
)
from .._selection.smoothed import GaussianApproximation
from .._solvers.interface import Solver, Term
from .bridge import GaussianBridge, clock_of_prior, require_prior
from .compiled import ask, jit_without_copies, query_size, run
from .data import as_data, noise_under, observe, per_measurement
from .modelling import make_model
from .orders import require_order
from .padding import pointwise, trim
from .spline import (
    Spline,
    as_spline,
    count_of,
    each_member,
    lean_model,
    solved_model,
    summary,
    with_fitted,
)
from .status import Status

_LARGEST_COVARIANCE = 2**14
_EXACT = GaussianApproximation()


class Posterior(eqx.Module):
    """The signal given the data, as `mmse` and `smooth` return it. Calling it gives the mean.

    Variances are of the signal, without the noise, and are shared by all channels. The solve keeps
    what they need, so asking for one solves nothing again.

    Attributes:
        mean: The posterior mean, a `Spline`.
        prior: The `GaussianBridge`.
        lam: λ. With `weights` and `cost`, it makes `representer` return the mean.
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
    _approximation: GaussianApproximation = _EXACT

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
        """log p(y), summed over channels. With `gamma2=0`, b has a flat prior of density 1."""
        if self._approximation.log_likelihood is not None:
            return self._approximation.log_likelihood
        return self._of_each(lambda solved, one: ask(log_likelihood_of, solved, one.prior.scale))

    @property
    def dof(self) -> Array:
        """The effective degrees of freedom of one channel: the sum of the leverages."""
        return self._of_each(lambda solved, _: ask(dof_of, solved))

    @property
    def loo_residuals(self) -> Array:
        """Each datum less its prediction from all the others; zero for those left out."""

        def residuals(solved: SolvedModel, one: Posterior) -> Array:
            return trim(
                ask(loo_residuals_of, solved, one._approximation.excess), count_of(one.mean)
            )

        return self._of_each(residuals)

    def variance(self, t: Times, derivative: int = 0) -> Array:
        """The variance of the signal, or of a derivative, at positions of any shape."""
        return self._spread(t, derivative, is_root=False)

    def std(self, t: Times, derivative: int = 0) -> Array:
        """The square root of `variance`."""
        return self._spread(t, derivative, is_root=True)

    def covariance(self, t: Times) -> Array:
        """The covariance between all pairs of positions, of shape `t.shape + t.shape`."""
        phase = self._phase(t, 0)
        if phase.size > _LARGEST_COVARIANCE:
            raise ValueError(
                f"t has {phase.size} entries, but a covariance matrix takes {_LARGEST_COVARIANCE}"
            )
        if phase.size == 0:
            return jnp.zeros(2 * phase.shape, real_dtype())
        found = ask(covariance_of, lean_model(self.mean), self.prior.scale, phase.reshape(-1))
        return found.reshape(2 * phase.shape)

    def sample(self, key: PRNGKeyArray, t: Times, shape: int | tuple[int, ...] = ()) -> Array:
        """Exact joint draws at t, of shape `shape + t.shape`, and then the channels."""
        shape = tuple(as_count(n, "shape") for n in ((shape,) if isinstance(shape, int) else shape))
        phase, mean = self._phase(t, 0), self.mean(t)
        mean = jnp.broadcast_to(mean, shape + mean.shape)
        if mean.size == 0:
            return mean
        arguments = lean_model(self.mean), self.prior.scale, key, phase.reshape(-1)
        draws = ask(deviations_of, *arguments, count=mean.size // phase.size)
        return mean + draws.reshape(math.prod(shape), -1, phase.size).mT.reshape(mean.shape)

    def _of_each(self, question: Callable[[SolvedModel, "Posterior"], Array]) -> Array:
        return each_member(self, self.status, lambda one: question(solved_model(one.mean), one))

    def _phase(self, t: Times, derivative: int) -> Leaf:
        require_order(self.prior.operator, derivative)
        clock = clock_of(self.mean)
        phase = clock.query_phase(clock.read(t))
        if is_known(self.prior.operator.order):
            return phase
        return jnp.where(self.prior.operator.order > derivative + 0.5, phase, np.nan)

    def _spread(self, t: Times, derivative: int, is_root: bool) -> Array:
        derivative, solved = as_count(derivative, "derivative"), solved_model(self.mean)
        question = functools.partial(
            ask, variance_of, solved, self.prior.scale, derivative=derivative, is_root=is_root
        )
        size_for = functools.partial(query_size, solved)
        context = solved.code, self.prior.scale
        found = pointwise(question, context, self._phase(t, derivative), size_for=size_for)
        return rescaled(found, self.period, -derivative * (1 if is_root else 2))

    def __repr__(self) -> str:
        title = f"Posterior from {count_of(self.mean)} measurements"
        if not is_known(self) or self.status.code.ndim:
            return f"{title}, by {self.mean.solver}"
        noise = np.sqrt(np.asarray(self.noise_variance))
        low, high = (
            f"{x:.4g}" for x in (noise.min(), noise.max(initial=0, where=np.isfinite(noise)))
        )
        rows = {
            "operator": self.prior.operator,
            "period": f"{float(self.period):.8g}" + " days" * clock_of(self.mean).is_dated,
            **({} if self.cost is None else {"cost": self.cost}),
            "lam": f"{float(self.lam):.4g}",
            "degrees of freedom": f"{float(self.dof):.2f}",
            "noise (std)": low if low == high else f"{low} to {high}",
            "solver": self.mean.solver,
        }
        if not (self.cost is None or isinstance(self.cost, Residual)):
            del rows["noise (std)"]  # Counts and labels have no noise level of their own.
        return summary(title, rows, self.status)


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
        solver: One of `js.solvers`. By default, the fastest that is right.

    Example:
        >>> post = js.mmse(js.GaussianBridge(js.D**2), [0.1, 0.5], [2.0, 4.0], noise_variance=0.0)
        >>> round(float(post(0.5)), 3)
        4.0
    """
    require_prior(prior)
    measurements, clock = as_measurements(measurements), clock_of_prior(prior)
    noise = per_measurement(noise_variance, len(measurements), "noise_variance")
    (lam, weights, is_valid), y = noise_under(prior, noise), as_data(y, measurements)
    blocks = observe(measurements, y, weights, clock)
    model = make_model(
        prior.operator, blocks, y, weights, lam, prior.gamma2, solver=solver, is_valid=is_valid
    )
    (solved, fitted), solver = run(model, _condition)
    return Posterior(
        as_spline(solved, trim(fitted, len(measurements)), solver, clock),
        prior,
        lam,
        noise,
        None,
        weights,
    )


@jit_without_copies
def _condition(model: Model[Term]) -> Answer[tuple[SolvedModel, Array]]:
    return with_fitted(condition(prepare(model)))
