"""The formulas of the costs, and the parameters and data that they refuse."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from helpers import assert_close

import jaxsplines as js
from jaxsplines.costs import Huber, LogCosh, Logistic, Poisson, Quadratic, Quantile

pytestmark = pytest.mark.quick


def test_terms_are_the_documented_formulas():
    y, z = np.array([0.0, 1.0, 0.3, 1.0]), np.array([-30.0, 0.2, 0.35, 12.0])
    r = y - z
    for cost, terms in [
        (Quadratic(), r**2),
        (Huber(0.5), 2 * scipy.special.huber(0.5, r)),
        (LogCosh(0.7), 2 * 0.7**2 * np.log(np.cosh(r / 0.7))),
        (Quantile(0.8, 0.3), 2 * (0.8 * r + 0.3 * np.logaddexp(0, -r / 0.3))),
        (Poisson(np.arange(4.0)), 2 * (np.arange(4) * np.exp(z) - y * z)),
        (Logistic(), 2 * (np.logaddexp(0, z) - y * z)),
    ]:
        np.testing.assert_allclose(cost.term(y, z), terms, rtol=1e-9)
        assert_close(cost(np.stack([y, y], 1), np.stack([z, z], 1)), 2 * terms.sum())
    assert str(Quantile(0.8, 0.3)) == "Quantile(q=0.8, smoothing=0.3)"


def squares(y, z):
    return jnp.sum((y - z) ** 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": Logistic(), "y": [1, 1, 1]}, "no minimiser"),
        ({"cost": Logistic()}, r"y\[2\] is 2.0; for Logistic"),
        ({"cost": Poisson(), "y": [1, -1, 0]}, r"y\[1\] is -1.0"),
        ({"cost": Poisson([1, 0, 1])}, r"y\[1\] is 1.0.*exposure"),
        ({"cost": Poisson([1, 1])}, "exposure has shape"),
        ({"cost": Poisson(), "measurements": js.FourierSamples([0, 1, 2])}, "FourierSamples"),
        ({"cost": Huber()}, "no delta"),
        ({"cost": Huber}, "call it"),
        ({"cost": "huber"}, "cost must be"),
        ({"cost": Huber(1.0), "lam": 0.0}, "lam is 0"),
        ({"cost": lambda y, z: y - z}, "must return a scalar"),
        ({"cost": squares, "weights": [1, 2, 3]}, "weights cannot.*Separable"),
        ({"cost": squares, "solver": js.solvers.StateSpace()}, "Dense.*Separable"),
        ({"cost": squares, "solver": js.solvers.Dense(max_size=2)}, "max_size.*Separable"),
    ],
)
def test_bad_input_is_explained(options, message):
    defaults = {"measurements": [0.1, 0.4, 0.8], "y": [0, 1, 2], "lam": 1.0}
    with pytest.raises(ValueError, match=message):
        js.representer(js.D, **defaults | options)


@pytest.mark.parametrize(
    "make", [lambda: Huber(0), lambda: LogCosh(-1), lambda: Quantile(1, 1), lambda: Poisson(-1)]
)
def test_bad_parameters_are_refused(make):
    with pytest.raises(ValueError, match="it must be"):
        make()
