"""Random operators and measurements, each for the package and for `brute_force`.

Problems of one kind differ only in array leaves, and so share their compiled programs.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxsplines as js
from jaxsplines import D, I
from reference_solvers import brute_force as brute
from reference_solvers.brute_force import N

SIZE = 12


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


class Formula(eqx.Module):
    """A user's response, as a function of k, of t -> exp(j 2π k t), and of its parameters."""

    function: Callable = eqx.field(static=True)
    parameters: jax.Array = eqx.field(converter=jnp.asarray)

    def __call__(self, k):
        k, parameters = k.astype(complex), self.parameters.astype(complex)
        return self.function(k, lambda t: jnp.exp(2j * np.pi * k * t), *parameters)


class Subclass(js.Operator):
    formula: Formula
    order = 2
    null_frequencies = (0,)

    def response(self, k):
        return self.formula(k)


def tension(k, phasor, c):
    return 40j * k * (k**2 + c**2) ** 0.5


def peak(k, phasor, centre, width):
    return 40 * (centre**2 - k**2 + 1j * width * k)


def two_powers(k, phasor, c):
    return 40 * (1 + k**2) + c * (1 + k) ** 1.3


class Operator(NamedTuple):
    for_package: js.Operator
    response: Callable
    order: float
    nulls: tuple = ()


def draw_operator(kind, rng):
    def d(k):
        return 2j * np.pi * k

    c, order = log_uniform(rng, 0.3, 30), rng.uniform(1.75, 2.75)
    centre, width = log_uniform(rng, 2, 1500), log_uniform(rng, 0.1, 10)
    resonant = D**2 + 2 * np.pi * width * D + (2 * np.pi * centre) ** 2 * I

    def resonance(k):
        return np.pi**2 / 10 * peak(k, None, centre, width)

    match kind:
        case "polynomial":
            return Operator(D**2 + c * D, lambda k: d(k) ** 2 + c * d(k), 2, (0,))
        case "first order":
            return Operator(D + c * I, lambda k: d(k) + c, 1)
        case "harmonic":
            return Operator(
                js.Harmonic([0, 1]), lambda k: d(k) * (d(k) ** 2 - d(1) ** 2), 3, (0, 1)
            )
        case "resonant":
            return Operator(resonant, resonance, 2)
        case "fractional":
            return Operator(D ** (order - 1), lambda k: d(k) ** (order - 1), order - 1, (0,))
        case "matern":
            return Operator(js.Matern(order, c), lambda k: (d(k) + c) ** order, order)
        case "fractional sum":
            low = order - log_uniform(rng, 0.02, 1)
            operator = D**order + c * D**low
            return Operator(operator, lambda k: d(k) ** order + c * d(k) ** low, order, (0,))
        case "fractional resonant":
            operator = resonant @ js.Matern(0.5, c)
            return Operator(operator, lambda k: resonance(k) * (d(k) + c) ** 0.5, 2.5)
        case "subclass":
            return Operator(Subclass(Formula(tension, [c])), lambda k: tension(k, None, c), 2, (0,))
        case "multiplier":
            operator = js.Multiplier(Formula(two_powers, [c]), 2)
            return Operator(operator, lambda k: two_powers(k, None, c), 2)
        case "resonant multiplier":
            operator = js.Multiplier(Formula(peak, [centre, width]), 2)
            return Operator(operator, lambda k: peak(k, None, centre, width), 2)


FILTERS = {
    "delay": lambda k, phasor, lag, c: phasor(-lag),
    "late low-pass": lambda k, phasor, lag, c: phasor(-lag) / (1 + 1j * k / c),
    "all-pass": lambda k, phasor, lag, c: (c - 1j * k) / (c + 1j * k),
    "echo": lambda k, phasor, lag, c: 1 + phasor(-lag) / 2,
}


class Measurements(NamedTuple):
    """`per_time` is 1 for a slope, and `k` holds the frequencies of Fourier samples."""

    for_package: js.Measurements
    functional: Callable
    per_time: np.ndarray | int = 0
    k: np.ndarray | None = None


def draw_measurements(kind, filter_kind, period, rng):
    unfiltered = _unfiltered(kind, period, rng)
    if filter_kind is None:
        return unfiltered
    lag, c = rng.integers(-N // 2, N // 2) / N, log_uniform(rng, 1, 100)
    function = FILTERS.get(filter_kind, lambda k, phasor, lag, c: 2j * np.pi * k + c)
    response = Formula(function, [lag, c]) if filter_kind in FILTERS else D + c * I
    return unfiltered._replace(
        for_package=js.Filtered(unfiltered.for_package, response),
        functional=lambda frequencies: (
            unfiltered.functional(frequencies) * function(frequencies.k, frequencies.phasor, lag, c)
        ),
    )


def _unfiltered(kind, period, rng):
    edges = np.sort(rng.choice(N, 2 * SIZE, replace=False)) / N
    t = rng.permutation(edges)[:SIZE] + rng.integers(-2, 3, SIZE)
    match kind:
        case "samples":
            return Measurements(js.Samples(period * t), brute.values(t))
        case "slopes":
            stack = js.Stacked(js.Samples(period * t[:8]), js.Samples(period * t[8:], derivative=1))
            functional = brute.stacked(brute.values(t[:8]), brute.values(t[8:], 1))
            return Measurements(stack, functional, 1 * (np.arange(SIZE) >= 8))
        case "grid":
            functional = brute.values(edges[0] + np.arange(SIZE) / SIZE)
            return Measurements(js.Grid(SIZE, period * edges[0]), functional)
        case "bins" | "windows":
            ends = (edges[::2], edges[1::2]) if kind == "bins" else (t, t + 1 / N + edges[:SIZE])
            return Measurements(js.Averages(*(period * x for x in ends)), brute.means(*ends))
        case "fourier":
            k = np.r_[0:3, 3 + rng.choice(100, SIZE - 3, replace=False)] * rng.choice([-1, 1], SIZE)
            return Measurements(js.FourierSamples(k), brute.modes(k), k=k)
        case "functionals":
            c = rng.normal(size=(SIZE, 9)) + 1j * rng.normal(size=(SIZE, 9)) * (np.arange(9) > 0)
            return Measurements(
                js.Functionals(c),
                lambda frequencies: c.conj() @ np.equal.outer(np.arange(9), frequencies.k),
            )
