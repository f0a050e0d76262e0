"""The layout for accelerators, run on the CPU, and the depth of its lowering for CUDA."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, noisy_wave, quick
from reference_solvers.bernoulli import cubic_kernel

import jaxsplines as js
from jaxsplines import D

ACCELERATOR = js.solvers.StateSpace(layout="accelerator")
QUERIES = np.linspace(0, 1, 9)


def count_sequential_steps(function, *shapes):
    """The iterations of all loops in the CUDA lowering. A branch or an unbounded loop fails."""
    types = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    module = jax.jit(function).trace(*types).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {op.name.value: op for op in module.body.operations if hasattr(op, "body")}

    def constant(value):
        assert value.owner.name == "stablehlo.constant"
        return int(re.search(r"dense<(\d+)>", str(value.owner))[1])

    def within(region):
        return sum(depth(op.operation) for op in region.blocks[0].operations)

    def depth(op):
        assert op.name not in ("stablehlo.case", "stablehlo.if")
        if op.name == "func.call":
            return within(functions[op.attributes["callee"].value].body)
        if op.name != "stablehlo.while":
            return 0
        *_, comparison, _ = op.regions[0].blocks[0].operations
        return constant(comparison.operands[1]) * max(within(op.regions[1]), 1)

    return within(functions["main"].body)


@pytest.mark.parametrize(("order", "gamma2"), [quick(2, 0.0), (2, 1.0), (3, 0.0)])
def test_few_steps_run_in_sequence(order, gamma2, float32):
    def fit(t, y, solver=ACCELERATOR):
        return js.representer(D**order, t, y, lam=1e-3, gamma2=gamma2, solver=solver).fitted

    n_solves = 2 if order == 3 else 1  # The second checks the rounding of the first.
    assert 128 < count_sequential_steps(fit, (10**6,), (10**6,)) / n_solves <= 300
    assert 32 < count_sequential_steps(jax.vmap(fit), (2000, 200), (2000, 200)) / n_solves <= 100


@pytest.mark.parametrize("size", [20, quick(131), 5000])
def test_the_answers_are_those_of_a_dense_solve(size, rng):
    t, y = noisy_wave(rng, size)
    weights = rng.uniform(0.5, 2, size) * (np.arange(size) < 500)

    def summary(t, y, noise):
        post = js.mmse(js.GaussianBridge(D**2, 1.0), t, y, noise_variance=noise, solver=ACCELERATOR)
        return post(QUERIES), post.variance(QUERIES)

    with np.errstate(divide="ignore"):
        mean, variance = jax.jit(summary)(t, y, 1e-4 / weights)
    t, y, noise = t[:500], y[:500], np.diag(1e-4 / weights[:500])
    cross = 1 + cubic_kernel(QUERIES, t)
    solved = np.linalg.solve(1 + cubic_kernel(t, t) + noise, cross.T).T
    assert_close(mean, solved @ y, 1e-8)
    assert_close(variance, 1 + 1 / 720 - np.sum(solved * cross, axis=1), 1e-6)


def test_a_vectorised_search_for_lam_matches_the_sequential_one(rng):
    t, y = noisy_wave(rng, 100)
    vectorised, sequential = js.smooth(t, y, 1.0, solver=ACCELERATOR), js.smooth(t, y, 1.0)
    assert_close(vectorised.lam, sequential.lam, 1e-6)
    assert_close(vectorised.std(QUERIES), sequential.std(QUERIES), 1e-6)
    program = jax.make_jaxpr(lambda y: js.smooth(t, y, 1.0, solver=ACCELERATOR).lam)(y)
    assert re.search(r"f64\[(36,7|7,36)\]", str(program))  # Values of λ, and chunks.


def test_device_arrays_are_not_read_unless_the_fit_fails(rng, monkeypatch):
    t, y = noisy_wave(rng, 131)
    expected = js.representer(D**2, t, y, lam=1e-3)(QUERIES)
    read, as_array = [], js._inputs.numbers.as_array

    def spy(value, name):
        read.append(name)
        return as_array(value, name)

    monkeypatch.setattr(js._inputs.numbers, "as_array", spy)
    f = js.representer(
        D**2, jnp.asarray(t), y=jnp.asarray(y), lam=np.float64(1e-3), solver=ACCELERATOR
    )
    assert "lam" in read
    assert not {"t", "y"} & set(read)
    assert_close(f(QUERIES), expected)
    with pytest.raises(ValueError, match=r"y\[3\] is nan"):
        js.representer(
            D**2, jnp.asarray(t), jnp.asarray(y).at[3].set(np.nan), lam=1, solver=ACCELERATOR
        )


@pytest.mark.quick
def test_an_unknown_layout_is_refused():
    # In the tests, the type checker would stop it sooner.
    with pytest.raises(ValueError, match="layout must be"):
        js.solvers.StateSpace.__check_init__(SimpleNamespace(layout="gpu"))
