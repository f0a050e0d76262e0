"""A time series as a sum of parts, and the interface of the two ways of solving for them:

    y = trend + Σ_j cycle_j + X β + red noise + white noise.

`augmented_filter.py` solves any such sum, with truncated cycles. `single_cycle.py` solves one cycle
with covariates and white noise exactly.

K is the covariance of y, and P its inverse once all that has a flat prior is projected out, so that
a = P y. For each parameter θ, with K_θ = ∂K / ∂log θ, the restricted likelihood has the gradient

    ∂(-2 log p(y)) / ∂log θ = tr(P K_θ) - aᵀ K_θ a.

For a variance, the trace is its part's degrees of freedom. The average information,
(K_θ a)ᵀ P (K_η a), stands in for the Hessian (Gilmour, Thompson and Cullis 1995, Biometrics 51,
1440).

Time runs from 0 at the first datum to 1 at the last, and phases count from the first datum too.
y has a size near 1, and always has an axis of channels. Rows are in the user's order.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..._jax.arrays import Leaf, as_real
from ..._jax.module import Record
from ..._jax.status import StatusCode, WithStatus
from ..._operators.algebra import Operator

# Indices into the vector of parameters: the white noise's variance, the trend's scale, the red
# noise's variance and timescale, and then each cycle's scale. An absent part has a variance of 0.
WHITE, TREND, RED, TIMESCALE, FIRST_CYCLE = range(5)


class Rows(NamedTuple):
    """The times, phases and covariates at which the series is measured or predicted.

    Attributes:
        rounding: The exact time less `time`, so that short gaps keep their digits in float32.
    """

    time: Float[Leaf, "*m"]
    rounding: Float[Leaf, "*m"]
    phases: Float[Leaf, "*m cycle"]
    covariates: Float[Leaf, "*m p"]

    def is_finite(self) -> Bool[Array, " m"]:
        # The covariates are multiplied by zero so that a sum of finite ones cannot overflow.
        return jnp.isfinite(self.time + jnp.sum(self.phases, 1) + jnp.sum(self.covariates * 0, 1))

    def cleaned(self) -> "Rows":
        """The rows with zeros for what is not finite."""
        return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), self)

    def since(self, other: "Rows") -> Float[Array, " m"]:
        """The time from each of the other rows to each of these."""
        return (self.time - other.time) + (self.rounding - other.rounding)

    def gaps(self) -> Float[Array, " gap"]:
        """The time from each row to the next, for sorted rows."""
        gaps = jnp.diff(self.time) + jnp.diff(self.rounding)
        return jnp.where(gaps < 0, 0, gaps)


class Included(NamedTuple):
    """Which parts a prediction sums. X β is always included, for the covariates in its rows."""

    trend: Bool[Leaf, ""]
    red_noise: Bool[Leaf, ""]
    cycles: Bool[Leaf, " cycle"]


class Innovations(NamedTuple):
    """What the tests of a forecast need at each row.

    Attributes:
        errors: For y less the fitted regression, the error of the prediction from the earlier
            rows, over its standard deviation.
        trend: The trend's mean.
        regression: That of the cycles and the covariates together.
    """

    errors: Float[Array, "*m c"]
    trend: Float[Array, "*m c"]
    regression: Float[Array, "*m c"]


class PartsPosterior(NamedTuple):
    """The posterior at given parameters.

    Attributes:
        precisions: W, those of the white noise, which are zero in the inactive rows.
        fitted: The mean of all the parts but the white noise.
        log_det: log det (W K) + log det (Φᵀ K⁻¹ Φ), for the columns Φ that have flat priors.
        misfit: yᵀa, summed over channels.
        kept: What the implementation needs for predictions.
        for_sensitivity: What it needs for `Parts.sensitivity` alone.
        innovations: None if there is no Kalman filter.
    """

    parameters: Float[Array, " d"]
    precisions: Float[Array, " m"]
    a: Float[Array, "m c"]
    fitted: Float[Array, "m c"]
    effects: Float[Array, "p c"]
    log_det: Float[Array, ""]
    misfit: Float[Array, ""]
    code: StatusCode
    kept: PyTree
    for_sensitivity: PyTree = None
    innovations: Innovations | None = None


class Sensitivity(NamedTuple):
    """The terms of the likelihood's derivatives in the logarithms of the parameters.

    Attributes:
        traces: tr(P K_θ), for one channel.
        quadratic_forms: aᵀ K_θ a, summed over channels, as `information` is.
        variates: The working variates K_θ a.
        leverages: ∂fitted_m / ∂y_m.
    """

    traces: Float[Array, " d"]
    quadratic_forms: Float[Array, " d"]
    information: Float[Array, "d d"]
    variates: Float[Array, "m c d"]
    leverages: Float[Array, " m"]


class Truncation(NamedTuple):
    """The errors from omitting each cycle's high modes, with 1, 2, 4, ... times as many kept."""

    of_values: Float[Array, "cycle doubling"]
    of_likelihood: Float[Array, "cycle doubling"]


class Parts(Record):
    """A sum of parts at fixed rows, prepared for any parameters and data."""

    @property
    @abc.abstractmethod
    def operators(self) -> tuple[Operator, ...]:
        """The operator of each cycle."""

    @property
    @abc.abstractmethod
    def n_flat(self) -> int:
        """The number of coefficients with a flat prior."""

    @property
    def short_gap(self) -> Float[Array, ""]:
        """The lower quartile of the gaps in time, which only a model with red noise needs."""
        return as_real(1)

    def coarsened(self) -> "Parts | None":
        """The same parts with far fewer modes, for the first steps of a search, or None."""
        return None

    @abc.abstractmethod
    def condition(
        self,
        parameters: Float[Array, " d"],
        precisions: Float[Array, " m"],
        y: Float[Array, "m c"],
        force: Float[Array, "m c"] | None = None,
    ) -> PartsPosterior:
        """The posterior for which a = precisions · (y - fitted) + force."""

    @abc.abstractmethod
    def sensitivity(
        self, posterior: PartsPosterior, white_share: Float[Array, " m"]
    ) -> Sensitivity:
        """The likelihood's derivatives. `WHITE` scales `white_share` of each row's noise."""

    @abc.abstractmethod
    def truncation(self, posterior: PartsPosterior) -> Truncation: ...

    @abc.abstractmethod
    def fourier(self, posterior: PartsPosterior, cycle: int) -> Complex[Array, "k c"]:
        """From k = 0, the Fourier coefficients of a cycle's modes that are fitted as columns."""

    @abc.abstractmethod
    def mean(self, posterior: PartsPosterior, rows: Rows, included: Included) -> WithStatus[Array]:
        """The mean of the sum of the included parts, with a column for each channel."""

    @abc.abstractmethod
    def variance(
        self, posterior: PartsPosterior, rows: Rows, included: Included
    ) -> WithStatus[Array]:
        """The variance of the sum of the included parts, which all channels share."""

    def variance_of_cycles(
        self, posterior: PartsPosterior, rows: Rows, included: Included
    ) -> WithStatus[Array]:
        """`variance` for a sum without the trend and the red noise, which may be far cheaper."""
        return self.variance(posterior, rows, included)

    @abc.abstractmethod
    def variance_of_effects(self, posterior: PartsPosterior) -> Float[Array, " p"]: ...


class Unprepared(Record):
    """A sum of parts as `decompose` builds it, outside the compiled program."""

    rows: Rows

    @property
    @abc.abstractmethod
    def operators(self) -> tuple[Operator, ...]: ...

    @abc.abstractmethod
    def prepare(self, is_active: Bool[Array, " m"]) -> WithStatus[Parts]:
        """Does the work that depends on neither the parameters nor y."""
