"""`squared_distance` against quadrature, SciPy's splines and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quick
from scipy.interpolate import CubicSpline
from scipy.special import zeta

import jaxsplines as js

ZERO = js.FourierSeries([0.0])


def random_series(rng, count, *channels):
    shape = (count + 1, *channels)
    c = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    c[0] = c[0].real
    return js.FourierSeries((c.T / (1 + np.arange(count + 1)) ** 2).T)


def by_quadrature(function, knots):
    """∫ function², by a Gauss rule of high order between the knots."""
    edges = np.unique(np.concatenate([np.ravel(knots) % 1, np.linspace(0, 1, 65)]))
    nodes, weights = np.polynomial.legendre.leggauss(24)
    widths = np.diff(edges)[:, None]
    values = np.asarray(function((edges[:-1, None] + widths * (nodes + 1) / 2).ravel()))
    return (widths * weights / 2).ravel() @ values**2


def cubic(t, y):
    return CubicSpline(np.r_[t, t[0] + 1], np.r_[y, y[0]], bc_type="periodic")


@pytest.mark.quick
def test_two_series_obey_parseval_for_each_channel(rng):
    f, g = random_series(rng, 5, 3), random_series(rng, 9)
    expected = by_quadrature(lambda t: f(t) - g(t)[:, None], [])
    np.testing.assert_allclose(js.squared_distance(f, g), expected, rtol=1e-13)
    assert js.squared_distance(g, g).shape == ()


@pytest.mark.parametrize("size", [quick(12), 600])
def test_a_cubic_spline_and_its_third_derivative_match_scipy(rng, size):
    t = (np.arange(size) + 0.8 * rng.random(size)) / size
    y, g = rng.normal(size=size), random_series(rng, 20)
    f, reference = js.representer(js.D**2, t, y, lam=0.0), cubic(t, y)
    expected = by_quadrature(lambda t: reference(t) - np.asarray(g(t)), t)
    np.testing.assert_allclose(js.squared_distance(f, g), expected, rtol=1e-11)
    expected = by_quadrature(lambda t: reference(t, 3), t)
    np.testing.assert_allclose(js.squared_distance(ZERO, f.derivative(3)), expected, rtol=1e-10)


@pytest.mark.quick
def test_a_very_rough_spline_matches_hurwitz_zeta(rng):
    # On a grid, the modes k + n j share one coefficient, and their spectrum sums to a zeta value.
    n, order = 8, 0.6
    f = js.representer(js.D**order, js.Grid(n, 0.03), rng.normal(size=n), lam=0.1)
    power = np.abs(np.fft.fft(np.asarray(f.coefficients))) ** 2
    sums = 2 * zeta(4 * order, np.arange(1, n + 1) / n) / (2 * np.pi * n) ** (4 * order)
    expected = np.roll(power, -1) @ sums + float(f.null_coefficients[0]) ** 2
    np.testing.assert_allclose(js.squared_distance(f, ZERO), expected, rtol=1e-12)


def test_splines_of_different_operators_and_filters(rng):
    t, others = rng.random(6), rng.random(12)
    f = js.representer(js.D + 3 * js.I, t, rng.normal(size=(6, 2)), lam=0.01)
    g = js.representer(js.D**2, others, rng.normal(size=12), lam=1e-4).derivative(3)
    expected = by_quadrature(lambda t: f(t) - g(t)[:, None], np.r_[t, others])
    np.testing.assert_allclose(js.squared_distance(f, g), expected, rtol=1e-11)


def test_fourier_samples_past_the_band_are_included():
    f = js.representer(js.D + js.I, js.FourierSamples([0, 500]), [2.0, 1j], lam=0.0)
    np.testing.assert_allclose(js.squared_distance(f, ZERO), 6, rtol=1e-12)


def test_a_stiff_operator_at_many_knots_refines_its_pieces(rng):
    t = 0.1 * rng.random(600)
    f = js.representer(js.D + 3000 * js.I, t, rng.normal(size=600), lam=1e-4)
    expected = by_quadrature(f, np.r_[t, np.linspace(0, 1, 1000)])
    np.testing.assert_allclose(js.squared_distance(f, ZERO), expected, rtol=1e-11)


def test_a_batch_keeps_the_gradient_of_its_good_members(rng):
    t, y, g = rng.random((3, 10)), rng.normal(size=(3, 10)), random_series(rng, 20)
    y[1, 4] = np.nan

    @jax.jit
    @jax.value_and_grad
    def total(x):
        def one(t, y):
            f = js.representer(js.D, t * x[0], y, lam=x[1])
            return js.squared_distance(f, js.FourierSeries(g.coefficients * x[2].astype(complex)))

        distances = jax.vmap(one)(t, y)
        return jnp.sum(
            jnp.where(np.array([True, False, True]), distances, jnp.isnan(distances).astype(float))
        )

    x = np.array([0.9, 0.05, 1.0])
    value, gradient = total(x)
    differences = [(total(x + h)[0] - total(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6)
    fits = [js.representer(js.D, 0.9 * t[i], y[i], lam=0.05) for i in (0, 2)]
    np.testing.assert_allclose(value, 1 + sum(js.squared_distance(f, g) for f in fits), rtol=1e-12)


def test_float32_resolves_a_small_distance_between_large_functions(float32):
    t = np.arange(12) / 12
    y = 100 + np.cos(2 * np.pi * t)
    reference = cubic(t, y)
    expected = by_quadrature(lambda t: reference(t) - 100 - np.cos(2 * np.pi * t), t)
    f = js.representer(js.D**2, t, y, lam=0.0)
    distance = js.squared_distance(f, js.FourierSeries([100, 0.5]))
    np.testing.assert_allclose(distance, expected, rtol=1e-2)


@pytest.mark.quick
def test_what_has_no_distance_is_refused(rng):
    f = js.representer(js.D**2, rng.random(12), rng.normal(size=12), lam=0.0)
    with pytest.raises(ValueError, match="not square-integrable"):
        js.squared_distance(ZERO, f.derivative(4))
    with pytest.raises(ValueError, match=r"period 1\.0, but g has 2\.0"):
        js.squared_distance(f, js.FourierSeries([0.0], period=2))
    with pytest.raises(ValueError, match="2 channels, but g has 3"):
        js.squared_distance(random_series(rng, 2, 2), random_series(rng, 2, 3))
    with pytest.raises(ValueError, match="g must be a FourierSeries or a Spline"):
        js.squared_distance(f, np.sin)
    assert np.isnan(jax.jit(js.squared_distance)(ZERO, js.FourierSeries([0.0], period=2)))
