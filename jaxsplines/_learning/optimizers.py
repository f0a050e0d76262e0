"""One interface to Optax's optimisers, which differ in their arguments and in their result.

| optimiser | its `update` also takes | the trained parameters are |
| --- | --- | --- |
| line searches, Polyak | `value`, `grad`, `value_fn` | the iterate |
| Sophia | `obj_fn` | the iterate |
| SAM | `grad_fn`, and nothing else | the iterate before its adversarial steps |
| lookahead | a fast and a slow copy | the slow copy |
| schedule-free | | an average, computed from the iterate and the state |
"""

import contextlib
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

if TYPE_CHECKING:
    import optax

_USUAL_KEYWORDS = ("value", "grad", "value_fn")
# The sets of keywords with which `as_optimizer` tries to call `update`, in this order.
_KEYWORD_SETS = (_USUAL_KEYWORDS, (*_USUAL_KEYWORDS, "obj_fn"), ("obj_fn",), ("grad_fn",), ())


class Iterate(NamedTuple):
    """The parameters as Optax holds them, and the optimiser's state."""

    parameters: PyTree
    state: PyTree


class Optimizer(NamedTuple):
    transformation: "optax.GradientTransformationExtraArgs"
    keywords: tuple[str, ...] = _USUAL_KEYWORDS
    is_lookahead: bool = False

    def start(self, free: PyTree) -> Iterate:
        import optax

        parameters = optax.LookaheadParams.init_synced(free) if self.is_lookahead else free
        return Iterate(parameters, self.transformation.init(parameters))

    def gradient_point(self, iterate: Iterate) -> PyTree:
        """The parameters at which the next step needs the gradient."""
        return iterate.parameters.fast if self.is_lookahead else iterate.parameters

    def step(
        self, iterate: Iterate, loss: Callable[[PyTree], Array], value: Array, grad: PyTree
    ) -> Iterate:
        import optax

        # For complex parameters, the direction of ascent is the conjugate of JAX's gradient.
        grad = jax.tree.map(jnp.conj, grad)
        extra_arguments = {
            "value": value,
            "grad": grad,
            "value_fn": loss,
            "obj_fn": loss,
            "grad_fn": lambda free, _: jax.tree.map(jnp.conj, jax.grad(loss)(free)),
        }
        keywords = {name: extra_arguments[name] for name in self.keywords}
        with _standard_promotion():
            updates, state = self.transformation.update(
                grad, iterate.state, iterate.parameters, **keywords
            )
            return Iterate(optax.apply_updates(iterate.parameters, updates), state)

    def result(self, iterate: Iterate) -> PyTree:
        """The trained parameters, if learning ended at this iterate."""
        import optax

        lookahead = _find_states(iterate.state, optax.LookaheadState)
        sam = _find_states(iterate.state, optax.contrib.SAMState)
        sam = [state for state in sam if state.cache is not None]
        schedule_free = _find_states(iterate.state, optax.contrib.ScheduleFreeState)
        if bool(lookahead) + bool(sam) + bool(schedule_free) > 1:
            raise ValueError("it nests lookahead, SAM or schedule-free steps, so has no one result")
        free = iterate.parameters.slow if self.is_lookahead else iterate.parameters
        for state in sam:
            # During its adversarial steps, SAM keeps the true parameters in `cache`.
            select = functools.partial(jnp.where, state.steps_since_sync == 0)
            free = _map_optimised(select, free, state.cache)
        for state in schedule_free:
            # The iterate is y = (1 - b) z + b x, where x is the average (Defazio et al., 2024).
            with _standard_promotion():
                free = _map_optimised(lambda y, z, b=state.b1: (y - (1 - b) * z) / b, free, state.z)
        return free


def default_optimizer(steps: int) -> Optimizer:
    import optax

    # Gradients can be tiny, and fall by orders of magnitude during learning. So `eps` is
    # negligible, and `b2` averages their squares over only some 20 steps.
    adam = optax.adam(optax.cosine_decay_schedule(0.1, max(steps, 1)), b2=0.95, eps=1e-18)
    return Optimizer(optax.with_extra_args_support(adam))


def as_optimizer(optimizer: object, free: PyTree) -> Optimizer:
    """Finds the keywords that a user's optimiser takes, by tracing a step with each set of them."""
    import optax

    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be one such as optax.adam(0.1), but is {optimizer!r}")
    transformation = optax.with_extra_args_support(optimizer)
    is_lookahead, errors = _is_lookahead(transformation, free), []
    for keywords in _KEYWORD_SETS:
        candidate = Optimizer(transformation, keywords, is_lookahead)
        try:
            jax.eval_shape(lambda free, candidate=candidate: _trial_step(candidate, free), free)
        except (TypeError, ValueError, AttributeError) as error:
            errors.append(error)
        else:
            return candidate
    # "Unexpected keyword" only says that the set was wrong, so prefer any other error.
    cause = min(errors, key=lambda error: "unexpected keyword" in str(error))
    raise ValueError(
        f"optimizer cannot be used by learn ({cause}); choose another, or write your own loop"
    ) from cause


def _trial_step(optimizer: Optimizer, free: PyTree) -> PyTree:
    """One step on a linear loss, which raises if the optimiser is not called correctly."""

    def loss(free: PyTree) -> Array:
        return jnp.stack([jnp.sum(leaf).real for leaf in jax.tree.leaves(free)]).sum()

    first = optimizer.start(free)
    return optimizer.result(optimizer.step(first, loss, *jax.value_and_grad(loss)(free)))


def _is_lookahead(transformation: "optax.GradientTransformation", free: PyTree) -> bool:
    import optax

    try:
        state = jax.eval_shape(transformation.init, optax.LookaheadParams.init_synced(free))
    except Exception:  # A user's mask function may raise anything when given the two copies.
        return False
    return bool(_find_states(state, optax.LookaheadState))


def _find_states(tree: PyTree, cls: type) -> list[PyTree]:
    """The states of one class inside an optimiser's state, which may nest several."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, cls))
    return [node for node in nodes if isinstance(node, cls)]


def _map_optimised(
    function: Callable[[Array, Array], Array], free: PyTree, state: PyTree
) -> PyTree:
    """`function(leaf, its state)` for each leaf that has a state; the others are unchanged.

    An optimiser that is masked to some of the parameters holds an empty node for each other one.
    """

    def merge(leaf: Array, other: PyTree) -> Array:
        return function(leaf, other).astype(leaf.dtype) if jax.tree.leaves(other) else leaf

    return jax.tree.map(merge, free, state)


def _standard_promotion() -> contextlib.AbstractContextManager:
    """Allows Optax to mix its integer counters with floats, if the user set strict promotion."""
    return jax.numpy_dtype_promotion("standard")
