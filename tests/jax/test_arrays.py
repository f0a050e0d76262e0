"""The library's own cosine and sine."""

import jax
import mpmath
import numpy as np
import pytest

from jaxsplines._jax.arrays import cos_and_sin


@pytest.mark.quick
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_cosine_and_sine_are_right_to_rounding_at_any_number_of_cycles(rng, dtype):
    spread = rng.normal(size=300) * 10 ** rng.uniform(-12, 5, 300)
    cycles = np.append(spread, np.arange(-8, 9) / 8).astype(dtype)
    cos, sin = ([float(f(2 * float(x))) for x in cycles] for f in (mpmath.cospi, mpmath.sinpi))
    found, epsilon = cos_and_sin(cycles), np.finfo(dtype).eps
    np.testing.assert_allclose(found[0], cos, rtol=0, atol=2 * epsilon)
    np.testing.assert_allclose(found[1], sin, rtol=3 * epsilon, atol=0)
    assert np.isnan(cos_and_sin(np.array([np.nan, np.inf], dtype))).all()


def test_their_second_derivatives_hold_at_the_seams():
    cycles = np.arange(-4, 5) / 4
    found = jax.vmap(jax.hessian(cos_and_sin))(cycles)
    wanted = np.array([np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles)])
    np.testing.assert_allclose(found, -4 * np.pi**2 * wanted, atol=1e-13)
