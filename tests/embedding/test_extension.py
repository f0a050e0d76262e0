"""A new operator and a new measurement, defined outside the package."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, quick

import jaxsplines as js


class Beam(js.Operator):
    """Penalises the third derivative, and the slope by `tension`."""

    tension: jax.Array
    order = 3
    null_frequencies = (0,)

    def response(self, k):
        return abs(k) * jnp.sqrt(k**4 + self.tension)


class Chopped(js.Measurements):
    """f(t) - 0.9 f(t + 0.1), as an instrument that subtracts a reference beam sees it."""

    t: jax.Array

    def response(self, k, period):
        def at(t):
            return jnp.exp(2j * np.pi * jnp.outer(t / period, k).astype(complex))

        return at(self.t) - 0.9 * at(self.t + 0.1)


K = np.arange(-300, 301)
T, Y = np.arange(9) ** 1.5 / 29, np.cos(np.arange(9.0))


def brute_force(response, tension):
    """The coefficients for k = 0..5, by least squares over many modes."""
    penalty = 1e-2 * K**2.0 * (K**4.0 + tension)
    return np.linalg.solve(response.conj().T @ response + np.diag(penalty), response.conj().T @ Y)[
        300:306
    ]


def waves(t):
    return np.exp(2j * np.pi * np.outer(t, K))


@pytest.mark.parametrize(
    ("measurements", "response", "solver"),
    [
        quick(Chopped(T), waves(T) - 0.9 * waves(T + 0.1), None),
        (Chopped(T), waves(T) - 0.9 * waves(T + 0.1), js.solvers.Spectral(256)),
        (js.Grid(9), waves(np.arange(9) / 9), None),
    ],
    ids=["Dense", "Spectral", "Diagonal"],
)
def test_new_classes_solve_and_differentiate(measurements, response, solver):
    def coefficients(operator):
        return js.representer(operator, measurements, Y, lam=1e-2, solver=solver).fourier(
            K[300:306]
        )

    actual, slope = jax.jit(lambda beam: jax.jvp(coefficients, (beam,), (Beam(1.0),)))(Beam(4.0))
    assert_close(actual, brute_force(response, 4.0), 1e-8)
    difference = brute_force(response, 4.001) - brute_force(response, 3.999)
    assert_close(slope, difference / 0.002, 1e-5)
