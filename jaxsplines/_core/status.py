"""Why a result is not `ok`."""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .arrays import Leaf, is_known
from .module import LightModule


class Code(enum.IntEnum):
    OK = 0
    NOT_FINITE = 1
    BAD_PARAMETER = 2
    BAD_OPERATOR = 3
    BAD_WINDOW = 4
    COARSE_POSITIONS = 5
    TOO_ROUGH = 6
    UNDETERMINED = 7
    SINGULAR = 8
    TRUNCATED = 9
    UNSUITED_SOLVER = 10
    OUTSIDE_DOMAIN = 11
    NOT_CONVERGED = 12
    TOO_FEW = 13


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
}


class Status(LightModule):
    """The outcome of a solve, or of each solve of a batch.

    Attributes:
        code: 0 where all is well. It is an array, and so works under `jit`.
    """

    code: Int[Leaf, "*batch"]

    @property
    def name(self) -> Any:
        """A short name such as "ok" or "undetermined"; a list of them for a batch."""
        return self._describe(lambda code: code.name.lower())

    @property
    def message(self) -> Any:
        """The cause and its remedy; a list of them for a batch."""
        return self._describe(_MESSAGES.__getitem__)

    def _describe(self, words: Any) -> Any:
        return np.vectorize(lambda code: words(Code(code)), otypes=[object])(self.code).tolist()

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.code, dtype)

    def __repr__(self) -> str:
        return f"Status({self.message!r})" if is_known(self) else "Status(traced)"


def unless(holds: Any, code: Code) -> Int[Array, ""]:
    """`code` if the condition fails anywhere."""
    return jnp.where(jnp.all(holds), np.int32(Code.OK), np.int32(code))


def first_failure(*codes: Any) -> Int[Array, ""]:
    result = jnp.zeros((), np.int32)
    for code in reversed(codes):
        result = jnp.where(code != 0, code, result)
    return result


def raise_if_failed(code: Any) -> None:
    if is_known(code) and int(code) != Code.OK:
        raise ValueError(_MESSAGES[Code(int(code))])


def nan_if_failed(tree: Any, code: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(code == 0, leaf, np.nan), tree)


def detach_if_failed(tree: Any, code: Any) -> Any:
    """Stops a failed solve's NaN from reaching the gradient of what its batch shares."""

    def detach(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(code == 0, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(detach, tree)
