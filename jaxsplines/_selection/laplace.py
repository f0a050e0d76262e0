"""The Laplace approximation to the marginal likelihood, for a cost F(y, z) = -2 log p(y | z).

F + λ aᵀz is -2 log of the posterior of z = ν(f), under a prior of scale 1 / λ. Near its mode, that
is the posterior of a Gaussian model whose noise has the precisions H, the curvature of F / 2. With
G the prior covariance of z, and n₀ coefficients whose flat priors have density 1,

    -2 log p(y) ≈ F(y, z) + λ aᵀz + log det (I + H G) - n₀ log (2π / λ),

where z and a are at the mode, and the determinant has a factor for the flat priors too (Rasmussen
and Williams 2006, Gaussian Processes for Machine Learning, section 3.4).

`smooth` and `decompose` each supply their objective, and the determinant from their own solver.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._costs.base import excess_over_anchor, log_likelihood_at_anchor
from .._jax.arrays import along_first_axis
from .._jax.reductions import total
from .._jax.status import Code, StatusCode, WithStatus, detach_if_failed, fail_unless
from .._model.newton import agrees_with_solve, minimise
from .._model.objective import SeparableObjective


class Mode(NamedTuple):
    """The mode z of a posterior, and the Gaussian model that approximates the posterior there.

    That model has the data z, the weights H, and `force` added to its coefficients a.
    Solving it is one more Newton step, which does not move z, and gives f and its variances.

    Attributes:
        force: The slope of -F / 2λ.
        cost: F, less F at the anchor, where each term of F is about least. For large counts, F
            itself is a difference of large numbers that would lose most digits.
        penalty: λ aᵀz.
    """

    z: Float[Array, " m"]
    curvature: Float[Array, " m"]
    force: Float[Array, " m"]
    cost: Float[Array, ""]
    penalty: Float[Array, ""]

    def deviance(self, log_det: Array, n_flat: ArrayLike, lam: ArrayLike) -> Float[Array, ""]:
        """-2 (log p(y) - `anchor_log_likelihood`), given log det (I + H G)."""
        return self.cost + self.penalty + log_det - n_flat * jnp.log(2 * np.pi / lam)


def find_mode(objective: SeparableObjective, code: StatusCode) -> WithStatus[Mode]:
    (a, z, curvature, *_), code = minimise(objective, code, with_solution=False)
    objective = detach_if_failed(objective, code)
    force = -objective.slope(z) / objective.lam
    if objective.limits:
        # At the mode, a is the slope of -F / 2λ plus the multipliers of the limits on z. The limits
        # add no curvature here, since `objective` still has its initial multipliers of zero.
        force, curvature = a, objective.curvature(z) + objective.curvature_of_linear_terms(z)
    excess = excess_over_anchor(objective.cost, objective.y, objective.in_domain(z))
    cost, penalty = total(objective.weights * excess), objective.lam * total(a * z)
    return WithStatus(Mode(z, curvature, force, cost, penalty), code)


def anchor_log_likelihood(objective: SeparableObjective) -> Float[Array, ""]:
    """log p(y | z) at the anchor, which does not depend on the hyperparameters."""
    return total(objective.weights * log_likelihood_at_anchor(objective.cost, objective.y))


def check_reproduced(
    z: Float[Array, "m ..."],
    fitted: Float[Array, "m ..."],
    weights: Float[Array, " m"],
    size: Float[Array, ""],
) -> StatusCode:
    """Fails unless a Gaussian approximation's fitted values are the minimiser z it was made at.

    Only the active rows are compared, relative to the larger of z and `size`.
    """
    is_active = along_first_axis(weights > 0, z)
    return fail_unless(
        agrees_with_solve(jnp.where(is_active, fitted, 0), z, size), Code.NOT_CONVERGED
    )
