"""A reconstruction with its uncertainty (Theorem 2)."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._core.arrays import Leaf, is_known, namespace, real_dtype
from .._core.function import rescaled
from .._core.inputs import as_count, require
from .._core.padding import pointwise, trim
from .._core.status import Status
from .._costs.base import Residual
from .._kernels.continuity import require_order
from .._measurements.combined import as_measurements
from . import belief as ask
from .belief import Belief
from .bridge import GaussianBridge
from .observations import as_data, observe, per_measurement
from .problem import make_request
from .spline import Spline, quadratic_spline, summary

_LARGEST_COVARIANCE = 2**14


class Posterior(eqx.Module):
    """The signal given the data, as `mmse` and `smooth` return it. Calling it gives the mean.

    Variances are of the signal, without the noise, and are shared by all channels. Nothing but the
    mean is computed until it is asked for.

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
    cost: Any
    _weights: Float[Leaf, "..."]
    _approximation: Belief | None = None

    def __call__(self, t: Any) -> Array:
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
        return xp.repeat(xp.asarray(weights)[..., None], self.mean._count, axis=-1)

    @property
    def log_likelihood(self) -> Array:
        """log p(y), summed over channels. With `gamma2=0`, b has a flat prior of density 1."""
        return self._each(ask.log_likelihood)

    @property
    def dof(self) -> Array:
        """The effective degrees of freedom of one channel: the sum of the leverages."""
        return self._each(ask.dof)

    @property
    def loo_residuals(self) -> Array:
        """Each datum less its prediction from all the others; zero for those left out."""
        return self._each(lambda belief: trim(ask.loo_residuals(belief), self.mean._count))

    def variance(self, t: Any, derivative: int = 0) -> Array:
        """The variance of the signal, or of a derivative, at positions of any shape."""
        return self._spread(ask.variance, t, derivative, 2)

    def std(self, t: Any, derivative: int = 0) -> Array:
        """The square root of `variance`."""
        return self._spread(ask.std, t, derivative, 1)

    def covariance(self, t: Any) -> Array:
        """The covariance between all pairs of positions, of shape `t.shape + t.shape`."""
        phase = self._phase(t, 0)
        if phase.size > _LARGEST_COVARIANCE:
            raise ValueError(
                f"t has {phase.size} entries, but a covariance matrix takes {_LARGEST_COVARIANCE}"
            )
        if phase.size == 0:
            return jnp.zeros(2 * phase.shape, real_dtype())
        return ask.covariance(self._belief, phase.reshape(-1)).reshape(2 * phase.shape)

    def sample(self, key: PRNGKeyArray, t: Any, shape: int | tuple[int, ...] = ()) -> Array:
        """Exact joint draws at t, of shape `shape + t.shape`, and then the channels."""
        shape = tuple(as_count(n, "shape") for n in ((shape,) if isinstance(shape, int) else shape))
        phase, mean = self._phase(t, 0), self.mean(t)
        mean = jnp.broadcast_to(mean, shape + mean.shape)
        if mean.size == 0:
            return mean
        draws = ask.deviations(self._belief, key, phase.reshape(-1), mean.size // phase.size)
        return mean + draws.reshape(math.prod(shape), -1, phase.size).mT.reshape(mean.shape)

    @property
    def _belief(self) -> Belief:
        fit = self.mean._fit
        return Belief(fit, self.prior.scale) if self._approximation is None else self._approximation

    def _each(self, question: Callable[[Belief], Any]) -> Any:
        """Puts a question to each member of a batch that `vmap` has returned."""
        if self.status.code.ndim == 0:
            return question(self._belief)
        return jax.vmap(lambda member: member._each(question))(self)

    def _phase(self, t: Any, derivative: int) -> Leaf:
        require_order(self.prior.operator, derivative)
        clock = self.mean._clock
        phase = clock.query_phase(clock.read(t))
        if is_known(self.prior.operator.order):
            return phase
        return jnp.where(self.prior.operator.order > derivative + 0.5, phase, np.nan)

    def _spread(self, question: Any, t: Any, derivative: int, power: int) -> Array:
        derivative = as_count(derivative, "derivative")
        question = functools.partial(question, derivative=derivative)
        found = pointwise(question, self._belief, self._phase(t, derivative))
        return rescaled(found, self.period, -power * derivative)

    def __repr__(self) -> str:
        title = f"Posterior from {self.mean._count} measurements"
        if not is_known(self) or self.status.code.ndim:
            return f"{title}, by {self.mean.solver}"
        noise = np.sqrt(np.asarray(self.noise_variance))
        low, high = (
            f"{x:.4g}" for x in (noise.min(), noise.max(initial=0, where=np.isfinite(noise)))
        )
        rows = {
            "operator": self.prior.operator,
            "period": f"{float(self.period):.8g}" + " days" * self.mean._clock.is_dated,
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
    prior: GaussianBridge, measurements: Any, y: Any, *, noise_variance: Any, solver: Any = None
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
    if not isinstance(prior, GaussianBridge):
        raise ValueError(f"prior must be a js.GaussianBridge, but is {prior!r}")
    measurements, clock = as_measurements(measurements), prior._clock
    count = len(measurements)
    noise = per_measurement(noise_variance, count, "noise_variance")
    typical, weights, is_valid = noise_as_weights(noise)
    xp = namespace(typical, prior.scale)
    is_valid = is_valid & clock.is_valid & (prior.scale > 0) & (prior.scale < np.inf)
    lam = xp.asarray(typical / xp.where(prior.scale > 0, prior.scale, 1))
    observations = observe(measurements, as_data(y, measurements), weights, clock)
    request = make_request(
        prior.operator, observations, lam, prior.gamma2, solver=solver, is_valid=is_valid
    )
    return Posterior(quadratic_spline(request, clock, count), prior, lam, noise, None, weights)


def noise_as_weights(noise: Leaf) -> tuple[Leaf, Leaf, Any]:
    """A typical variance, the weights relative to it, and whether the variances are valid."""
    xp = namespace(noise)
    require(noise >= 0, noise, "noise_variance", "it must be zero or positive")
    counts = noise < np.inf
    if noise.ndim == 0:
        return xp.where(counts, noise, 1), xp.asarray(counts, noise.dtype), noise >= 0
    is_exact = xp.all((noise == 0) | ~counts)
    remedy = "zero cannot be mixed with positive variances; use a small one"
    require((noise > 0) | is_exact, noise, "noise_variance", remedy)
    is_noisy = counts & (noise > 0)
    precision = xp.where(is_noisy, 1 / xp.where(is_noisy, noise, 1), counts.astype(noise.dtype))
    # The harmonic mean, so that the weights average 1.
    total = xp.sum(precision)
    typical = xp.sum(counts.astype(noise.dtype)) / xp.where(total > 0, total, 1)
    lam = xp.where(xp.any(counts), xp.where(is_exact, 0, typical), 1)
    return lam, precision * typical, xp.all(noise >= 0) & (is_exact | xp.all(noise > 0))
