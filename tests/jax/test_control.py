"""A loop that ends early, and yet has reverse-mode derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsplines._jax.control import repeat_until

pytestmark = pytest.mark.quick


def doubled_past_ten(x, on_step=lambda _: None):
    def step(x):
        jax.debug.callback(on_step, x)
        return 2 * x, 2 * x > 10

    return repeat_until(step, x, 12)


def test_a_batch_takes_the_steps_of_its_slowest_member():
    steps, x = [], jnp.array([[3.0, 6.0], [1.0, 7.0]])
    ends = jax.vmap(jax.vmap(lambda x: doubled_past_ten(x, steps.append)))(x)
    jax.effects_barrier()
    np.testing.assert_array_equal(ends, [[12, 12], [16, 14]])
    assert len(steps) == 4 * x.size  # From 1, it takes four doublings.


def test_each_member_has_the_derivative_of_its_own_steps():
    x, slopes = jnp.array([3.0, 6.0, 1e-6]), [4, 2, 2**12]
    np.testing.assert_array_equal(jax.vmap(jax.grad(doubled_past_ten))(x), slopes)
    np.testing.assert_array_equal(
        jax.grad(lambda x: jax.vmap(doubled_past_ten)(x).sum())(x), slopes
    )


def test_a_discarded_step_adds_nothing_to_a_gradient():
    def step(x):
        return jnp.sqrt(x) - 2, x < 4

    # The first member finishes at -1, where a further step has no derivative.
    slopes = jax.grad(lambda x: jax.vmap(lambda x: repeat_until(step, x, 3))(x).sum())
    np.testing.assert_allclose(slopes(jnp.array([1.0, 9.0])), [1 / 2, 1 / 12])
