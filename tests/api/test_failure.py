"""Known input raises; traced input is flagged, and harms no other member of its batch."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, noisy_wave

import jaxsplines as js
from jaxsplines import D
from jaxsplines._api.status import messages_of
from jaxsplines._kernels.table import _current_pieces

GOOD = {"operator": D**2, "measurements": [0.1, 0.4, 0.7], "y": [1.0, 2.0, 0.0], "lam": 0.1}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lam": -1}, "lam is -1"),
        ({"lam": np.inf}, "lam is inf"),
        ({"gamma2": np.nan}, "gamma2 is nan"),
        ({"period": 0}, "period is 0"),
        ({"weights": [1, -2, 1]}, r"weights\[1\] is -2"),
        ({"weights": [1, 1]}, "weights has shape"),
        ({"y": [1.0, 2.0]}, "y has length 2"),
        ({"y": [1, 2, np.nan]}, r"y\[2\] is nan"),
        ({"y": [1, 2, 1j]}, "y is complex"),
        ({"measurements": [np.inf, 0, 1]}, r"t\[0\] is inf"),
        ({"measurements": [], "y": []}, "empty"),
        ({"measurements": js.Averages([0, 0.5, 0.2], [0.1, 0.4, 0.3])}, r"stop\[1\]"),
        ({"measurements": js.Samples([0.1, 0.2, 0.3], derivative=2)}, r"order above 2\.5"),
        ({"measurements": js.Samples([0.1, 0.2, 0.3], derivative=1)}, "null space"),
        ({"weights": [0, 0, 0]}, "null space"),
        ({"operator": js.Harmonic([1]), "measurements": [0.1, 0.6, 1.1]}, "null space"),
        ({"operator": D**0.5}, r"order above 0\.5"),
        ({"operator": D**1.5, "solver": js.solvers.StateSpace()}, "polynomial"),
        ({"solver": js.solvers.Dense}, r"Dense\(\)"),
        (
            {"measurements": np.zeros(10**6), "y": np.zeros(10**6), "solver": js.solvers.Dense()},
            "max_size",
        ),
    ],
)
def test_known_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        js.representer(**GOOD | change)


@pytest.mark.quick
def test_shapes_are_checked_under_jit():
    with pytest.raises(ValueError, match="y has length 2"):
        jax.jit(lambda y: js.representer(**GOOD | {"y": y}))(np.ones(2))


@pytest.mark.quick
def test_bad_members_leave_the_others_and_the_shared_gradient_alone(rng):
    t, y = (np.stack(x) for x in zip(*(noisy_wave(rng, 10) for _ in range(7)), strict=True))
    weights, period = np.ones((7, 10)), np.ones(7)
    t[1, 3], y[2, 0], weights[3, 1], weights[4], period[5] = np.nan, np.inf, -1, 0, 0
    t[6, 7:], y[6, 7:], weights[6, 7:] = np.nan, np.nan, 0

    def member(shared, t, y, weights, period):
        f = js.representer(
            shared[0] * D**2, t + shared[1], y, lam=shared[2], weights=weights, period=period
        )
        return f(shared[3]), f.status

    def loss(shared, *batch):
        values, status = jax.vmap(member, (None, 0, 0, 0, 0))(shared, *batch)
        return jnp.sum(jnp.where(status.code == 0, values**2, 0)), (values, status)

    shared, gradient = np.array([1.0, 0.0, 1e-3, 0.3]), jax.jit(jax.grad(loss, has_aux=True))
    actual, (values, status) = gradient(shared, t, y, weights, period)
    assert status.name == [
        "ok",
        "not_finite",
        "not_finite",
        "bad_parameter",
        "undetermined",
        "bad_parameter",
        "ok",
    ]
    assert np.isnan(values[1:6]).all()
    assert_close(values[6], js.representer(D**2, t[6, :7], y[6, :7], lam=1e-3)(0.3))
    alone = [
        gradient(shared, *(x[[i] * 7] for x in (t, y, weights, period)))[0] / 7 for i in (0, 6)
    ]
    assert_close(actual, sum(alone))


def test_a_batch_shares_a_learned_operator_though_members_fail(rng):
    t, y = (np.stack(x) for x in zip(*(noisy_wave(rng, 10) for _ in range(5)), strict=True))
    weights = np.ones((5, 10))
    t[1, 3], y[2, 0], weights[3] = np.nan, np.inf, 0

    def member(order, t, y, weights):
        f = js.representer(D**order, t, y, lam=1e-3, weights=weights)
        return jnp.where(f.status.code == 0, f(0.3) + jnp.sum(f.fitted), 0)

    def loss(order):
        return jnp.sum(jax.vmap(member, (None, 0, 0, 0))(order, t, y, weights))

    def of_good_members(order):
        return sum(member(order, t[i], y[i], weights[i]) for i in (0, 4))

    lowered = jax.jit(jax.grad(loss)).lower(1.5)
    expected = (of_good_members(1.5 + 1e-5) - of_good_members(1.5 - 1e-5)) / 2e-5
    assert_close(lowered.compile()(1.5), expected, 1e-6)
    rows = 1 + len(_current_pieces().centres)
    assert f"<{rows}x16xf64>" in lowered.as_text()
    assert f"<5x{rows}x16xf64>" not in lowered.as_text()


def test_traced_julian_dates_in_float32_are_flagged(float32, rng):
    t, y = noisy_wave(rng, 10)
    f = jax.jit(lambda t: js.representer(D**2, t, y, lam=1e-3))(t + 2_450_000)
    assert f.status.name == "coarse_positions"


def test_a_variance_dominated_by_rounding_errors_is_refused(rng):
    (t, y), queries = noisy_wave(rng, 40), np.arange(200) / 200

    def std(noise_variance):
        return js.mmse(js.GaussianBridge(D**4, 0.0), t, y, noise_variance=noise_variance).std(
            queries
        )

    expected, _ = std(1e-8), std(1e-15)
    with jax.enable_x64(False):
        assert_close(std(1e-8), expected, 1e-3)
        with pytest.raises(ValueError, match="enable float64"):
            std(1e-15)


@pytest.mark.quick
@pytest.mark.parametrize("verb", ["representer", "mmse", "smooth"])
def test_a_remedy_names_only_what_its_function_takes(verb):
    takes = set(inspect.signature(getattr(js, verb)).parameters)
    takes |= {"gamma2"} if "prior" in takes else set()
    words = {"gamma2", "lam", "noise_variance", "solver"}
    remedies = {
        message.removeprefix(messages_of(None)[code]) for code, message in messages_of(verb).items()
    }
    named = words & set(re.findall(r"\w+", " ".join(remedies)))
    assert {"solver"} < named <= takes
