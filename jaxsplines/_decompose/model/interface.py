"""A time series as a sum of parts, and what a way of solving for them must offer:

    y = trend + Σ_j cycle_j + X β + red noise + white noise.

K is the covariance of y, and P its inverse once all that has a flat prior is projected out, so that
a = P y. Each variance θ has a share K_θ = ∂K / ∂log θ in it, and

    ∂(-2 log p(y)) / ∂log θ = tr(P K_θ) - aᵀ K_θ a.

The trace is the part's degrees of freedom. The average information (K_θ a)ᵀ P (K_η a) stands in for
the second derivatives (Gilmour, Thompson and Cullis 1995, Biometrics 51, 1440).

Time runs from 0 at the first datum to 1 at the last, and phases count from the first datum too.
y has a size near 1, and always has an axis of channels. Rows are in the user's order.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..._jax.arrays import Leaf, as_real
from ..._jax.module import LightModule
from ..._jax.status import StatusCode, WithStatus
from ..._operators.algebra import Operator

# The places in a vector of parameters. A part that is absent has a variance of 0.
WHITE, TREND, RED, TIMESCALE, FIRST_CYCLE = range(5)


class Rows(NamedTuple):
    """Where the series is measured, or asked for.

    Attributes:
        rounding: What the working precision has lost of the time.
    """

    time: Float[Leaf, "*m"]
    rounding: Float[Leaf, "*m"]
    phases: Float[Leaf, "*m cycle"]
    covariates: Float[Leaf, "*m p"]

    def is_finite(self) -> Bool[Array, " m"]:
        return jnp.isfinite(self.time + jnp.sum(self.phases, 1) + jnp.sum(self.covariates * 0, 1))

    def cleaned(self) -> "Rows":
        return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), self)

    def gaps(self) -> Float[Array, " gap"]:
        gaps = jnp.diff(self.time) + jnp.diff(self.rounding)
        return jnp.where(gaps < 0, 0, gaps)


class Included(NamedTuple):
    """The parts that a question sums, beside the covariates that it gives."""

    trend: Bool[Leaf, ""]
    red_noise: Bool[Leaf, ""]
    cycles: Bool[Leaf, " cycle"]


class Conditioned(NamedTuple):
    """The posterior at given parameters.

    Attributes:
        precisions: Of the white noise; zero for a row that does not count.
        effects: β.
        log_det: Of K with each row multiplied by its precision, and of the flat priors' share.
        misfit: yᵀa, summed over channels.
        kept: What questions need.
        scratch: What only the derivatives need.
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
    scratch: PyTree = None


class Sensitivity(NamedTuple):
    """For each parameter. The energies and the information are summed over channels.

    Attributes:
        traces: tr(P K_θ).
        energies: aᵀ K_θ a.
        shares: K_θ a.
        leverages: ∂fitted_m / ∂y_m.
    """

    traces: Float[Array, " d"]
    energies: Float[Array, " d"]
    information: Float[Array, "d d"]
    shares: Float[Array, "m c d"]
    leverages: Float[Array, " m"]


class Truncation(NamedTuple):
    """What the omitted modes of each cycle change, with 1, 2, 4, ... times as many modes kept."""

    of_values: Float[Array, "cycle doubling"]
    of_likelihood: Float[Array, "cycle doubling"]


class Parts(LightModule):
    """The parts of a model, prepared for any parameters and data."""

    @property
    @abc.abstractmethod
    def operators(self) -> tuple[Operator, ...]: ...

    @property
    @abc.abstractmethod
    def n_flat(self) -> int:
        """How many coefficients have a flat prior."""

    @property
    def short_gap(self) -> Float[Array, ""]:
        """The lower quartile of the gaps in time, where there is red noise to need it."""
        return as_real(1)

    def sketched(self) -> "Parts | None":
        """The same with far fewer modes, for the first steps of a search."""
        return None

    @abc.abstractmethod
    def condition(
        self,
        parameters: Float[Array, " d"],
        precisions: Float[Array, " m"],
        y: Float[Array, "m c"],
        force: Float[Array, "m c"] | None = None,
    ) -> Conditioned:
        """The posterior for which a = precisions · (y - fitted) + force."""

    @abc.abstractmethod
    def sensitivity(self, posterior: Conditioned, white_share: Float[Array, " m"]) -> Sensitivity:
        """`white_share` is the share of each row's noise that the parameter `WHITE` scales."""

    @abc.abstractmethod
    def truncation(self, posterior: Conditioned) -> Truncation: ...

    @abc.abstractmethod
    def fourier(self, posterior: Conditioned, cycle: int) -> Complex[Array, "k c"]:
        """From k = 0, the coefficients of those modes of a cycle that are columns."""

    @abc.abstractmethod
    def mean(self, posterior: Conditioned, rows: Rows, included: Included) -> WithStatus[Array]:
        """With a column for each channel."""

    @abc.abstractmethod
    def variance(
        self, posterior: Conditioned, rows: Rows, included: Included
    ) -> WithStatus[Array]: ...

    def variance_of_cycles(
        self, posterior: Conditioned, rows: Rows, included: Included
    ) -> WithStatus[Array]:
        """The same, where neither the trend nor the red noise is included."""
        return self.variance(posterior, rows, included)

    @abc.abstractmethod
    def variance_of_effects(self, posterior: Conditioned) -> Float[Array, " p"]: ...


class Unprepared(LightModule):
    """Parts as the front end gives them."""

    rows: Rows

    @property
    @abc.abstractmethod
    def operators(self) -> tuple[Operator, ...]: ...

    @abc.abstractmethod
    def prepare(self, is_active: Bool[Array, " m"]) -> WithStatus[Parts]: ...
