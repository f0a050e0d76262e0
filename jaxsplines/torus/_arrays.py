"""Operations on arrays that may be real or complex."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PRNGKeyArray, PyTree

from .._fourier.grids import Shape
from .._jax.arrays import Leaf, along_first_axis, real_dtype

_Result = TypeVar("_Result")


def dot(a: Inexact[Array, "*k"], b: Inexact[Array, "*k"]) -> Float[Array, ""]:
    """Re aᴴ b."""
    # JAX 0.12.1 and 0.12.2 may miscompile a sum of longer products; see `tests/releases`.
    a, b = jax.lax.optimization_barrier((a, b))
    return jnp.sum((a.conj() * b).real)


def times(factors: Float[Array, "..."], u: Inexact[Array, "*k"]) -> Inexact[Array, "*k"]:
    """Real factors times an array that may be complex."""
    return (
        jax.lax.complex(factors * u.real, factors * u.imag) if jnp.iscomplexobj(u) else factors * u
    )


def weighted(factors: Float[Array, " m"], z: Inexact[Array, "m ..."]) -> Inexact[Array, "m ..."]:
    """Each row times its factor."""
    return times(along_first_axis(factors, z), z)


def white_noise(key: PRNGKeyArray, shape: Shape, is_real: bool) -> Inexact[Array, "..."]:
    """Gaussian noise whose real part, and any imaginary part, has the variance 1."""
    if is_real:
        return jax.random.normal(key, shape, real_dtype())
    return jax.lax.complex(*jax.random.normal(key, (2, *shape), real_dtype()))


def to_real_vector(z: Inexact[Array, "..."]) -> Float[Array, " rows"]:
    """The entries as a real vector, with each imaginary part after its real part."""
    return (jnp.stack([z.real, z.imag], axis=-1) if jnp.iscomplexobj(z) else z).reshape(-1)


def from_real_vector(
    rows: Float[Array, " rows"], like: Inexact[Leaf, "..."]
) -> Inexact[Array, "..."]:
    z = jax.lax.complex(rows[::2], rows[1::2]) if jnp.iscomplexobj(like) else rows
    return z.reshape(like.shape)


def each(function: Callable[..., _Result], *arrays: PyTree) -> _Result:
    """`function` for each entry of the first axis in turn, such as each channel."""
    if len(jax.tree.leaves(arrays)[0]) > 1:
        return jax.lax.map(lambda one: function(*one), arrays)
    result = function(*jax.tree.map(lambda x: x[0], arrays))
    return jax.tree.map(lambda x: jnp.asarray(x)[None], result)
