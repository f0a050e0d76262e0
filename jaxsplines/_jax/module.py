"""Base classes for the library's pytrees, and a check of users' subclasses."""

import abc
import dataclasses
import operator
from collections.abc import Callable, Iterable
from types import MethodType
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast, dataclass_transform

import equinox as eqx
import jax

_Module = TypeVar("_Module")


class PublicModule(eqx.Module):
    """An Equinox module. Only its public bound methods are made pytrees, since that takes time."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            value = object.__getattribute__(self, name)
            is_plain = type(value) is not MethodType or name[0] == "_"
            return value if is_plain else super().__getattribute__(name)


def assemble(kind: type[_Module], **fields: object) -> _Module:
    """An instance with exactly these fields, made as unflattening makes one, without `__init__`.

    Equinox's checks of a new module take as long as filtering 500 points does.
    """
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


@dataclass_transform(field_specifiers=(eqx.field,))
class Record(abc.ABC):  # noqa: B024
    """A dataclass that is a pytree. Fields declared by `eqx.field(static=True)` are structure.

    Each fit makes and flattens a dozen of these, which as Equinox modules would take longer than a
    small solve.
    """

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        fields = dataclasses.fields(dataclasses.dataclass(cast("Any", cls), eq=False))
        static = [field.name for field in fields if field.metadata.get("static")]
        dynamic = [field.name for field in fields if field.name not in static]
        children, structure, names = _getter(dynamic), _getter(static), dynamic + static
        keys = [jax.tree_util.GetAttrKey(name) for name in dynamic]

        def unflatten(structure: tuple[object, ...], children: Iterable[object]) -> Self:
            record = object.__new__(cls)
            vars(record).update(zip(names, (*children, *structure), strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda record: (zip(keys, children(record), strict=True), structure(record)),
            unflatten,
            lambda record: (children(record), structure(record)),
        )

    def replace(self, **changes: object) -> Self:
        """A copy with other values in some fields."""
        assert changes.keys() <= self.__dict__.keys()
        record = object.__new__(type(self))
        vars(record).update(self.__dict__, **changes)
        return record


def _getter(names: list[str]) -> Callable[[object], tuple[object, ...]]:
    """`operator.attrgetter`, but it returns a tuple for any number of names."""
    if len(names) > 1:
        return operator.attrgetter(*names)
    return lambda record: (getattr(record, names[0]),) if names else ()


def require_not_overridden(cls: type, method: str, remedy: str) -> None:
    """Raises if a user's class overrides a method that one of the library's classes implements.

    Solvers use closed forms for the built-in classes, and so would never call the new method.
    """
    package = __name__.partition(".")[0]
    definers = [base for base in cls.__mro__ if method in vars(base)]
    built_in = next(base for base in definers if base.__module__.partition(".")[0] == package)
    is_abstract = getattr(vars(built_in)[method], "__isabstractmethod__", False)
    if definers[0] is not built_in and not is_abstract:
        raise TypeError(
            f"{cls.__name__} replaces the {method} of a built-in class, whose exact formulas would "
            f"ignore that; {remedy}"
        )
