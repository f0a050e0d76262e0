"""The algebra of operators, and the checks of their null frequencies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import jaxsplines as js
from jaxsplines import D, I

K = np.arange(-3, 4)
S = 2j * np.pi * K


@pytest.mark.quick
@pytest.mark.parametrize(
    ("operator", "response", "order", "nulls"),
    [
        (D, S, 1, (0,)),
        (I, S**0, 0, ()),
        (D**2 + 4 * np.pi**2 * I, S**2 + 4 * np.pi**2, 2, (-1, 1)),
        (D**2 + 39.478 * I, S**2 + 39.478, 2, ()),
        (np.float64(2) * D**3 - D / 4, 2 * S**3 - S / 4, 3, (0,)),
        ((D + I) @ (D - 2 * I), (S + 1) * (S - 2), 2, ()),
        ((D + I) - D, S**0, 0, ()),
        ((D**2 + 16 * np.pi**2 * I) ** 2 + 0 * D, (S**2 + 16 * np.pi**2) ** 2, 4, (-2, 2)),
        (js.Harmonic([0, 3]), S * (S**2 + 36 * np.pi**2), 3, (-3, 0, 3)),
        (D**1.5, S**1.5, 1.5, (0,)),
        (D**0.5 @ D**0.5, S, 1, (0,)),
        (D**1.5 + 2 * I, S**1.5 + 2, 1.5, ()),
        (js.Matern(1.3, 8.0), (8 + S) ** 1.3, 1.3, ()),
        (js.Multiplier(lambda k: k**2, 2, [0]), K**2, 2, (0,)),
    ],
)
def test_algebra(operator, response, order, nulls):
    assert_close(operator.response(K), response, 1e-13)
    assert_close(operator.adjoint().response(K), np.conj(response), 1e-13)
    assert (operator.order, operator.null_frequencies) == (order, nulls)


@pytest.mark.quick
def test_applies_to_a_series_on_the_phase():
    f, t = js.FourierSeries([1, 0, 0.5], period=24), np.array([0.0, 1.0, 7.0])
    assert_close((D**2 + I)(f)(t), 1 + (1 - 16 * np.pi**2) * np.cos(4 * np.pi * t / 24))
    assert_close(f.derivative()(t), -4 * np.pi / 24 * np.sin(4 * np.pi * t / 24))


@pytest.mark.quick
def test_traced_sums_keep_the_zeros_that_all_terms_share():
    def nulls(c):
        assert (D**2 + c * D).null_frequencies == (0,)
        assert (D**2 + c * I).null_frequencies == ()
        assert (c * js.Harmonic([1])).null_frequencies == (-1, 1)
        return c

    jax.eval_shape(nulls, 3.0)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: js.Differential([0, 0]), "all zero"),
        (lambda: js.Differential([1, np.nan]), r"coefficients\[1\]"),
        (lambda: js.Differential([1, 1], null_frequencies=[0]), "null_frequencies"),
        (lambda: D**-1, "power"),
        (lambda: D**-0.5, "power"),
        (lambda: (D + I) ** 0.5, "power"),
        (lambda: D + 1, "js.I"),
        (lambda: D * D, "@"),
        (lambda: js.Matern(2, 0), "rate"),
        (lambda: js.Harmonic([0.5]), "frequencies"),
        (lambda: js.Multiplier(np.exp, 1), "jax.numpy"),
    ],
)
def test_refuses(build, message):
    with pytest.raises(ValueError, match=message):
        build()


class Declared(js.Operator):
    """A response of |k|^1.5 + offset, written for k ≥ 0, that claims the mean as its null space."""

    offset: jax.Array
    order = 1.5
    null_frequencies = (0,)

    def response(self, k):
        return k**1.5 + self.offset


class Undeclared(Declared):
    null_frequencies = ()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (js.Multiplier(lambda k: k**2, 2), "zero or NaN at k = 0"),
        (js.Multiplier(lambda k: k * (k**2 - 3000**2), 3, [0]), "zero or NaN at k = 3000"),
        # It misses zero by rounding.
        (js.Multiplier(lambda k: (0.1 * k) ** 2 - 0.09, 2), "zero or NaN at k = 3"),
        (js.Multiplier(lambda k: 1 + (2 * np.pi * k) ** 8, 8, [0]), "not vanish at k = 0"),
        (js.Multiplier(lambda k: k**2 - 4.01, 2, [2]), "not vanish at k = 2"),
        (Declared(1.0), "not vanish at k = 0"),
        (Undeclared(0.0) @ (D + I), "zero or NaN at k = 0"),
    ],
)
def test_wrong_null_frequencies_are_refused(operator, message):
    for use in (js.Kernel, js.GaussianBridge, lambda L: js.representer(L, [0.1], [1.0], lam=1.0)):
        with pytest.raises(ValueError, match=message):
            use(operator)


@pytest.mark.quick
def test_true_null_frequencies_and_small_responses_are_accepted():
    js.Kernel(js.Multiplier(lambda k: k * ((0.1 * k) ** 2 - 0.09) * (k - 1), 4, [0, 1, 3]))
    assert js.Kernel(Undeclared(1e-20)).fourier(0) == pytest.approx(1e40)
    assert js.Kernel(Declared(0.0)).fourier(-4) == pytest.approx(1 / 64)


@pytest.mark.parametrize(
    ("kind", "are_ok"), [(Declared, [True, False]), (Undeclared, [False, True])]
)
def test_traced_null_frequencies_are_checked(kind, are_ok):
    def status(offset):
        samples = js.FourierSamples([0, 1])
        return js.representer(kind(offset), samples, [1.0, 2.0], lam=1.0).status

    actual = jax.jit(jax.vmap(status))(np.array([0.0, 1.0]))
    assert actual.name == ["ok" if is_ok else "bad_operator" for is_ok in are_ok]


@pytest.mark.quick
def test_a_sum_whose_leading_terms_cancel_is_refused():
    for left in (
        js.Matern(2.5, 3.0),
        js.Multiplier(lambda k: (3 + 2j * np.pi * k.astype(complex)) ** 2.5, 2.5),
    ):
        with pytest.raises(ValueError, match="leading terms"):
            left - js.D**2.5
        assert (left - 0.9 * js.D**2.5).order == 2.5
    delayed = js.Multiplier(lambda k: (z := 2j * np.pi * k.astype(complex)) * jnp.exp(-z / 4), 1)
    assert (js.D - delayed).order == 1
