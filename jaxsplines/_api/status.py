"""What a user sees of a failure: its cause and its remedy, as a status or as an error."""

import functools
from collections.abc import Callable
from typing import Literal, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Int

from .._inputs.known import is_known
from .._jax.arrays import Leaf
from .._jax.module import PublicModule
from .._jax.status import Code

# The function that made a fit, whose arguments a remedy may name.
Verb: TypeAlias = Literal["representer", "mmse", "smooth", "decompose", "sparse", "torus"] | None

_CAUSES = {
    Code.OK: "ok",
    Code.NOT_FINITE: "a position, a value or a covariate is not finite",
    Code.BAD_PARAMETER: (
        "lam, gamma2, a weight, a noise level, a scale or the period is negative or not finite, "
        "or the bounds are crossed"
    ),
    Code.BAD_OPERATOR: (
        "the operator's parameters are out of range, or its response does not vanish at its "
        "null_frequencies and only there"
    ),
    Code.BAD_WINDOW: "a window does not end after it starts, in this precision",
    Code.COARSE_POSITIONS: (
        "traced positions are too many periods from zero for this precision; subtract whole "
        "periods before the compiled function, or enable float64"
    ),
    Code.TOO_ROUGH: (
        "the operator's order is too low for these measurements; it must exceed theirs by over 1/2"
    ),
    Code.UNDETERMINED: (
        "the measurements do not determine the operator's null space; add measurements, or take "
        "an operator with a smaller one"
    ),
    Code.SINGULAR: (
        "the system is singular in this precision, as with repeated measurements and no noise, or "
        "dense data beside a wide gap; enable float64"
    ),
    Code.TRUNCATED: (
        "the modes left out of a Fourier series matter more than the tolerance; check the order "
        "declared for any Multiplier, or take a smoother operator"
    ),
    Code.UNSUITED_SOLVER: (
        "the solver does not suit the data: StateSpace needs windows that do not overlap, and "
        "Diagonal equal weights on a grid"
    ),
    Code.OUTSIDE_DOMAIN: "the data or the cost's parameters are outside the cost's domain",
    Code.NOT_CONVERGED: (
        "Newton's iteration did not converge; the cost may have no minimiser (as when all counts "
        "are zero, or all those with a flag set), or may not be convex"
    ),
    Code.TOO_FEW: (
        "there are too few measurements to tell noise from signal; give more than the "
        "operator's null modes plus the covariates, or give yerr"
    ),
    Code.NO_OPTIMUM: (
        "the criterion is not finite at any amount of smoothing; rescale the data, or enable "
        "float64"
    ),
    Code.COLLINEAR: (
        "the data cannot tell a covariate from the others, or from the operator's null space, "
        "which usually holds the constant; drop a covariate"
    ),
    Code.COARSE_BOUNDS: (
        "f is too far from zero, beside its range, to be bounded in this precision; subtract a "
        "constant from y and the bounds, or enable float64"
    ),
    Code.OUT_OF_BOUNDS: (
        "the fit meets its bounds in too many places to be kept within them; raise lam, enable "
        "float64, or, if the call is under jit, make it outside, where it retries with more "
        "constraint points"
    ),
    Code.UNCERTIFIED: (
        "this precision cannot certify the fit, whose duality gap stays too large; enable float64 "
        "if this is float32, or give a larger lam"
    ),
    Code.TOO_MANY_KNOTS: "the fit needs more than max_knots knots; raise max_knots, or lam",
    Code.STALLED: (
        "conjugate gradients stalled, as they do with little smoothing where data are scarce; "
        "give a larger lam or noise_variance, or a smaller shape"
    ),
    Code.NOT_LINEAR: (
        "the function of a Linear is not linear, or not finite; subtract any offset from y, and "
        "give real=True if it takes the real part of a complex image"
    ),
    Code.BAD_FILTER: (
        "a filter's response is not finite, or makes a real signal complex; a real filter has "
        "response(-k) = conj(response(k)), and any other needs real=False"
    ),
}


def _with_solver(verb: str) -> dict[Code, str]:
    return {
        Code.TRUNCATED: (
            f", or give js.{verb} a solver with more n_modes or tolerance, such as "
            "js.solvers.Dense(n_modes=16384) or js.solvers.Dense(tolerance=1e-4)"
        ),
        Code.UNSUITED_SOLVER: f"; give js.{verb} the solver Dense or Spectral",
    }


# What each function adds to a message.
_REMEDIES: dict[Verb, dict[Code, str]] = {
    None: {},
    "representer": _with_solver("representer")
    | {
        Code.NOT_FINITE: "; give that measurement a weight of 0 to leave it out",
        Code.UNDETERMINED: ", or set gamma2 > 0",
        Code.SINGULAR: ", or raise lam",
        Code.NOT_CONVERGED: (
            "; if it has no minimiser, set gamma2 > 0. If there are bounds, they may admit no f, "
            "or need float64"
        ),
    },
    "mmse": _with_solver("mmse")
    | {
        Code.NOT_FINITE: "; give that measurement a noise_variance of inf to leave it out",
        Code.UNDETERMINED: ", or give the prior a gamma2 > 0",
        Code.SINGULAR: ", or raise noise_variance",
    },
    "smooth": _with_solver("smooth")
    | {
        Code.NOT_FINITE: "; make it NaN to leave that measurement out",
        Code.SINGULAR: ", or give js.smooth a larger lam",
        Code.NOT_CONVERGED: (
            "; if it has no minimiser, use an operator with no null space, such as js.D + js.I. "
            "If a curve almost separates the outcomes, give lam"
        ),
    },
}


# `decompose`, `js.sparse` and `js.torus` have messages of their own.
_OF_DECOMPOSE = {
    Code.NOT_FINITE: "a time, a value or a covariate is infinite; make it NaN to leave its row out",
    Code.BAD_PARAMETER: (
        "a weight, yerr, a variance, a scale, the timescale or a period is negative or not finite"
    ),
    Code.UNDETERMINED: (
        "the data cannot tell the covariates from one another, or from the trend's level and "
        "slope; drop a covariate, or add data at other times"
    ),
    Code.SINGULAR: (
        "the parts cannot be told apart in this precision, as with next to no noise or at the end "
        "of an immense gap; enable float64, or give a larger noise_variance"
    ),
    Code.TRUNCATED: (
        "the modes left out of a cycle matter more than the tolerance; under jit or vmap, give it "
        "more, as in js.Cycle(period, n_modes=256); otherwise use a smoother operator or a smaller "
        "scale"
    ),
    Code.NOT_CONVERGED: (
        "Newton's iteration did not converge; the cost may have no minimiser, as when the "
        "covariates separate the outcomes, or may not be convex; or the estimate of its scale did "
        "not settle, so give the scale"
    ),
    Code.TOO_FEW: (
        "there are too few measurements to tell noise from signal; give more than the trend's "
        "level and slope and the covariates take, or give every parameter"
    ),
    Code.NO_OPTIMUM: (
        "the search for the parameters did not settle; give some of them, leave out a part, or "
        "enable float64"
    ),
}


_OF_SPARSE = {
    Code.BAD_WINDOW: (
        "a window does not end after it starts, or is too narrow for this precision; enable "
        "float64, or give narrow ones as js.Samples"
    ),
    Code.NOT_FINITE: "a position or a value is not finite; give that measurement a weight of 0",
    Code.BAD_PARAMETER: (
        "lam or the period is not positive and finite, or a weight is negative or not finite"
    ),
    Code.TRUNCATED: (
        "the measurements have finer detail than the search for knots resolves, as from a very "
        "narrow or a box-shaped filter, or Fourier samples at very high k; use js.Averages for a "
        "box filter, and pass k as a NumPy array"
    ),
    Code.TOO_FEW: (
        "there are too few measurements to tell noise from signal; give more than the "
        "operator's null modes, or give lam"
    ),
}


_OF_TORUS = {
    Code.NOT_FINITE: (
        "a position, a value or a sensitivity is not finite; give that measurement a weight of 0"
    ),
    Code.BAD_PARAMETER: (
        "lam, a noise variance, the scale or the period is not positive and finite, or gamma2 or "
        "a weight is negative"
    ),
    Code.TOO_ROUGH: (
        "the operator is too rough for samples in d dimensions, which need an order above d / 2; "
        "raise the order, or give a shape"
    ),
    Code.UNDETERMINED: (
        "the measurements do not determine the operator's null modes, such as the constant; take "
        "js.torus.Matern, which has none, or give representer or the prior a gamma2 > 0"
    ),
    Code.SINGULAR: (
        "rounding errors would spoil the fit, as they do in a hole among the data with little "
        "smoothing; enable float64 if this is float32, or give a larger lam or noise_variance"
    ),
    Code.TRUNCATED: (
        "the modes outside the band matter by more than 0.5 % of the fit's range, and the band "
        "cannot be widened, because the call is under jit or the band is at its size limit; give a "
        "shape, or smooth more, with a larger lam or noise_variance"
    ),
    Code.NOT_CONVERGED: (
        "Newton's iteration did not converge; the cost may not be convex, or may have no "
        "minimiser, as when all counts are zero; try gamma2 > 0, a larger lam, or float64"
    ),
    Code.TOO_FEW: (
        "there are too few measurements to tell noise from signal; give more than the operator's "
        "null modes, or use js.torus.representer"
    ),
    Code.NO_OPTIMUM: "the search for λ did not settle; give the operator or lam, or enable float64",
}
_OF_OWN_MESSAGES = {"decompose": _OF_DECOMPOSE, "sparse": _OF_SPARSE, "torus": _OF_TORUS}


@functools.cache
def messages_of(verb: Verb) -> dict[Code, str]:
    if verb in _OF_OWN_MESSAGES:
        return _CAUSES | _OF_OWN_MESSAGES[verb]
    return {code: cause + _REMEDIES[verb].get(code, "") for code, cause in _CAUSES.items()}


class Status(PublicModule):
    """The outcome of a solve, or of each solve of a batch.

    Attributes:
        code: 0 where all is well. It is an array, and so works under `jit`.
    """

    code: Int[Leaf, "*batch"]
    _verb: Verb = eqx.field(static=True, default=None)

    @property
    def name(self) -> str | list[str]:
        """A short name such as "ok" or "undetermined"; a list of them for a batch."""
        return self._describe(lambda code: code.name.lower())

    @property
    def message(self) -> str | list[str]:
        """The cause and its remedy; a list of them for a batch."""
        return self._describe(messages_of(self._verb).__getitem__)

    def _describe(self, words: Callable[[Code], str]) -> str | list[str]:
        return np.vectorize(lambda code: words(Code(code)), otypes=[object])(self.code).tolist()

    def __getitem__(self, index: int | slice | Leaf | tuple[int | slice, ...]) -> "Status":
        return Status(self.code[index], self._verb)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.code, dtype)

    def __repr__(self) -> str:
        return f"Status({self.message!r})" if is_known(self) else "Status(traced)"
