"""Comparing a fit of `smooth` with its known data, by the tests in `_diagnostics`."""

from collections.abc import Callable
from typing import cast

import numpy as np
from jaxtyping import Float, Int

from .._costs.base import family_of
from .._costs.families import ExponentialFamily
from .._costs.robust import Huber
from .._data.reader import Data
from .._data.scaling import subsample_stride
from .._diagnostics import dispersion, residuals, rows, time_series
from .._diagnostics.blur import warn_that_only_the_mean_passes
from .._diagnostics.serial import serial_dependence
from .._inputs.dates import DATES, ZONED
from .._inputs.numbers import code_for_array
from .._jax.arrays import Leaf
from .._kernels.bandwidth import passes_only_the_mean
from .._measurements.base import kinds_of_times
from .._measurements.blocks import Block, Points
from .._measurements.local import Samples
from .._selection.outliers import OutlierReport
from .flux import diagnose_flux
from .posterior import Posterior

# Over fewer periods than this, positions that are not dates may be places on a closed curve.
_ONE_CYCLE = 1.3


def diagnose(
    fit: Posterior,
    data: Data,
    blocks: tuple[Block, ...],
    outliers: OutlierReport | None,
    refit: Callable[[Leaf], Posterior],
    user_y: object,
    has_estimated_scale: bool,
    lam_is_given: bool,
) -> None:
    """Warns of each way in which the data plainly contradict the fit.

    Args:
        refit: Fits again with other weights. It is called only to confirm a suspicion.
        user_y: y as it was given, for the code in a remedy.
        has_estimated_scale: Whether the fit estimated the scale of a robust cost.
    """
    family, check = family_of(fit.cost), _Comparison(fit, data, blocks, refit)
    if all(map(passes_only_the_mean, blocks)):
        warn_that_only_the_mean_passes()
    if data.y.ndim > 1 and data.y.shape[1] > 1:
        check.channels(code_for_array(user_y))
    if outliers is not None and family.resists_outliers:
        check.outliers(outliers, has_estimated_scale)
    if family.glm is not None:
        check.dispersion(family.glm)
        diagnose_flux(fit.mean, data.weights, family)
    if family.glm is not None or not family.is_likelihood:
        check.time_series(family.glm, lam_is_given)
    if family.glm is None and not lam_is_given:
        check.near_copies()


def moments_of(glm: ExponentialFamily, f: Leaf) -> dispersion.Moments:
    f = np.asarray(f, np.float64)
    return dispersion.Moments(glm.mean(f), glm.variance(f))


def _fitted_of(fit: Posterior) -> np.ndarray:
    """The fitted values, with any background of counts added as a rate."""
    fitted, family = np.asarray(fit.mean.fitted), family_of(fit.cost)
    if not family.has_identity_link:
        return fitted
    return fitted + family.background / np.where(family.exposure > 0, family.exposure, np.inf)


class _Comparison:
    """The arrays that the tests share. Each method gathers the input of one kind of warning."""

    def __init__(
        self,
        fit: Posterior,
        data: Data,
        blocks: tuple[Block, ...],
        refit: Callable[[Leaf], Posterior],
    ):
        self.fit, self.data, self.refit = fit, data, refit
        self.block = blocks[0] if len(blocks) == 1 else None
        self.y, self.fitted = np.asarray(data.y), _fitted_of(fit)
        self.weights = np.broadcast_to(data.weights, len(self.y))
        self.is_active = self.weights > 0
        # Enough active rows to tell the size of the data, in a time that does not grow with M.
        spaced = np.arange(0, len(self.y), subsample_stride(len(self.y)))
        self.subsample = spaced[self.is_active[spaced]]

    @property
    def phase(self) -> Float[np.ndarray, " m"] | None:
        """The positions on the circle, for local measurements of one kind."""
        positions = None if self.block is None else self.block.positions()
        return None if positions is None else np.asarray(positions)

    def channels(self, y_as_code: str) -> None:
        y, fitted = self.y[self.is_active], self.fitted[self.is_active]
        residuals.warn_of_unequal_channels(
            y,
            y - fitted,
            np.asarray(self.fit.weights)[self.is_active],
            lambda: len(y) - float(self.fit.dof),
            self.fit.cost is not None,
            f"jax.vmap(lambda y: js.smooth(t, y, period), in_axes=1)({y_as_code})",
        )

    def outliers(self, report: OutlierReport, has_estimated_scale: bool) -> None:
        fit, is_active = self.fit, self.is_active
        if has_estimated_scale and residuals.warn_of_frequent_extreme(
            self.y.real[is_active], float(cast("Huber", fit.cost).delta or 0)
        ):
            return
        has_cluster = bool(report.has_feature)
        if not has_cluster and (phase := self.phase) is not None:
            weights = np.asarray(fit.weights)[is_active]
            scaled = (self.y[is_active] - self.fitted[is_active]).reshape(len(weights), -1)
            scaled = scaled * np.sqrt(weights / weights.max())[:, None]
            has_cluster = residuals.outliers_cluster(scaled, phase[is_active])
        is_assumed = has_estimated_scale and report.is_scale_assumed
        residuals.warn_of_outliers(has_cluster, str(fit.cost) if is_assumed else None)

    def dispersion(self, glm: ExponentialFamily) -> None:
        is_active, phase = self.is_active, self.phase
        y, weights = self.y[is_active], self.weights[is_active]
        if glm.is_count:
            # A weight above 1 may stand for several equal rows, which show no dispersion.
            counts = (
                y,
                np.broadcast_to(glm.exposure, len(is_active))[is_active],
                np.minimum(weights, 1),
            )
        elif glm.is_binary and np.any(y % 1):
            counts = y * weights, weights, 1.0  # Shares of as many trials as their weights.
        else:
            return  # These are single outcomes, or no counts, and have no dispersion to test.

        def refit(factor: float) -> tuple[dispersion.Moments, float]:
            other = self.refit(self.data.weights / factor)
            return moments_of(glm, _fitted_of(other)[is_active]), float(other.dof)

        dispersion.warn_of_overdispersion(
            *counts,
            None if phase is None else phase[is_active],
            moments_of(glm, self.fitted[is_active]),
            refit,
            type(self.fit.cost).__name__,
            "give weights=1 / " if np.all(weights == 1) else "divide the weights by ",
        )

    def time_series(self, glm: ExponentialFamily | None, lam_is_given: bool) -> None:
        samples, fit, subsample = self.data.measurements, self.fit, self.subsample
        if not isinstance(samples, Samples) or samples.derivative or len(subsample) == 0:
            return
        t, period, y = np.asarray(samples.t, np.float64), float(fit.period), self.y[subsample]
        if np.ptp(t[subsample]) < _ONE_CYCLE * period:
            if lam_is_given or not kinds_of_times(samples) & {DATES, ZONED}:
                return
            if self._is_overfitted(glm) and residuals.has_noise(
                np.asarray(fit.loo_residuals)[subsample], y
            ):
                time_series.warn_of_single_cycle(float(fit.dof), int(self.is_active.sum()))
                return
        precisions = self.weights if self.data.yerr is None else np.asarray(fit.weights)

        def residuals_at(rows: Int[np.ndarray, " n"]) -> np.ndarray:
            scaled = self.y[rows] - self.fitted[rows]
            if glm is not None:
                sizes = np.broadcast_to(glm.exposure, len(t))[rows]
                moments = moments_of(glm, self.fitted[rows])
                scaled = dispersion.pearson_residuals(self.y[rows], sizes, moments)
            return np.where(self.is_active[rows], scaled.T * np.sqrt(precisions[rows]), np.nan).T

        if residuals.has_noise(y - self.fitted[subsample], y):
            finding = serial_dependence(t, residuals_at, period, may_miss_shape=lam_is_given)
            time_series.warn_of_serial_dependence(finding)

    def _is_overfitted(self, glm: ExponentialFamily | None) -> bool:
        if len(self.y) <= time_series.MAX_SMOOTH_DOF:
            return False
        n_informative = float(self.is_active.sum())
        if glm is not None and not glm.has_identity_link:
            # A row counts as min(1, 4 / its working variance); 4 is a Bernoulli's at p = 1/2.
            n_informative = float(np.sum(4 / np.maximum(np.asarray(self.fit.noise_variance), 4)))
        return time_series.is_overfitted(float(self.fit.dof), n_informative)

    def near_copies(self) -> None:
        def noise_of(fit: Posterior) -> float:
            return float(np.min(np.asarray(fit.noise_variance))) ** 0.5

        def noise_without(dropped: Int[np.ndarray, " n"]) -> float:
            weights = self.weights.copy()
            weights[dropped] = 0
            return noise_of(self.refit(weights))

        # Only samples repeat one another wherever their positions agree.
        if not isinstance(self.block, Points) or len(self.subsample) == 0:
            return
        noise, samples = noise_of(self.fit), self.data.measurements
        with np.errstate(all="ignore"):
            if not rows.SUSPECT_NOISE_RATIO * noise < np.std(self.y[self.subsample], axis=0).max():
                return
        t = np.asarray(samples.t) if isinstance(samples, Samples) else None
        phase, period = np.asarray(self.block.phase), float(self.fit.period)
        rows.warn_of_near_copies(phase, t, period, self.is_active, noise, noise_without)
