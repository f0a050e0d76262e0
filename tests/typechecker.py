"""Checks types and shapes at run time, except where the library must itself refuse bad input."""

from beartype import BeartypeConf, beartype

_CHECK = beartype(conf=BeartypeConf(is_pep484_tower=True))
# beartype resolves neither `Self` for one method at a time, nor a generic named tuple.
_UNSUPPORTED = "typing.Self", "status.Answer"


def check(function):
    hints = function.__annotations__
    if "SupportsArray" in str(hints):
        return function
    function.__annotations__ = {
        name: hint for name, hint in hints.items() if not any(u in str(hint) for u in _UNSUPPORTED)
    }
    return _CHECK(function)
