"""Operators, measurements and solvers, crossed with JAX's transforms, against the dense solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, quick

import jaxsplines as js
from jaxsplines import D
from jaxsplines.solvers import Dense, Diagonal, Spectral, StateSpace

T = (np.arange(8) + 0.5 * np.sin(np.arange(8))) / 8.3
QUERIES = np.array([0.05, 0.4, 0.93])

# Each takes a number near 1 or near 0, so that it has something to differentiate.
OPERATORS = {
    "polynomial": lambda p: 3 * p * D**2,
    "fractional": lambda p: D ** (2.5 * p),
    "matern": lambda p: js.Matern(2.7 * p, 4 * p),
    "multiplier": lambda p: js.Multiplier(lambda k: 200 * k * (p + k**2), 3, [0]),
}
MEASUREMENTS = {
    "samples": lambda s: js.Samples(T * (1 + s)),
    "means and slopes": lambda s: js.Stacked(
        js.Averages(T[:5] + s, T[:5] + 0.05 + 2 * s), js.Samples(T[5:], derivative=1)
    ),
    "grid": lambda s: js.Grid(8, 0.03 + s),
    "blurred grid": lambda s: js.Filtered(js.Grid(8), lambda k: jnp.exp(-(0.05 + s) * k**2)),
    "fourier": lambda s: js.FourierSamples([0, 1, -1, 2, -3, 5, 5, 9]),
    "functionals": lambda s: js.Functionals(np.cos(np.outer(np.arange(8), np.arange(6))) + s),
}
TABLE = [
    ("polynomial", "means and slopes", StateSpace()),
    ("fractional", "grid", Diagonal()),
    ("multiplier", "blurred grid", Diagonal()),
    quick(("matern", "fourier", Diagonal())),
    quick(("fractional", "samples", Spectral(128))),
    ("matern", "functionals", Spectral(16)),
]
BATCH = np.array([[1.0, 0.0, 1e-4, 2.0, 1.0], [1.1, 0.01, 1e-5, 50.0, -2.0]])
DIRECTION = np.array([0.3, -0.1, 1e-4, 5.0, 1.0])


def loss(x, operator, measurements, solver):
    y = x[4] * np.cos(7 * T) + T
    if measurements == "fourier":
        y = y.astype(complex) * 1j ** np.arange(8)
    operator, measurements = OPERATORS[operator](x[0]), MEASUREMENTS[measurements](x[1])
    f = js.representer(operator, measurements, y, lam=x[2], gamma2=x[3], solver=solver)
    return jnp.sum(jnp.sin(f.fitted.real)) + jnp.sum(f.fourier(np.arange(3)).imag)


@pytest.mark.parametrize("row", TABLE, ids=lambda row: " x ".join(map(str, row)))
def test_transforms_match_dense(row):
    @jax.jit
    @jax.vmap
    def transformed(x):
        # The gradient is the transpose of the tangent, so one program tests both modes.
        value, tangent = jax.linearize(lambda x: loss(x, *row), x)
        return value, tangent(DIRECTION), jax.linear_transpose(tangent, x)(1.0)[0]

    # Finite differences of the dense solution use no derivative rule.
    dense = jax.jit(lambda x: loss(x, *row[:2], Dense()))
    for x, value, tangent, gradient in zip(BATCH, *transformed(BATCH), strict=True):
        sizes = np.array([1, 1, x[2], x[3], 1])
        slopes = np.array([dense(x + h) - dense(x - h) for h in np.diag(1e-6 * sizes)]) / 2e-6
        assert_close(value, dense(x), 1e-8)
        assert_close(gradient * sizes, slopes, 1e-6)
        assert_close(tangent, slopes / sizes @ DIRECTION, 1e-5)


def picked(operator, measurements, **options):
    """The default solver, found without solving."""
    options = {"lam": 1e-3} | options

    def solve(y):
        return js.representer(operator, measurements, y, **options).solver

    return type(jax.eval_shape(solve, np.zeros(len(measurements))))


LONG = np.linspace(0, 1, 5000, endpoint=False)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("operator", "measurements", "options", "expected"),
    [
        (D**2, js.Grid(8), {}, Diagonal),
        (D**2, js.Grid(8), {"weights": 1 + T}, StateSpace),
        (js.Harmonic([4]), js.Grid(8), {"gamma2": 1.0}, StateSpace),
        (D**1.5, js.FourierSamples([0, 1]), {"weights": [1, 2]}, Diagonal),
        (D**1.5, T, {}, Dense),
        (D**1.5, LONG, {}, Spectral),
        (D**1.5, LONG, {"lam": 0.0}, Dense),
        (D**2, js.Averages(LONG, LONG + 0.01), {}, Spectral),
    ],
)
def test_the_default_solver(operator, measurements, options, expected):
    assert picked(operator, measurements, **options) is expected
