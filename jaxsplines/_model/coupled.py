"""Any convex F(y, z), whose Hessian is a full matrix over measurements and channels."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._costs.base import guesses
from .._inputs.callables import Wrapped
from .._jax.arrays import epsilon, matmul
from .._jax.reductions import max_abs
from .._jax.status import Code, fail_unless
from .._solvers.dense.factor import DenseDesign
from .._solvers.dense.system import Factors, System, Whole
from .._solvers.interface import Design, Solution, shares
from .covariates import SolutionWithEffects
from .model import Model
from .objective import Objective


class Coupled(Objective):
    """Vectors are flat, with the channel varying fastest."""

    model: Model[Design]
    cost: Wrapped

    @staticmethod
    def of(model: Model[Design], cost: Wrapped) -> "Coupled":
        return Coupled(model.lam, jnp.ones(model.y.size, model.y.dtype), model, cost)

    @property
    def y(self) -> Float[Array, "m ..."]:
        return self.model.y

    def _half(self, z: Array) -> Array:
        return self.cost(self.y, z.reshape(self.y.shape)) / 2

    def start(self) -> tuple[Array, Array]:
        trials = guesses(self.y.reshape(-1))
        values, slopes = jax.vmap(jax.value_and_grad(self._half))(trials)
        is_inside = jnp.isfinite(values) & jnp.all(jnp.isfinite(slopes), axis=1)
        best = trials[jnp.argmin(jnp.where(is_inside, values, np.inf))]
        return best, best

    def slope(self, z: Array) -> Array:
        value, slope = jax.value_and_grad(self._half)(z)
        return jnp.where(jnp.isfinite(value), slope, np.nan)

    def curvature(self, z: Array) -> Array:
        return jax.hessian(self._half)(z)

    def diagonal(self, curvature: Array) -> Array:
        return jnp.diag(curvature)

    def stiffened(self, curvature: Array, extra: Array) -> Array:
        return curvature + jnp.diag(extra)

    def is_convex(self, curvature: Array) -> Bool[Array, ""]:
        margin = epsilon() ** 0.5 * max_abs(curvature)
        factor = jnp.linalg.cholesky(self.stiffened(curvature, margin * self.weights))
        return (margin == 0) | jnp.all(jnp.isfinite(factor))

    def leeway(self, z: Array, curvature: Array, shift: Array) -> Array:
        return matmul(jnp.abs(curvature), jnp.abs(shift))

    def solve(self, curvature: Array, lam: Array, y: Array, force: Array) -> Solution:
        design, size, channels = self.model.term, self.y.size, self.y[0].size
        assert isinstance(design, DenseDesign)
        precision, covariates = design.precisions(self.model.gamma2)[0], self.model.covariates
        n_modes, extended = len(precision), design
        if covariates is not None:  # They are further explicit columns, with flat priors.
            extended = design.replace(basis=jnp.concatenate([design.basis, covariates], axis=1))
            precision = jnp.pad(precision, (0, covariates.shape[1]))
        prior, data = (jnp.repeat(share, channels) for share in shares(precision))
        identity = jnp.eye(channels, dtype=y.dtype)
        gram, basis = jnp.kron(design.gram, identity), jnp.kron(extended.basis, identity)
        top = [matmul(curvature, gram) + jnp.diag(lam * self.weights), matmul(curvature, basis)]
        whole = Whole(jnp.block([top, [data[:, None] * basis.T, -jnp.diag(prior)]]))

        # The scales that would balance the system if the Hessian were its diagonal.
        own = jnp.abs(jnp.diag(curvature)).reshape(-1, channels)
        scales = jax.vmap(lambda w: extended.balance(w, jnp.full_like(w, lam), precision), 1, 1)(
            own
        )
        system = System(whole, Factors.of(whole, *(scale.reshape(-1) for scale in scales)))
        x, _ = system.solve(jnp.pad(matmul(curvature, y) + lam * force, (0, len(prior))))

        def solution(a: Array, b: Array) -> Solution:
            signal = design.solution(a, b[:n_modes], fail_unless(jnp.isfinite(b), Code.SINGULAR))
            if covariates is None:
                return signal
            return SolutionWithEffects.of(signal, covariates, b[n_modes:])

        a, b = (part.reshape(-1, *self.y.shape[1:]) for part in (x[:size], x[size:]))
        return solution(a, b) if self.y.ndim == 1 else jax.vmap(solution, -1, -1)(a, b)

    def read(self, solution: Solution) -> tuple[Array, Array]:
        return solution.coefficients.reshape(-1), solution.fitted.reshape(-1)
