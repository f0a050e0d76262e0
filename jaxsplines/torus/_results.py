"""What the fits on the torus return."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray, PyTree

from .._api.running import run_with_retries
from .._api.status import Status, messages_of
from .._api.summary import noise_text, one_line, table
from .._inputs.batch import batch_shape, each_member
from .._inputs.known import is_known, jit_on_views
from .._inputs.numbers import as_count
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf, as_real, in_working_precision, safe_sqrt
from .._jax.control import varying_alike
from .._jax.module import assemble
from .._jax.status import (
    Code,
    StatusCode,
    WithStatus,
    detach_if_failed,
    first_failure,
    nan_if_failed,
)
from .._jax.types import Count, Numbers
from . import _uncertainty
from ._arguments import without_nan
from ._prior import GaussianBridge
from ._problem import Design
from ._series import Coefficients, FourierSeries, nan_unless, values_at
from ._sizes import with_larger_block
from ._system import times


class Spline(FourierSeries):
    """A fit on the torus. It is a `js.torus.FourierSeries`, whose values are NaN unless it is `ok`.

    Attributes:
        fitted: ν(f), in the shape of y.
        iterations: The steps of conjugate gradients in the last solve.
        error_estimate: The largest error in f from the modes outside the band, or 0 if the problem
            was posed in a given `shape`.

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
    _design: Design
    # The standard deviation of each real part of the noise, in a row of the design's weight 1.
    _noise_std: Float[Leaf, "..."]
    _is_truncated: bool = eqx.field(static=True)

    @keeps_device
    def std(self, x: Numbers, *, n_draws: Count = 64) -> Array:
        """√E|f(x) - its mean|², at positions of shape `(..., d)`. Channels share it.

        The share of the lowest modes is exact. The rest comes from `n_draws` fixed draws, which
        take a solve each, and leave a relative error of at most 1 / √(2 n_draws).
        """
        count = as_count(n_draws, "n_draws", 1)
        return self._at_points(x, lambda f, phase: f._run(_std, phase, count, f._is_truncated))

    @keeps_device
    def sample(self, key: PRNGKeyArray, x: Numbers, shape: Count | Sequence[Count] = ()) -> Array:
        """Joint draws at positions `(..., d)`: the axes `shape`, those of x, and then any channels.

        The same key gives the same functions at any positions. Each draw takes a solve.
        """
        lengths = tuple(
            as_count(n, "shape", 1) for n in (shape if isinstance(shape, Sequence) else [shape])
        )
        values = self._at_points(
            x, lambda f, phase: f._run(_sample, phase, key, lengths, f._is_truncated)
        )
        # The program puts the draws' axes after those of the points.
        first, n_after = len(batch_shape(self)), len(lengths) + self._coefficients.has_channels
        axes = range(values.ndim - n_after, values.ndim - n_after + len(lengths))
        return jnp.moveaxis(values, axes, range(first, first + len(lengths)))

    @property
    def dof(self) -> Float[Array, "..."]:
        """The effective number of modes in one channel's fit. It takes 16 solves."""
        return each_member(lambda f: f._run(_dof), self)

    def _run(self, program: Callable[..., WithStatus[Array]], *arguments: PyTree) -> Array:
        def run(design: Design) -> WithStatus[Array]:
            return program(_Solved(design, self._coefficients, self._noise_std), *arguments)

        retries = {Code.STALLED: with_larger_block}
        return run_with_retries(self._design, run, retries, messages_of("torus"))[0]

    def _summary(self) -> dict[str, object]:
        return {
            "operator": self.prior.operator,
            "lam": f"{float(self.lam):.4g}",
            "noise std": noise_text(self.noise_variance),
        } | super()._summary()


class _Solved(NamedTuple):
    design: Design
    mean: Coefficients
    noise_std: Float[Leaf, ""]

    def checked(self) -> "_Solved":
        """The same, with no gradient if the fit failed."""
        solved = varying_alike(in_working_precision(self))
        return detach_if_failed(solved._replace(design=solved.design.checked()), solved.mean.code)


def _with_status(values: Array, solved: _Solved, code: StatusCode) -> WithStatus[Array]:
    """NaN if either the fit or the query failed. Only the query's failure is reported."""
    code = jnp.where(solved.mean.code == 0, code, 0)
    return WithStatus(nan_if_failed(values, first_failure(solved.mean.code, code)), code)


@functools.partial(jit_on_views, static_argnums=(2, 3))
def _std(solved: _Solved, phase: Leaf, n_draws: int, is_truncated: bool) -> WithStatus[Array]:
    solved, (phase, is_finite) = solved.checked(), without_nan(phase)
    variance, code = _uncertainty.variance(solved.design, phase, n_draws, is_truncated)
    return _with_status(nan_unless(is_finite, solved.noise_std * safe_sqrt(variance)), solved, code)


@functools.partial(jit_on_views, static_argnums=(3, 4))
def _sample(
    solved: _Solved, phase: Leaf, key: PRNGKeyArray, shape: tuple[int, ...], is_truncated: bool
) -> WithStatus[Array]:
    solved, mean = solved.checked(), values_at(solved.mean, phase)
    keys = jax.random.split(key, math.prod(shape) * len(solved.mean.c))
    draws, code = _uncertainty.draws(solved.design, without_nan(phase)[0], keys, is_truncated)
    draws = times(as_real(solved.noise_std), draws.T).reshape(len(phase), *shape, *mean.shape[1:])
    return _with_status(jnp.expand_dims(mean, range(1, len(shape) + 1)) + draws, solved, code)


@jit_on_views
def _dof(solved: _Solved) -> WithStatus[Array]:
    solved = solved.checked()
    dof, code = _uncertainty.degrees_of_freedom(solved.design)
    return _with_status(dof, solved, code)
