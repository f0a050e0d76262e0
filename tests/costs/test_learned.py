"""The learned cost is convex for any parameters, and can learn an asymmetric shape."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplines as js

KEY = jax.random.key(0)
R = np.linspace(-40, 40, 321)


@jax.jit
def derivatives(cost, r):
    slope = jax.grad(cost)
    return [jax.vmap(f, (0, None))(r, 0.0) for f in (cost, slope, jax.grad(slope))]


def perturbed(cost, size, rng):
    return jax.tree.map(lambda leaf: leaf + size * rng.normal(size=leaf.shape), cost)


@pytest.mark.quick
@pytest.mark.parametrize("scale", [1e-3, 1.0, 50.0])
def test_starts_near_the_square(scale):
    cost = js.costs.Learned(KEY, scale)
    assert_allclose(derivatives(cost, R * scale)[0], (R * scale) ** 2, rtol=0.05)
    assert_allclose(cost.scale, scale)


@pytest.mark.quick
@pytest.mark.parametrize("size", [0.3, 3.0, 30.0])
def test_is_strictly_convex_for_any_parameters(size, rng):
    for _ in range(20):
        cost = perturbed(js.costs.Learned(KEY), size, rng)
        value, slope, curvature = map(np.asarray, derivatives(cost, R * cost.scale))
        assert (curvature > 0).all()
        assert (value[160], slope[160]) == (0, 0)
        assert_allclose(curvature[160], 2)
        # The grid holds every knot, so these sums are exact unless a piece fails to join on.
        h = float(cost.scale) / 4
        assert_allclose(np.diff(slope), h * (curvature[1:] + curvature[:-1]) / 2, rtol=1e-3)
        rise = h * slope[:-1] + h**2 * (2 * curvature[:-1] + curvature[1:]) / 6
        assert_allclose(np.diff(value), rise, rtol=1e-6)


@pytest.mark.quick
def test_bad_scale():
    with pytest.raises(ValueError, match="scale is 0"):
        js.costs.Learned(KEY, 0)


def skewed_error(model, key):
    signal, place, noise, choice, size = jax.random.split(key, 5)
    s, t = js.GaussianBridge(js.D**2, 1e3).sample(signal, 15), jax.random.uniform(place, (60,))
    rise = 0.05 * jax.random.exponential(size, (60,))
    y = s(t) + 0.005 * jax.random.normal(noise, (60,))
    y += jnp.where(jax.random.bernoulli(choice, 0.3, (60,)), rise, 0)
    return jnp.mean((model(t, y).fitted - s(t)) ** 2)


def learn_from_skewed_noise():
    return js.learn(
        lambda model, key: jax.vmap(skewed_error, (None, 0))(
            model, jax.random.split(key, 8)
        ).mean(),
        js.Reconstructor(js.D**2, lam=1e-3, gamma2=1e3, cost=js.costs.Learned(KEY, 0.005)),
        train=("lam", "cost"),
        steps=200,
        key=KEY,
        progress=False,
    )


def test_learns_to_resist_one_side_only(float32):
    result = learn_from_skewed_noise()
    assert result.losses[-50:].mean() < 0.06 * result.losses[0]
    below, near, far = derivatives(result.model.cost, np.array([-0.02, 0.05, 0.2]))[1]
    assert far < 1.5 * near
    assert far < -below / 3
