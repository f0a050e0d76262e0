"""Bases for the pytrees that every call makes."""

from types import MethodType
from typing import TYPE_CHECKING, Self

import equinox as eqx


class PublicModule(eqx.Module):
    """A module whose public methods are pytrees, as in Equinox, and whose private ones are not."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            found = object.__getattribute__(self, name)
            is_plain = type(found) is not MethodType or name[0] == "_"
            return found if is_plain else super().__getattribute__(name)


class LightModule(eqx.Module):
    """A module whose methods are plain ones.

    Equinox makes a pytree of each bound method, which would double the time of a small fit.
    """

    __getattribute__ = object.__getattribute__

    def replace(self, **changes: object) -> Self:
        """As unflattening does, it skips the checks of a new module, which take far longer."""
        assert changes.keys() <= self.__dataclass_fields__.keys()
        new = object.__new__(type(self))
        vars(new).update(vars(self), **changes)
        return new
