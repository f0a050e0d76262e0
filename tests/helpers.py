import numpy as np


def assert_close(found, wanted, tolerance=1e-9):
    """The largest difference, relative to the largest wanted magnitude, is within the tolerance."""
    found, wanted = np.asarray(found), np.asarray(wanted)
    assert found.shape == wanted.shape
    assert np.abs(found - wanted).max() <= tolerance * np.abs(wanted).max()


def noisy_wave(rng, size, noise=0.1):
    t = rng.random(size)
    return t, wave(t) + noise * rng.normal(size=size)


def wave(t):
    return 1 + np.sin(2 * np.pi * t) + 0.4 * np.cos(4 * np.pi * t + 1)


def cubic_kernel(a, b):
    """The kernel of D² without its mean: a Bernoulli polynomial."""
    x = (a[:, None] - b[None]) % 1
    return -(x**4 - 2 * x**3 + x**2 - 1 / 30) / 24
