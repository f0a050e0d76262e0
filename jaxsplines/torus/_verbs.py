"""`representer`, `mmse` and `smooth`: from the user's data to the compiled program, and back.

1. `_measurements.py` puts the measurements on the unit torus, as a forward operator of `_forward.py`,
   and `_data/` checks the data. `_sizes.py` chooses the band, and a wider one if that fails.
2. `_program.py` chooses λ by `_search.py`, solves by `_system.py` or `_cost.py`, and has
   `_truncation.py` estimate what the band leaves out.
3. `_results.py` evaluates the fit, and its bands by `_uncertainty.py`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact

from .._api.costs import require_terms
from .._api.running import run_with_retries
from .._api.status import messages_of
from .._api.user_classes import wrap_separable
from .._costs.base import Separable, family_of
from .._data.reader import (
    BY_NOISE_VARIANCE,
    BY_WEIGHT,
    BY_WEIGHT_OR_NAN,
    Data,
    MissingRows,
    per_row,
    read,
)
from .._data.scaling import divide_by_unit, precise, subsample_stride, unit_of_weights
from .._data.suspect_rows import without_copies
from .._data.weights import split_noise_variance
from .._diagnostics.residuals import warn_of_unequal_channels
from .._inputs.callables import Wrapped
from .._inputs.clock import Clock
from .._inputs.known import detached, is_known, namespace
from .._inputs.numbers import as_nonnegative, as_numbers, as_positive, is_zero, require
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf, complex_dtype, real_dtype
from .._jax.module import assemble
from .._jax.status import Code
from .._jax.types import Count, Numbers, Scalar
from ._arguments import as_per_axis, as_shape, clock_for
from ._band import Band
from ._measurements import Layout, Measurements, as_measurements
from ._operators import Laplacian, Operator, require_operator
from ._prior import GaussianBridge
from ._problem import Design
from ._program import Inputs, Outputs, Unknown, fit
from ._results import Posterior, Spline
from ._series import Coefficients
from ._sizes import block_for, first_band, require_room, with_larger_block, with_wider_band


@keeps_device
def representer(
    operator: Operator,
    measurements: Measurements | Numbers,
    y: Numbers,
    *,
    lam: Scalar,
    gamma2: Scalar = 0.0,
    cost: Separable | None = None,
    weights: Numbers | None = None,
    period: Numbers = 1.0,
    shape: Sequence[Count] | None = None,
    real: bool | None = None,
) -> Spline:
    """The f on the torus that minimises F(y, ν(f)) + λ (Σ |L̂_k|² |c_k|² + γ² Σ_null |c_k|²).

    Args:
        operator: L, which acts on the phase `x / period`.
        measurements: ν, or the positions of samples, of shape `(M, d)` with d up to 3.
        y: The data: `(M,)`, or `(M, C)` for independent channels or for coils. For a `Linear` they
            have the shape of its result.
        lam: λ > 0.
        gamma2: γ², the penalty on the null modes.
        cost: F: one of `js.costs`, or a subclass. The default is Σ w |y - ν(f)|². The real and the
            imaginary part of a complex datum each have a term.
        weights: w, one for each measurement. Zero removes a measurement, whatever it holds.
        period: One number, or one for each axis.
        shape: That of the image. The problem is posed in its band: k_i from -(n_i // 2) to
            (n_i - 1) // 2, and for a real f |k_i| ≤ (n_i - 1) // 2. For samples, filtered or not, it
            may be left out; a band is then chosen that is off by under 0.5 % of the fit's range.
        real: Whether f is real. By default it is if y is.

    Raises:
        ValueError: For bad input that is known, or a fit that cannot be made accurate. Traced input
            gives `ok == False` instead.

    Example:
        >>> is_kept = np.random.default_rng(0).random((32, 32)) < 0.3
        >>> mask = js.torus.Linear(lambda image: image[is_kept])
        >>> y = np.ones(is_kept.sum())
        >>> f = js.torus.representer(js.torus.Laplacian(1), mask, y, lam=0.01, shape=(32, 32))
        >>> round(float(f.image().min()), 2)
        1.0
    """
    require_operator(operator)
    lam, gamma2 = as_positive(lam, "lam"), as_nonnegative(gamma2, "gamma2", allow_inf=True)
    job = _Job.of(measurements, y, period, shape, real, (operator, lam, gamma2, weights, cost))
    data = job.read(weights, BY_WEIGHT)
    outputs, design = _solve(job, data, operator, lam, gamma2, _as_cost(cost, data), "nothing")
    return assemble(Spline, **_fields(job, data, outputs, design))


@keeps_device
def mmse(
    prior: GaussianBridge,
    measurements: Measurements | Numbers,
    y: Numbers,
    *,
    noise_variance: Numbers,
    shape: Sequence[Count] | None = None,
    real: bool | None = None,
) -> Posterior:
    """The posterior of a Gaussian field on the torus, given measurements in Gaussian noise.

    Args:
        prior: A `js.torus.GaussianBridge`.
        measurements: As for `js.torus.representer`, and so are `y`, `shape` and `real`.
        noise_variance: E|ε|² > 0, for all measurements or for each. `inf` removes one. Complex
            noise is circular.

    Example:
        >>> prior = js.torus.GaussianBridge(js.torus.Matern(2, 5.0), scale=300.0)
        >>> post = js.torus.mmse(prior, [[0.2, 0.2]], [1.0], noise_variance=0.01, shape=(15, 15))
        >>> round(float(post([0.2, 0.2])), 1), round(float(post.std([0.2, 0.2])), 1)
        (1.0, 0.1)
    """
    if not isinstance(prior, GaussianBridge):
        raise ValueError(f"prior must be a js.torus.GaussianBridge, but is {prior!r}")
    job = _Job.of(measurements, y, prior.period, shape, real, (prior, noise_variance))
    noise = per_row(job.by_row(noise_variance, "noise_variance"), len(job.layout), "noise_variance")
    require(noise > 0, noise, "noise_variance", "it must be positive, or inf to leave its row out")
    typical, weights, is_valid = split_noise_variance(noise)
    variance = namespace(noise).where(is_valid, typical, np.nan) / job.n_parts
    lam = variance * job.band.n_parts / prior.scale
    data = job.read(weights, BY_NOISE_VARIANCE)
    outputs, design = _solve(job, data, prior.operator, lam, prior.gamma2, None, "nothing")
    return _posterior(job, data, outputs, design, prior, lam, variance, noise)


@keeps_device
def smooth(
    measurements: Measurements | Numbers,
    y: Numbers,
    period: Numbers,
    *,
    weights: Numbers | None = None,
    operator: Operator | None = None,
    lam: Scalar | None = None,
    shape: Sequence[Count] | None = None,
    real: bool | None = None,
) -> Posterior:
    """A fit on the torus with bands, whose λ and noise are found by restricted maximum likelihood.

    The same call always gives the same result.

    Args:
        measurements: As for `js.torus.representer`, and so are `period`, `shape` and `real`.
        y: The data. NaN means missing. Channels share λ and the noise.
        weights: Relative precisions. Zero removes a measurement.
        operator: L. By default it is a `js.torus.Laplacian` whose order and scales are found too,
            and are then in `fit.prior.operator`.
        lam: λ, if only the noise is to be found. The default operator is then Δ.

    Warns:
        DataWarning: For copied rows, and for channels that differ in their noise.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x = rng.random((2000, 2)) * [24, 7]  # The hour, and the day of the week.
        >>> y = np.cos(2 * np.pi * x[:, 0] / 24) + 0.1 * rng.normal(size=2000)
        >>> fit = js.torus.smooth(x, y, period=(24, 7))
        >>> round(float(fit([12.0, 3.0])), 1)
        -1.0
    """
    unknown = "noise" if lam is not None else "operator" if operator is None else "lam"
    operator = Laplacian() if operator is None else operator
    require_operator(operator)
    lam = np.ones(()) if lam is None else as_positive(lam, "lam")
    job = _Job.of(measurements, y, period, shape, real, (operator, lam, weights))
    data = job.read(weights, BY_WEIGHT_OR_NAN)
    if unknown != "noise" and job.layout.forward.is_pointwise:
        sites = job.layout.points @ np.array(
            [1, 2**-0.5, 3**-0.5][: len(job.band.shape)], job.layout.points.dtype
        )
        data = without_copies(data, "give js.torus.smooth a lam", sites)
    outputs, design = _solve(job, data, operator, lam, np.zeros(()), None, unknown)

    xp = namespace(outputs, data.weights)
    unit = 1 if (unit := unit_of_weights(data.weights)) is None else unit
    failed = xp.where(outputs.code == 0, 0, np.nan)
    lam = xp.exp(precise(outputs.log_lam, unit)) * unit + failed
    variance = precise(outputs.noise_std, unit) ** 2 * unit + failed
    is_active = data.weights > 0
    noise = xp.where(
        is_active, variance * job.n_parts / xp.where(is_active, data.weights, 1), np.inf
    )
    prior = assemble(
        GaussianBridge,
        operator=outputs.operator or operator,
        gamma2=np.zeros(()),
        scale=xp.asarray(variance * job.band.n_parts / lam),
        _clock=Clock(job.clock.period[0]),
    )
    posterior = _posterior(job, data, outputs, design, prior, lam, variance, noise)
    if job.has_channels and is_known(posterior):
        _warn_of_unequal_channels(data, posterior)
    return posterior


class _Job(NamedTuple):
    """What the three functions have in common: where the data are, and their form.

    Attributes:
        y: With a row for each measurement.
        y_shape: The shape in which the user gave it.
        is_truncated: Whether the library chooses the band, of which this is then the first try.
    """

    layout: Layout
    y: Inexact[Leaf, "m ..."]
    y_shape: tuple[int, ...]
    clock: Clock
    band: Band
    is_truncated: bool

    @staticmethod
    def of(
        measurements: object,
        y: Numbers,
        period: Numbers,
        shape: object,
        real: object,
        others: object,
    ) -> "_Job":
        nu, values = as_measurements(measurements), as_numbers(y, "y", allow_complex=True)
        if not (real is None or isinstance(real, bool | np.bool_)):
            raise ValueError(f"real must be True, False or None, and not traced, but is {real!r}")
        is_y_real = values.dtype.kind != "c"
        is_real, periods = is_y_real if real is None else bool(real), as_per_axis(period, "period")
        shape = nu._shape if shape is None else shape
        if shape is not None:
            band = Band(as_shape(shape, nu._ndim), is_real)
        elif nu._suits_any_band:
            can_retry = is_known(nu, values, periods, others) and is_known(jnp.zeros(()))
            band = first_band(nu._ndim or 1, is_real, can_retry)
        else:
            raise ValueError(
                "these measurements are of an image, so give its shape, as in shape=(64, 64)"
            )
        require_room(band)
        clock = clock_for(periods, len(band.shape))
        layout = nu._layout(clock, band, is_y_real)
        rows = layout.rows_of(values)
        return _Job(
            layout,
            rows if layout.has_real_data else rows + 0j,
            values.shape,
            clock,
            band,
            shape is None,
        )

    @property
    def has_channels(self) -> bool:
        return self.y.ndim == 2 and not self.layout.has_coils

    @property
    def n_parts(self) -> int:
        """The real numbers in one datum."""
        return 1 if self.layout.has_real_data else 2

    def by_row(self, value: Numbers, name: str) -> Leaf:
        array = as_numbers(value, name)
        return (
            array.reshape(-1)
            if array.shape == self.layout.shape and not self.layout.has_coils
            else array
        )

    def read(self, weights: Numbers | None, missing: MissingRows) -> Data[Layout]:
        weights = None if weights is None else self.by_row(weights, "weights")
        return read(self.layout, self.y, weights, missing=missing)


def _as_cost(cost: object, data: Data[Layout]) -> Wrapped | None:
    """The cost as a pytree of arrays, or None for the quadratic one."""
    if cost is not None and not isinstance(cost, Separable):
        raise ValueError(
            "cost must be an instance of one of js.costs, such as js.costs.Huber(1.0), or of a "
            f"subclass of js.costs.Separable, but is {cost!r}"
        )
    if cost is None or family_of(cost).is_quadratic:
        return None
    if not (data.measurements.has_real_data or family_of(cost).is_residual):
        raise ValueError("complex data take only a cost of the residual, such as js.costs.Huber")
    require_terms(cost, data.y, data.weights)
    return wrap_separable(cost, len(data.y))


def _solve(
    job: _Job,
    data: Data[Layout],
    operator: Operator,
    lam: Leaf,
    gamma2: Leaf,
    cost: Wrapped | None,
    unknown: Unknown,
) -> tuple[Outputs, Design]:
    """The program's outputs, and the design that succeeded. Its weights are in `unit_of_weights`."""
    layout, unit = job.layout, unit_of_weights(data.weights)
    y = data.y.T if job.has_channels else data.y[None]
    shifts_with_y = cost is None or family_of(cost.unwrap()).is_residual
    baseline = None
    if layout.forward.is_pointwise and shifts_with_y and is_zero(gamma2):
        baseline = _baseline(y, data.weights, operator._has_null_constant())
        y = y - baseline[:, None]
    dtype = real_dtype() if layout.has_real_data else complex_dtype()
    weights, lam = divide_by_unit(data.weights, unit), divide_by_unit(lam, unit)
    xp = namespace(lam, layout.is_usable, weights, job.clock)
    is_lam_valid = (lam > 0) & (lam < np.inf)
    has_positions = xp.all(layout.is_usable | (weights == 0))
    are_finite = (
        xp.all(xp.isfinite(layout.points).all(axis=1) | (weights == 0)) if xp is not np else True
    )
    code = xp.where(
        has_positions, 0, xp.where(are_finite, Code.COARSE_POSITIONS.value, Code.NOT_FINITE.value)
    )
    code = xp.where(is_lam_valid & xp.all(job.clock.is_valid), code, Code.BAD_PARAMETER.value)
    with np.errstate(all="ignore"):  # Rows that are left out may overflow.
        design = Design(
            operator._in_dimension(len(job.band.shape)),
            layout.forward,
            namespace(weights).broadcast_to(weights.astype(real_dtype()), (len(layout),)),
            namespace(lam).log(namespace(lam).where(is_lam_valid, lam, 1)).astype(real_dtype()),
            gamma2.astype(real_dtype()),
            code.astype(np.int32),
            job.band,
            block_for(job.band, layout.forward, len(layout)),
            layout.has_real_data,
        )
        y, baseline = y.astype(dtype), None if baseline is None else baseline.astype(dtype)
    return run_with_retries(
        design,
        lambda design: fit(
            Inputs(design, y, baseline, layout.is_usable, cost), unknown, job.is_truncated
        ),
        {Code.TRUNCATED: with_wider_band, Code.STALLED: with_larger_block},
        messages_of("torus"),
    )


def _baseline(y: Inexact[Leaf, "channel m"], weights: Leaf, is_free: Leaf | bool) -> Leaf:
    """Each channel's median, which would cost digits, or 0 if the constant is not free."""
    xp, stride = namespace(y, weights, is_free), subsample_stride(y.shape[1])
    is_active = xp.broadcast_to(weights > 0, y.shape)[:, ::stride]
    ascending = xp.sort(xp.where(is_active, detached(y)[:, ::stride], np.inf), axis=1)
    median = ascending[:, xp.count_nonzero(is_active[0]) // 2]
    return xp.where(xp.isfinite(median) & is_free, median, 0)


def _fields(job: _Job, data: Data[Layout], outputs: Outputs, design: Design) -> dict[str, object]:
    """Those of a `Spline`."""
    fitted = outputs.fitted.T if job.has_channels else outputs.fitted
    error = np.zeros((), real_dtype()) if outputs.truncation is None else outputs.truncation.error
    is_active = namespace(data.weights).broadcast_to(data.weights > 0, (len(data.y),))
    return {
        "_coefficients": Coefficients(
            outputs.coefficients, outputs.code, design.band, job.has_channels
        ),
        "_clock": job.clock,
        "fitted": fitted.reshape(job.y_shape),
        "iterations": outputs.n_steps,
        "error_estimate": error,
        "_n_active": is_active.sum(dtype=np.int32),
        "_count": len(data.y),
        "_is_image": not design.forward.is_pointwise,
    }


def _posterior(
    job: _Job,
    data: Data[Layout],
    outputs: Outputs,
    design: Design,
    prior: GaussianBridge,
    lam: Leaf,
    variance: Leaf,
    noise: Leaf,
) -> Posterior:
    """`variance` is that of each real part of the noise in a row of weight 1."""
    variance = divide_by_unit(variance, unit_of_weights(data.weights))
    xp = namespace(variance)
    return assemble(
        Posterior,
        **_fields(job, data, outputs, design),
        lam=xp.asarray(lam),
        noise_variance=noise.reshape(job.layout.shape)
        if noise.ndim and not job.layout.has_coils
        else noise,
        prior=prior,
        _design=design.replace(
            log_lam=outputs.log_lam, operator=outputs.operator or design.operator
        ),
        _noise_std=xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), 0).astype(
            real_dtype()
        ),
        _is_truncated=job.is_truncated,
    )


def _warn_of_unequal_channels(data: Data[Layout], posterior: Posterior) -> None:
    weights = np.broadcast_to(data.weights, len(data.y))
    y, fitted = data.y[weights > 0], np.asarray(posterior.fitted)[weights > 0]
    warn_of_unequal_channels(
        y.real,
        (y - fitted).real,
        weights[weights > 0],
        lambda: len(y) - float(posterior.dof),
        False,
        "[js.torus.smooth(x, column, period) for column in y.T]",
    )
