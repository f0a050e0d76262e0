"""`learn`: which parameters it trains, with which optimisers, and the optima that it reaches."""

import math
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsplines as js

KEY = jax.random.key(0)
T = np.array([0.1, 0.3, 0.35, 0.6, 0.9])


def learn(loss, model, **options):
    return js.learn(loss, model, **{"steps": 300, "key": KEY, "progress": False} | options)


def log_distance(value, target):
    return jnp.log(value / target) ** 2


def towards_a_hundredth(model, key):
    return log_distance(model.lam, 0.01)


@pytest.mark.quick
@pytest.mark.parametrize("size", [1e-12, 1e6])
def test_the_default_optimiser_ignores_the_scale_of_the_loss(size, float32):
    model = js.Reconstructor(js.D, lam=1.0)
    result = learn(lambda model, key: size * towards_a_hundredth(model, key), model)
    assert_allclose(result.model.lam, 0.01, rtol=1e-3)
    assert result.model.gamma2 == 0
    assert result.losses.shape == (300,)
    assert_allclose(result.losses[0], size * math.log(100) ** 2, rtol=1e-5)


@pytest.mark.quick
def test_steps_are_plain_descent_on_the_logarithm():
    result = learn(
        lambda model, key: model.scale, js.GaussianBridge(js.D, scale=2.0),
        train="scale", steps=2, optimizer=optax.sgd(1.0),
    )  # fmt: skip
    first = 2 * math.exp(-2)
    assert_allclose(result.losses, [2, first])
    assert_allclose(result.model.scale, first * math.exp(-first))


@pytest.mark.quick
def test_only_what_is_named_moves():
    def loss(model, key):
        parts = model["prior"].operator.order, model["prior"].operator.rate, model["prior"].period
        samples, shift = model["parts"]
        moved = sum(log_distance(part, 3.0) for part in parts) + (shift + 1) ** 2
        return moved + jnp.sum((samples.t - 0.5) ** 2) + model["fixed"] ** 2

    prior = js.GaussianBridge(js.Matern(1.5, 0.1), period=7)
    model = {"prior": prior, "parts": [js.Samples(T), 1.0], "fixed": 0.1, "label": "a"}
    trained = learn(loss, model, train=("prior.operator.order", "parts.0.t", "parts.1")).model
    assert_allclose([trained["prior"].operator.order, trained["parts"][1]], [3, -1], rtol=1e-4)
    assert_allclose(trained["parts"][0].t, 0.5, rtol=1e-4)
    assert (trained["prior"].operator.rate, trained["fixed"], trained["label"]) == (0.1, 0.1, "a")
    assert jax.tree.map(type, trained) == jax.tree.map(type, model)
    assert learn(loss, model, train="").model["prior"].period == 7
    assert_allclose(learn(loss, model, train="prior.period").model["prior"].period, 3, rtol=1e-4)


def test_dotted_names_reach_into_a_reconstructor():
    class Scaled(eqx.Module):
        factor: jax.Array
        term: object

        def __call__(self, y, z):
            return self.factor * self.term(y - z).sum()

    def loss(model, key):
        return log_distance(model.operator.order, 2.5) + (model.cost.factor + 1) ** 2 + model.lam

    model = js.Reconstructor(js.D**1.5, lam=1.0, cost=Scaled(jnp.ones(()), jnp.square))
    assert_allclose(jax.jit(loss)(model, KEY), math.log(0.6) ** 2 + 5)
    trained = learn(loss, model, train=("operator.order", "cost.factor")).model
    assert_allclose(
        [trained.operator.order, trained.cost.factor, trained.lam], [2.5, -1, 1], rtol=1e-4
    )


def test_the_key_decides_the_result_and_the_loss_is_traced_once(capsys):
    traces = []

    def loss(model, key):
        traces.append(key)
        return (model["lam"] - jax.random.normal(key)) ** 2

    first = learn(loss, {"lam": 0.0})
    assert len(traces) == 1
    assert not capsys.readouterr().err
    again = learn(loss, {"lam": 0.0}, progress=True)
    assert "300/300" in capsys.readouterr().err
    assert_array_equal(first.losses, again.losses)
    assert first.model == again.model != learn(loss, {"lam": 0.0}, key=jax.random.key(1)).model
    assert 0.7 < first.losses.mean() < 1.4


@pytest.mark.quick
@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda x: jnp.where(x > 0.5, x, np.nan), "the loss is not finite at step 3"),
        (lambda x: x + 0 * jnp.sqrt(x - 1), "the gradient or the update is not finite at step 3"),
    ],
)
@pytest.mark.parametrize("steps", [3, 500])
def test_the_last_good_model_is_kept(loss, message, steps):
    with pytest.warns(RuntimeWarning, match=message):
        result = learn(
            lambda model, key: loss(model["lam"]), {"lam": 3.0}, optimizer=optax.sgd(1), steps=steps
        )
    assert result.model == {"lam": 1.0}
    assert result.losses.tolist() == [3, 2, 1]


@pytest.mark.quick
def test_a_loss_that_is_never_finite():
    with pytest.warns(RuntimeWarning, match="not finite at the start"):
        result = learn(lambda model, key: jnp.log(-model["lam"]), {"lam": 3.0})
    assert (result.model, len(result.losses)) == ({"lam": 3.0}, 0)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("train", "message"),
    [
        (["lambda"], r"has no 'lambda'; it has \('operator', 'lam', 'gamma2', 'cost'\)"),
        (["lam", "operator.speed"], "Matern has no 'speed'"),
        (["operator.order"], "give it as a float"),
        (["period"], "period is fixed"),
        (["gamma2"], "start a positive parameter above 0"),
        ([], "names nothing"),
    ],
)
def test_bad_names(train, message):
    with pytest.raises(ValueError, match=message):
        learn(towards_a_hundredth, js.Reconstructor(js.Matern(2, 1.0), lam=1.0), train=train)


@pytest.mark.quick
def test_bad_input():
    with pytest.raises(ValueError, match="real scalar"):
        learn(lambda model, key: model["lam"] * np.ones(2), {"lam": 1.0})
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda lam: learn(towards_a_hundredth, {"lam": lam}))(1.0)
    with pytest.raises(ValueError, match="lam is -1"):
        js.Reconstructor(js.D, lam=-1)
    with pytest.raises(ValueError, match="cost must be"):
        js.Reconstructor(js.D, lam=1, cost="huber")


def test_a_plain_function_as_cost_has_nothing_to_train():
    model = js.Reconstructor(js.D, lam=1.0, cost=lambda y, z: jnp.sum((y - z) ** 2))
    assert_allclose(learn(towards_a_hundredth, model).model.lam, 0.01, rtol=1e-3)
    with pytest.raises(ValueError, match="has no parameters"):
        learn(towards_a_hundredth, model, train="cost")


@pytest.mark.quick
def test_the_scale_of_a_learned_cost_can_be_named():
    model = js.Reconstructor(js.D, lam=1.0, cost=js.costs.Learned(KEY, 1.0))
    trained = learn(
        lambda model, key: log_distance(model.cost.scale, 0.2), model, train="cost.scale"
    )
    assert_allclose(trained.model.cost.scale, 0.2, rtol=1e-3)


def test_a_declared_order_is_left_alone():
    class Response(eqx.Module):
        a: jax.Array

        def __call__(self, k):
            return self.a + k**2

    def loss(model, key):
        return (model.operator.response(1).real - 4) ** 2 + model.operator.order

    model = js.Reconstructor(js.Multiplier(Response(jnp.ones(())), 2), lam=1.0)
    trained = learn(loss, model, train="operator").model.operator
    assert trained.order == 2
    assert_allclose(trained.response(0).real, 3, rtol=1e-3)
    with pytest.raises(ValueError, match="is declared"):
        learn(loss, model, train="operator.order")


def parabola(model, key=None):
    return (model["lam"] - 1) ** 2 / 2


def run_optax(optimizer, parameters, point=lambda parameters: parameters):
    """Seven steps of Optax's own loop."""
    state = optimizer.init(parameters)
    with jax.numpy_dtype_promotion("standard"):
        for _ in range(7):
            updates, state = optimizer.update(
                {"lam": point(parameters)["lam"] - 1}, state, parameters
            )
            parameters = optax.apply_updates(parameters, updates)
    return state, parameters


def test_schedule_free_optimisers_give_their_evaluation_parameters():
    optimizer, start = optax.contrib.schedule_free_sgd(0.3), {"lam": jnp.array(5.0)}
    with jax.numpy_dtype_promotion("standard"):
        expected = optax.contrib.schedule_free_eval_params(*run_optax(optimizer, start))
    assert_allclose(
        learn(parabola, start, steps=7, optimizer=optimizer).model["lam"], expected["lam"], 1e-6
    )


@pytest.mark.quick
def test_lookahead_gives_its_slow_parameters():
    optimizer, start = optax.lookahead(optax.sgd(0.3), 3, 0.5), {"lam": jnp.array(5.0)}
    _, expected = run_optax(
        optimizer, optax.LookaheadParams.init_synced(start), lambda both: both.fast
    )
    assert_allclose(
        learn(parabola, start, steps=7, optimizer=optimizer).model["lam"], expected.slow["lam"]
    )


@pytest.mark.parametrize("opaque_mode", [False, True])
def test_sam_never_ends_on_an_adversarial_step(opaque_mode):
    optimizer = optax.contrib.sam(optax.sgd(0.5), optax.sgd(0.1), opaque_mode=opaque_mode)
    trained = learn(parabola, {"lam": 5.0}, steps=3, optimizer=optimizer).model["lam"]
    # Each full step goes up by a tenth of the gradient, then down by half of the gradient there.
    assert_allclose(trained, 1 + 4 * (1 - 0.5 * 1.1) ** (3 if opaque_mode else 1))


def test_sophia_is_given_the_loss():
    trained = learn(parabola, {"lam": 5.0}, optimizer=optax.contrib.sophia(0.1, weight_decay=0.0))
    assert_allclose(trained.model["lam"], 1, atol=0.1)


def test_accumulated_steps_are_accepted():
    optimizer = optax.MultiSteps(optax.sgd(0.5), 2)
    trained = learn(parabola, {"lam": 5.0}, steps=4, optimizer=optimizer).model["lam"]
    assert_allclose(trained, 1 + 4 * 0.5**2)


@pytest.mark.quick
def test_an_optimiser_that_needs_more_is_refused():
    needy = optax.GradientTransformationExtraArgs(lambda _: (), lambda g, s, p, *, batch: (g, s))
    for optimizer in (needy, optax.adam):
        with pytest.raises(ValueError, match=r"^optimizer "):
            learn(parabola, {"lam": 5.0}, optimizer=optimizer)


def simulated_error(prior):
    def trial(model, key):
        signal, place, noise = jax.random.split(key, 3)
        s, t = prior.sample(signal, 127), jax.random.uniform(place, (30,))
        f = model(t, s(t) + 0.1 * jax.random.normal(noise, (30,)))
        return jnp.mean((f.grid(32) - s.grid(32)) ** 2)

    return lambda model, key: jax.vmap(trial, (None, 0))(model, jax.random.split(key, 32)).mean()


def test_simulated_trials_lead_to_the_mmse():
    """Theorem 2: the best λ is the noise variance, and the best γ² the bridge's."""
    loss = simulated_error(js.GaussianBridge(js.D, 1e3))
    trained = learn(loss, js.Reconstructor(js.D, lam=1.0, gamma2=1.0), steps=400).model
    assert_allclose(trained.lam, 0.01, rtol=0.15)
    assert 1e3 / 1.5 < trained.gamma2 < 1e3 * 1.5


def test_lbfgs_finds_the_maximum_of_the_likelihood(rng):
    t = rng.uniform(size=20)
    truth = js.GaussianBridge(js.Matern(1, 5.0), scale=3.0)
    covariance = truth.covariance(t[:, None] - t[None]) + 0.01 * np.eye(20)
    # These data have exactly the model's covariance, so the maximum is at the truth.
    y = np.linalg.cholesky(covariance) * math.sqrt(20)
    trained = learn(
        lambda prior, key: -js.mmse(prior, t, y, noise_variance=0.01).log_likelihood,
        js.GaussianBridge(js.Matern(1, 1.0)),
        train=("operator.rate", "scale"),
        steps=30,
        optimizer=optax.lbfgs(),
    ).model
    assert_allclose([trained.operator.rate, trained.scale], [5, 3], rtol=1e-5)


def test_a_fitted_prior_does_not_shift_the_transforms_of_later_leaves(float32):
    prior = js.smooth(np.linspace(0, 70, 60), np.sin(np.linspace(0, 70, 60)), 2 * np.pi).prior
    model = {"prior": prior, "shift": jnp.asarray(0.5), "tail": js.costs.Huber(1.0)}
    options = {"train": "shift", "steps": 300, "key": jax.random.key(0), "progress": False}
    found = js.learn(lambda model, key: (model["shift"] + 2) ** 2, model, **options).model
    assert found["shift"] == pytest.approx(-2, rel=1e-2)
    assert (found["tail"].delta, found["prior"].period) == (1, 2 * np.pi)


def test_progress_bars_start_no_thread_and_leave_the_start_method_open():
    code = """
import multiprocessing, threading, jax, numpy as np, jaxsplines as js
js.learn(lambda x, key: x**2, 1.0, train="", steps=2, key=jax.random.key(0))
js.map_batches(lambda x: x, np.ones(3), batch_size=2)
assert threading.active_count() == 1
multiprocessing.set_start_method("spawn")
"""
    subprocess.run([sys.executable, "-c", code], check=True)
