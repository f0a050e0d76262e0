"""A posterior from the Fourier series itself, in NumPy. It shares no code with the package.

All positions are multiples of 1 / N, so exp(j 2π k t) depends only on k mod N. Each residue's first
modes are taken one by one. Its others are a smooth sum, for which a quadrature rule stands in. Each
mode or node has a standard normal coefficient, and the posterior is least squares in those.

A *functional* is a function of `Frequencies`, and returns its complex response to each, in rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

N = 240
N_ALIASES = 40  # The modes of each residue that are taken one by one.


class Frequencies(NamedTuple):
    """Frequencies k ≥ 0, and their residues modulo N, which decide their phases."""

    k: np.ndarray
    residue: np.ndarray

    def phasor(self, t):
        """exp(j 2π k t), with t's axes first."""
        steps = np.multiply.outer(np.round(N * np.asarray(t)).astype(int), self.residue)
        return np.exp(2j * np.pi * np.arange(N) / N)[steps % N]


def _nodes():
    """The midpoint rule with its first correction, and Gauss's rule in the logarithm of k."""
    x, w = np.polynomial.legendre.leggauss(8)
    edges = np.array([0, 1, 2, 4, 8, 16, 32, 64])[:, None]
    widths = np.diff(edges, axis=0) / 2
    growth = np.exp(edges[:-1] + widths * (1 + x)).reshape(-1, 1)
    residue = np.arange(N)
    near = residue + N * np.arange(N_ALIASES + 1.0)[:, None]
    far = (residue + N * (N_ALIASES - 0.5)) * growth
    weights = np.ones_like(near)
    weights[-2:] = [[23 / 24], [1 / 24]]
    weights = np.concatenate([weights, far * (widths * w).reshape(-1, 1) / N]).ravel()
    k = np.concatenate([near, far]).ravel()
    return Frequencies(k, np.resize(residue, len(k))), np.where(k == 0, 1, 2) * weights


FREQUENCIES, WEIGHTS = _nodes()


def values(t, derivative=0):
    return lambda frequencies: frequencies.phasor(t) * (2j * np.pi * frequencies.k) ** derivative


def means(start, stop):
    def response(frequencies):
        rate = 2j * np.pi * np.outer(stop - start, np.where(frequencies.k == 0, 1, frequencies.k))
        return np.where(
            frequencies.k == 0, 1, (frequencies.phasor(stop) - frequencies.phasor(start)) / rate
        )

    return response


def modes(k):
    """The real parts of the coefficients at k, and then their imaginary parts."""

    def response(frequencies):
        same, opposite = (1.0 * np.equal.outer(sign * k, frequencies.k) for sign in (1, -1))
        return np.concatenate([(same + opposite) / 2, (same - opposite) / 2j])

    return response


def stacked(*functionals):
    return lambda frequencies: np.concatenate([one(frequencies) for one in functionals])


class Prior:
    """The bridge of the operator with this response, whose null modes have precision γ²."""

    def __init__(self, response, nulls, gamma2):
        is_null = np.isin(FREQUENCIES.k, nulls)
        self.spectrum = np.where(
            is_null, 0, np.abs(response(np.where(is_null, 0.5, FREQUENCIES.k)))
        )
        self.spectrum[~is_null] **= -2
        self.nulls, self.gamma2 = sorted(nulls), gamma2

    def features(self, functional):
        """The responses to the standard normal coefficients, and to the null space's basis."""
        response = functional(FREQUENCIES)
        scaled = response * np.sqrt(WEIGHTS * self.spectrum)
        basis = [np.zeros((len(response), 0))]
        for k in self.nulls:
            column = response[:, k : k + 1]
            basis += [2**0.5 * column.real, 2**0.5 * column.imag] if k else [column.real]
        return np.hstack([scaled.real, scaled.imag]), np.hstack(basis)


class Problem:
    """Measurements and named queries, as rows on an orthonormal basis of the span of them all."""

    def __init__(self, prior, measured, queries):
        parts = [prior.features(one) for one in (measured, *queries.values())]
        proper, null = map(np.concatenate, zip(*parts, strict=True))
        self.basis, triangle = qr(proper.T, mode="economic", check_finite=False)
        ends = np.cumsum([len(part[0]) for part in parts])[:-1]
        self.rows, *others = np.split(np.hstack([triangle.T, null]), ends)
        self.queries, self.prior = dict(zip(queries, others, strict=True)), prior
        self.n_proper, self.n_null = len(triangle), null.shape[1]


class Posterior:
    """The posterior given data y with noise of these variances, where `inf` removes a datum."""

    def __init__(self, problem, y, noise, scale=1.0):
        self.problem, self.y, self.noise, self.scale = problem, y, noise, scale
        gamma2 = problem.prior.gamma2
        precisions = np.repeat([1, gamma2], [problem.n_proper, problem.n_null]) / scale
        whitened = problem.rows / np.sqrt(noise)[:, None]
        matrix = np.concatenate([whitened, np.diag(np.sqrt(precisions))])
        data = np.pad(y / np.sqrt(noise), (0, len(precisions)))
        orthogonal, triangle = np.linalg.qr(matrix)
        self.x = solve_triangular(triangle, orthogonal.T @ data)
        self.root = solve_triangular(triangle, np.eye(len(triangle)))
        self.fitted = problem.rows @ self.x
        self.dof = np.sum(orthogonal[: len(y)] ** 2)
        self.roughness = np.sum(self.x[: problem.n_proper] ** 2)
        self.null_coefficients = self.x[problem.n_proper :]
        self.misfit = np.sum((data - matrix @ self.x) ** 2)
        self.log_likelihood = -0.5 * (
            self.misfit
            + np.sum(np.log(2 * np.pi * noise[noise < np.inf]))
            + 2 * np.sum(np.log(np.abs(np.diag(triangle))))
            - np.sum(np.log(np.where(precisions > 0, precisions, 2 * np.pi)))
        )

    def mean(self, name):
        return self.problem.queries[name] @ self.x

    def covariance(self, name):
        half = self.problem.queries[name] @ self.root
        return half @ half.T

    def left_out(self, is_out):
        """The residuals of the marked data, when they are predicted from the others."""
        rest = Posterior(self.problem, self.y, np.where(is_out, np.inf, self.noise), self.scale)
        return np.where(is_out & (self.noise < np.inf), self.y - rest.fitted, 0)

    def _energies(self, x):
        """The mean squares of the functions whose coefficients are the columns of x."""
        proper, null = np.split(x, [self.problem.n_proper])
        spectrum = np.tile(self.problem.prior.spectrum, 2)
        return spectrum @ (self.problem.basis @ proper) ** 2 + np.sum(null**2, axis=0)

    @property
    def mean_square(self):
        return self._energies(self.x)

    @property
    def mean_variance(self):
        """The variance averaged over a period. Outside the span of the basis it is the prior's."""
        spectrum, spanned = self.problem.prior.spectrum, np.sum(self.problem.basis**2, axis=1)
        rest = spectrum @ (WEIGHTS - spanned.reshape(2, -1).sum(axis=0))
        return self._energies(self.root).sum() + self.scale * rest
