"""Seeded properties of fits to data with wide gaps, bursts and removed rows.

Each answer must be right, to a small share of its standard deviation, or else be refused.
"""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from helpers import assert_close, quick
from reference_solvers.bernoulli import cubic_kernel

import jaxsplines as js
from jaxsplines import D

# The largest error in a mean, in standard deviations, and the largest relative error in one.
MEAN_TOLERANCE, STD_TOLERANCE = 0.1, 0.05


class Case(NamedTuple):
    t: np.ndarray
    y: np.ndarray
    noise_variance: np.ndarray
    queries: np.ndarray


def clustered(rng, size):
    """Times in one to four clusters, queries on both sides of each end, and the shortest cluster.

    All are multiples of 2⁻²², so that float32 holds them and their mirror images exactly.
    """
    count = rng.integers(1, 5)
    starts = (rng.random() + np.arange(count)) / count
    widths = 10 ** rng.uniform(-1.7, -0.1, count) / count
    cluster = np.arange(size) % count
    t = starts[cluster] + widths[cluster] * rng.random(size)
    ends = np.resize([f(t[cluster == i]) for i in range(count) for f in (np.min, np.max)], 96)
    queries = ends + rng.choice([-1, 1], 96) * 10 ** rng.uniform(-5.5, -0.7, 96)
    return *(np.round(x * 2**22) / 2**22 for x in (t, queries)), widths.min()


def problem(seed, order, size):
    """A prior whose fit has a few wiggles in each cluster, and data with a tenth removed."""
    rng = np.random.default_rng([seed, order, size])
    t, queries, width = clustered(rng, size)
    length, noise = width * 10 ** rng.uniform(-1.3, -0.5), 10 ** rng.uniform(-2, 0)
    y = np.sin(t / length / 3) + noise * rng.normal(size=size)
    noise_variance = np.full(size, noise**2)
    n_removed = rng.choice([0, size // 10])
    t[:n_removed], noise_variance[:n_removed] = rng.choice(queries, n_removed), np.inf
    scale = noise**2 * width / size / length ** (2 * order)
    return js.GaussianBridge(D**order, rng.choice([0, 1e-2]), scale=scale), Case(
        t, y, noise_variance, queries
    )


def answers(prior, case):
    post = js.mmse(prior, case.t, case.y, noise_variance=case.noise_variance)
    return np.asarray(post(case.queries), float), np.asarray(post.std(case.queries), float)


def verdict(compute, expected):
    try:
        mean, std = compute()
    except ValueError:
        return "refused"
    errors = np.abs(mean - expected[0]) / expected[1], np.abs(std / expected[1] - 1)
    is_right = errors[0].max() < MEAN_TOLERANCE and errors[1].max() < STD_TOLERANCE
    return "right" if is_right else f"wrong by {errors[0].max():.2g} σ and {errors[1].max():.1%}"


def verdicts(seed, order, size):
    """For reversed time, shifted time, changed removed rows and float32."""
    prior, case = problem(seed, order, size)
    try:
        expected = answers(prior, case)
    except ValueError:
        return ["refused"] * 4
    rng, is_removed = np.random.default_rng(seed), case.noise_variance == np.inf
    shift = rng.integers(2**22) / 2**22
    changed = [
        case._replace(t=-case.t, queries=-case.queries),
        case._replace(t=case.t + shift, queries=case.queries + shift),
        case._replace(
            t=np.where(is_removed, rng.random(size), case.t), y=np.where(is_removed, 1e9, case.y)
        ),
    ]
    found = [verdict(lambda one=one: answers(prior, one), expected) for one in changed]
    with jax.enable_x64(False):
        return [*found, verdict(lambda: answers(prior, case), expected)]


@pytest.mark.parametrize(("order", "size"), [quick(2, 150), (3, 150), (2, 5000), (2, 20_000)])
def test_a_fit_is_the_same_in_any_frame_and_precision(order, size):
    found = np.array([verdicts(seed, order, size) for seed in range(20)])
    assert set(found[:, :3].ravel()) == {"right"}
    assert set(found[:, 3]) <= {"right", "refused"}
    assert np.mean(found[:, 3] == "right") >= (0.9 if order == 2 else 0.2)


def dense_posterior(prior, t, y, noise_variance, queries):
    """The mean and the covariance for D² with a free constant, by one bordered solve."""
    scale, ones = float(prior.scale), np.ones((len(t), 1))
    gram = scale * cubic_kernel(t, t) + noise_variance * np.eye(len(t))
    rows = np.c_[scale * cubic_kernel(queries, t), np.ones(len(queries))]
    solved = np.linalg.solve(np.block([[gram, ones], [ones.T, 0]]), rows.T).T
    return solved[:, :-1] @ y, scale * cubic_kernel(queries, queries) - solved @ rows.T


@pytest.mark.quick
@pytest.mark.parametrize("lists_closed_hours", [False, True])
def test_the_band_of_a_shop_just_before_it_opens(lists_closed_hours, float32, rng):
    t = 7 + 8 * rng.random(150)
    y = np.sin(np.pi * t / 2) + 0.01 * rng.normal(size=150)
    closed = np.linspace(15.1, 30.99, 40 * lists_closed_hours)
    fit = js.smooth(np.append(t, closed), np.append(y, closed * np.nan), 24)
    queries = np.append(t.min() - np.geomspace(1e-3, 3, 12), t.max() + np.geomspace(1e-3, 3, 4))
    noise_variance = float(np.min(fit.noise_variance))
    mean, covariance = dense_posterior(fit.prior, t / 24, y, noise_variance, queries / 24)
    std = np.diag(covariance) ** 0.5
    assert np.abs((fit(queries) - mean) / std).max() < 0.02
    assert np.abs(fit.std(queries) / std - 1).max() < 0.01
    assert np.abs((fit.covariance(queries) - covariance) / np.outer(std, std)).max() < 0.02


@pytest.mark.parametrize("operator", [js.Matern(2, 3.0), js.Harmonic([0, 1])], ids=str)
@pytest.mark.parametrize("derivative", [0, 1])
def test_the_variance_from_the_end_of_a_gap_matches_the_dense_solver(operator, derivative, rng):
    t, queries = rng.random(20), np.linspace(0, 1, 50)
    noise_variance = np.where(np.abs(t - 0.5) < 0.2, np.inf, 1e-4)
    fast, dense = (
        js.mmse(js.GaussianBridge(operator), t, t, noise_variance=noise_variance, solver=solver)
        for solver in (js.solvers.StateSpace(), js.solvers.Dense())
    )
    assert_close(fast.variance(queries, derivative), dense.variance(queries, derivative), 1e-8)


@pytest.mark.parametrize(
    ("operator", "lam"), [(D**3, 0), (D**4, 1e-20), (js.Harmonic([0, 1, 2]), 1.0)], ids=str
)
def test_float32_answers_where_rounding_is_small_beside_the_noise(operator, lam, rng):
    t = np.round(rng.random(200) * 2**22) / 2**22
    y = np.sin(2 * np.pi * t) + 0.3 * np.cos(10 * np.pi * t) + 0.1 * rng.normal(size=200)
    expected = js.representer(operator, t, y, lam=lam).fitted
    with jax.enable_x64(False):
        assert (
            np.abs(
                np.asarray(js.representer(operator, t, y, lam=lam).fitted) - np.asarray(expected)
            ).max()
            < 5e-3
        )


@pytest.mark.parametrize("size", [150, 5000, 70_000])
def test_values_where_the_data_resume_keep_their_digits_in_float32(size, rng):
    """In one chunk, in one group of chunks, and in several groups."""
    t = 0.5 + np.sort(rng.integers(2**18, size=size)) / 2**22

    def values():
        f = js.representer(D**2, t, np.sin(400 * t), lam=1e-11 * size)
        return np.append(f(t[0] - 2.0 ** np.array([-22, -18, -14])), f.fitted[0])

    with jax.enable_x64(False):
        rounded = values()
    assert_close(rounded, values(), 3e-6)
