"""Non-uniform FFTs against direct sums."""

import jax
import numpy as np
import pytest
from helpers import assert_close
from reference_solvers.dense_torus import (
    band,
    complex_normal,
    waves,
)

from jaxsplines._fourier import gridding


@pytest.mark.parametrize("shape", [(6,), (9, 4), (3, 4, 5)])
def test_non_uniform_transforms(rng, shape):
    phase, k = 3 * rng.normal(size=(40, len(shape))), band(*shape)
    phase[:2] = [[0.0], [0.5]]
    c, z = complex_normal(rng, *shape), complex_normal(rng, 40)
    assert_close(
        jax.jit(gridding.values, static_argnums=2)(phase, c, False),
        waves(phase, k) @ c.ravel(),
        1e-10,
    )
    assert_close(
        jax.jit(gridding.sums, static_argnums=2)(phase, z, shape).ravel(),
        z @ waves(-phase, k),
        1e-10,
    )


def test_many_points_at_few_places_lose_no_digits(rng, float32):
    places = rng.random((3, 2)).astype(np.float32)
    sums = jax.jit(gridding.sums, static_argnums=2)(
        np.tile(places, (10**5, 1)), np.ones(3 * 10**5, np.float32), (5, 5)
    )
    assert_close(sums.ravel(), 1e5 * waves(-places.astype(float), band(5, 5)).sum(axis=0), 1e-4)
