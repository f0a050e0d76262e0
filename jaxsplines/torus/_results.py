"""What the fits on the torus return."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray, PyTree

from .._api.running import run_with_retries
from .._api.status import Status, messages_of
from .._api.summary import noise_text, one_line, table
from .._inputs.batch import batch_shape, each_member
from .._inputs.known import is_known
from .._inputs.numbers import as_count
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf
from .._jax.module import assemble
from .._jax.status import (
    Code,
    WithStatus,
)
from .._jax.types import Count, Numbers
from . import _uncertainty
from ._prior import GaussianBridge
from ._problem import Problem
from ._series import FourierSeries
from ._sizes import with_larger_block


class Spline(FourierSeries):
    """A fit on the torus. It is a `js.torus.FourierSeries`, whose values are NaN unless it is `ok`.

    Attributes:
        fitted: ν(f), in the shape of y.
        iterations: The steps of conjugate gradients in the last solve.
        error_estimate: An estimate of the largest error in f from the modes outside the band, or 0
            if the problem was posed in a given `shape`.

    Example:
        >>> x = np.random.default_rng(0).random((300, 2))
        >>> f = js.torus.representer(js.torus.Laplacian(), x, np.sin(2 * np.pi * x[:, 0]), lam=1e-4)
        >>> bool(f.ok), round(float(f([0.25, 0.5])), 1)
        (True, 1.0)
    """

    fitted: Inexact[Leaf, "..."]
    iterations: Int[Leaf, "..."]
    error_estimate: Float[Leaf, "..."]
    _n_active: Int[Leaf, "..."]
    _count: int = eqx.field(static=True)
    # Whether the measurements were of an image, which is then how a plot shows the fit.
    _is_image: bool = eqx.field(static=True)

    @property
    def status(self) -> Status:
        """Why it is not `ok`, in `status.message`."""
        return assemble(Status, code=self._coefficients.code, _verb="torus")

    @property
    def ok(self) -> Bool[Leaf, "..."]:
        """Whether the fit is accurate."""
        return self._coefficients.code == 0

    def _summary(self) -> dict[str, object]:
        kind = "real" if self._coefficients.band.is_real else "complex"
        return {
            "image": f"{' × '.join(map(str, self.shape))}, {kind}",
            "period": ", ".join(f"{x:.8g}" for x in np.asarray(self.period)),
            "iterations": int(self.iterations),
        }

    def __repr__(self) -> str:
        title = f"{type(self).__name__} on the torus of"
        if batch_shape(self) or not is_known(self):
            return one_line(f"{title} {self._count} measurements", self._coefficients.code)
        rows = self._summary() if self.ok else {"not ok": self.status.message}
        return table(title, int(self._n_active), self._count, rows.items())


class Posterior(Spline):
    """A `js.torus.Spline`, which is the posterior mean, with the uncertainty around it.

    Attributes:
        lam: The λ with which `representer` gives this mean.
        noise_variance: E|ε|², for all rows or for each. It is `inf` for one that is left out.
        prior: The `js.torus.GaussianBridge`, with any operator that was found.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x = rng.random((2000, 2))
        >>> y = np.sin(2 * np.pi * x.sum(axis=1)) + 0.1 * rng.normal(size=2000)
        >>> fit = js.torus.smooth(x, y, period=1.0)
        >>> round(float(fit.noise_variance), 2), bool(fit.std([0.5, 0.5]) < 0.02)
        (0.01, True)
    """

    lam: Float[Leaf, "..."]
    noise_variance: Float[Leaf, "..."]
    prior: GaussianBridge
    _problem: Problem
    # The standard deviation of each real part of the noise, where the weight in `_problem` is 1.
    _noise_std: Float[Leaf, "..."]

    @keeps_device
    def std(self, x: Numbers, *, n_draws: Count = 64) -> Array:
        """√E|f(x) - its mean|², at positions of shape `(..., d)`. Channels share it.

        The share of the lowest modes is exact. The rest comes from `n_draws` fixed draws, which
        take a solve each, and leave a relative standard error of at most 1 / √(2 n_draws).
        """
        count = as_count(n_draws, "n_draws", 1)
        return self._at_points(x, lambda f, phase: f._run(_uncertainty.std, phase, count))

    @keeps_device
    def sample(self, key: PRNGKeyArray, x: Numbers, shape: Count | Sequence[Count] = ()) -> Array:
        """Joint draws at positions `(..., d)`: the axes `shape`, those of x, and then any channels.

        The same key gives the same functions at any positions. Each draw takes a solve.
        """
        lengths = tuple(
            as_count(n, "shape", 1) for n in (shape if isinstance(shape, Sequence) else [shape])
        )
        values = self._at_points(
            x, lambda f, phase: f._run(_uncertainty.sample, phase, key, lengths)
        )
        # The program puts the draws' axes after those of the points.
        first, n_after = len(batch_shape(self)), len(lengths) + self._coefficients.has_channels
        axes = range(values.ndim - n_after, values.ndim - n_after + len(lengths))
        return jnp.moveaxis(values, axes, range(first, first + len(lengths)))

    @property
    def dof(self) -> Float[Array, "..."]:
        """The effective number of modes in one channel's fit. It takes 16 solves."""
        return each_member(lambda f: f._run(_uncertainty.dof), self)

    def _run(self, program: Callable[..., WithStatus[Array]], *arguments: PyTree) -> Array:
        def run(problem: Problem) -> WithStatus[Array]:
            return program(
                _uncertainty.Conditioned(problem, self._coefficients, self._noise_std), *arguments
            )

        retries = {Code.STALLED: with_larger_block}
        return run_with_retries(self._problem, run, retries, messages_of("torus"))[0]

    def _summary(self) -> dict[str, object]:
        return {
            "operator": self.prior.operator,
            "lam": f"{float(self.lam):.4g}",
            "noise std": noise_text(self.noise_variance),
        } | super()._summary()
