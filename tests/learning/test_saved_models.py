"""Saved models, which every later release must read."""

import io
import math
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplines as js

KEY = jax.random.key(0)
FIXTURES = Path(__file__).parent / "fixtures"


def reloaded(model, like):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, model)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, like)


@pytest.mark.parametrize("x64", [False, True])
def test_saved_models_fit_a_fresh_one(x64):
    def fresh():
        return js.Reconstructor(js.Matern(1.5, 2.0), lam=1.0, gamma2=1.0)

    def loss(model, key):
        return jnp.log(model.lam / 0.01) ** 2

    with jax.enable_x64(x64):
        trained = js.learn(loss, fresh(), steps=300, key=KEY, progress=False).model
        stepped = jax.jit(lambda model: jax.tree.map(lambda leaf: leaf + 1, model))(fresh())
        for model in (fresh(), trained, stepped):
            assert eqx.tree_equal(reloaded(model, fresh()), model)


@pytest.mark.quick
def test_a_saved_gamma2_is_never_dropped():
    with pytest.raises(RuntimeError, match="_gamma2"):
        reloaded(js.Reconstructor(js.D, lam=1, gamma2=2), js.Reconstructor(js.D, lam=1))


def test_orbax_saves_the_arrays_that_are_not_empty(tmp_path):
    orbax = pytest.importorskip("orbax.checkpoint")
    model, fresh = (js.Reconstructor(js.Matern(1.5, x), lam=x) for x in (0.3, 1.0))
    with orbax.StandardCheckpointer() as store:
        store.save(tmp_path / "model", eqx.filter(model, jnp.size))
        store.wait_until_finished()
        loaded = store.restore(tmp_path / "model", eqx.filter(fresh, jnp.size))
    assert eqx.tree_equal(eqx.combine(loaded, fresh), model)


def every_kind(x):
    """Each operator and cost that has parameters, with values that differ from leaf to leaf."""
    oscillator = js.Differential([4 * math.pi**2 * x, 4 * math.pi**2, x, 1])
    pairs = [
        (x * js.D**2, js.costs.Huber(2 * x)),
        (js.D ** (x + 0.25), js.costs.LogCosh(3 * x)),
        (js.Matern(2, 4 * x) @ js.Harmonic([0, 1]), js.costs.Quantile(x / 10, 5 * x)),
        (js.Matern(x + 0.5, 6 * x).adjoint() + js.I, js.costs.Poisson(7 * x)),
        (oscillator, js.costs.Logistic()),
    ]
    models = [js.Reconstructor(op, lam=x / 8, gamma2=9 * x, cost=cost) for op, cost in pairs]
    return [*models, js.Reconstructor(js.D + x * js.I, lam=0.0)]


@pytest.mark.quick
def test_saved_models_of_every_kind_are_read(float32):
    loaded = eqx.tree_deserialise_leaves(FIXTURES / "every_kind.eqx", every_kind(1.0))
    for actual, expected in zip(loaded, every_kind(2.0), strict=True):
        assert eqx.tree_equal(actual, expected, rtol=1e-6)
    # What the stored numbers mean must not change either.
    assert_allclose([loaded[0].lam, loaded[0].gamma2, loaded[0].cost.delta], [0.25, 18, 4], 1e-6)
    assert_allclose([loaded[2].operator.left.rate, loaded[2].cost.q], [8, 0.2], rtol=1e-6)


@pytest.mark.quick
def test_a_saved_trained_model_is_read(float32):
    """The file holds the model that `costs/test_learned.py` trains. It gave these numbers."""
    like = js.Reconstructor(js.D**2, lam=1.0, gamma2=1.0, cost=js.costs.Learned(KEY))
    model = eqx.tree_deserialise_leaves(FIXTURES / "trained.eqx", like)
    assert_allclose([model.lam, model.gamma2], [5.962628e-05, 1e3], rtol=1e-5)
    values = jax.jit(jax.vmap(lambda r: model.cost(r, 0.0)))(np.array([-0.02, 0.005, 0.2]))
    assert_allclose(values, [1.73146e-03, 1.85969e-05, 2.03580e-03], rtol=1e-4)
    assert str(model.operator) == "D**2"
