"""Kernels against Clausen's and Bessel's functions, and against residues."""

import jax
import mpmath as mp
import numpy as np
import pytest
from helpers import assert_close
from reference_solvers import high_precision
from scipy.linalg import circulant
from scipy.special import gamma, kv

import jaxsplines as js
from jaxsplines import D, I

LAGS = np.array([0, 1e-13, 1e-5, 0.01, 0.25, 0.5, 0.77])


def clausen(power, t):
    """The sum of 2 cos(2πkt) / (2πk)^power over k > 0."""
    power = mp.mpf(power)
    return 2 * (mp.clcos(power, 2 * mp.pi * t) if t else mp.zeta(power)) / (2 * mp.pi) ** power


@pytest.fixture(autouse=True)
def fewer_digits(request):
    with mp.workdps(150 if "polynomial" in request.node.name else 35):
        yield


@pytest.mark.quick
@pytest.mark.parametrize("s", [0.501, 0.6, 1.0, 1.4999999, 1.5, 2.5, 6.3])
def test_fractional_powers(s):
    expected = np.array([clausen(2 * s, t) for t in LAGS], float)
    assert_close(js.Kernel(D**s, np.inf)(LAGS), expected, 1e-13)


@pytest.mark.quick
@pytest.mark.parametrize(("order", "rate"), [(0.7, 3.0), (1.5, 8.0), (2.0, 400.0), (7.2, 3000.0)])
def test_matern_is_the_wrapped_process_of_the_line(order, rate):
    nu, x = order - 0.5, rate * np.abs(LAGS[3:, None] + np.arange(-20, 21))
    line = x**nu * kv(nu, x) / (2**nu * np.sqrt(np.pi) * gamma(order) * rate ** (2 * nu))
    actual = js.Kernel(js.Matern(order, rate))(LAGS)
    assert np.abs(actual[3:] - line.sum(axis=1)).max() < 1e-13 * actual[0]


@pytest.mark.quick
@pytest.mark.parametrize(
    "roots", [[-5, -5], [900, -3], [-1 + 3000j, -1 - 3000j], [-700 + 700j, -700 - 700j]]
)
def test_polynomials(roots):
    kernel = high_precision.polynomial_kernel(roots)
    expected = np.array([kernel(mp.mpf(t)) for t in LAGS], float)
    assert_close(js.Kernel(js.Differential(np.poly(roots)[::-1].real))(LAGS), expected, 1e-11)


def test_every_piece_of_the_table(rng):
    """Both sides of each end of a piece. D³'s kernel and its slopes are Bernoulli's polynomials."""
    ends = np.append(np.outer(2.0 ** np.arange(-60, -6), [1, 1.5]), np.arange(2, 65) / 128)
    lags = np.concatenate([ends, np.nextafter(ends, 0), -ends, rng.uniform(-0.5, 0.5, 200)])
    for n in range(3):
        both = js.Stacked([0.0], js.Samples(lags, derivative=n))
        expected = [mp.bernpoly(6 - n, mp.mpf(t) % 1) / mp.factorial(6 - n) for t in lags]
        assert_close(js.Kernel(D**3, np.inf).gram(both)[1:, 0], np.array(expected, float), 1e-13)


def test_derivatives_in_the_order_and_the_lag():
    by_order, by_lag = jax.jit(jax.grad(lambda s, t: js.Kernel(D**s)(t), (0, 1)))(1.5, 1e-9)
    assert_close(by_order, float(mp.diff(lambda s: clausen(2 * s, 1e-9), 1.5)), 1e-12)
    assert_close(by_lag, float(-2 * mp.clsin(2, 2 * mp.pi * 1e-9) / (2 * mp.pi) ** 2), 1e-6)


@pytest.mark.parametrize("s", [0.3, 0.75, 2.1])
def test_windows_of_very_different_widths(s):
    start = np.array([0.1, 0.1, 0.1 + 3e-8, 0.5, 0.09])
    stop = start + np.array([1e-7, 2e-7, 1e-7, 1.3, 0.01])
    ends = [(mp.mpf(a), mp.mpf(b)) for a, b in zip(start, stop, strict=True)]

    def mean(a, b, c, d):
        corners = [clausen(2 * mp.mpf(s) + 2, x) for x in (b - d, a - c, b - c, a - d)]
        return (corners[0] + corners[1] - corners[2] - corners[3]) / ((b - a) * (d - c))

    expected = np.array([[mean(*i, *j) for j in ends] for i in ends], float)
    assert_close(js.Kernel(D**s, np.inf).gram(js.Averages(start, stop)), expected, 1e-11)


@pytest.mark.quick
def test_a_multiplier_meets_its_tolerance_or_says_so():
    rough = js.Multiplier(lambda k: (4 + (2 * np.pi * k) ** 2) ** 0.3, order=0.6)
    assert_close(js.Kernel(rough)(LAGS), js.Kernel(js.Matern(0.6, 2.0))(LAGS), 1e-9)
    misdeclared = js.Multiplier(lambda k: (1 + k) ** 0.7, order=0.9)
    assert np.isnan(jax.jit(lambda kernel: kernel(0.1))(js.Kernel(misdeclared)))


def test_fourier_coefficients_and_their_gram_matrix():
    kernel = js.Kernel(D, 4.0)
    assert_close(kernel.fourier([0, -2]), np.array([1 / 4, 1 / (4 * np.pi) ** 2]))
    k = np.array([0, 1, -1, 200])
    assert_close(kernel.gram(js.FourierSamples(k)), np.diag(kernel.fourier(k)).astype(complex))


@pytest.mark.quick
def test_refuses_an_operator_with_no_reproducing_kernel():
    for operator in (I, D**0.5):
        with pytest.raises(ValueError, match=r"order above 0\.5"):
            js.Kernel(operator)(0.1)
    with pytest.raises(ValueError, match="gamma2"):
        js.Kernel(D, 0.0)


def test_a_gram_matrix_on_a_grid_does_not_depend_on_how_its_phases_round():
    # Lags of 0, 1/4 and 1/2 lie on the edges of the tail's table.
    gram = jax.jit(lambda offset: js.Kernel(D**0.6, np.inf).gram(js.Grid(20, offset)))
    expected = circulant(np.array([clausen(1.2, mp.mpf(m) / 20) for m in range(20)], float))
    for offset in np.arange(240) / 240:
        assert_close(gram(offset), expected, 1e-12)
