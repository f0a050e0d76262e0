"""Derivatives with respect to every input, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, noisy_wave, quick

import jaxsplines as js


def outcome(p, build, solver):
    prior = js.GaussianBridge(build(p["c"]), p["gamma2"], period=p["period"])
    post = js.mmse(prior, p["t"], p["y"], noise_variance=p["lam"] / p["weights"], solver=solver)
    # The variance's gradient is the slowest to compile, so the long case goes without.
    spread = jnp.log(post.variance(p["query"])) if len(p["t"]) < 100 else 0
    return post(p["query"]) + 1e-3 * post.log_likelihood + spread


@pytest.mark.parametrize(
    ("build", "solver", "size"),
    [
        (lambda c: c * js.D**2, js.solvers.StateSpace(), 520),
        quick(lambda c: js.D - 3 * c * js.I, js.solvers.StateSpace(), 8),
        (lambda c: js.D**c, js.solvers.Dense(), 8),
    ],
    ids=["long signal", "growing root", "fractional"],
)
def test_gradient_in_everything(build, solver, size, rng):
    t, y = noisy_wave(rng, size)
    point = {"t": t, "y": y, "weights": rng.uniform(0.5, 2, size), "lam": 1e-3}
    point |= {"gamma2": 2.0, "period": 1.1, "c": 1.5, "query": 0.4}
    point = jax.tree.map(np.asarray, point)
    both = jax.jit(jax.value_and_grad(lambda p: outcome(p, build, solver)))
    gradient = both(point)[1]
    for name, value in point.items():
        step = 1e-6 * value * rng.normal(size=value.shape)
        ahead, behind = (both(point | {name: np.asarray(value + s)})[0] for s in (step, -step))
        assert_close(np.sum(gradient[name] * step), (ahead - behind) / 2, 1e-4)


@pytest.mark.quick
def test_second_derivatives_in_both_modes(rng):
    t, y = noisy_wave(rng, 8)

    def fitted(c):
        return js.representer(js.D + c * js.I, t, y, lam=1e-2).fitted[0]

    slope = jax.jit(jax.value_and_grad(jax.grad(fitted)))
    assert_close(slope(2.0)[1], (slope(2 + 1e-5)[0] - slope(2 - 1e-5)[0]) / 2e-5, 1e-6)
    assert_close(jax.jit(jax.jacfwd(jax.jacfwd(fitted)))(2.0), slope(2.0)[1])


def test_gamma2_has_a_gradient_at_zero(rng):
    t, y = noisy_wave(rng, 8)
    both = jax.jit(jax.value_and_grad(lambda g: js.representer(js.D, t, y, lam=0.1, gamma2=g)(0.2)))
    assert_close(both(0.0)[1], (both(1e-6)[0] - both(0.0)[0]) / 1e-6, 1e-4)
