"""One cycle, covariates and white noise, solved exactly as the core model y = ν(f) + Φ η + ε.

f is the cycle without its null modes, which γ² = ∞ removes. The columns Φ are the constant, the
covariates and those null modes, and are the core model's covariates (`_model/covariates.py`).

The core model's prior has scale 1. So with s the cycle's scale, its a and its Schur complement are
s times those of `interface.py`, and its variances are 1 / s times.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..._jax.arrays import as_complex, as_real, epsilon, matmul, real_dtype, safe_divide
from ..._jax.reductions import max_abs, total
from ..._jax.status import (
    OK,
    Code,
    StatusCode,
    WithStatus,
    fail_unless,
    first_failure,
    merge_channel_codes,
)
from ..._kernels.gram import features
from ..._measurements.blocks import Points
from ..._model.covariates import CovariateFactor, SolutionWithEffects
from ..._model.model import Model, each_column, factorise
from ..._model.solved import SolvedModel, condition
from ..._operators.algebra import Operator
from ..._operators.base import null_harmonics, spectrum
from ..._solvers.interface import Design, Hints, Solver, Term, design_for
from .interface import (
    FIRST_CYCLE,
    WHITE,
    Included,
    Parts,
    PartsPosterior,
    Rows,
    Sensitivity,
    Truncation,
    Unprepared,
)

HINTS = Hints(windows_overlap=False)

# A variance that is a difference must exceed this many roundings of what was subtracted, so that
# it keeps three digits.
_LEAST_DIFFERENCE = 1e3


class _CorePosterior(NamedTuple):
    """`PartsPosterior.kept`: the core model's solution, and what it keeps of its factorisation."""

    solution: SolutionWithEffects
    kept: PyTree


class UnpreparedCycle(Unprepared):
    operator: Operator
    solver: Solver

    @property
    def operators(self) -> tuple[Operator, ...]:
        return (self.operator,)

    def prepare(self, is_active: Bool[Array, " m"]) -> WithStatus[Parts]:
        term = Term(self.operator, (_points(self.rows),), self.solver, HINTS)
        design = design_for(term, is_active)
        columns = _columns(self.operator, self.rows, as_real(1), as_real(1))
        columns = each_column(design.arrange, jnp.where(is_active[:, None], columns, 0))
        return WithStatus(SingleCycle(design, self.solver, columns), design.code)


def _points(rows: Rows) -> Points:
    return Points(as_real(rows.phases[:, 0]))


def _null_waves(operator: Operator) -> Float[np.ndarray, " k"]:
    """The harmonics of the null space, but for the constant."""
    return np.array([k for k in null_harmonics(operator) if k], real_dtype())


def _columns(operator: Operator, rows: Rows, has_constant: Array, has_waves: Array) -> Array:
    """Φ at these rows, with the constant and the null modes each multiplied by 0 or 1."""
    constant = jnp.full((len(rows.time), 1), has_constant)
    waves = has_waves * features(_points(rows), _null_waves(operator))
    return jnp.concatenate([constant, rows.covariates, waves], axis=1)


class SingleCycle(Parts):
    """The core model as a sum of parts. `columns` is Φ, in the design's order."""

    design: Design
    solver: Solver
    columns: Float[Array, "*batch m b"]

    @property
    def operators(self) -> tuple[Operator, ...]:
        return (self.design.operator,)

    @property
    def n_flat(self) -> int:
        return self.columns.shape[-1]

    @property
    def _effects(self) -> slice:
        """Where β lies in η."""
        return slice(1, self.n_flat - 2 * len(_null_waves(self.design.operator)))

    def _core_model(self, parameters: Array, precisions: Array, y: Array) -> Model[Design]:
        """For y in the design's order. The weights are scaled to a mean of 1."""
        mean = jax.lax.stop_gradient(safe_divide(total(precisions), total(as_real(precisions > 0))))
        weights, lam = self.design.arrange(precisions / mean), 1 / (parameters[FIRST_CYCLE] * mean)
        gamma2 = as_real(np.inf) if self.design.operator.null_frequencies else None
        return Model(self.design, y, weights, lam, gamma2, OK, covariates=self.columns)

    def _factor(self, posterior: PartsPosterior) -> CovariateFactor:
        solution, kept = posterior.kept
        model = self._core_model(posterior.parameters, posterior.precisions, solution.fitted)
        factor = factorise(model, kept)
        assert isinstance(factor, CovariateFactor)
        return factor

    def _arrange(self, columns: Float[Array, "m n"]) -> Array:
        return each_column(self.design.arrange, columns)

    def _restore(self, columns: Array) -> Float[Array, "m n"]:
        return each_column(self.design.restore, columns)

    def condition(
        self, parameters: Array, precisions: Array, y: Array, force: Array | None = None
    ) -> PartsPosterior:
        scale = parameters[FIRST_CYCLE]
        model = self._core_model(parameters, precisions, self._arrange(y))
        solved = condition(model, None if force is None else scale * self._arrange(force))
        solution, factor = solved.solution, factorise(model, solved.kept)
        assert isinstance(solution, SolutionWithEffects)
        terms, codes = model.each_channel(factor.likelihood_of, solution, model.y)
        log_scaling = total(as_real(model.weights > 0)) * jnp.log(model.lam)
        log_scaling += self.n_flat * jnp.log(scale)
        return PartsPosterior(
            parameters,
            precisions,
            self._restore(solution.coefficients) / scale,
            self._restore(solution.fitted),
            solution.effects[self._effects],
            terms.log_det[0] - log_scaling,
            jnp.sum(terms.misfit) / scale,
            first_failure(solved.code, merge_channel_codes(codes)),
            _CorePosterior(solution, solved.kept),
        )

    def sensitivity(self, posterior: PartsPosterior, white_share: Array) -> Sensitivity:
        """K_θ a is the white noise's estimate for `WHITE`, and the cycle for `FIRST_CYCLE`."""
        factor, scale = self._factor(posterior), posterior.parameters[FIRST_CYCLE]
        leverages, diagonal = map(self.design.restore, factor.leverages().value)
        white = safe_divide(white_share, posterior.precisions)
        traces = jnp.stack([total(white * diagonal) / scale, total(leverages) - self.n_flat])

        cycle = self._restore(posterior.kept.solution.fitted_signal)
        variates = jnp.stack([white[:, None] * posterior.a, cycle], axis=-1)
        variates = jnp.where(posterior.precisions[:, None, None] > 0, variates, 0)
        as_data = self._arrange(variates.reshape(len(variates), -1))
        projected = self._restore(jax.vmap(factor.solve, -1, -1)(as_data).coefficients) / scale
        # The parameters of the absent parts get zeros.
        to_parameters = as_real(np.eye(FIRST_CYCLE + 1)[[WHITE, FIRST_CYCLE]])
        variates, projected = (
            matmul(x.reshape(-1, 2), to_parameters) for x in (variates, projected)
        )
        return Sensitivity(
            matmul(traces, to_parameters),
            matmul(posterior.a.reshape(-1), variates),
            matmul(variates.T, projected),
            variates.reshape(*posterior.a.shape, -1),
            leverages,
        )

    def truncation(self, posterior: PartsPosterior) -> Truncation:
        """Only `Spectral` omits modes, and it fails by itself where that matters."""
        error = posterior.kept.solution.error
        error = as_real(0) if error is None else max_abs(error)
        return Truncation(error[None, None], jnp.zeros_like(error)[None, None])

    def fourier(self, posterior: PartsPosterior, cycle: int) -> Complex[Array, "k c"]:
        harmonics = _null_waves(self.design.operator).astype(np.int32)
        of_waves = posterior.kept.solution.effects[self._effects.stop :]
        cosines, sines = jnp.split(as_complex(of_waves), 2)
        series = jnp.zeros((1 + harmonics.max(initial=0), cosines.shape[1]), cosines.dtype)
        return series.at[harmonics].set((cosines - 1j * sines) / 2**0.5)

    def spline(self, posterior: PartsPosterior, code: StatusCode) -> SolvedModel:
        """The cycle without its null modes, which `fourier` gives, as a solved core model."""
        solution = posterior.kept.solution.without_effects()
        model = self._core_model(posterior.parameters, posterior.precisions, solution.fitted)
        return SolvedModel.of(model.replace(code=code, covariates=None), solution)

    def _columns_at(self, rows: Rows, included: Included) -> Float[Array, "q b"]:
        factors = as_real(included.trend), as_real(included.cycles[0])
        return _columns(self.design.operator, rows, *factors)

    def mean(self, posterior: PartsPosterior, rows: Rows, included: Included) -> WithStatus[Array]:
        solution = posterior.kept.solution
        cycle, codes = jax.vmap(self.design.predict, (-1, None), -1)(solution, _points(rows))
        values = jnp.where(included.cycles[0], cycle, 0)
        values += matmul(self._columns_at(rows, included), solution.effects)
        return WithStatus(values, merge_channel_codes(codes))

    def variance(
        self, posterior: PartsPosterior, rows: Rows, included: Included
    ) -> WithStatus[Array]:
        """The variance of f + φᵀη is that of f given η, plus |Tᵀ(φ - g)|²."""
        factor, has_cycle = self._factor(posterior), included.cycles[0]
        given_eta, solver_code = factor.signal.variance(_points(rows))
        fits, fits_code = factor.column_fits_at(_points(rows))
        on_eta = self._columns_at(rows, included) - jnp.where(has_cycle, fits, 0)
        loadings = matmul(on_eta, factor.schur.covariance_root)
        variance = jnp.where(has_cycle, given_eta, 0) + jnp.sum(loadings**2, axis=1)
        # If the cycle's mean has a proper prior, the data cannot tell it from the constant. Its
        # prior variance is then in that of either part alone, and is taken out.
        mean_variance = spectrum(self.design.operator, as_real(0))
        mean_variance = jnp.where(has_cycle == included.trend, 0, mean_variance)
        variance -= mean_variance
        has_digits = variance >= _LEAST_DIFFERENCE * epsilon() * mean_variance
        has_digits |= mean_variance == 0
        code = first_failure(solver_code, fits_code, fail_unless(has_digits, Code.SINGULAR))
        return WithStatus(posterior.parameters[FIRST_CYCLE] * variance, code)

    def variance_of_effects(self, posterior: PartsPosterior) -> Array:
        variances = jnp.diag(self._factor(posterior).covariance_of_effects())
        return posterior.parameters[FIRST_CYCLE] * variances[self._effects]
