"""A base for the pytrees that every call makes."""

import equinox as eqx


class LightModule(eqx.Module):
    """A module whose methods are plain ones.

    Equinox makes a pytree of each bound method, which would double the time of a small fit.
    """

    __getattribute__ = object.__getattribute__
