"""One cycle, covariates and white noise: exact, on the solvers of a periodic signal.

The solver takes the cycle without its null modes, as γ² = ∞ has it. Those, the constant and the
covariates are columns Φ with flat priors. With R the covariance that the solver inverts,

    S = Φᵀ R⁻¹ Φ,    η = S⁻¹ Φᵀ R⁻¹ y,    Cov(η) = S⁻¹,    det K = det R · det S,

and the cycle is the fit to y - Φ η.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..._jax.arrays import as_complex, as_real, epsilon, matmul, real_dtype, safe_divide
from ..._jax.linalg import inverse_root
from ..._jax.reductions import max_abs, total
from ..._jax.status import (
    Code,
    StatusCode,
    WithStatus,
    fail_unless,
    first_failure,
    merge_channel_codes,
)
from ..._kernels.gram import features
from ..._measurements.blocks import Points
from ..._model.model import Model
from ..._model.solved import SolvedModel
from ..._operators.algebra import Operator, null_harmonics
from ..._operators.spectrum import spectrum
from ..._solvers.interface import Design, Factor, Hints, Solution, Solver, Term, design_for
from .interface import (
    FIRST_CYCLE,
    WHITE,
    Conditioned,
    Included,
    Parts,
    Rows,
    Sensitivity,
    Truncation,
    Unprepared,
)

HINTS = Hints(windows_overlap=False)


class Kept(NamedTuple):
    """η and T, for T Tᵀ = S⁻¹; the solver's solutions for Φ and for y - Φ η; and what it keeps."""

    coefficients: Float[Array, "*batch b c"]
    root: Float[Array, "*batch b b"]
    of_columns: Solution
    solution: Solution
    of_factor: PyTree


class ForSolver(Unprepared):
    operator: Operator
    solver: Solver

    @property
    def operators(self) -> tuple[Operator, ...]:
        return (self.operator,)

    def prepare(self, is_active: Bool[Array, " m"]) -> WithStatus[Parts]:
        term = Term(self.operator, (_points(self.rows),), self.solver, HINTS)
        design = design_for(term, is_active)
        columns = _columns(self.operator, self.rows, as_real(1), as_real(1))
        return WithStatus(
            SingleCycle(design, self.solver, jnp.where(is_active[:, None], columns, 0)), design.code
        )


def _points(rows: Rows) -> Points:
    return Points(as_real(rows.phases[:, 0]))


def _harmonics(operator: Operator) -> Float[np.ndarray, " k"]:
    return np.array([k for k in null_harmonics(operator) if k], real_dtype())


def _columns(operator: Operator, rows: Rows, of_constant: Array, of_cycle: Array) -> Array:
    constant = jnp.full((len(rows.time), 1), of_constant)
    waves = of_cycle * features(_points(rows), _harmonics(operator))
    return jnp.concatenate([constant, rows.covariates, waves], axis=1)


class SingleCycle(Parts):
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
        return slice(1, self.n_flat - 2 * len(_harmonics(self.design.operator)))

    def _settings(self, parameters: Array, precisions: Array) -> tuple[Array, Array, Array | None]:
        """Weights near 1, λ and γ². The solver's a is then the cycle's scale times ours."""
        mean = jax.lax.stop_gradient(safe_divide(total(precisions), total(as_real(precisions > 0))))
        gamma2 = as_real(np.inf) if self.design.operator.null_frequencies else None
        return self.design.arrange(precisions / mean), 1 / (parameters[FIRST_CYCLE] * mean), gamma2

    def _factor(self, found: Conditioned) -> Factor:
        settings = self._settings(found.parameters, found.precisions)
        return self.design.factor(*settings, found.kept.of_factor)

    def _arrange(self, columns: Float[Array, "m n"]) -> Array:
        return jax.vmap(self.design.arrange, 1, 1)(columns)

    def _restore(self, columns: Array) -> Float[Array, "m n"]:
        return jax.vmap(self.design.restore, 1, 1)(columns)

    def condition(
        self, parameters: Array, precisions: Array, y: Array, force: Array | None = None
    ) -> Conditioned:
        scale, (weights, lam, gamma2) = (
            parameters[FIRST_CYCLE],
            self._settings(parameters, precisions),
        )
        factor, columns, y = (
            self.design.factor(weights, lam, gamma2),
            *map(self._arrange, (self.columns, y)),
        )
        of_columns = jax.vmap(factor.solve, -1, -1)(columns)
        pulls = of_columns.coefficients.T / scale
        (root, log_det), code = inverse_root(matmul(pulls, columns))
        pull = matmul(pulls, y)
        if force is not None:
            force = self._arrange(force)
            pull += matmul((columns - of_columns.fitted).T, force)
        eta = matmul(root, matmul(root.T, pull))

        rest = y - matmul(columns, eta)
        solve = jax.vmap(factor.solve_and_keep, -1, (-1, None))
        solution, kept = solve(rest, None if force is None else scale * force)
        factor = self.design.factor(weights, lam, gamma2, kept)
        terms, codes = jax.vmap(factor.likelihood_of, -1, -1)(solution, rest)
        return Conditioned(
            parameters,
            precisions,
            self._restore(solution.coefficients) / scale,
            self._restore(solution.fitted) + matmul(self.columns, eta),
            eta[self._effects],
            log_det + terms.log_det[0] - total(as_real(weights > 0)) * jnp.log(lam),
            jnp.sum(terms.misfit) / scale,
            first_failure(merge_channel_codes(solution.code), merge_channel_codes(codes), code),
            Kept(eta, root, of_columns, solution, kept),
        )

    def sensitivity(self, found: Conditioned, white_share: Array) -> Sensitivity:
        factor, scale, kept = self._factor(found), found.parameters[FIRST_CYCLE], found.kept
        pulls = matmul(self._restore(kept.of_columns.coefficients) / scale, kept.root)
        own, taken = factor.leverages().value, jnp.sum(pulls**2, axis=1)
        leverages = self.design.restore(own.of_fitted) + safe_divide(taken, found.precisions)
        diagonal = self.design.restore(own.of_coefficients) / scale - taken
        white = safe_divide(white_share, found.precisions)

        shares = jnp.stack([white[:, None] * found.a, self._restore(kept.solution.fitted)], axis=-1)
        shares = jnp.where(found.precisions[:, None, None] > 0, shares, 0)
        side_by_side = shares.reshape(len(shares), -1)
        solved = jax.vmap(factor.solve, -1, -1)(self._arrange(side_by_side)).coefficients
        pulled = self._restore(solved) / scale - matmul(pulls, matmul(pulls.T, side_by_side))
        spread = as_real(np.eye(FIRST_CYCLE + 1)[[WHITE, FIRST_CYCLE]])
        shares, pulled = (matmul(x.reshape(-1, 2), spread) for x in (shares, pulled))
        return Sensitivity(
            matmul(jnp.stack([total(white * diagonal), total(leverages) - self.n_flat]), spread),
            matmul(found.a.reshape(-1), shares),
            matmul(shares.T, pulled),
            shares.reshape(*found.a.shape, -1),
            leverages,
        )

    def truncation(self, found: Conditioned) -> Truncation:
        """Only `Spectral` leaves anything out, and it fails by itself where that matters."""
        error = found.kept.solution.error
        error = as_real(0) if error is None else max_abs(error)
        return Truncation(error[None, None], jnp.zeros_like(error)[None, None])

    def fourier(self, found: Conditioned, cycle: int) -> Complex[Array, "k c"]:
        harmonics = _harmonics(self.design.operator).astype(np.int32)
        cosines, sines = jnp.split(as_complex(found.kept.coefficients[self._effects.stop :]), 2)
        series = jnp.zeros((1 + harmonics.max(initial=0), cosines.shape[1]), cosines.dtype)
        return series.at[harmonics].set((cosines - 1j * sines) / 2**0.5)

    def spline(self, found: Conditioned, code: StatusCode) -> SolvedModel:
        """The cycle but for its null modes, which `fourier` gives."""
        settings, solution = self._settings(found.parameters, found.precisions), found.kept.solution
        return SolvedModel.of(Model(self.design, solution.fitted, *settings, code), solution)

    def _predicted(self, solutions: Solution, rows: Rows, included: Included) -> WithStatus[Array]:
        values, codes = jax.vmap(lambda one: self.design.predict(one, _points(rows)), -1, -1)(
            solutions
        )
        return WithStatus(jnp.where(included.cycles[0], values, 0), merge_channel_codes(codes))

    def _asked(self, rows: Rows, included: Included) -> Float[Array, "q b"]:
        sums = as_real(included.trend), as_real(included.cycles[0])
        return _columns(self.design.operator, rows, *sums)

    def mean(self, found: Conditioned, rows: Rows, included: Included) -> WithStatus[Array]:
        values, code = self._predicted(found.kept.solution, rows, included)
        return WithStatus(
            values + matmul(self._asked(rows, included), found.kept.coefficients), code
        )

    def variance(self, found: Conditioned, rows: Rows, included: Included) -> WithStatus[Array]:
        own, of_solver = self._factor(found).variance(_points(rows))
        taken, code = self._predicted(found.kept.of_columns, rows, included)
        through_effects = matmul(self._asked(rows, included) - taken, found.kept.root)
        scale = found.parameters[FIRST_CYCLE]
        variance = jnp.where(included.cycles[0], scale * own, 0) + jnp.sum(through_effects**2, 1)
        # If the cycle's mean has a proper prior, the data cannot tell it from the constant.
        of_mean = scale * spectrum(self.design.operator, as_real(0))
        of_mean = jnp.where(included.cycles[0] == included.trend, 0, of_mean)
        has_digits = variance - of_mean >= 1e3 * epsilon() * of_mean
        code = first_failure(
            of_solver, code, fail_unless(has_digits | (of_mean == 0), Code.SINGULAR)
        )
        return WithStatus(variance - of_mean, code)

    def variance_of_effects(self, found: Conditioned) -> Array:
        return jnp.sum(found.kept.root[self._effects] ** 2, axis=1)
