"""From the names in `train` to the leaves that they stand for."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._inputs.clock import Clock
from .._operators.algebra import Operator
from .coding import is_parameter
from .reconstructor import Reconstructor, stored_part

_STORED = ("operator", "lam", "gamma2", "cost")


def select(model: PyTree, names: Sequence[str], *, may_lack: bool) -> list[int]:
    """The places, among the model's leaves, of the parameters that are named."""
    leaves, structure = jax.tree.flatten(model)
    # Leaves are told by identity, which sees through properties, so each needs one of its own.
    leaves = [_stand_in(leaf) if is_parameter(leaf) else leaf for leaf in leaves]
    places = {id(leaf): place for place, leaf in enumerate(leaves) if is_parameter(leaf)}
    model, chosen = structure.unflatten(leaves), set()
    for name in names:
        if not isinstance(name, str):
            raise ValueError(f"train must hold names such as 'lam', but holds {name!r}")
        if may_lack and name not in _names(model):
            continue
        owner, part = None, model
        for word in name.split(".") if name else ():
            owner, part = part, _child(part, word, name)
        # A period is learned only if it is named by itself.
        inside = jax.tree.leaves(part, is_leaf=lambda node: isinstance(node, Clock))
        found = {places[id(leaf)] for leaf in inside if id(leaf) in places}
        if inside and not found:
            raise ValueError(f"train names {name!r}, which {_why_fixed(owner, name)}")
        chosen |= {place for place in found if leaves[place].size}
    if not chosen:
        raise ValueError(
            f"train={tuple(names)!r} names nothing that can be learned; choose from "
            f"{_names(model)}, and start a positive parameter above 0"
        )
    return sorted(chosen)


def _stand_in(leaf: ArrayLike) -> np.ndarray:
    return np.broadcast_to(1.0, np.shape(leaf))


def _child(node: PyTree, word: str, name: str) -> PyTree:
    if isinstance(node, Reconstructor):
        if word == "period":
            raise ValueError(
                f"train names {name!r}, but a Reconstructor's period is fixed; see js.find_period"
            )
        if word in _STORED:
            return stored_part(node, word)
    elif isinstance(node, Mapping):
        for key in node:
            if str(key) == word:
                return node[key]
    elif isinstance(node, Sequence) and word.isdigit() and int(word) < len(node):
        return node[int(word)]
    elif hasattr(node, word):
        return getattr(node, word)
    choices = f"; it has {_names(node)}" if _names(node) else ""
    raise ValueError(f"train names {name!r}, but {type(node).__name__} has no {word!r}{choices}")


def _names(node: PyTree) -> tuple[str, ...]:
    if isinstance(node, Reconstructor):
        return _STORED
    if isinstance(node, Mapping):
        return tuple(map(str, node))
    if dataclasses.is_dataclass(node):
        fields = [field for field in dataclasses.fields(node) if not field.metadata.get("static")]
        return tuple(field.name for field in fields if not field.name.startswith("_"))
    if isinstance(node, list | tuple):
        return getattr(node, "_fields", tuple(map(str, range(len(node)))))
    return ()


def _why_fixed(owner: PyTree, name: str) -> str:
    if isinstance(owner, Operator) and name.endswith("order"):
        return (
            "is fixed by the operator's structure, as an int order is; to learn an order, give it "
            "as a float, as in js.Matern(2.0, rate) or js.D**2.0"
        )
    return "holds no floating-point parameter; write 1.0 for 1, and name a field, not a result"
