"""Measurements, costs, covariates and bounds, crossed, against a barrier method in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, quick
from reference_solvers.barrier import FINE, K, basis, minimise, within

import jaxsplines as js

M, LAM, BOUNDS, BACKGROUND = 48, 2e-5, (0.1, 1.6), 0.3
RNG = np.random.default_rng(0)
T, EDGES = RNG.random(M), np.arange(M) / M
X = np.c_[np.arange(M) % 3 == 0, RNG.random(M)]
EXPOSURE = RNG.uniform(2, 6, M)
TRUTH = basis(FINE).T @ (2.5 * np.exp(6 * (np.cos(2 * np.pi * (FINE - 0.3)) - 1))) / len(FINE)


def blur(k):
    return jnp.exp(-2 * (np.pi * 0.03 * k) ** 2)


# Each kind of measurement, and its matrix.
MEASUREMENTS = {
    "samples": (js.Samples(T), basis(T)),
    "grid": (js.Grid(M), basis(EDGES)),
    "averages": (
        js.Averages(EDGES, EDGES + 1 / M),
        basis(EDGES + 0.5 / M, lambda k: np.sinc(k / M)),
    ),
    "blurred": (js.Filtered(T, blur), basis(T, blur)),
    "stacked": (
        js.Stacked(T[:20], js.Filtered(T[20:], blur)),
        np.r_[basis(T[:20]), basis(T[20:], blur)],
    ),
}


def quadratic(clean, rng):
    y = clean + 0.2 * rng.normal(size=M)
    return None, y, lambda z: (2 * (z - y), np.full(M, 2))


def huber(clean, rng):
    y = clean + 0.2 * rng.normal(size=M) - 3 * (np.arange(M) % 11 == 0)

    def derivatives(z):
        return 2 * np.clip(z - y, -0.3, 0.3), 2 * (np.abs(z - y) < 0.3) + 1e-6

    return js.costs.Huber(0.3), y, derivatives


def log_counts(clean, rng):
    y = rng.poisson(EXPOSURE * np.exp(clean))

    def derivatives(z):
        return 2 * (EXPOSURE * np.exp(z) - y), 2 * EXPOSURE * np.exp(z)

    return js.costs.Poisson(EXPOSURE), y, derivatives


def counts(clean, rng):
    y = rng.poisson(EXPOSURE * clean + BACKGROUND)

    def derivatives(z):
        mean = EXPOSURE * z + BACKGROUND
        return 2 * EXPOSURE * (1 - y / mean), 2 * EXPOSURE**2 * y / mean**2

    return js.costs.Poisson(EXPOSURE, link="identity", background=BACKGROUND), y, derivatives


def function(clean, rng):
    y = clean + 0.2 * rng.normal(size=M)

    def derivatives(z):
        return 2 * (z - y) + 4 * (z - y) ** 3, 2 + 12 * (z - y) ** 2

    return lambda y, z: jnp.sum((z - y) ** 2 + (z - y) ** 4), y, derivatives


# Each cost meets covariates and bounds, and several kinds of measurement.
@pytest.mark.filterwarnings("ignore:with Poisson's log link")
@pytest.mark.parametrize(
    ("kind", "problem", "has_covariates", "bounds"),
    [
        quick("samples", quadratic, True, BOUNDS),
        ("samples", huber, False, BOUNDS),
        quick("samples", counts, False, None),
        ("samples", function, True, BOUNDS),
        ("grid", quadratic, False, (None, 1.6)),
        ("grid", log_counts, True, BOUNDS),
        ("averages", huber, True, BOUNDS),
        ("averages", counts, False, (0, None)),
        ("blurred", counts, True, BOUNDS),
        ("blurred", counts, True, None),
        ("blurred", function, False, BOUNDS),
        ("stacked", log_counts, False, None),
        ("stacked", huber, True, None),
    ],
)
def test_the_fit_is_that_of_a_barrier_method(kind, problem, has_covariates, bounds):
    (measurements, A), columns = MEASUREMENTS[kind], X[:, : 2 * has_covariates]
    clean = A @ TRUTH + columns @ [0.4, 0.0][: columns.shape[1]]
    cost, y, derivatives = problem(clean, np.random.default_rng(1))
    A = np.c_[A, columns]
    constraints = within(*bounds, columns.shape[1]) if bounds else []
    constraints += [(A, -BACKGROUND / EXPOSURE)] * (problem is counts)
    wanted = minimise(derivatives, A, LAM, constraints)
    assert not constraints or min((B @ wanted - b).min() for B, b in constraints) < 1e-5

    options = {"cost": cost, "bounds": bounds, "covariates": X if has_covariates else None}
    f = js.representer(js.D**2, measurements, y, lam=LAM, **options)
    assert_close(f(FINE), basis(FINE) @ wanted[: 2 * len(K) + 1], 2e-3)
    assert_close(f.fitted, A @ wanted, 2e-3)
    if problem is counts:
        assert np.min(EXPOSURE * np.asarray(f.fitted) + BACKGROUND) >= 0


def test_fourier_samples_with_bounds():
    """A partial Fourier series rings below zero, and the bound removes that."""
    k, identity = np.arange(6), np.eye(len(TRUTH))
    y = np.r_[0.2, np.sinc(0.2 * k[1:]) * 0.2 * np.exp(-1j * k[1:])]
    A = np.r_[identity[k], identity[len(K) + k[1:]]]
    rows = np.r_[0.2, 2**0.5 * y[1:].real, -(2**0.5) * y[1:].imag]
    wanted = minimise(lambda z: (2 * (z - rows), np.full(11, 2)), A, 1e-8, within(0, None))
    f = js.representer(js.D**2, js.FourierSamples(k), y, lam=1e-8, bounds=(0, None))
    assert_close(f(FINE), basis(FINE) @ wanted, 2e-3)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": X}, "covariates need real measurements, but FourierSamples"),
        ({"cost": counts(np.ones(M), RNG)[0]}, "FourierSamples take only a cost of the residual"),
        ({"bounds": BOUNDS, "solver": js.solvers.Diagonal()}, "Diagonal .* takes no bounds"),
        ({"bounds": BOUNDS, "lam": 0}, "lam is 0, which cannot be combined with bounds"),
    ],
)
def test_a_pair_that_cannot_work_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        js.representer(js.D**2, js.FourierSamples(np.arange(M)), T + 0j, **{"lam": LAM} | options)
