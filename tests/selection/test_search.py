"""The search over any number of hyperparameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsplines._jax.status import OK, Code
from jaxsplines._selection.search import Box, Criterion, Trial, best_trial


class Bowl(Criterion):
    """Least at `centre`, with coupled axes. A solver is truncated where x[0] is below `edge`."""

    centre: jax.Array
    edge: jax.Array

    def __call__(self, x, is_on_grid):
        offset = x - self.centre
        value = jnp.sum(jnp.cosh(offset)) + jnp.sum(offset) ** 2
        return Trial(value, x, jnp.sum(x), jnp.where(x[0] < self.edge, Code.TRUNCATED.value, OK))


@jax.jit
def bottom_of(centre, edge=-np.inf):
    corner = jnp.full(len(centre), 3.0)
    return best_trial(Bowl(centre, jnp.asarray(edge)), Box.gridded(-corner, corner, (5, 3, 3, 3)))


def test_the_search_takes_any_number_of_hyperparameters():
    centre = np.array([0.3, -1.2, 2.2, 0.7])
    np.testing.assert_allclose(bottom_of(centre).x, centre, atol=1e-5)
    np.testing.assert_allclose(jax.grad(lambda c: bottom_of(c).derived)(centre), 1, atol=1e-5)
    assert bottom_of(np.array([0.3, -1.2, 5.0, 0.7])).x[2] == 3


def test_a_search_fails_without_a_finite_value_or_where_its_solver_is_truncated():
    centre = np.array([0.3, -1.2, 2.2, 0.7])
    assert bottom_of(np.nan * centre).code == Code.NO_OPTIMUM
    assert bottom_of(centre, 1.0).code == Code.TRUNCATED
    assert bottom_of(centre, -1.0).code == Code.OK


class TwoWells(Criterion):
    """Local minima at x = -2 and x = 2, of which the second is lower."""

    def __call__(self, x, is_on_grid):
        return Trial(jnp.minimum((x[0] + 2) ** 2 + 1, (x[0] - 2) ** 2), x, None, OK)


@pytest.mark.quick
def test_a_guess_replaces_the_grid_only_if_a_minimum_is_near_it():
    box = Box.gridded(jnp.array([-5.0]), jnp.array([5.0]), (12,))
    end_from = jax.jit(lambda guess: best_trial(TwoWells(), box._replace(guess=guess)).x[0])
    for guess, wanted in ((-2.1, -2), (-1.0, 2), (np.nan, 2)):
        assert end_from(np.array([guess])) == pytest.approx(wanted, abs=1e-6)
