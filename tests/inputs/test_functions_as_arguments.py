"""A function reads more than its arguments, and what it reads may be traced or may change."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import jaxsplines as js

T = np.linspace(0, 1, 12, endpoint=False)
Y = np.cos(2 * np.pi * T)
K = np.arange(1.0, 4.0)


class Holder:
    def __init__(self, c):
        self.c = c

    def __call__(self, k):
        return self.c + k**2


HOLDS = {
    "cell": lambda c: lambda k: c + k**2,
    "default": lambda c: lambda k, c=c: c + k**2,
    "keyword": lambda c: lambda k, *, c=c: c + k**2,
    "partial": lambda c: functools.partial(lambda c, k: c + k**2, c),
    "attribute": Holder,
    "method": lambda c: Holder(c).__call__,
}


def first_fitted(lam, cost=None):
    return js.representer(js.D, T, Y, lam=lam, cost=cost).fitted[0]


@jax.jit
def response(operator):
    return operator.response(K).real


@pytest.mark.quick
@pytest.mark.parametrize("name", HOLDS)
def test_a_traced_value_gets_its_gradient_wherever_it_is_held(name):
    gradient = jax.grad(lambda c: jnp.sum(response(js.Multiplier(HOLDS[name](c), 2)) ** 2))
    assert_close(gradient(1.5), 2 * np.sum(1.5 + K**2))


def in_a_default(c):
    return lambda y, z, c=c: c * jnp.sum((y - z) ** 2)


def in_a_subclass(c):
    class Scaled(js.costs.Residual):
        def rho(self, r):
            return c * r**2

    return Scaled()


@pytest.mark.parametrize("cost_with", [in_a_default, in_a_subclass])
def test_a_cost_has_a_gradient_in_what_it_reads(cost_with):
    """A factor on the squares divides λ."""
    actual = jax.jit(jax.grad(lambda c: first_fitted(0.1, cost_with(c))))(1.5)
    above, below = (first_fitted(0.1 / (1.5 + step)) for step in (1e-4, -1e-4))
    assert_close(actual, (above - below) / 2e-4, 1e-6)


@pytest.mark.quick
def test_an_operator_keeps_what_its_function_computed_when_it_was_built():
    c, array = 1.0, np.ones(1)

    def function(k):
        return c * array + k**2

    first = js.Multiplier(function, 2)
    c = 2.0
    second = js.Multiplier(function, 2)
    array *= 3
    for operator, constant in ((first, 1), (second, 2), (js.Multiplier(function, 2), 6)):
        assert_close(response(operator), constant + K**2)


@pytest.mark.quick
def test_functions_that_compute_the_same_share_a_program():
    first, same, other = (
        jax.tree.structure(js.Multiplier(HOLDS["cell"](c), 2)) for c in (1.0, 1.0, 2.0)
    )
    assert first == same != other


@pytest.mark.parametrize("is_subclass", [False, True])
def test_a_cost_is_read_anew_at_each_call(is_subclass):
    class Scaled(js.costs.Residual):
        def rho(self, r):
            return c * r**2

    cost = Scaled() if is_subclass else lambda y, z: c * jnp.sum((y - z) ** 2)
    for c in (1.0, 4.0):
        assert_close(first_fitted(0.1, cost), first_fitted(0.1 / c), 1e-7)


@pytest.mark.quick
def test_a_changed_function_is_never_used_in_place_of_the_old():
    function = Holder(1.0)
    operator = js.Multiplier(function, 2)
    assert_close(response(pickle.loads(pickle.dumps(operator))), 1 + K**2)
    function.c = 2.0
    with pytest.raises(ValueError, match="has changed"):
        pickle.dumps(operator)
    with jax.enable_x64(False), pytest.raises(ValueError, match="build its operator"):
        operator.response(1.0)


@pytest.mark.quick
def test_the_arrays_of_a_partial_are_copied():
    offset = np.ones(1)
    operator = js.Multiplier(jax.tree_util.Partial(lambda a, k: a[0] + k, offset), 1)
    offset *= 5
    assert operator.response(1) == 2


def test_dataclasses_that_hold_arrays_can_be_costs():
    @dataclasses.dataclass
    class Cost:
        gains: np.ndarray

        def __call__(self, y, z):
            return jnp.sum(self.gains * (y - z) ** 2 + 0 * jax.nn.softplus(z))

    t, y = [0.1, 0.6], [1.0, 2.0]
    for gains in np.array([[1.0, 2.0], [3.0, 1.0]]):
        actual = js.representer(js.D, t, y, lam=1.0, cost=Cost(gains))(0.3)
        assert_close(actual, js.representer(js.D, t, y, lam=1.0, weights=gains)(0.3), 1e-7)


@pytest.mark.quick
@pytest.mark.parametrize("built_in", [js.Matern, js.Samples])
def test_a_response_that_would_be_ignored_is_refused(built_in):
    with pytest.raises(TypeError, match="would ignore"):

        class Doubled(built_in):
            def response(self, *arguments):
                return 2 * super().response(*arguments)


def test_the_response_of_a_subclass_is_read_at_each_fit():
    settings, t, y = {"rate": 1.0, "gain": 1.0}, np.array([0.1, 0.6]), np.array([1.0, 2.0])

    class Damping(js.Operator):
        order = 1

        def response(self, k):
            return settings["rate"] + 2j * np.pi * k.astype(complex)

    class FirstModes(js.Measurements):
        def response(self, k, period):
            rows = settings["gain"] * (k[None] == np.array([[0.0], [1.0]])).astype(float)
            return rows.astype(complex)

    def with_rate(rate):
        settings["rate"] = jnp.asarray(rate, complex)
        return js.representer(Damping(), t, y, lam=0.1)(0.3)

    def built_in(rate):
        return js.representer(js.Matern(1, rate), t, y, lam=0.1)(0.3)

    assert_close(with_rate(1.0), built_in(1.0), 1e-7)
    assert_close(jax.jvp(with_rate, (3.0,), (1.0,)), jax.jvp(built_in, (3.0,), (1.0,)), 1e-7)
    for settings["gain"] in (1.0, 2.0):
        mean = js.representer(js.D, FirstModes(), y, lam=0.1).fourier(0).real
        assert_close(mean, 1 / settings["gain"])
