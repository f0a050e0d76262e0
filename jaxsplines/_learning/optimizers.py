"""Optax optimisers behind one interface. They differ in what they ask for and in what they return.

| optimiser | asks for | its result is |
| --- | --- | --- |
| line searches, Polyak | `value`, `grad`, `value_fn` | the iterate |
| Sophia | `obj_fn` | the iterate |
| SAM | `grad_fn`, and nothing else | the iterate before its adversarial steps |
| lookahead | a fast and a slow copy | the slow copy |
| schedule-free | | an average, found from the iterate and the state |
"""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

if TYPE_CHECKING:
    import optax

_USUAL = ("value", "grad", "value_fn")
_OFFERS = (_USUAL, (*_USUAL, "obj_fn"), ("obj_fn",), ("grad_fn",), ())


class Iterate(NamedTuple):
    parameters: PyTree
    state: PyTree


class Optimizer(NamedTuple):
    """An Optax optimiser, with the keywords that its update is given."""

    transformation: "optax.GradientTransformationExtraArgs"
    keywords: tuple[str, ...] = _USUAL
    looks_ahead: bool = False

    def start(self, free: PyTree) -> Iterate:
        import optax

        parameters = optax.LookaheadParams.init_synced(free) if self.looks_ahead else free
        return Iterate(parameters, self.transformation.init(parameters))

    def point(self, iterate: Iterate) -> PyTree:
        """Where the next gradient is wanted."""
        return iterate.parameters.fast if self.looks_ahead else iterate.parameters

    def step(
        self, iterate: Iterate, loss: Callable[[PyTree], Array], value: Array, grad: PyTree
    ) -> Iterate:
        import optax

        grad = jax.tree.map(jnp.conj, grad)
        offered = {
            "value": value,
            "grad": grad,
            "value_fn": loss,
            "obj_fn": loss,
            "grad_fn": lambda free, _: jax.tree.map(jnp.conj, jax.grad(loss)(free)),
        }
        with _lenient():
            updates, state = self.transformation.update(
                grad, iterate.state, iterate.parameters, **{k: offered[k] for k in self.keywords}
            )
            return Iterate(optax.apply_updates(iterate.parameters, updates), state)

    def result(self, iterate: Iterate) -> PyTree:
        """The parameters to use, if learning ended here."""
        import optax

        kinds = optax.LookaheadState, optax.contrib.SAMState, optax.contrib.ScheduleFreeState
        found = [_states(iterate.state, kind) for kind in kinds]
        found[1] = [state for state in found[1] if state.cache is not None]
        if sum(map(bool, found)) > 1:
            raise ValueError("it nests lookahead, SAM or schedule-free steps, so has no one result")
        free = iterate.parameters.slow if self.looks_ahead else iterate.parameters
        for sam in found[1]:
            is_synced = sam.steps_since_sync == 0
            free = _merged(lambda x, kept, ok=is_synced: jnp.where(ok, x, kept), free, sam.cache)
        for averaged in found[2]:
            with _lenient():
                free = _merged(lambda y, z, b=averaged.b1: (y - (1 - b) * z) / b, free, averaged.z)
        return free


def default_optimizer(steps: int) -> Optimizer:
    import optax

    # Errors, and so gradients, can be tiny, and fall by decades on the way: hence a negligible
    # `eps`, and a short memory for their size.
    adam = optax.adam(optax.cosine_decay_schedule(0.1, max(steps, 1)), b2=0.95, eps=1e-18)
    return Optimizer(optax.with_extra_args_support(adam))


def as_optimizer(given: object, free: PyTree) -> Optimizer:
    """Finds how to call an optimiser, by tracing one step on a toy loss."""
    import optax

    if isinstance(given, optax.MultiSteps):
        given = given.gradient_transformation()
    if not isinstance(given, optax.GradientTransformation):
        raise ValueError(f"optimizer must be one such as optax.adam(0.1), but is {given!r}")
    transformation = optax.with_extra_args_support(given)
    looks_ahead, errors = _looks_ahead(transformation, free), []
    for keywords in _OFFERS:
        optimizer = Optimizer(transformation, keywords, looks_ahead)
        try:
            jax.eval_shape(lambda free, optimizer=optimizer: _rehearse(optimizer, free), free)
        except (TypeError, ValueError, AttributeError) as error:
            errors.append(error)
        else:
            return optimizer
    # A keyword that it does not take says least about what is wrong.
    cause = min(errors, key=lambda error: "unexpected keyword" in str(error))
    raise ValueError(
        f"optimizer cannot be used by learn ({cause}); choose another, or write your own loop"
    ) from cause


def _rehearse(optimizer: Optimizer, free: PyTree) -> PyTree:
    def loss(free: PyTree) -> Array:
        return jnp.stack([jnp.sum(leaf).real for leaf in jax.tree.leaves(free)]).sum()

    first = optimizer.start(free)
    return optimizer.result(optimizer.step(first, loss, *jax.value_and_grad(loss)(free)))


def _looks_ahead(transformation: "optax.GradientTransformation", free: PyTree) -> bool:
    import optax

    try:
        state = jax.eval_shape(transformation.init, optax.LookaheadParams.init_synced(free))
    except Exception:  # A mask of the user's own may fail in any way on the two copies.
        return False
    return bool(_states(state, optax.LookaheadState))


def _states(tree: PyTree, kind: type) -> list[PyTree]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _merged(function: Callable[[Array, Array], Array], free: PyTree, own: PyTree) -> PyTree:
    """An optimiser of some of the parameters holds an empty node in place of each other one."""

    def merge(leaf: Array, other: PyTree) -> Array:
        return function(leaf, other).astype(leaf.dtype) if jax.tree.leaves(other) else leaf

    return jax.tree.map(merge, free, own)


def _lenient() -> contextlib.AbstractContextManager:
    """Optax mixes its counters with floats, which a user's strict promotion would refuse."""
    return jax.numpy_dtype_promotion("standard")
