"""The exact mean-square error of a linear estimator on a Gaussian bridge.

As in `dense/solver.py`, the signal is a sum of explicit modes, whose measurements are P and whose
coefficients have the prior variances V, and a remainder r with the Gram matrix G. The estimator is
a = A y and b = B y, and the noise has the covariance N. The errors of the two parts add:

    explicit modes:  tr((B P - I) V (B P - I)ᵀ) + tr(B (G + N) Bᵀ),
    remainder:       E‖r‖² + tr(H (Cov(a) - 2 A)),

where H is the Gram matrix of the remainder's kernel convolved with itself.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._api.bridge import GaussianBridge, clock_of_prior, lam_and_weights, require_prior, scale_of
from .._api.modelling import make_model
from .._api.running import run_model
from .._data.reader import BY_NOISE_VARIANCE, per_row, read
from .._data.scaling import to_user_unit
from .._inputs.known import is_known, jit_on_views
from .._inputs.numbers import as_nonnegative
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf, as_real, epsilon, matmul, real_dtype, safe_divide
from .._jax.status import (
    Code,
    WithStatus,
    detach_if_failed,
    fail_unless,
    first_failure,
    nan_if_failed,
)
from .._jax.types import Numbers, Scalar, Times
from .._kernels.gram import gram, tail_variance
from .._kernels.truncation import default_tolerance, truncation
from .._measurements.base import Measurements
from .._measurements.blocks import Points, total_size
from .._measurements.combined import as_measurements
from .._model.model import Model
from .._model.prepare import prepare
from .._operators.algebra import Product
from .._solvers.dense.factor import DenseDesign
from .._solvers.dense.solver import Dense
from .._solvers.interface import Design, Term, prior_and_data_shares


@keeps_device
def expected_error(
    prior: GaussianBridge,
    measurements: Measurements | Times,
    *,
    noise_variance: Numbers,
    lam: Scalar | None = None,
    gamma2: Scalar | None = None,
) -> Float[Leaf, ""]:
    """E‖s − s̃(γ, λ)‖² on the unit circle, where s̃ is `representer`'s fit to noisy data of s.

    It extends Proposition 8 to any operator and measurements, in O(M³). It is `inf` if the prior is
    too rough to have a norm (order 1/2 or less), or is flat where the estimator's is not.

    Args:
        prior: The law of s. The estimator has the same operator.
        measurements: ν, or the positions of samples.
        noise_variance: As for `mmse`. If it varies, the estimator has the posterior's `weights`.
        lam: The estimator's λ. By default the posterior's, which is the best.
        gamma2: The estimator's γ², from 0 to `inf`. By default the prior's, which is the best.

    Raises:
        ValueError: For bad input that is known. Traced input gives NaN instead.

    Example:
        >>> prior = js.GaussianBridge(js.D)
        >>> round(6 * 10 * float(js.expected_error(prior, js.Grid(10), noise_variance=0.0)), 2)
        1.0
    """
    require_prior(prior)
    measurements, clock = as_measurements(measurements), clock_of_prior(prior)
    count, most = len(measurements), Dense().max_size
    if count == 0:
        raise ValueError("measurements is empty; at least one is needed")
    noise = per_row(noise_variance, count, "noise_variance")
    best_lam, weights, is_valid = lam_and_weights(prior, noise)
    lam = best_lam if lam is None else as_nonnegative(lam, "lam")
    gamma2 = prior.gamma2 if gamma2 is None else as_nonnegative(gamma2, "gamma2", allow_inf=True)
    y = np.zeros(count)
    blocks = read(measurements, y, weights, missing=BY_NOISE_VARIANCE).blocks(clock)
    if (size := total_size(blocks)) > most:
        raise ValueError(
            f"expected_error takes at most {most} real measurements, not {size}; for more, "
            "average squared_distance over simulated trials"
        )
    scale, unit = scale_of(prior)
    truth = tuple(x.astype(real_dtype()) for x in (best_lam, prior.gamma2, scale))
    model = make_model(
        prior.operator,
        blocks,
        y,
        weights,
        lam,
        gamma2,
        solver=Dense(),
        is_valid=is_valid & (prior.gamma2 >= 0),
        may_pad=is_known(truth),
        may_centre=False,
    )
    return to_user_unit(run_model(model, lambda model: _error(model, truth))[0], unit, 2)


@jit_on_views
def _error(unprepared: Model[Term], truth: tuple[Leaf, Leaf, Leaf]) -> WithStatus[Array]:
    model = prepare(unprepared)
    design = model.term
    assert isinstance(design, DenseDesign)
    noise, true_gamma2, scale = detach_if_failed(truth, model.code)
    true_precision, is_null = design.precisions(true_gamma2)
    variances = safe_divide(1, true_precision)
    A, B, AP, bias, is_accurate = _linear_maps(model, design)
    inverse_weights = safe_divide(1, model.weights)[None]

    explicit_error = jnp.sum(bias**2 * variances[None])
    explicit_error += jnp.sum(B * (matmul(B, design.gram) + noise * inverse_weights * B))

    # Cov(a) - A, which is zero at the best λ and γ². The system's equations give it in terms of the
    # errors in those two, so that nothing cancels.
    mismatch = (noise - model.lam) * matmul(A * inverse_weights, A.T)
    mismatch += matmul(AP, jnp.where(is_null[:, None], variances[:, None] * AP.T - B, 0))
    energy, H, is_resolved = _remainder(design)
    terms = H * (mismatch - A)
    error = explicit_error + energy + jnp.sum(terms)

    rounding = epsilon() * (energy + jnp.linalg.norm(jax.lax.stop_gradient(terms)))
    is_too_rough = as_real(design.operator.order) <= 0.5
    is_unbounded = jnp.any((true_precision == 0) & (design.precisions(model.gamma2)[0] > 0))
    is_infinite = is_too_rough | is_unbounded
    code = first_failure(
        model.code,
        fail_unless(is_infinite | is_resolved, Code.TRUNCATED),
        fail_unless(is_infinite | (is_accurate & (rounding <= _accuracy() * error)), Code.SINGULAR),
    )
    return WithStatus(nan_if_failed(jnp.where(is_infinite, np.inf, scale * error), code), code)


def _accuracy() -> float:
    """The relative error past which a result is refused."""
    return epsilon() ** (1 / 3)


def _linear_maps(
    model: Model[Design], design: DenseDesign
) -> tuple[Array, Array, Array, Array, Array]:
    """A, B, A P and B P - I, and whether iterative refinement found B accurate.

    The last two solve the system for a right-hand side of their own. As products they would cancel,
    and a weak prior on the null space would magnify what is left.
    """
    factor = design.factor(model.weights, model.lam, model.gamma2)
    size = len(model.weights)
    prior_shares = prior_and_data_shares(design.precisions(model.gamma2)[0])[0]
    right_sides = jnp.diag(jnp.concatenate([model.weights, prior_shares]))
    maps, refinements = jax.vmap(factor.system.solve, out_axes=1)(right_sides)
    B = maps[size:, :size]
    is_accurate = jnp.max(jnp.abs(refinements[size:, :size])) <= _accuracy() * jnp.max(jnp.abs(B))
    return maps[:size, :size], B, maps[:size, size:], maps[size:, size:], is_accurate


def _remainder(design: DenseDesign) -> tuple[Float[Array, ""], Float[Array, "m m"], Array]:
    """E‖r‖², H, and whether the tails of both are within the tolerance."""
    operator, blocks, cutoff = design.operator, design.blocks, len(design.variances) - 1
    squared, origin = Product(operator, operator), Points(as_real(jnp.zeros(1)))
    energy = 2 * jnp.sum(design.variances) + tail_variance(operator, origin, cutoff)[0]
    H = jnp.block([[gram(squared, a, b, design.variances**2) for b in blocks] for a in blocks])
    errors = [
        truncation(operator, (origin,), (origin,), cutoff),
        truncation(squared, blocks, blocks, cutoff),
    ]
    return energy, H, jnp.all(jnp.stack(errors) <= default_tolerance())
