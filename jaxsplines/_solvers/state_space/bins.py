"""A long signal in bins of neighbours, on which a search for λ can find its way.

If f is constant within a bin, the bin's n samples act as one at their weighted mean, with the sum
of their weights. The rest adds (n - 1) log λ to the log det, and Σ w (y - mean)² / λ to the misfit.

Bins are made by merging pairs. Each merger's share of that sum is a squared Haar coefficient. In
white noise these have one size at every level, so signal that the bins would hide shows in them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import as_real, safe_divide
from ..._jax.reductions import total
from ..._jax.status import WithStatus, merge_channel_codes
from ..interface import Condensed, Design, LikelihoodTerms

LEAST_BINNED = 2**16
_LEVELS = 6
# A level that is less above the finer ones gains a fit under 0.02 in deviance for each coefficient.
_WHITE = 1.2


class Bins(NamedTuple):
    """`squares` and `n_merged` sum what the mergers took, over all channels."""

    knots: Float[Array, " bin"]
    weights: Float[Array, " bin"]
    y: Float[Array, "bin c"]
    squares: Float[Array, ""]
    n_merged: Float[Array, ""]
    is_white: Bool[Array, ""]

    @staticmethod
    def of(
        knots: Float[Array, " n"], weights: Float[Array, " n"], y: Float[Array, "n c"]
    ) -> "Bins":
        missing = -len(knots) % 2**_LEVELS
        knots, weights = jnp.pad(knots, (0, missing), "edge"), jnp.pad(weights, (0, missing))
        y, nothing = jnp.pad(y, ((0, missing), (0, 0))), as_real(0)
        bins = Bins(knots, weights, y, nothing, nothing, jnp.asarray(True))
        for _ in range(_LEVELS):
            bins = bins._halved()
        return bins

    def _halved(self) -> "Bins":
        knots, weights, y = (x.reshape(-1, 2, *x.shape[1:]) for x in self[:3])
        both, step = weights[:, 0] + weights[:, 1], y[:, 1] - y[:, 0]
        share = safe_divide(weights[:, 1], both)
        precision = weights[:, 0] * share
        squares = total(precision * jnp.sum(step**2, axis=1))
        count = step.shape[1] * total(as_real(precision > 0))
        is_white = squares * self.n_merged <= _WHITE * self.squares * count
        return Bins(
            knots[:, 0] + share * (knots[:, 1] - knots[:, 0]),
            both,
            y[:, 0] + share[:, None] * step,
            self.squares + squares,
            self.n_merged + count,
            self.is_white & is_white,
        )


class Binned(Condensed):
    """`design` has the bins for its measurements."""

    design: Design
    bins: Bins

    def likelihood_terms(self, lam: Array) -> WithStatus[LikelihoodTerms]:
        design, bins = self.design, self.bins
        factor = design.factor(design.arrange(bins.weights), lam, None)
        (log_det, misfit), codes = jax.vmap(
            lambda y: factor.likelihood_terms(design.arrange(y)), in_axes=1
        )(bins.y)
        log_det, misfit = jnp.sum(log_det), jnp.sum(misfit)
        terms = LikelihoodTerms(log_det + bins.n_merged * jnp.log(lam), misfit + bins.squares / lam)
        return WithStatus(terms, merge_channel_codes(codes))
