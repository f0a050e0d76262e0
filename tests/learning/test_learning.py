import datetime
import io
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsplines as js

KEY = jax.random.key(0)
T, Y = np.array([0.1, 0.3, 0.35, 0.6, 0.9]), np.array([1.0, 0.2, 0.5, -1.0, 0.3])
OSCILLATOR = (js.D**2 + 4 * math.pi**2 * js.I).adjoint()


def learn(loss, model, **options):
    return js.learn(loss, model, **{"steps": 300, "key": KEY, "progress": False} | options)


def log_distance(value, target):
    return jnp.log(value / target) ** 2


def towards_a_hundredth(model, key):
    return log_distance(model.lam, 0.01)


def reloaded(model, like):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, model)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, like)


def test_reconstructor_is_representer():
    settings = {"lam": 0.1, "gamma2": 3.0, "period": 2.0}
    model, weights = js.Reconstructor(js.D, **settings), np.arange(5.0)
    expected = js.representer(js.D, T, Y, weights=weights, **settings).fitted
    assert_allclose(model(T, Y, weights).fitted, expected, rtol=1e-12)
    assert_allclose([model.lam, model.gamma2, model.period], list(settings.values()), rtol=1e-14)
    assert model.cost is None


def test_reconstructor_takes_dates():
    days = np.array([0, 2, 3, 5, 13])
    dated = js.Reconstructor(js.D, lam=0.1, gamma2=3.0, period=datetime.timedelta(days=7))
    plain = js.Reconstructor(js.D, lam=0.1, gamma2=3.0, period=7)
    assert_allclose(dated(np.datetime64("1970-01-01") + days, Y).fitted, plain(days, Y).fitted)


def test_zeros_stay_known_under_jit_and_new_values_do_not_retrace():
    seen = []

    @jax.jit
    def read(model):
        seen.append(model.gamma2)
        return model.lam

    for lam in (0.5, 2):
        assert_allclose(read(js.Reconstructor(js.D, lam=lam)), lam)
    assert seen == [0]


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
    for found, start in ((model.lam, lam), (model.gamma2, gamma2)):
        assert 0 < found < 0.1 if start == 1 else found == start
    assert 0 < model.operator.left.rate < 0.2
    assert model.period == 24
    constant, slope, curvature = model.operator.right.coefficients
    assert curvature != 1
    assert_allclose([constant / curvature, slope], [4 * math.pi**2, 0])


@pytest.mark.parametrize("x64", [False, True])
def test_saved_models_fit_a_fresh_one(x64):
    def fresh():
        return js.Reconstructor(js.Matern(1.5, 2.0), lam=1.0, gamma2=1.0)

    with jax.enable_x64(x64):
        trained = learn(towards_a_hundredth, fresh()).model
        stepped = jax.jit(lambda model: jax.tree.map(lambda leaf: leaf + 1, model))(fresh())
        for model in (fresh(), trained, stepped):
            assert eqx.tree_equal(reloaded(model, fresh()), model)


def test_a_saved_gamma2_is_never_dropped():
    with pytest.raises(RuntimeError, match="_gamma2"):
        reloaded(js.Reconstructor(js.D, lam=1, gamma2=2), js.Reconstructor(js.D, lam=1))


@pytest.mark.parametrize("size", [1e-12, 1e6])
def test_the_default_optimiser_ignores_the_scale_of_the_loss(size, float32):
    model = js.Reconstructor(js.D, lam=1.0)
    result = learn(lambda model, key: size * towards_a_hundredth(model, key), model)
    assert_allclose(result.model.lam, 0.01, rtol=1e-3)
    assert result.model.gamma2 == 0
    assert result.losses.shape == (300,)
    assert_allclose(result.losses[0], size * math.log(100) ** 2, rtol=1e-5)


def test_steps_are_plain_descent_on_the_logarithm():
    result = learn(
        lambda model, key: model.scale, js.GaussianBridge(js.D, scale=2.0),
        train="scale", steps=2, optimizer=optax.sgd(1.0),
    )  # fmt: skip
    first = 2 * math.exp(-2)
    assert_allclose(result.losses, [2, first])
    assert_allclose(result.model.scale, first * math.exp(-first))


def test_only_what_is_named_moves():
    def loss(model, key):
        parts = model["prior"].operator.order, model["prior"].operator.rate, model["prior"].period
        samples, shift = model["parts"]
        moved = sum(log_distance(part, 3.0) for part in parts) + (shift + 1) ** 2
        return moved + jnp.sum((samples.t - 0.5) ** 2) + model["fixed"] ** 2

    prior = js.GaussianBridge(js.Matern(1.5, 0.1), period=7)
    model = {"prior": prior, "parts": [js.Samples(T), 1.0], "fixed": 0.1, "label": "a"}
    found = learn(loss, model, train=("prior.operator.order", "parts.0.t", "parts.1")).model
    assert_allclose([found["prior"].operator.order, found["parts"][1]], [3, -1], rtol=1e-4)
    assert_allclose(found["parts"][0].t, 0.5, rtol=1e-4)
    assert (found["prior"].operator.rate, found["fixed"], found["label"]) == (0.1, 0.1, "a")
    assert jax.tree.map(type, found) == jax.tree.map(type, model)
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
    found = learn(loss, model, train=("operator.order", "cost.factor")).model
    assert_allclose([found.operator.order, found.cost.factor, found.lam], [2.5, -1, 1], rtol=1e-4)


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


def test_a_loss_that_is_never_finite():
    with pytest.warns(RuntimeWarning, match="not finite at the start"):
        result = learn(lambda model, key: jnp.log(-model["lam"]), {"lam": 3.0})
    assert (result.model, len(result.losses)) == ({"lam": 3.0}, 0)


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


def test_the_scale_of_a_learned_cost_can_be_named():
    model = js.Reconstructor(js.D, lam=1.0, cost=js.costs.Learned(KEY, 1.0))
    found = learn(lambda model, key: log_distance(model.cost.scale, 0.2), model, train="cost.scale")
    assert_allclose(found.model.cost.scale, 0.2, rtol=1e-3)


def test_a_declared_order_is_left_alone():
    class Response(eqx.Module):
        a: jax.Array

        def __call__(self, k):
            return self.a + k**2

    def loss(model, key):
        return (model.operator.response(1).real - 4) ** 2 + model.operator.order

    model = js.Reconstructor(js.Multiplier(Response(jnp.ones(())), 2), lam=1.0)
    found = learn(loss, model, train="operator").model.operator
    assert found.order == 2
    assert_allclose(found.response(0).real, 3, rtol=1e-3)
    with pytest.raises(ValueError, match="is declared"):
        learn(loss, model, train="operator.order")


def bowl(model, key=None):
    return (model["lam"] - 1) ** 2 / 2


def descended(optimizer, parameters, point=lambda parameters: parameters):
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
        wanted = optax.contrib.schedule_free_eval_params(*descended(optimizer, start))
    assert_allclose(
        learn(bowl, start, steps=7, optimizer=optimizer).model["lam"], wanted["lam"], 1e-6
    )


def test_lookahead_gives_its_slow_parameters():
    optimizer, start = optax.lookahead(optax.sgd(0.3), 3, 0.5), {"lam": jnp.array(5.0)}
    _, wanted = descended(
        optimizer, optax.LookaheadParams.init_synced(start), lambda both: both.fast
    )
    assert_allclose(
        learn(bowl, start, steps=7, optimizer=optimizer).model["lam"], wanted.slow["lam"]
    )


@pytest.mark.parametrize("opaque_mode", [False, True])
def test_sam_never_ends_on_an_adversarial_step(opaque_mode):
    optimizer = optax.contrib.sam(optax.sgd(0.5), optax.sgd(0.1), opaque_mode=opaque_mode)
    found = learn(bowl, {"lam": 5.0}, steps=3, optimizer=optimizer).model["lam"]
    # Each whole step climbs by a tenth of the slope, and descends by half of the slope there.
    assert_allclose(found, 1 + 4 * (1 - 0.5 * 1.1) ** (3 if opaque_mode else 1))


def test_sophia_is_given_the_loss():
    found = learn(bowl, {"lam": 5.0}, optimizer=optax.contrib.sophia(0.1, weight_decay=0.0))
    assert_allclose(found.model["lam"], 1, atol=0.1)


def test_accumulated_steps_are_accepted():
    optimizer = optax.MultiSteps(optax.sgd(0.5), 2)
    found = learn(bowl, {"lam": 5.0}, steps=4, optimizer=optimizer).model["lam"]
    assert_allclose(found, 1 + 4 * 0.5**2)


def test_an_optimiser_that_needs_more_is_refused():
    needy = optax.GradientTransformationExtraArgs(lambda _: (), lambda g, s, p, *, batch: (g, s))
    for optimizer in (needy, optax.adam):
        with pytest.raises(ValueError, match=r"^optimizer "):
            learn(bowl, {"lam": 5.0}, optimizer=optimizer)


def test_orbax_saves_the_arrays_that_are_not_empty(tmp_path):
    orbax = pytest.importorskip("orbax.checkpoint")
    model, fresh = (js.Reconstructor(js.Matern(1.5, x), lam=x) for x in (0.3, 1.0))
    with orbax.StandardCheckpointer() as store:
        store.save(tmp_path / "model", eqx.filter(model, jnp.size))
        store.wait_until_finished()
        loaded = store.restore(tmp_path / "model", eqx.filter(fresh, jnp.size))
    assert eqx.tree_equal(eqx.combine(loaded, fresh), model)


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
    found = learn(loss, js.Reconstructor(js.D, lam=1.0, gamma2=1.0), steps=400).model
    assert_allclose(found.lam, 0.01, rtol=0.15)
    assert 1e3 / 1.5 < found.gamma2 < 1e3 * 1.5


def test_lbfgs_finds_the_maximum_of_the_likelihood(rng):
    t = rng.uniform(size=20)
    truth = js.GaussianBridge(js.Matern(1, 5.0), scale=3.0)
    covariance = truth.covariance(t[:, None] - t[None]) + 0.01 * np.eye(20)
    # These data have exactly the model's covariance, so the maximum is at the truth.
    y = np.linalg.cholesky(covariance) * math.sqrt(20)
    found = learn(
        lambda prior, key: -js.mmse(prior, t, y, noise_variance=0.01).log_likelihood,
        js.GaussianBridge(js.Matern(1, 1.0)),
        train=("operator.rate", "scale"),
        steps=30,
        optimizer=optax.lbfgs(),
    ).model
    assert_allclose([found.operator.rate, found.scale], [5, 3], rtol=1e-5)
