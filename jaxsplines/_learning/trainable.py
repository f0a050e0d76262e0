"""Finding the leaves of a model that the names in `learn`'s argument `train` refer to."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._costs.robust import Huber
from .._inputs.callables import Wrapped
from .._inputs.clock import Clock
from .._jax.arrays import real_dtype
from .._operators.algebra import Operator
from .._operators.multiplier import Filter, Multiplier
from .reconstructor import Reconstructor, unconstrained_attribute
from .transforms import is_parameter

_RECONSTRUCTOR_NAMES = ("operator", "lam", "gamma2", "cost")
# A field with this prefix holds the logarithm of an attribute, as in `costs.Learned`.
_LOG_PREFIX = "_log_"


def trainable_leaves(model: PyTree, names: Sequence[str], *, skip_missing: bool) -> list[int]:
    """The indices, among the model's leaves, of the parameters that are named.

    A name that the model lacks, or that has no parameter, is an error unless `skip_missing` is set.
    """
    leaves, structure = jax.tree.flatten(model)
    # A name may lead to a leaf through a property, so leaves are recognised by `id`. Two might be
    # the same object, so each parameter is first replaced by a new array of its shape.
    leaves = [np.broadcast_to(1.0, np.shape(x)) if is_parameter(x) else x for x in leaves]
    index_of = {id(leaf): index for index, leaf in enumerate(leaves) if is_parameter(leaf)}
    model, chosen = structure.unflatten(leaves), set()
    for order in _declared_orders(model):
        index_of.pop(id(order), None)
    for name in names:
        if not isinstance(name, str):
            raise ValueError(f"train must hold names such as 'lam', but holds {name!r}")
        if skip_missing and name not in _child_names(model):
            continue
        parent, part = None, model
        for attribute in name.split(".") if name else ():
            parent, part = part, _child(part, attribute, name)
        # A period is learned only if it is named itself, not as a part of something else.
        part_leaves = jax.tree.leaves(part, is_leaf=lambda node: isinstance(node, Clock))
        indices = {index_of[id(leaf)] for leaf in part_leaves if id(leaf) in index_of}
        # Naming an empty part, such as `cost=None`, is harmless, except inside these classes.
        expects_parameters = bool(part_leaves) or isinstance(parent, Huber | Wrapped | Multiplier)
        if expects_parameters and not indices and not skip_missing:
            reason = _why_not_trainable(parent, part, name)
            raise ValueError(f"train names {name!r}, which {reason}")
        chosen |= {index for index in indices if leaves[index].size}
    if not chosen:
        valid_names = _child_names(model)
        choices = f"choose from {valid_names}" if valid_names else 'train="" names all of it'
        raise ValueError(
            f"train={tuple(names)!r} names nothing in the model that can be learned; {choices}, "
            "and start a positive parameter above 0"
        )
    return sorted(chosen)


def _declared_orders(tree: PyTree) -> Iterator[object]:
    """The leaves `order` that only describe a user's response, which does not depend on them.

    They are never trained, since they would then be wrong.
    """
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Operator)):
        if isinstance(node, Operator):
            order = vars(node).get("order")
            if is_parameter(order) and not _response_depends_on_order(node):
                yield order
            yield from _declared_orders(eqx.tree_flatten_one_level(node)[0])


def _response_depends_on_order(operator: Operator) -> bool:
    if isinstance(operator, Multiplier):
        return False

    def response(order: jax.Array, k: jax.Array) -> jax.Array:
        return eqx.tree_at(lambda operator: operator.order, operator, order).response(k)

    jaxpr = jax.make_jaxpr(response)(np.ones((), real_dtype()), np.ones(1, real_dtype())).jaxpr
    return any(x is jaxpr.invars[0] for equation in jaxpr.eqns for x in equation.invars)


def _child(node: PyTree, attribute: str, name: str) -> PyTree:
    """The part of a node that one attribute, key or index refers to. Errors quote all of `name`."""
    if isinstance(node, Multiplier | Filter) and attribute == "response":
        return node.function
    if isinstance(node, Wrapped) and attribute in _child_names(node):
        return _child(node.arrays, attribute, name)
    if hasattr(node, _LOG_PREFIX + attribute):
        return getattr(node, _LOG_PREFIX + attribute)
    if isinstance(node, Reconstructor):
        if attribute == "period":
            raise ValueError(
                f"train names {name!r}, but a Reconstructor's period is fixed; see js.find_period"
            )
        if attribute in _RECONSTRUCTOR_NAMES:
            return unconstrained_attribute(node, attribute)
    elif isinstance(node, Mapping):
        for key in node:
            if str(key) == attribute:
                return node[key]
    elif isinstance(node, Sequence) and attribute.isdigit() and int(attribute) < len(node):
        return node[int(attribute)]
    elif hasattr(node, attribute):
        return getattr(node, attribute)
    choices = f"; it has {_child_names(node)}" if _child_names(node) else ""
    raise ValueError(
        f"train names {name!r}, but {type(node).__name__} has no {attribute!r}{choices}"
    )


def _child_names(node: PyTree) -> tuple[str, ...]:
    """The names by which `train` can refer to the parts of a node."""
    if isinstance(node, Reconstructor):
        return _RECONSTRUCTOR_NAMES
    if isinstance(node, Multiplier | Filter):
        return ("response",)
    if isinstance(node, Wrapped):
        return _child_names(node.arrays)
    if isinstance(node, Mapping):
        return tuple(map(str, node))
    if dataclasses.is_dataclass(node):
        fields = [field for field in dataclasses.fields(node) if not field.metadata.get("static")]
        names = (field.name.removeprefix(_LOG_PREFIX) for field in fields)
        return tuple(name for name in names if not name.startswith("_") and hasattr(node, name))
    if isinstance(node, list | tuple):
        return getattr(node, "_fields", tuple(map(str, range(len(node)))))
    return ()


def _why_not_trainable(parent: PyTree, part: PyTree, name: str) -> str:
    """The end of the error message for a name that leads to no parameter."""
    if isinstance(parent, Operator) and name.endswith("order"):
        if is_parameter(vars(parent).get("order")):
            return "is declared, and does not act on the response; learn the response's parameters"
        return (
            "is fixed by the operator's structure, as an int order is; to learn an order, give it "
            "as a float, as in js.Matern(2.0, rate) or js.D**2.0"
        )
    if isinstance(parent, Huber) and part is None:
        return "has no value to start from; give one, as in js.costs.Huber(1.0)"
    is_function = callable(part) and not isinstance(part, eqx.Module)
    if is_function or isinstance(parent, Wrapped) or isinstance(part, Multiplier | Wrapped):
        return "has no parameters; make the function an eqx.Module, and hold them as its arrays"
    return "holds no floating-point parameter; write 1.0 for 1, and name a field, not a result"
