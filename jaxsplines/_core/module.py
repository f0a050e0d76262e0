"""A base for the pytrees that every call makes."""

import dataclasses
from typing import Self

import equinox as eqx


class LightModule(eqx.Module):
    """A module whose methods are plain ones.

    Equinox makes a pytree of each bound method, which would double the time of a small fit.
    """

    __getattribute__ = object.__getattribute__

    def replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)
