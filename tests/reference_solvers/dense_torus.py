"""The problem on the torus as dense matrices, and Δ's exact kernel by Ewald's summation."""

import numpy as np
from scipy.special import expn


def band(*shape):
    """A row for each frequency of a band, or for each pixel's offset from an image's centre."""
    return np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2


def waves(phase, k):
    return np.exp(2j * np.pi * phase @ k.T)


def gain(k, order=2, rate=0.0, scales=1.0):
    return (rate**2 + np.sum((2 * np.pi * k * scales) ** 2, axis=1)) ** order


def normal_matrix(design, penalty, weights=1.0):
    return design.conj().T * weights @ design + np.diag(penalty)


def ridge(design, y, penalty, weights=1.0):
    return np.linalg.solve(normal_matrix(design, penalty, weights), design.conj().T * weights @ y)


def coil_matrix(frequencies, maps, k):
    """From the coefficients of the modes k to each coil's data: shape (M, coils, modes)."""
    pixels = band(*maps.shape[1:]) / maps.shape[1:]
    to_data = waves(-frequencies, pixels) / len(pixels)
    return np.einsum(
        "mp,cp,pk->mck", to_data, maps.reshape(len(maps), -1), waves(pixels, k), optimize=True
    )


def field(x):
    a, b = 2 * np.pi * x[..., 0], 2 * np.pi * x[..., -1]
    return np.cos(a - np.sin(b)) + 0.5 * np.sin(2 * b + 1)


def scattered(rng, count, ndim=2, noise=0.1, hole=0.0):
    x = rng.random((3 * count, ndim))
    x = x[np.linalg.norm(x - 0.5, axis=1) >= hole][:count]
    return x, field(x) + noise * rng.normal(size=count)


def complex_normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def thin_plate_kernel(a, b, t=0.002):
    """Σ exp(j 2π k · (a - b)) / |2π k|⁴ over k ≠ 0, split at the time t of the heat kernel."""
    k = band(41, 41)
    q = gain(k, 1)[k.any(axis=1)]
    k, long_range = k[k.any(axis=1)], np.exp(-t * q) * (1 + t * q) / q**2
    squared_distance = np.sum(((a[:, None] - b + 0.5) % 1 - 0.5) ** 2, axis=-1)
    short_range = t / (4 * np.pi) * expn(2, squared_distance / (4 * t)) - t * t / 2
    return (waves(a, k) * long_range @ waves(-b, k).T).real + short_range


def thin_plate(x, y, lam, queries):
    """The fit with no band, and its variance for a prior of scale 1 and noise of variance λ."""
    ones = np.ones((len(x), 1))
    matrix = np.block([[thin_plate_kernel(x, x) + lam * np.eye(len(x)), ones], [ones.T, 0]])
    cross = np.c_[thin_plate_kernel(queries, x), np.ones(len(queries))]
    smoother = np.linalg.solve(matrix, cross.T).T
    return smoother[:, :-1] @ y, thin_plate_kernel(x[:1], x[:1])[0] - np.sum(
        smoother * cross, axis=1
    )
