"""A `Reconstructor` fits as `representer` does, and its parameters stay valid when trained."""

import datetime
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsplines as js

T, Y = np.array([0.1, 0.3, 0.35, 0.6, 0.9]), np.array([1.0, 0.2, 0.5, -1.0, 0.3])
OSCILLATOR = (js.D**2 + 4 * math.pi**2 * js.I).adjoint()


@pytest.mark.quick
def test_reconstructor_is_representer():
    settings = {"lam": 0.1, "gamma2": 3.0, "period": 2.0}
    model, weights = js.Reconstructor(js.D, **settings), np.arange(5.0)
    expected = js.representer(js.D, T, Y, weights=weights, **settings).fitted
    assert_allclose(model(T, Y, weights).fitted, expected, rtol=1e-12)
    assert_allclose([model.lam, model.gamma2, model.period], list(settings.values()), rtol=1e-14)
    assert model.cost is None


@pytest.mark.quick
def test_reconstructor_takes_dates():
    days = np.array([0, 2, 3, 5, 13])
    dated = js.Reconstructor(js.D, lam=0.1, gamma2=3.0, period=datetime.timedelta(days=7))
    plain = js.Reconstructor(js.D, lam=0.1, gamma2=3.0, period=7)
    assert_allclose(dated(days.astype("M8[D]"), Y).fitted, plain(days, Y).fitted)


@pytest.mark.quick
def test_zeros_stay_known_under_jit_and_new_values_do_not_retrace():
    seen = []

    @jax.jit
    def read(model):
        seen.append(model.gamma2)
        return model.lam

    for lam in (0.5, 2):
        assert_allclose(read(js.Reconstructor(js.D, lam=lam)), lam)
    assert seen == [0]


@pytest.mark.quick
def test_a_batch_of_reconstructors():
    models = jax.vmap(lambda x: js.Reconstructor(js.D, lam=x, period=x + 1))(jnp.arange(3.0))
    assert_allclose(models.lam, [0, 1, 2])
    assert_allclose(models.period, [1, 2, 3])
    assert_array_equal(models.gamma2, [0, 0, 0])


def test_a_traced_negative_lam_is_not_ok():
    assert not jax.jit(lambda lam: js.Reconstructor(js.D, lam=lam)(T, Y).ok)(-1.0)


@pytest.mark.parametrize(("lam", "gamma2"), [(1.0, 0.0), (0.0, 1.0), (1.0, np.inf)])
def test_a_users_own_loop_keeps_the_model_valid(lam, gamma2):
    operator = js.Matern(1.5, 2.0) @ OSCILLATOR
    model = js.Reconstructor(operator, lam=lam, gamma2=gamma2, period=24)
    optimizer = optax.adamw(0.5, weight_decay=0.01)

    @jax.jit
    def step(model, state):
        def loss(model):
            sizes = model.lam, jnp.minimum(model.gamma2, 2), abs(model.operator.response(2)) ** 0.1
            return sum(sizes) + model.operator.left.rate + model.period

        parameters = eqx.filter(model, eqx.is_inexact_array)
        updates, state = optimizer.update(eqx.filter_grad(loss)(model), state, parameters)
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))
    with jax.numpy_dtype_promotion("standard"):
        for _ in range(20):
            model, state = step(model, state)
    for trained, start in ((model.lam, lam), (model.gamma2, gamma2)):
        assert 0 < trained < 0.1 if start == 1 else trained == start
    assert 0 < model.operator.left.rate < 0.2
    assert model.period == 24
    constant, slope, curvature = model.operator.right.coefficients
    assert curvature != 1
    assert_allclose([constant / curvature, slope], [4 * math.pi**2, 0])
