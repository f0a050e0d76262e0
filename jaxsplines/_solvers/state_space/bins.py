"""A long signal averaged in bins of neighbours, which gives a search for λ a cheap first guess.

If f is constant within a bin, the bin's n samples act as one at their weighted mean, with the sum
of their weights. The rest adds (n - 1) log λ to the log det, and Σ w (y - mean)² / λ to the misfit.

Bins are made by merging pairs, and each merger adds a squared Haar coefficient to that sum. In
white noise these have the same mean at every level, so they reveal signal that the bins would hide.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import as_real, safe_divide
from ..._jax.reductions import total
from ..._jax.status import WithStatus, merge_channel_codes
from ..interface import Design, LikelihoodSummary, LikelihoodTerms

# Past this many knots, the search for λ starts on bins. Up to it, a whole search takes less time
# than compiling a second filter for them.
LEAST_BINNED = 2**16
# Pairs are merged this many times, so a bin has 64 samples.
_LEVELS = 6
# The most by which a level's mean square may exceed that of the finer levels. Fitting so small an
# excess would lower the deviance by under 0.02 for each coefficient.
_MAX_VARIANCE_RATIO = 1.2


class Bins(NamedTuple):
    """The weighted mean phase, the total weight and the weighted mean data of each bin.

    Attributes:
        squares: The sum of the squared Haar coefficients, over all channels.
        n_merged: Their number.
        is_white: Whether their mean square is about the same at every level.
    """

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
        y, zero = jnp.pad(y, ((0, missing), (0, 0))), as_real(0)
        bins = Bins(knots, weights, y, zero, zero, jnp.asarray(True))
        for _ in range(_LEVELS):
            bins = bins._halved()
        return bins

    def _halved(self) -> "Bins":
        knots, weights, y = (x.reshape(-1, 2, *x.shape[1:]) for x in self[:3])
        pair_weights, difference = weights[:, 0] + weights[:, 1], y[:, 1] - y[:, 0]
        share = safe_divide(weights[:, 1], pair_weights)
        precision = weights[:, 0] * share
        squares = total(precision * jnp.sum(difference**2, axis=1))
        count = difference.shape[1] * total(as_real(precision > 0))
        is_white = squares * self.n_merged <= _MAX_VARIANCE_RATIO * self.squares * count
        return Bins(
            knots[:, 0] + share * (knots[:, 1] - knots[:, 0]),
            pair_weights,
            y[:, 0] + share[:, None] * difference,
            self.squares + squares,
            self.n_merged + count,
            self.is_white & is_white,
        )


class Binned(LikelihoodSummary):
    """The likelihood of binned data. `design` has the bins for its measurements."""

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
