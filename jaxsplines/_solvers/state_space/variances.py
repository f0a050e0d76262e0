"""The posterior variance between the knots, from the nearer end of a gap.

Let a gap of length Δ have the endpoints (x, μ) and the sensitivity Z of `elements.py`. At a
distance d into it, and e = Δ - d from its end, the state has the covariance

    Q(d) + U Z Uᵀ,        with U = [F(d), Q(d) F(e)ᵀ].

Near the end of a wide gap both terms are huge, and they cancel. There the state is taken back from
the gap's last state x′ instead. The same formula holds with d = -e, with -Q(d) as its first term,
and with the sensitivity of (x′, μ), whose blocks are the next gap's xx, I + F(Δ) xm + Q(Δ) mm, and
mm. A knot without weight is not an end, so e is measured to the next active one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import epsilon
from ..._jax.control import select
from .dynamics import Dynamics
from .elements import EndpointJacobian
from .events import SortedMeasurements
from .kalman import GapCovariance
from .small import Algebra, dot

# A variance must exceed this many roundings of the terms that cancel in it, which keeps its error
# under a few per cent.
_LEAST_ROUNDINGS = 100


class Variances(NamedTuple):
    """Posterior variances.

    Attributes:
        is_accurate: Whether each is well above the rounding error of the terms that cancel in it.
        process_noise: The variance that the prior adds across the query's whole gap.
    """

    values: Float[Array, " q"]
    is_accurate: Bool[Array, " q"]
    process_noise: Float[Array, " q"]


def variances_at(
    dynamics: Dynamics,
    measurements: SortedMeasurements,
    is_active: Bool[Array, " n"] | None,
    covariances_of: Callable[[Int[Array, " q"]], tuple[GapCovariance, GapCovariance]],
    phase: Float[Array, " q"],
    derivative: int,
) -> Variances:
    """The variance of a derivative of f at each phase.

    Args:
        is_active: The mask of the knots that count as ends, or None if all do.
        covariances_of: Gives the covariances of some gaps, and those of the gaps after them.
    """
    at = measurements.locate(phase)
    in_active_gap = at if is_active is None else measurements.between_active(at, is_active)
    uses_end = in_active_gap.is_near_end(dynamics.fastest_rate)
    gap, d, e = select(
        uses_end,
        (in_active_gap.gap, -in_active_gap.until, in_active_gap.until),
        (at.gap, at.since, at.until),
    )

    algebra = Algebra(dynamics.size, phase.shape)
    (Z, filtered_variances), following = algebra.load(covariances_of(gap))
    (F, Q), (F_remaining, _), (F_gap, Q_gap) = dynamics.over(algebra, d, e, measurements.gaps(gap))
    xm_of_end = algebra.identity() + F_gap @ Z.xm + Q_gap @ Z.mm
    Z, filtered_variances = jax.tree.map(
        lambda of_end, of_start: jnp.where(
            jnp.broadcast_to(uses_end, of_end.shape), of_end, of_start
        ),
        (EndpointJacobian(following.sensitivity.xx, xm_of_end, Z.mm), following.filtered_variances),
        (Z, filtered_variances),
    )
    u, v = F.row(derivative).T, F_remaining @ Q.row(derivative).T
    of_noise = jnp.where(uses_end, -Q[derivative, derivative], Q[derivative, derivative])
    variances = of_noise + dot(u, Z.xx @ u + (Z.xm @ v) * 2.0) + dot(v, Z.mm @ v)

    terms = of_noise + sum(u[i, 0] ** 2 * filtered_variances[i, 0] for i in range(dynamics.degree))
    is_accurate = ~(jnp.abs(variances) < _LEAST_ROUNDINGS * epsilon() * terms)
    return Variances(variances, is_accurate, Q_gap[derivative, derivative])
