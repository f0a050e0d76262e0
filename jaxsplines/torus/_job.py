"""What `representer`, `mmse` and `smooth` share: reading, solving, and making a result."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact, PyTree

from .._api.running import run_with_retries
from .._api.status import messages_of
from .._costs.base import family_of
from .._data.reader import Data, MissingRows, read
from .._data.scaling import baseline_of, divide_by_unit, precise, unit_of_weights
from .._inputs.callables import Wrapped
from .._inputs.clock import Clock
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_numbers, is_zero
from .._jax.arrays import Leaf, complex_dtype, in_working_precision, real_dtype
from .._jax.module import assemble
from .._jax.status import Code, WithStatus
from .._jax.types import Numbers
from ._arguments import as_per_axis, as_shape, clock_for
from ._band import Band
from ._measurements import Measurements, UnitMeasurements, as_measurements
from ._operators import Operator, require_operator
from ._prior import GaussianBridge
from ._problem import Problem
from ._program import Estimated, Inputs, Outputs, fit
from ._results import Posterior, Spline
from ._series import Coefficients
from ._sizes import (
    band_if_traced,
    block_for,
    first_band,
    require_room,
    with_band,
    with_larger_block,
    with_wider_band,
)


class Job(NamedTuple):
    """A user's arguments, checked against one another.

    Attributes:
        y: With a row for each measurement.
        y_shape: The shape in which the user gave it.
        is_truncated: Whether the library chooses the band, of which `band` is then the first try.
    """

    operator: Operator
    measurements: UnitMeasurements
    y: Inexact[Leaf, "m ..."]
    y_shape: tuple[int, ...]
    clock: Clock
    band: Band
    is_truncated: bool

    @staticmethod
    def of(
        operator: Operator,
        measurements: Measurements | Numbers,
        y: Numbers,
        period: Numbers,
        shape: object,
        real: object,
    ) -> "Job":
        require_operator(operator)
        nu, values = as_measurements(measurements), as_numbers(y, "y", allow_complex=True)
        if not (real is None or isinstance(real, bool | np.bool_)):
            raise ValueError(f"real must be True, False or None, and not traced, but is {real!r}")
        is_y_real = values.dtype.kind != "c"
        is_real = is_y_real if real is None else bool(real)
        shape = nu._shape if shape is None else shape
        if shape is None and not nu._is_pointwise:
            raise ValueError(
                "these measurements are of an image, so give its shape, as in shape=(64, 64)"
            )
        band = (
            first_band(nu._ndim or 1, is_real)
            if shape is None
            else Band(as_shape(shape, nu._ndim), is_real)
        )

        ndim = len(band.shape)
        clock = clock_for(as_per_axis(period, "period"), ndim)
        on_torus = nu._on_unit_torus(clock, band, is_y_real)
        require_room(on_torus.forward, band)
        rows = on_torus.rows_of(values)
        if is_y_real and not on_torus.has_real_data:
            rows = rows.astype(np.complex128 if is_known(rows) else complex_dtype())
        return Job(
            operator._in_dimension(ndim), on_torus, rows, values.shape, clock, band, shape is None
        )

    @property
    def has_channels(self) -> bool:
        return self.y.ndim == 2 and not self.measurements.has_coils

    @property
    def n_parts(self) -> int:
        """The real numbers in one datum."""
        return 1 if self.measurements.has_real_data else 2

    def read(self, weights: Numbers | None, missing: MissingRows) -> Data[UnitMeasurements]:
        weights = None if weights is None else self.measurements.flattened(weights, "weights")
        return read(self.measurements, self.y, weights, missing=missing)

    def solve(
        self,
        data: Data[UnitMeasurements],
        lam: Leaf,
        gamma2: Leaf,
        cost: Wrapped | None = None,
        estimated: Estimated = "nothing",
    ) -> "SolvedJob":
        """Runs the program, with a wider band or a larger block if it fails for want of one."""
        measurements, weight_unit = self.measurements, unit_of_weights(data.weights)
        y, baseline = data.y.T if self.has_channels else data.y[None], None
        # True if the constant mode has no penalty (may be traced); None if known to be penalised.
        is_free = self.operator._has_null_constant() if is_zero(gamma2) else False
        is_free = None if is_known(is_free) and not is_free else namespace(is_free).asarray(is_free)
        shifts_with_y = cost is None or family_of(cost.unwrap()).is_residual
        are_real_samples = measurements.forward.is_pointwise and measurements.has_real_data
        if (
            shifts_with_y
            and are_real_samples
            and is_free is not None
            and is_known(is_free, y, data.weights)
        ):
            baseline = baseline_of(y.T, data.weights)
            y = y if baseline is None else y - baseline[:, None]
        with np.errstate(all="ignore"):  # Rows that are left out may overflow.
            y, baseline = in_working_precision((y, baseline))
        problem = self._problem(
            divide_by_unit(data.weights, weight_unit), divide_by_unit(lam, weight_unit), gamma2
        )
        # Inside `jit` even a constant is traced, once it is placed on the device.
        if self.is_truncated and not is_known(problem, y, cost, jax.device_put(0)):
            problem = with_band(problem, band_if_traced(self.band))

        def program(problem: Problem) -> WithStatus[Outputs]:
            return fit(
                Inputs(
                    problem,
                    y,
                    baseline,
                    None if cost is not None or baseline is not None else is_free,
                    measurements.is_usable,
                    cost,
                ),
                estimated,
            )

        retries = {Code.TRUNCATED: with_wider_band, Code.STALLED: with_larger_block}
        outputs, problem = run_with_retries(problem, program, retries, messages_of("torus"))
        problem = problem.replace(
            log_lam=outputs.log_lam, operator=outputs.operator or problem.operator
        )
        return SolvedJob(self, data.weights, weight_unit, problem, outputs)

    def _problem(self, weights: Leaf, lam: Leaf, gamma2: Leaf) -> Problem:
        measurements, is_lam_valid = self.measurements, (lam > 0) & (lam < np.inf)
        log_lam = namespace(lam).log(namespace(lam).where(is_lam_valid, lam, 1))
        code = measurements.check(weights > 0)
        xp = namespace(code, lam, self.clock)
        code = xp.where(is_lam_valid & xp.all(self.clock.is_valid), code, Code.BAD_PARAMETER.value)
        weights, log_lam, gamma2 = in_working_precision((weights, log_lam, gamma2))
        return Problem(
            self.operator,
            measurements.forward,
            namespace(weights).broadcast_to(weights, (len(measurements),)),
            log_lam,
            gamma2,
            code.astype(np.int32),
            self.band,
            block_for(self.band, measurements.forward, len(measurements)),
            measurements.has_real_data,
            self.is_truncated,
        )


class SolvedJob(NamedTuple):
    """A solved job.

    Attributes:
        weights: The user's, with zero for missing rows.
        weight_unit: What the problem's weights and λ were divided by, if anything.
        problem: The one that succeeded, with any λ and operator that were found.
    """

    job: Job
    weights: Float[Leaf, "..."]
    weight_unit: Float[Leaf, ""] | None
    problem: Problem
    outputs: Outputs

    def estimates(self) -> tuple[Leaf, Leaf]:
        """λ, and the variance of each real part of the noise at a weight of 1; NaN if it failed."""
        outputs, unit = self.outputs, 1 if self.weight_unit is None else self.weight_unit
        xp = namespace(outputs, unit)
        lam, variance = (
            xp.exp(precise(outputs.log_lam, unit)),
            precise(outputs.noise_std, unit) ** 2,
        )
        lam, variance = (xp.where(outputs.code == 0, unit * x, np.nan) for x in (lam, variance))
        return lam, variance

    def spline(self) -> Spline:
        return assemble(Spline, **self._fields_of_spline())

    def posterior(
        self, prior: GaussianBridge, lam: Leaf, variance: Leaf, noise_variance: Leaf
    ) -> Posterior:
        """`lam` and `variance` are as in `estimates`, and `noise_variance` is that of each row."""
        variance, measurements = divide_by_unit(variance, self.weight_unit), self.job.measurements
        xp = namespace(variance)
        noise_std = xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), 0)
        if noise_variance.ndim and not measurements.has_coils:
            noise_variance = noise_variance.reshape(measurements.shape)
        return assemble(
            Posterior,
            **self._fields_of_spline(),
            lam=namespace(lam).asarray(lam),
            noise_variance=noise_variance,
            prior=prior,
            _problem=self.problem,
            _noise_std=noise_std.astype(real_dtype()),
        )

    def _fields_of_spline(self) -> dict[str, PyTree]:
        job, outputs, count = self.job, self.outputs, len(self.job.y)
        truncation, band = outputs.truncation, self.problem.band
        is_active = namespace(self.weights).broadcast_to(self.weights > 0, (count,))
        return {
            "_coefficients": Coefficients(
                outputs.coefficients, outputs.code, band, job.has_channels
            ),
            "_clock": job.clock,
            "fitted": (outputs.fitted.T if job.has_channels else outputs.fitted).reshape(
                job.y_shape
            ),
            "iterations": outputs.n_steps,
            "error_estimate": np.zeros((), real_dtype())
            if truncation is None
            else truncation.error,
            "_n_active": is_active.sum(dtype=np.int32),
            "_count": count,
            "_is_image": not job.measurements.forward.is_pointwise,
        }
