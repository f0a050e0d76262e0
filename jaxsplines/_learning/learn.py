"""Gradient descent on any loss, in a compiled loop."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._inputs.known import is_known
from .._inputs.numbers import as_count
from .._inputs.placement import device_of
from .._inputs.progress import progress_bar
from .._jax.arrays import Leaf, as_real, real_dtype
from .._jax.control import select, while_loop
from .._jax.types import Count
from .optimizers import Iterate, Optimizer, as_optimizer, default_optimizer
from .trainable import trainable_leaves
from .transforms import in_float64, in_working_precision, leaf_transforms

if TYPE_CHECKING:
    import optax

_DEFAULT_TRAIN = ("lam", "gamma2", "cost")


class Training(NamedTuple):
    """What `learn` returns.

    Attributes:
        model: The trained model.
        losses: The loss before each step. It is shorter than `steps` if learning stopped early.
    """

    model: PyTree
    losses: Float[np.ndarray, " steps"]


class _State(NamedTuple):
    """The state of the training loop, after `step` steps.

    `is_finite` is about the loss and the parameters at the latest step, and `last_finite` holds the
    latest unconstrained parameters at which both were finite.
    """

    step: Leaf
    is_finite: Leaf
    iterate: Iterate
    last_finite: PyTree


def learn(
    loss: Callable[[PyTree, PRNGKeyArray], ArrayLike],
    model: PyTree,
    *,
    train: str | Sequence[str] = _DEFAULT_TRAIN,
    steps: Count,
    key: PRNGKeyArray,
    optimizer: "optax.GradientTransformation | optax.MultiSteps | None" = None,
    progress: bool = True,
) -> Training:
    """Minimises `loss(model, key)` over the parameters named in `train`.

    The positive parameters of this library's objects move on a log scale, so one that starts at 0
    or `inf` stays there. Other leaves are not transformed. If the loss stops being finite, learning
    stops with a `RuntimeWarning`, and the last model that had a finite loss is returned.

    Args:
        loss: Returns a scalar. It is given a new key at each step, and must work under `jax.jit`.
        model: A `Reconstructor`, a `GaussianBridge`, a dict, or any other pytree.
        train: Attribute names or dict keys, with dots to reach inside: `"operator.rate"`. A name
            stands for all the parameters under it, and `""` for the whole model.
        steps: How many steps to take.
        key: A JAX random key. The same key gives the same result.
        optimizer: An Optax optimiser; L-BFGS, Sophia, SAM, lookahead and the schedule-free ones
            work too. The default is Adam, with a rate that falls from 0.1 to 0, and does not depend
            on the scale of the loss.
        progress: Whether to show a progress bar.

    Returns:
        The trained `model`, and the `losses`, one for each step.

    Example:
        >>> def loss(model, key):
        ...     return jnp.log(model.lam / 0.01) ** 2
        >>> model = js.Reconstructor(js.D, lam=1.0)
        >>> result = js.learn(loss, model, steps=300, key=jax.random.key(0), progress=False)
        >>> round(float(result.model.lam), 4)
        0.01
    """
    steps = as_count(steps, "steps")
    if not is_known(model, key):
        raise ValueError("learn compiles its own loop; call it outside jit, vmap and grad")
    names = (train,) if isinstance(train, str) else train
    trained = trainable_leaves(model, names, skip_missing=train is _DEFAULT_TRAIN)
    leaves, structure = jax.tree.flatten(model)
    transforms = leaf_transforms(model)

    def rebuild(free: PyTree, cast: Callable[[Leaf, Leaf], Leaf] = lambda new, old: new) -> PyTree:
        """The model with its trained leaves taken from `free`."""
        values = dict(zip(trained, jax.tree.leaves(free), strict=True))
        return structure.unflatten(
            cast(transforms[i].constrain(values[i]), leaf) if i in values else leaf
            for i, leaf in enumerate(leaves)
        )

    def objective(free: PyTree, key: Array) -> Array:
        value = loss(rebuild(free), key)
        if not eqx.is_array_like(value) or jnp.shape(value) != () or jnp.iscomplexobj(value):
            raise ValueError(f"loss must return a real scalar, such as a mean, but returns {value}")
        return as_real(value)

    # The optimiser sees the model's own structure, with None for what is not trained.
    free = structure.unflatten(
        in_working_precision(transforms[i].unconstrain(in_float64(leaf))) if i in trained else None
        for i, leaf in enumerate(leaves)
    )
    method = default_optimizer(steps) if optimizer is None else as_optimizer(optimizer, free)
    # Data that the loss closes over become arguments, so they may be large, or span machines.
    converted = eqx.filter_closure_convert(objective, free, key)
    free, losses = _descend(converted, method, free, key, steps, progress)
    return Training(rebuild(jax.tree.map(in_float64, free), _cast_like), losses)


def _cast_like(new: Leaf, old: Leaf | float) -> Leaf | float:
    """A trained leaf in its original type, so that a saved model loads into a newly built one."""
    if isinstance(old, jax.Array):
        return jax.device_put(np.asarray(new, old.dtype), device_of(old))
    return np.asarray(new, old.dtype) if isinstance(old, np.ndarray) else type(old)(new)


def _descend(
    objective: Callable[..., Array],
    optimizer: Optimizer,
    free: PyTree,
    key: PRNGKeyArray,
    steps: int,
    progress: bool,
) -> tuple[PyTree, np.ndarray]:
    """Runs the optimiser, and returns the trained unconstrained parameters and the losses."""
    # The compiled loop returns to update the progress bar after 1 % of the steps, or at most 100.
    steps_per_call = min(max(steps // 100, 1), 100)
    state = _State(jnp.zeros((), np.int32), jnp.ones((), bool), optimizer.start(free), free)
    # NumPy arrays have no sharding and no weak type, a change in which would compile again.
    state = jax.device_get(jax.tree.map(jnp.asarray, state))
    advance = _compiled_steps(optimizer, steps_per_call, steps)
    losses: list[float] = []
    with progress_bar(total=steps, desc="learning", disable=not progress) as bar:
        # One evaluation after the last step checks that the returned model has a finite loss.
        while len(losses) <= steps and bool(state.is_finite):
            stop = np.asarray(min(len(losses) + steps_per_call, steps + 1), np.int32)
            state, new_losses = jax.device_get(advance(objective, state, key, stop))
            losses += new_losses[: int(state.step) - len(losses)].tolist()
            if losses:
                bar.set_postfix(loss=f"{losses[-1]:.4g}", refresh=False)
            bar.update(min(len(losses), steps) - bar.n)
    if not state.is_finite:
        message = _why_stopped(len(losses), state.iterate.parameters)
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return state.last_finite, np.array(losses[:steps], real_dtype())


def _compiled_steps(
    optimizer: Optimizer, steps_per_call: int, steps: int
) -> Callable[..., tuple[_State, Array]]:
    """A compiled function that takes steps until step `stop`, and also returns their losses."""

    @eqx.filter_jit
    def advance(
        objective: Callable[..., Array], start: _State, key: Array, stop: Array
    ) -> tuple[_State, Array]:
        def step(carry: tuple[_State, Array]) -> tuple[_State, Array]:
            state, losses = carry

            # A line search compares values of the loss, so all within a step use the same key.
            def value_fn(free: PyTree) -> Array:
                return objective(free, jax.random.fold_in(key, state.step))

            # The evaluation after the last step is at the parameters that will be returned.
            result = optimizer.result(state.iterate)
            free = select(state.step == steps, result, optimizer.gradient_point(state.iterate))
            value, grad = jax.value_and_grad(value_fn)(free)
            updated = optimizer.step(state.iterate, value_fn, value, grad)
            is_finite = _all_finite((value, free))
            next_state = _State(
                state.step + is_finite.astype(np.int32),
                is_finite,
                Iterate(
                    select(is_finite, updated.parameters, state.iterate.parameters), updated.state
                ),
                select(is_finite, free, state.last_finite),
            )
            return next_state, losses.at[state.step - start.step].set(value)

        return while_loop(
            lambda carry: carry[0].is_finite & (carry[0].step < stop),
            step,
            (start, jnp.zeros(steps_per_call, real_dtype())),
        )

    return advance


def _all_finite(tree: PyTree) -> Array:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)]))


def _why_stopped(step: int, free: PyTree) -> str:
    advice = "check `ok` and `status` of any fits in the loss, and mask those that fail"
    if step == 0:
        return f"the loss is not finite at the start, so the model is returned untrained; {advice}"
    what = "the loss" if _all_finite(free) else "the gradient or the update"
    return (
        f"{what} is not finite at step {step}, so learning stopped, and the last model with a "
        f"finite loss is returned; give a lower rate, as in optimizer=optax.adam(0.01), or {advice}"
    )
