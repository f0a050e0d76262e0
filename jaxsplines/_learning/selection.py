"""From the names in `train` to the leaves that they stand for."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._costs.robust import Huber
from .._inputs.callables import Wrapped
from .._inputs.clock import Clock
from .._jax.arrays import real_dtype
from .._operators.algebra import Operator
from .._operators.multiplier import Filter, Multiplier
from .coding import is_parameter
from .reconstructor import Reconstructor, stored_part

_STORED = ("operator", "lam", "gamma2", "cost")
# A field with this prefix holds the logarithm of an attribute, as in `costs.Learned`.
_LOGARITHM = "_log_"


def select(model: PyTree, names: Sequence[str], *, may_lack: bool) -> list[int]:
    """The places, among the model's leaves, of the parameters that are named."""
    leaves, structure = jax.tree.flatten(model)
    # Leaves are told by identity, which sees through properties, so each needs one of its own.
    leaves = [_stand_in(leaf) if is_parameter(leaf) else leaf for leaf in leaves]
    places = {id(leaf): place for place, leaf in enumerate(leaves) if is_parameter(leaf)}
    model, chosen = structure.unflatten(leaves), set()
    for order in _declared_orders(model):
        places.pop(id(order), None)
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
        if (
            not found
            and not may_lack
            and (inside or isinstance(owner, Huber | Wrapped | Multiplier))
        ):
            raise ValueError(f"train names {name!r}, which {_why_fixed(owner, part, name)}")
        chosen |= {place for place in found if leaves[place].size}
    if not chosen:
        choices = f"choose from {_names(model)}" if _names(model) else 'train="" names all of it'
        raise ValueError(
            f"train={tuple(names)!r} names nothing in the model that can be learned; {choices}, "
            "and start a positive parameter above 0"
        )
    return sorted(chosen)


def _declared_orders(tree: PyTree) -> Iterator[object]:
    """Orders that describe a response without acting on it. Moving one would make it false."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Operator)):
        if isinstance(node, Operator):
            if is_parameter(order := vars(node).get("order")) and not _reads_its_order(node):
                yield order
            yield from _declared_orders(eqx.tree_flatten_one_level(node)[0])


def _reads_its_order(operator: Operator) -> bool:
    if isinstance(operator, Multiplier):
        return False

    def response(order: jax.Array, k: jax.Array) -> jax.Array:
        return eqx.tree_at(lambda operator: operator.order, operator, order).response(k)

    jaxpr = jax.make_jaxpr(response)(np.ones((), real_dtype()), np.ones(1, real_dtype())).jaxpr
    return any(name is jaxpr.invars[0] for equation in jaxpr.eqns for name in equation.invars)


def _stand_in(leaf: ArrayLike) -> np.ndarray:
    return np.broadcast_to(1.0, np.shape(leaf))


def _child(node: PyTree, word: str, name: str) -> PyTree:
    if isinstance(node, Multiplier | Filter) and word == "response":
        return node.function
    if isinstance(node, Wrapped) and word in _names(node):
        return _child(node.arrays, word, name)
    if hasattr(node, _LOGARITHM + word):
        return getattr(node, _LOGARITHM + word)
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
    if isinstance(node, Multiplier | Filter):
        return ("response",)
    if isinstance(node, Wrapped):
        return _names(node.arrays)
    if isinstance(node, Mapping):
        return tuple(map(str, node))
    if dataclasses.is_dataclass(node):
        fields = [field for field in dataclasses.fields(node) if not field.metadata.get("static")]
        names = (field.name.removeprefix(_LOGARITHM) for field in fields)
        return tuple(name for name in names if not name.startswith("_") and hasattr(node, name))
    if isinstance(node, list | tuple):
        return getattr(node, "_fields", tuple(map(str, range(len(node)))))
    return ()


def _why_fixed(owner: PyTree, part: PyTree, name: str) -> str:
    if isinstance(owner, Operator) and name.endswith("order"):
        if is_parameter(vars(owner).get("order")):
            return "is declared, and does not act on the response; learn the response's parameters"
        return (
            "is fixed by the operator's structure, as an int order is; to learn an order, give it "
            "as a float, as in js.Matern(2.0, rate) or js.D**2.0"
        )
    if isinstance(owner, Huber) and part is None:
        return "has no value to start from; give one, as in js.costs.Huber(1.0)"
    is_function = callable(part) and not isinstance(part, eqx.Module)
    if is_function or isinstance(owner, Wrapped) or isinstance(part, Multiplier | Wrapped):
        return "has no parameters; make the function an eqx.Module, and hold them as its arrays"
    return "holds no floating-point parameter; write 1.0 for 1, and name a field, not a result"
