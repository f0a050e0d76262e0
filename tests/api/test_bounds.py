import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from reference_solvers.barrier import FINE, basis, minimise, within

import jaxsplines as js
from jaxsplines._api import bounds as bounds_module

M, LAM, Q = 60, 1e-5, np.arange(40) / 40
RNG = np.random.default_rng(0)
T = RNG.random(M)
Y = np.maximum(np.sin(4 * np.pi * T), 0) ** 2 + 0.1 * RNG.normal(size=M)
VERY_FINE = np.arange(20_000) / 20_000


def fit(y=Y, bounds=(0, 0.8), t=T, lam=LAM, operator=js.D**2, **options):
    return js.representer(operator, t, y, lam=lam, bounds=bounds, **options)


def reference(y=Y, bounds=(0, 0.8), lam=LAM):
    c = minimise(lambda z: (2 * (z - y), np.full(M, 2)), basis(T), lam, within(*bounds), 0.4)
    return basis(FINE) @ c


def assert_within(values, low, high):
    values = np.asarray(values)
    assert max(low - values.min(), values.max() - high) <= 1e-3 * np.ptp(values)


def test_bounds_that_are_not_reached_change_nothing():
    assert_close(fit(bounds=(-1, 2))(Q), fit(bounds=None)(Q))


def test_data_that_are_all_below_the_bound_give_the_bound():
    assert_close(fit(Y - 5, (1, 2))(Q), np.ones(len(Q)), 1e-5)


def test_every_view_of_the_fit_includes_the_bounds():
    f, wanted = fit(), reference()
    assert f.fitted.shape == f.coefficients.shape == (M,)
    assert_close(f.grid(len(FINE)), wanted, 2e-3)
    assert_close(f.fourier([0, 2]), np.fft.rfft(wanted)[[0, 2]] / len(FINE), 2e-3)
    assert_close(f.integral(0.0, 1.0), wanted.mean(), 2e-3)


def test_channels_are_each_held_and_an_offset_costs_no_digits(float32):
    y, bounds = 1000 + np.c_[Y, 0.8 - Y], (1000, 1000.8)
    assert jax.jit(lambda y: fit(y, bounds).status)(y).name == "coarse_bounds"
    assert_close(
        np.asarray(fit(y, bounds)(FINE)) - 1000, np.c_[reference(), 0.8 - reference()], 2e-3
    )


def test_the_spectral_solver_takes_bounds():
    assert_close(fit(solver=js.solvers.Spectral(96))(FINE), reference(), 2e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_the_bounds_hold_between_the_points_of_hard_data(order):
    """Gaps, bursts and repeats, from heavy smoothing to near interpolation, with no retries."""

    @jax.jit
    def values(t, y, lam):
        burst = 0.2995 + 2e-3 * VERY_FINE[::4]
        return fit(y, (0, 0.8), t, lam, js.D**order)(jnp.concatenate([VERY_FINE, t, burst]))

    for seed in range(24):
        rng = np.random.default_rng(seed)
        t = rng.random(100)
        t = [t, 0.6 * t, np.r_[t[:50], 0.3 + 1e-3 * t[50:]], np.floor(24 * t) / 24][seed % 4]
        y = (rng.integers(1, 6) * t % 1 < 0.3) + 10 ** rng.uniform(-3, 0) * rng.normal(size=100)
        lam = 100 / (2 * np.pi * 10 ** rng.uniform(0.3, 2)) ** (2 * order)
        assert_within(values(t, y, lam), 0, 0.8)


def test_too_few_points_fail_if_traced_and_are_added_to_otherwise(monkeypatch):
    monkeypatch.setattr(bounds_module, "_FIRST_CUBIC", 8)
    options = {"solver": js.solvers.Dense(), "lam": 1e-7}
    traced = jax.jit(lambda y: fit(y, **options))(Y)
    assert traced.status.name == "out_of_bounds" and np.isnan(traced.fitted).all()
    assert_within(fit(**options)(VERY_FINE), 0, 0.8)


def test_derivatives_are_near_the_exact_ones_and_a_failed_member_adds_none():
    """f touches its bounds at isolated places, which move with the parameters."""
    direction = np.cos(6 * np.pi * T)

    def exact(x):
        return reference(Y + x[1] * direction, (0, x[2]), np.exp(x[0]))[::30]

    def ours(x, low):
        return fit(Y + x[1] * direction, (low, x[2]), lam=jnp.exp(x[0]))(Q)

    def of_batch(x):
        first, crossed = jax.vmap(ours, (None, 0))(x, np.array([0.0, 1.0]))
        return first + jnp.nan_to_num(crossed), crossed

    x, steps = np.array([np.log(1e-4), 0, 0.8]), np.diag([0.03, 0.003, 0.003])
    jacobian, crossed = jax.jit(jax.jacrev(of_batch, has_aux=True))(x)
    assert np.isnan(crossed).all()
    for found, step in zip(jacobian.T, steps, strict=True):
        wanted = (exact(x + step) - exact(x - step)) / (2 * step.sum())
        assert np.linalg.norm(found - wanted) < 0.1 * np.linalg.norm(wanted)


def test_a_reconstructor_keeps_its_bounds_out_of_its_file():
    model, file = js.Reconstructor(js.D**2, lam=1.0, bounds=(0, 0.8)), io.BytesIO()
    eqx.tree_serialise_leaves(file, js.Reconstructor(js.D**2, lam=LAM))
    file.seek(0)
    assert_close(eqx.tree_deserialise_leaves(file, model)(T, Y)(FINE), reference(), 2e-3)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, r"bounds is \(1, 0\); low must be below high"),
        ({"bounds": (np.nan, None)}, r"bounds is \(nan, inf\)"),
        ({"bounds": 0}, "bounds must be a pair"),
        ({"bounds": (0, 1, 2)}, "bounds must be a pair"),
        ({"bounds": (np.zeros(M), None)}, r"bounds\[0\] must be a scalar"),
        ({"operator": js.D**0.4, "t": js.Averages(T, T + 0.1)}, "bounds need an order above 0.5"),
    ],
)
def test_bad_bounds_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)
