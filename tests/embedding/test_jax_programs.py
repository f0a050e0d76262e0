"""The package inside other people's JAX programs, and its lowering for a GPU."""

import re
import subprocess
import sys

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, noisy_wave, some_quick
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

import jaxsplines as js
from jaxsplines import D

T = np.linspace(0, 1, 12, endpoint=False)
PROGRAMS = {
    "Dense": lambda y, c: js.representer(D**c, js.Averages(T, T + 0.2), y, lam=0.1)(0.3),
    "StateSpace": lambda y, c: js.representer(D**2 - c * js.I, c * T, y, lam=0.1)(0.3),
    "Diagonal": lambda y, c: js.representer(
        D**c, js.Grid(12), y, lam=0.1, solver=js.solvers.Diagonal()
    )(0.3),
    "Spectral": lambda y, c: js.representer(D**c, T, y, lam=0.1, solver=js.solvers.Spectral())(0.3),
    "smooth": lambda y, c: js.smooth(T, y, c).std(0.3),
    "steps": lambda y, c: js.sparse.smooth(T, y, c)(0.3),
    "sparse": lambda y, c: js.sparse.representer(D**3, T, y, lam=c / 1e4, max_knots=8).fitted[0],
    "field": lambda y, c: js.torus.smooth(np.c_[T, T**2], y, c).std([0.3, 0.1]),
    "coils": lambda y, c: js.torus.representer(
        js.torus.Laplacian(1),
        js.torus.FourierSamples(c * np.c_[T, T**2], np.ones((1, 24, 24))),
        y[:, None],
        lam=0.1,
        cost=js.costs.Huber(1.0),
    )([0.3, 0.1]),
    "Linear": lambda y, c: js.torus.representer(
        js.torus.Matern(1, c), js.torus.Linear(lambda u: u[0]), y, lam=0.1, shape=(50, 12)
    ).fitted[0],
    "Huber": lambda y, c: js.representer(D, T, y, lam=0.1, cost=js.costs.Huber(c)).fitted[0],
    "LogCosh": lambda y, c: js.representer(D, T, y, lam=0.1, cost=js.costs.LogCosh(c)).fitted[0],
    "Quantile": lambda y, c: js.representer(
        D, T, y, lam=0.1, cost=js.costs.Quantile(0.3, c)
    ).fitted[0],
    "Poisson": lambda y, c: js.representer(D, T, y, lam=0.1, cost=js.costs.Poisson(c)).fitted[0],
    "Logistic": lambda y, c: js.representer(D, T, y, lam=c, cost=js.costs.Logistic()).fitted[0],
    "Learned": lambda y, c: js.representer(
        D, T, y, lam=c, cost=js.costs.Learned(jax.random.key(0))
    ).fitted[0],
    "callable": lambda y, c: js.representer(
        D, T, y, lam=0.1, cost=lambda y, z: c * jnp.sum((y - z) ** 4)
    ).fitted[0],
}


@pytest.mark.parametrize("name", some_quick(PROGRAMS, ["StateSpace", "Spectral", "Learned"]))
def test_lowers_for_cuda_without_callbacks_and_in_full_precision(name):
    program = jax.jit(jax.value_and_grad(PROGRAMS[name], (0, 1)))
    text = jax.export.export(program, platforms=["cuda"])(T, 1.5).mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)
    for product in re.findall(r"stablehlo\.(?:dot_general|convolution).*", text):
        assert "HIGHEST" in product


SHARDED = PROGRAMS | {
    "robust smooth": lambda y, c: js.smooth(T, y, c, cost=js.costs.Huber())(0.3),
}


@pytest.mark.parametrize("name", some_quick(SHARDED, ["Dense", "Diagonal", "Huber"]))
def test_passes_the_default_checks_of_shard_map(name):
    rows = PartitionSpec("b")
    mapped = jax.shard_map(
        jax.vmap(SHARDED[name], (0, None)),
        mesh=AbstractMesh((2,), ("b",), (AxisType.Auto,)),
        in_specs=(rows, PartitionSpec()),
        out_specs=rows,
    )
    assert jax.eval_shape(mapped, np.ones((4, 12)), 1.5).shape == (4,)


@pytest.mark.quick
@pytest.mark.parametrize("was_double", [False, True])
def test_a_fit_survives_a_switch_of_precision(rng, was_double):
    def answers(fit):
        return fit(T), fit.std(T), fit.dof, fit.log_likelihood, fit.mean.integral(0.1, 0.4)

    with jax.enable_x64(was_double):
        fit = js.smooth(*noisy_wave(rng, 30), 1.0)
        before, text = answers(fit), repr(fit)
    with jax.enable_x64(not was_double):
        assert repr(fit) == text
        for actual, expected in zip(answers(fit), before, strict=True):
            assert actual.dtype == (np.float32 if was_double else np.float64)
            assert_close(actual, expected, 1e-5)


@pytest.mark.parametrize("was_double", [False, True])
def test_an_operator_that_was_traced_in_one_precision_serves_the_other(rng, was_double):
    operator, (t, y) = D + 3 * js.I, noisy_wave(rng, 30)

    def answers(lam):
        return js.representer(operator, t, y, lam=lam).fitted, js.Kernel(operator)(t)

    with jax.enable_x64(was_double):
        kept = jax.make_jaxpr(answers)(0.1)
    with jax.enable_x64(not was_double):
        for actual, traced in zip(answers(0.1), kept.out_avals, strict=True):
            assert actual.dtype != traced.dtype
            assert np.isfinite(actual).all()


@pytest.mark.quick
def test_debug_nans_is_quiet_on_good_input(rng):
    t, y = noisy_wave(rng, 30)
    with jax.debug_nans(True):
        fit = js.smooth(t, y, 1.0)
        repr(fit), fit(T), fit.std(T)
        gradient = jax.grad(lambda model: model.lam)(js.Reconstructor(D, lam=1.0))
    assert jax.tree.leaves(gradient)[0] == 1


def test_debug_nans_is_quiet_while_modes_are_added(rng):
    t, y = noisy_wave(rng, 12)
    with jax.debug_nans(True):
        f = js.representer(D**2, t, y, lam=1e-6, solver=js.solvers.Spectral())
    assert_close(f.fitted, js.representer(D**2, t, y, lam=1e-6).fitted, 1e-5)


def test_an_exported_function_of_leaves_can_be_serialised():
    pytest.importorskip("flatbuffers")
    leaves, structure = jax.tree.flatten(js.Reconstructor(D, lam=0.1))
    function = jax.jit(lambda leaves, y: structure.unflatten(leaves)(T, y).fitted)
    loaded = jax.export.deserialize(jax.export.export(function)(leaves, T).serialize())
    other = jax.tree.leaves(js.Reconstructor(D, lam=0.5))
    assert_close(loaded.call(other, T**2), js.representer(D, T, T**2, lam=0.5).fitted)


def loop_lengths(jaxpr):
    lengths = [
        equation.params["length"] for equation in jaxpr.eqns if equation.primitive.name == "scan"
    ]
    return lengths + [n for inner in jax.extend.core.subjaxprs(jaxpr) for n in loop_lengths(inner)]


@pytest.mark.quick
def test_no_loop_is_as_long_as_the_signal():
    x = jax.ShapeDtypeStruct((10**6,), np.float64)
    jaxpr = jax.make_jaxpr(lambda t, y: js.representer(D**2, t, y, lam=1.0)(t))(x, x).jaxpr
    assert max(loop_lengths(jaxpr)) <= 1000


@pytest.mark.quick
def test_signals_that_share_positions_share_the_factorisation():
    def fit(y):
        return js.representer(D**2, T, y, lam=0.1, solver=js.solvers.Dense()).fitted

    text = str(jax.make_jaxpr(jax.vmap(fit))(np.ones((77, 12))))
    factorisations = re.findall(r".* = lu\b", text)
    assert factorisations and not any("77" in line for line in factorisations)


@pytest.mark.quick
def test_objects_pass_through_jit_without_retracing(rng):
    traces = []

    @jax.jit
    def solve(prior, measurements, y):
        traces.append(prior)
        return js.mmse(prior, measurements, y, noise_variance=0.1)

    for c in (1, 2.5):
        t, y = noisy_wave(rng, 12)
        prior = js.GaussianBridge(c * D**2, c, scale=c, period=c)
        post = solve(prior, js.Samples(t), y)
        assert_close(post(0.3), js.mmse(prior, t, y, noise_variance=0.1)(0.3))
    assert len(traces) == 1


@pytest.mark.quick
def test_importing_changes_nothing_and_starts_no_backend():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxsplines
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "optax", "pandas"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # This fails once a backend has started.
assert jax.device_count("cpu") == 3
"""
    subprocess.run([sys.executable, "-c", script], check=True)
