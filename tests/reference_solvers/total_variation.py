"""Green's functions from formulas, and a proof that a sparse fit is optimal, in NumPy and SciPy."""

import math

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import linprog
from scipy.special import bernoulli, comb


def green_of_power(n, lag):
    """The periodic Green's function of Dⁿ, which is -Bₙ(x) / n! for a Bernoulli polynomial."""
    coefficients = (comb(n, np.arange(n + 1)) * bernoulli(n))[::-1]
    return -Polynomial(coefficients)(lag % 1) / math.factorial(n)


def green_of_decay(rate, lag):
    """That of D + rate."""
    return np.exp(-rate * (lag % 1)) / (1 - np.exp(-rate))


def by_series(coefficient, t, n_modes):
    """The atoms Σ coefficient(k) exp(j 2π k (t - τ)) over |k| ≤ n_modes, as a function of τ."""
    k = np.arange(n_modes + 1)
    rows = np.exp(2j * np.pi * np.outer(t, k)) * np.where(k > 0, 2, 1) * coefficient(k)
    return lambda knots: (rows @ np.exp(-2j * np.pi * np.outer(k, knots))).real


def null_functions(harmonics, t):
    waves = [[np.cos, np.sin] if k else [np.cos] for k in harmonics]
    columns = [
        (2**0.5 if k else 1) * wave(2 * np.pi * k * t)
        for k, pair in zip(harmonics, waves, strict=True)
        for wave in pair
    ]
    return np.reshape(columns, (len(columns), len(t))).T


def assert_optimal(f, y, weights, atoms, null_basis, harmonics, places, tolerance=1e-7):
    """Checks the conditions for a minimiser, with |η| ≤ 1 at `places`, and returns ν(f)."""
    count, lam = int(f.n_knots), float(f.lam)
    knots, jumps = (np.asarray(x, float)[:count] for x in (f.knots, f.jumps))
    assert np.all(np.diff(knots) > 0) and not np.any(np.asarray(f.jumps)[count:])
    fitted = atoms(knots) @ jumps + null_basis @ np.asarray(f.null_coefficients, float)
    forces, size = weights * (y - fitted), np.abs(weights * y).sum()
    assert np.abs(forces @ null_basis).max(initial=0) <= tolerance * size
    balance = jumps @ null_functions(harmonics, knots)
    assert np.abs(balance).max(initial=0) <= tolerance * np.abs(jumps).sum()

    # The least ε for which some multipliers give |η| ≤ 1 + ε, and sign · η ≥ 1 - ε at the knots.
    points = np.concatenate([places, places, knots])
    signs = np.concatenate([np.ones(len(places)), -np.ones(len(places)), -np.sign(jumps)])
    eta = 2 / lam * forces @ np.hstack([atoms(places)] * 2 + [atoms(knots)])
    rows = np.column_stack([signs[:, None] * null_functions(harmonics, points), -(signs**2)])
    limits = np.repeat([1, -1], [2 * len(places), count]) - signs * eta
    least = linprog(np.eye(rows.shape[1])[-1], rows, limits, bounds=(None, None))
    assert least.success and least.fun <= 10 * tolerance
    return fitted
