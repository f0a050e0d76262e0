"""A response that oscillates, and so is no series in 1 / k. A box blur is a window's mean."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, noisy_wave, quick

import jaxsplines as js

T, Y = noisy_wave(np.random.default_rng(0), 32)
QUERIES = np.arange(50) / 50


def blurred(width, measurements=T):
    return js.Filtered(
        js.Samples(T) if measurements is T else measurements, lambda k: jnp.sinc(width * k)
    )


def averaged(width):
    return js.Averages(T - width / 2, T + width / 2)


def values(measurements, solver=None):
    f = js.Reconstructor(js.D, lam=1e-3, solver=solver)(measurements, Y)
    return f(QUERIES), f.ok


@pytest.mark.parametrize(("is_double", "tolerance"), [quick(True, 1e-6), (False, 1e-4)])
def test_a_traced_box_blur_has_the_values_of_windows(is_double, tolerance):
    widths = np.array([0.003, 0.03, 0.2])
    expected = np.stack([values(averaged(width))[0] for width in widths])
    # With JAX 0.10 and the flags of conftest.py, this program is off by 6e-5. By default it is not.
    optimised = jax.jit(compiler_options={"xla_backend_optimization_level": 2})
    with jax.enable_x64(is_double):
        found, ok = optimised(jax.vmap(lambda width: values(blurred(width))))(widths)
    assert ok.all()
    assert_close(found, expected, tolerance)


def test_the_derivative_in_the_width_of_a_box():
    expected = (values(averaged(0.01 + 1e-7))[0] - values(averaged(0.01 - 1e-7))[0]) / 2e-7
    assert_close(jax.jit(jax.jacfwd(lambda s: values(blurred(s))[0]))(0.01), expected, 2e-3)


def test_a_box_blur_before_windows():
    solver, windows = js.solvers.Dense(n_modes=2**15), averaged(0.02)
    found, expected = (values(blurred(0.05, windows), one)[0] for one in (None, solver))
    assert_close(found, expected, 1e-8)


@pytest.mark.parametrize(
    ("solver", "is_ok"),
    [
        (None, False),
        (js.solvers.Diagonal(n_modes=2**15), True),
        (js.solvers.Diagonal(tolerance=1e-3), True),
    ],
)
def test_a_fit_is_ok_only_if_it_has_values_and_the_remedies_work(solver, is_ok):
    grid = np.arange(32) / 32
    expected = values(js.Averages(grid - 0.01, grid + 0.01))[0]
    found, ok = jax.jit(lambda width: values(blurred(width, js.Grid(32)), solver))(0.02)
    assert ok == is_ok
    assert np.allclose(found, expected, atol=1e-3) if is_ok else np.isnan(found).all()


@pytest.mark.quick
def test_a_reconstructor_refuses_what_is_no_solver():
    with pytest.raises(ValueError, match="solver must be"):
        js.Reconstructor(js.D, lam=1.0, solver="dense")
