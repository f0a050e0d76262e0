"""Checks types and shapes at run time, except where the library must itself refuse bad input."""

import functools

from beartype import BeartypeConf, beartype

_CHECK = beartype(conf=BeartypeConf(is_pep484_tower=True))
# beartype cannot resolve `Self` for one method at a time, a generic named tuple, or a lazy import.
_UNSUPPORTED = (
    "typing.Self",
    "status.WithStatus",
    "_problem.PathPoint",
    "_path._Path",
    "reader.Data",
    "Axes",
    "optax.",
)


def check(function):
    """Builds the checks at the first call, since building them all takes seconds."""

    @functools.cache
    def checked():
        hints = function.__annotations__
        if "SupportsArray" in str(hints) or function.__name__ == "squared_distance":
            return function
        function.__annotations__ = {
            name: hint
            for name, hint in hints.items()
            if not any(kind in str(hint) for kind in _UNSUPPORTED)
        }
        return _CHECK(function)

    return lambda *arguments, **keywords: checked()(*arguments, **keywords)
