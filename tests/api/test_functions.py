"""What a series and a spline offer, against SciPy's periodic cubic spline and quadrature."""

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import assert_close, noisy_wave
from scipy.interpolate import CubicSpline

import jaxsplines as js

PERIOD = 24.0
QUERIES = np.array([[-30.5, 0.0, 3.3], [11.0, 23.999, 100.0]])
SOLVERS = [js.solvers.StateSpace(), js.solvers.Dense()]


def scipy_spline(t, y):
    order = np.argsort(t)
    return CubicSpline(
        np.append(t[order], t.min() + PERIOD), np.append(y[order], y[order[0]]), bc_type="periodic"
    )


@pytest.mark.quick
@pytest.mark.parametrize("solver", SOLVERS, ids=str)
def test_interpolation_is_the_periodic_cubic_spline(solver, rng):
    t, y = noisy_wave(rng, 14)
    t[:2] = 0.0, 1 - 1e-3
    t = PERIOD * t
    f, expected = (
        js.representer(js.D**2, t, y, lam=0, period=PERIOD, solver=solver),
        scipy_spline(t, y),
    )
    dense = PERIOD * np.arange(2**18) / 2**18

    assert_close(f(QUERIES), expected(QUERIES), 1e-8)
    assert_close(f.fitted, y)
    assert_close(f.grid(5), expected(PERIOD * np.arange(5) / 5), 1e-8)
    assert_close(f.derivative().derivative()(QUERIES), expected(QUERIES, 2), 1e-7)
    assert_close(
        f.integral([2.0, 50.0, 3.0], 3.0),
        np.array([expected.integrate(a, 3) for a in (2, 50, 3)]),
        1e-8,
    )
    assert_close(
        f.fourier([0, 1, -3, 90]), np.fft.fft(expected(dense))[[0, 1, -3, 90]] / 2**18, 1e-8
    )
    assert_close(f.roughness, np.mean((PERIOD**2 * expected(dense, 2)) ** 2), 1e-5)
    jumps = PERIOD**3 * (expected(t + 1e-7, 3) - expected(t - 1e-7, 3))
    assert_close(f.coefficients, jumps, 1e-7)


def test_a_long_interpolation_is_the_periodic_cubic_spline(rng):
    t, y = noisy_wave(rng, 5000, noise=0)
    f = js.representer(js.D**2, PERIOD * t, y, lam=0, period=PERIOD)
    assert_close(f(QUERIES), scipy_spline(PERIOD * t, y)(QUERIES), 1e-10)


@pytest.mark.quick
def test_null_coefficients_are_in_the_real_orthonormal_basis(rng):
    t = rng.random(10)
    y = 3 * np.sqrt(2) * np.cos(2 * np.pi * t) - 2 * np.sqrt(2) * np.sin(2 * np.pi * t)
    f = js.representer(js.Harmonic([1]), t, y, lam=1e-3)
    assert_close(f.null_coefficients, np.array([3.0, -2.0]))
    assert f.roughness < 1e-18


@pytest.mark.quick
def test_a_series_against_its_definition(rng):
    c = rng.normal(size=(40, 2)) + 1j * rng.normal(size=(40, 2))
    c[0] = c[0].real
    f, k = js.FourierSeries(c, PERIOD), np.arange(40)

    def expected(t):
        return 2 * (np.exp(2j * np.pi * np.multiply.outer(t, k) / PERIOD) @ c).real - c[0].real

    nodes, weights = np.polynomial.legendre.leggauss(200)
    mean = weights @ expected(20 + 15 * nodes) / 2
    assert_close(f(QUERIES), expected(QUERIES))
    assert_close(f.grid(7), expected(PERIOD * np.arange(7) / 7))
    assert_close(f.integral(5, 35), 30 * mean)
    assert_close(js.Averages([5], [35])(f)[0], mean)
    assert_close(js.Grid(3, offset=1.0)(f), expected(np.array([1.0, 9.0, 17.0])))
    assert_close(
        js.Samples([2.0], 1)(f),
        (expected(np.array([2 + 1e-6])) - expected(np.array([2 - 1e-6]))) / 2e-6,
        1e-7,
    )
    assert_close(f.fourier([-2, 40]), np.stack([c[2].conj(), np.zeros(2)]))
    assert_close(js.Functionals(c.T[:1])(f)[0, 0], np.mean(f.grid(128)[:, 0] ** 2))


@pytest.mark.quick
def test_channels_are_separate_fits(rng):
    t, y = noisy_wave(rng, 20)
    both = js.representer(js.D**2, t, np.stack([y, y**2], axis=1), lam=1e-4)
    second = js.representer(js.D**2, t, y**2, lam=1e-4)
    assert both(QUERIES).shape == (2, 3, 2)
    assert_close(both(QUERIES)[..., 1], second(QUERIES))
    assert_close(both.fitted[:, 1], second.fitted)


def test_a_long_fit_is_unaffected_by_later_changes_to_its_input(rng):
    t, y = noisy_wave(rng, 70_000)
    f, t0 = js.representer(js.D**2, t, y, lam=1e-2), t[:9].copy()
    t[:], y[:] = 0, 0
    assert_close(f(t0), f.fitted[:9])
    assert_close(jax.jit(lambda f: f(t0))(f), f.fitted[:9])


def test_a_splines_fitted_values_and_status_are_fields(rng):
    f = js.representer(js.D**2, *rng.random((2, 12)), lam=1e-3)
    shapes = jax.eval_shape(lambda: f)
    assert (shapes.fitted.shape, shapes.status.code.shape) == ((12,), ())
    assert not eqx.tree_at(lambda f: f.fitted, f, np.zeros(12)).fitted.any()
