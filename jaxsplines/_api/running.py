"""Running compiled programs: the one retry loop, and the error for a failure that is known."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import numpy as np

from .._inputs.known import is_known
from .._jax.status import OK, Code, WithStatus
from .._model.model import Model
from .._solvers.interface import Solver, Term, with_fallback, with_more_modes
from .bounds import with_more_points
from .status import messages_of

_Attempt = TypeVar("_Attempt")
_Result = TypeVar("_Result")


def run_with_retries(
    attempt: _Attempt,
    program: Callable[[_Attempt], WithStatus[_Result]],
    retries: Mapping[Code, Callable[[_Attempt, _Result], _Attempt | None]],
    messages: Mapping[Code, str] | None = None,
    is_usable: Callable[[_Result], bool] = lambda _: False,
) -> tuple[_Result, _Attempt]:
    """What `program(attempt)` returns, and the attempt that succeeded.

    For a failure that a larger attempt may mend, such as a truncated series, `retries` has a
    function that gives that attempt, or None if there is none. If no attempt succeeds, the last
    result that `is_usable` is returned, or else the failure is raised.
    With a traced status there is one attempt, whose values are NaN if it fails.
    """
    fallback = None
    while True:
        # A truncated attempt is NaN by design, and is not the user's to debug.
        with jax.debug_nans(False):
            value, code = program(attempt)
        if not is_known(code) or (code := int(np.asarray(code))) == OK:
            return value, attempt
        if is_usable(value):
            fallback = value, attempt
        if code not in retries or (finer := retries[Code(code)](attempt, value)) is None:
            break
        attempt = finer
    if fallback is None:
        raise ValueError((messages or {}).get(Code(code), messages_of(None)[Code(code)]))
    return fallback


def run_model(
    model: Model[Term],
    program: Callable[[Model[Term]], WithStatus[_Result]],
    messages: Mapping[Code, str] | None = None,
) -> tuple[_Result, Solver]:
    """What `program(model)` returns, and the solver that had enough modes for it."""
    retries = {
        Code.TRUNCATED: functools.partial(_with_term, with_more_modes),
        Code.SINGULAR: functools.partial(_with_term, with_fallback),
        Code.OUT_OF_BOUNDS: with_more_points,
    }
    result, model = run_with_retries(model, program, retries, messages)
    return result, model.term.solver


def _with_term(
    change: Callable[[Term], Term | None], model: Model[Term], _: object
) -> Model[Term] | None:
    term = change(model.term)
    return None if term is None else model.replace(term=term)
