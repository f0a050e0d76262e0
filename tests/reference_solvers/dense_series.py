"""A time series as one dense Gaussian process, in NumPy. It shares no code with the package."""

from typing import NamedTuple

import numpy as np

import jaxsplines as js

# The kernels of D and D² without their means, as Bernoulli polynomials of the lag in cycles.
KERNELS = {1: lambda x: (x * x - x + 1 / 6) / 2, 2: lambda x: (1 / 30 - (x * (1 - x)) ** 2) / 24}


class Dense(NamedTuple):
    """Cycles, a trend, red noise and white noise. A trend of None is a constant."""

    periods: tuple
    scales: tuple
    trend: float | None
    red: float
    timescale: float
    white: float
    order: int = 2

    def covariances(self, s, t):
        lag = np.abs(s[:, None] - t[None])
        cycles = zip(self.periods, self.scales, strict=True)
        parts = {j: scale * KERNELS[self.order](lag / p % 1) for j, (p, scale) in enumerate(cycles)}
        trend, red = (self.trend or 0) * lag**3 / 12, self.red * np.exp(-lag / self.timescale)
        return parts | {"trend": trend, "red": red}

    def line(self, t):
        return np.stack([np.ones_like(t), t][: 1 + (self.trend is not None)], axis=1)

    def system(self, t, X, noise=None):
        flat = np.c_[self.line(t), X]
        noise = np.broadcast_to(self.white if noise is None else noise, t.shape)
        inner = sum(self.covariances(t, t).values()) + np.diag(noise)
        return np.block([[inner, flat], [flat.T, np.zeros(2 * flat.shape[1:])]])

    def log_likelihood(self, t, y, X, noise=None):
        system = self.system(t, X, noise)
        misfit = y @ np.linalg.solve(system, np.pad(y, (0, len(system) - len(y))))[: len(y)]
        residual_dof = 2 * len(y) - len(system)
        return -(np.linalg.slogdet(system)[1] + misfit + residual_dof * np.log(2 * np.pi)) / 2

    def posterior(self, t, y, X, q, parts=None, Xq=None, noise=None):
        """The mean and the standard deviation of a sum of parts, by default of all."""
        cross, prior = self.covariances(q, t), self.covariances(q, q)
        parts = list(prior) if parts is None else parts
        Xq = np.zeros((len(q), X.shape[1])) if Xq is None else Xq
        rows = np.c_[sum(cross[j] for j in parts), self.line(q) * ("trend" in parts), Xq]
        solved = np.linalg.solve(self.system(t, X, noise), rows.T).T
        variance = sum(np.diag(prior[j]) for j in parts) - np.sum(solved * rows, axis=1)
        return solved[:, : len(y)] @ y, np.sqrt(np.abs(variance))

    def effects(self, t, y, X, noise=None):
        inverse, count = np.linalg.inv(self.system(t, X, noise)), X.shape[1]
        return inverse[-count:, : len(y)] @ y, np.sqrt(-np.diag(inverse)[-count:])

    def dof(self, t, X, part):
        projected = np.linalg.inv(self.system(t, X))[: len(t), : len(t)]
        return np.sum(projected * self.covariances(t, t)[part])

    def posterior_mode(self, t, X, slope, curvature, z):
        """The mode, by Newton's iteration from z, given two derivatives of -log p(y | z)."""
        for _ in range(60):
            noise = 1 / curvature(z)
            pseudo_data = z - slope(z) * noise
            z = z + 0.8 * (self.posterior(t, pseudo_data, X, t, Xq=X, noise=noise)[0] - z)
        return z, pseudo_data, noise

    def draw(self, rng, t):
        """A draw of each part at the times t, which must not be negative."""
        early, late = np.minimum.outer(t, t), np.maximum.outer(t, t)
        trend = (self.trend or 0) * early**2 * (3 * late - early) / 6
        parts = {}
        for name, covariance in (self.covariances(t, t) | {"trend": trend}).items():
            values, vectors = np.linalg.eigh(covariance)
            # The symmetric root, since the vectors' signs differ from one machine to the next.
            root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
            parts[name] = root @ rng.normal(size=len(t))
        return parts

    def arguments(self, has_white_noise=True):
        """The arguments with which `js.decompose` fits this model."""
        cycles = zip(self.periods, self.scales, strict=True)
        has_red_noise = not (isinstance(self.red, int) and self.red == 0)
        return {
            "periods": [js.Cycle(p, js.D**self.order, scale) for p, scale in cycles],
            "trend": self.trend is not None and js.Trend(self.trend),
            "red_noise": has_red_noise and js.RedNoise(self.red, self.timescale),
            "noise_variance": self.white if has_white_noise else None,
        }

    def vector(self):
        return np.array([*self.scales, self.trend, self.red, self.timescale, self.white])

    def from_vector(self, x):
        return Dense(self.periods, tuple(x[:-4]), *x[-4:], self.order)


MODEL = Dense((1.0, 6.7), (200.0, 700.0), 2e-3, 0.15, 0.9, 0.04)
SINGLE = Dense((6.7,), (700.0,), None, 0, 1.0, 0.04)


def simulated(seed, model=MODEL, t=None, size=160):
    """Times with a tie and a long gap, data, and two covariates."""
    rng = np.random.default_rng(seed)
    if t is None:
        t = rng.uniform(0, 32, size)
        t[1] = t[0]
        t = t + 8 * (t > 20)
    X = rng.normal(size=(len(t), 2)) + np.array([[3, 0]])
    noise = model.white**0.5 * rng.normal(size=len(t))
    return t, 4 + sum(model.draw(rng, t).values()) + X @ [0.5, -1] + noise, X
