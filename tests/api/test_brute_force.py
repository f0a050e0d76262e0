"""Every quantity that a fit offers, on random problems: each is right or raises an error.

`JAXSPLINES_SEEDS=0:360 pytest -s tests/api/test_brute_force.py` runs a range of seeds, and prints
what each gave. `RUN` seeds in a row share their structure, and so their compiled programs.
"""

import itertools
import os
import warnings
from typing import NamedTuple

import jax
import numpy as np
from reference_solvers import brute_force as brute
from reference_solvers.brute_force import N
from reference_solvers.random_problems import (
    FILTERS,
    SIZE,
    draw_measurements,
    draw_operator,
    log_uniform,
)

import jaxsplines as js
from jaxsplines._solvers.spectral import solver as spectral
from jaxsplines.solvers import Dense, Diagonal, Spectral, StateSpace

RUN = 12
POLYNOMIALS = ["polynomial", "first order", "harmonic", "resonant"]
FORMULAS = ["resonant", "fractional", "matern", "fractional sum", "fractional resonant"]
USERS = ["subclass", "multiplier", "resonant multiplier"]
GRID, DRAWS = 5, 2000


class Structure(NamedTuple):
    solver: object
    operator: str
    measurements: str
    filter: str | None
    is_double: bool
    verb: str


def draw_structure(number):
    rng = np.random.default_rng([0, number])

    def pick(options):
        return options[rng.integers(len(options))]

    solver = [Dense(), Diagonal(), StateSpace(), Spectral(256), Dense()][number % 5]
    operator, filter_kind = pick(FORMULAS + USERS), pick([None, None, "operator", *FILTERS])
    kinds = ["samples", "samples", "slopes", "grid", "bins", "windows", "fourier", "functionals"]
    if solver == Diagonal():
        kinds = ["grid", "grid", "fourier"]
    if solver == StateSpace():
        operator, filter_kind, kinds = pick(POLYNOMIALS), None, kinds[:5]
    kind, is_rough = pick(kinds), operator in ("first order", "fractional")
    if filter_kind == "operator" and (is_rough or kind == "slopes"):
        filter_kind = None
    kind = "samples" if is_rough and kind == "slopes" else kind
    verb = pick(["mmse", "mmse", "mmse", "smooth"])
    return Structure(solver, operator, kind, filter_kind, number % 2 == 0, verb)


class Case:
    """A problem, in units in which the period is 1 and the data are near 1, and in random units."""

    def __init__(self, structure, seed):
        self.structure, rng = structure, np.random.default_rng([1, seed])
        # In float32 only extreme units are rescaled, so ordinary ones would compile more programs.
        self.unit = 10 ** (rng.choice([-1, 1]) * rng.uniform(0 if structure.is_double else 8, 25))
        self.period = 10 ** rng.uniform(-25, 25) if seed % 2 else log_uniform(rng, 0.1, 400)
        self.operator = operator = draw_operator(structure.operator, rng)
        self.measurements = draw_measurements(*structure[2:4], self.period, rng)
        is_flat = structure.verb == "smooth" or seed // RUN % 3 > 0
        self.gamma2 = 0.0 if is_flat else log_uniform(rng, 1e-2, 1e4)

        self.t, self.k = rng.integers(-N, 2 * N, 6) / N, np.array([0, 1, -2, 7, 100, 1100])
        self.stop = self.t + rng.integers(1, 2 * N, 6) / N
        queries = {
            "values": brute.values(self.t),
            "means": brute.means(self.t, self.stop),
            "modes": brute.modes(self.k),
            "grid": brute.values(np.arange(GRID) / GRID),
        }
        if operator.order > 1.7:
            queries["slopes"] = brute.values(self.t, 1)
        prior = brute.Prior(operator.response, operator.nulls, self.gamma2)
        self.problem = brute.Problem(prior, self.measurements.functional, queries)
        self._draw_data(rng)

    def _draw_data(self, rng):
        structure, rows = self.structure, self.problem.rows
        signal = rows[:, : self.problem.n_proper] @ rng.normal(size=self.problem.n_proper)
        self.scale = 1 / np.mean(signal**2)
        level = log_uniform(rng, 1e-3 if structure.is_double else 3e-2, 1)
        self.noise = np.full(SIZE, level**2)
        if not (structure.solver == Diagonal() and structure.measurements == "grid"):
            self.noise *= np.append(rng.uniform(0.3, 3, SIZE - 1), np.inf)
        noise = np.sqrt(np.minimum(self.by_row(self.noise), 1)) * rng.normal(size=len(rows))
        null = rows[:, self.problem.n_proper :] @ rng.normal(size=self.problem.n_null)
        self.y = self.scale**0.5 * signal + null + rng.choice([1, 1, 10]) * noise
        self.y[SIZE : SIZE + 1] = 0  # The mean has no imaginary part.

    def by_row(self, noise):
        if (k := self.measurements.k) is None:
            return noise
        return np.append(np.where(k == 0, noise, noise / 2), np.where(k == 0, np.inf, noise / 2))

    @property
    def units(self):
        """The unit of each datum."""
        return self.unit / self.period**self.measurements.per_time

    def fit(self):
        y, noise = self.units * joined(self.y), self.units**2 * self.noise
        operator, solver = self.operator.for_package, self.structure.solver
        if self.structure.verb == "smooth":
            options = {"weights": noise[0] / noise, "operator": operator, "solver": solver}
            return js.smooth(self.measurements.for_package, y, self.period, **options)
        scale = self.scale * self.unit**2
        prior = js.GaussianBridge(operator, self.gamma2, scale=scale, period=self.period)
        return js.mmse(prior, self.measurements.for_package, y, noise_variance=noise, solver=solver)

    def exact(self, noise, scale):
        return brute.Posterior(self.problem, self.y, self.by_row(noise), scale)

    def best_likelihood(self):
        """The largest log-likelihood over a grid of λ, each with its best scale."""

        def at(factor):
            first = self.exact(factor * self.noise, self.scale)
            ratio = first.misfit / (np.sum(first.noise < np.inf) - self.problem.n_null)
            return self.exact(ratio * factor * self.noise, ratio * self.scale).log_likelihood

        return max(map(at, np.logspace(-1, 4, 16)))


def joined(rows, count=SIZE):
    return rows if len(rows) == count else rows[:count] + 1j * rows[count:]


def quantities(case, fit):
    """Yields a name, a function for the result, its exact value and unit, and a least size."""
    unit, units, period, f = case.unit, case.units, case.period, fit.mean
    t, noise = period * case.t, np.asarray(fit.noise_variance, float) / units**2
    exact = case.exact(noise, float(fit.prior.scale) / unit**2)
    values, covariance = exact.mean("values"), exact.covariance("values")
    size, std = np.abs(np.append(values, exact.mean("grid"))).max(), np.diag(covariance) ** 0.5
    yield "values", lambda: f(t), values, unit, size
    yield "grid", lambda: f.grid(GRID), exact.mean("grid"), unit, size
    yield "fitted", lambda: f.fitted, joined(exact.fitted), units, 0
    yield "fourier", lambda: f.fourier(case.k), joined(exact.mean("modes"), 6), unit, size
    integrals = exact.mean("means") * (case.stop - case.t)
    yield "integral", lambda: f.integral(t, period * case.stop), integrals, unit * period, size
    yield "std", lambda: fit.std(t), std, unit, 0
    yield "variance", lambda: fit.variance(t), std**2, unit**2, 0
    yield "covariance", lambda: fit.covariance(t), covariance, unit**2, 0
    if "slopes" in case.problem.queries:
        yield "derivative", lambda: f.derivative()(t), exact.mean("slopes"), unit / period, size
        spread = np.diag(exact.covariance("slopes")) ** 0.5
        yield "std of derivative", lambda: fit.std(t, 1), spread, unit / period, 0
    yield "roughness", lambda: f.roughness, exact.roughness, unit**2, 0
    yield "dof", lambda: fit.dof, exact.dof, 1, 1
    if case.operator.nulls:
        yield "null", lambda: f.null_coefficients, exact.null_coefficients, unit, size
    loo = sum(exact.left_out(np.arange(len(case.y)) % SIZE == m) for m in range(3, SIZE))
    yield (
        "loo",
        lambda: np.asarray(fit.loo_residuals)[3:],
        joined(loo)[3:],
        np.resize(units, SIZE)[3:],
        0,
    )
    if case.measurements.k is None:
        a = exact.scale * (case.y - exact.fitted) / noise
        yield "coefficients", lambda: f.coefficients, a, unit**2 / units, 0

    shift = np.sum(np.log(np.resize(units, len(case.y))), where=exact.noise < np.inf)
    shift -= case.problem.n_null * np.log(unit) * (case.gamma2 == 0)
    yield "likelihood", lambda: float(fit.log_likelihood) + shift, exact.log_likelihood, 1, 30
    zero = js.FourierSeries([0.0], period)
    yield "distance", lambda: js.squared_distance(f, zero), exact.mean_square, unit**2, 0

    def draws():
        samples = np.asarray(fit.sample(jax.random.key(0), t, DRAWS), float) / unit
        return np.mean((samples - values) ** 2, axis=0) ** 0.5

    yield "draws", draws, std, 1, 0
    if case.structure.verb == "smooth":
        best = max(case.best_likelihood(), exact.log_likelihood)
        yield "choice", lambda: exact.log_likelihood, best, 1, 30
    else:
        problem = fit.prior, case.measurements.for_package

        def error():
            return js.expected_error(*problem, noise_variance=fit.noise_variance)

        yield "expected error", error, exact.mean_variance, unit**2, 0


def tolerance(structure, name):
    if name == "draws":
        return 5 * (2 * DRAWS) ** -0.5
    if isinstance(structure.solver, Spectral) or not structure.is_double:
        return 1e-2
    is_fitted = structure.operator in USERS or structure.filter in FILTERS
    return 1e-4 if is_fitted or name == "choice" else 1e-6


def outcomes(structure, seed):
    """The relative error of each answer, or None where it is refused."""
    case, errors = Case(structure, seed), {}
    try:
        with warnings.catch_warnings(action="ignore", category=js.DataWarning):
            fit = case.fit()
    except ValueError:
        return {"fit": None}
    for name, compute, expected, unit, least_size in quantities(case, fit):
        size = max(np.abs(expected).max(), least_size)
        # These are returned in the working precision, and may overflow or underflow it.
        is_in_range = structure.is_double or np.all(np.abs(np.log10(size * unit)) < 30)
        if name in ("derivative", "std of derivative", "integral") and not is_in_range:
            continue
        try:
            errors[name] = (
                np.abs(np.asarray(compute()).astype(complex) / unit - expected).max() / size
            )
        except ValueError:
            errors[name] = None
    return errors


def runs():
    if "JAXSPLINES_SEEDS" not in os.environ:
        return [
            (Structure(Dense(), "fractional", "samples", "delay", True, "mmse"), range(3)),
            (Structure(StateSpace(), "polynomial", "samples", None, False, "mmse"), range(4)),
            (draw_structure(23), [287]),  # Rounding spoils its leave-one-out residuals.
        ]
    seeds = range(*map(int, os.environ["JAXSPLINES_SEEDS"].split(":")))
    groups = itertools.groupby(seeds, lambda seed: seed // RUN)
    return [(draw_structure(number), list(group)) for number, group in groups]


def test_each_answer_is_right_or_refused(monkeypatch):
    monkeypatch.setattr(spectral, "MAX_MODES", 512)  # Further retries take seconds each.
    wrong, shares = [], []
    for structure, seeds in runs():
        print("\n", *structure)
        if "JAXSPLINES_SEEDS" in os.environ:
            jax.clear_caches()  # Some thousand programs exhaust a process's memory maps.
        for seed in seeds:
            with jax.enable_x64(structure.is_double):
                errors = outcomes(structure, seed)
            refused = [name for name, error in errors.items() if error is None]
            missed = {
                name: f"{error:.1e}"
                for name, error in errors.items()
                if error is not None and not error <= tolerance(structure, name)
            }
            print(
                f"seed {seed}: {len(errors)} asked, refused {refused}, wrong {missed}", flush=True
            )
            wrong += [(seed, structure, missed)] * bool(missed)
            shares.append(len(refused) / len(errors))
    assert not wrong
    assert np.mean(shares) <= 0.25
