"""What a user sees of a failure: a status, an error, or another try with more modes."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Int

from .._core.arrays import Leaf
from .._core.status import Answer, Code
from .._inputs.known import is_known

_Attempt = TypeVar("_Attempt")
_Result = TypeVar("_Result")

_MESSAGES = {
    Code.OK: "ok",
    Code.NOT_FINITE: (
        "a position or a value is not finite; give that measurement a weight of 0 to leave it out"
    ),
    Code.BAD_PARAMETER: (
        "lam, gamma2, a weight, a noise level, a scale or the period is negative or not finite"
    ),
    Code.BAD_OPERATOR: (
        "the operator's parameters are out of range, or its response does not vanish at its "
        "null_frequencies"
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
        "the measurements do not determine the operator's null space; add measurements, or set "
        "gamma2 > 0"
    ),
    Code.SINGULAR: (
        "the system is singular in this precision, as with repeated measurements at lam = 0; "
        "raise lam, or enable float64"
    ),
    Code.TRUNCATED: (
        "the modes left out of a Fourier series matter more than the tolerance; raise n_modes or "
        "tolerance, and check the order declared for a Multiplier"
    ),
    Code.UNSUITED_SOLVER: (
        "the solver does not suit the data: StateSpace needs windows that do not overlap, and "
        "Diagonal equal weights on a grid; use Dense or Spectral"
    ),
    Code.OUTSIDE_DOMAIN: "the data or the cost's parameters are outside the cost's domain",
    Code.NOT_CONVERGED: (
        "Newton's iteration did not converge; the cost may have no minimiser (as when all counts "
        "are zero and the mean is free), which gamma2 > 0 cures, or may not be convex"
    ),
    Code.TOO_FEW: (
        "there are too few measurements to tell noise from signal; give more than the size of "
        "the operator's null space, or give yerr"
    ),
    Code.NO_OPTIMUM: (
        "the criterion is not finite at any amount of smoothing; rescale the data, or enable "
        "float64"
    ),
}


class Status(eqx.Module):
    """The outcome of a solve, or of each solve of a batch.

    Attributes:
        code: 0 where all is well. It is an array, and so works under `jit`.
    """

    code: Int[Leaf, "*batch"]

    @property
    def name(self) -> str | list[str]:
        """A short name such as "ok" or "undetermined"; a list of them for a batch."""
        return self._describe(lambda code: code.name.lower())

    @property
    def message(self) -> str | list[str]:
        """The cause and its remedy; a list of them for a batch."""
        return self._describe(_MESSAGES.__getitem__)

    def _describe(self, words: Callable[[Code], str]) -> str | list[str]:
        return np.vectorize(lambda code: words(Code(code)), otypes=[object])(self.code).tolist()

    def __getitem__(self, index: int | slice | Leaf | tuple[int | slice, ...]) -> "Status":
        return Status(self.code[index])

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.code, dtype)

    def __repr__(self) -> str:
        return f"Status({self.message!r})" if is_known(self) else "Status(traced)"


def settle(
    attempt: _Attempt,
    run: Callable[[_Attempt], Answer[_Result]],
    refined: Callable[[_Attempt], _Attempt | None] = lambda _: None,
    messages: Mapping[Code, str] | None = None,
) -> tuple[_Result, _Attempt]:
    """The library's one retry loop: what `run` answers, and the attempt that gave it.

    A known status of `truncated` brings a `refined` attempt while there is one, and any other known
    failure raises. A traced status is left to the answer, whose values are then NaN.
    """
    while True:
        value, code = run(attempt)
        if not is_known(code) or (code := Code(int(code))) == Code.OK:
            return value, attempt
        if code != Code.TRUNCATED or (finer := refined(attempt)) is None:
            raise ValueError((messages or {}).get(code, _MESSAGES[code]))
        attempt = finer
