import numpy as np
import pytest


def assert_close(actual, expected, tolerance=1e-9):
    """Checks the largest difference against the tolerance times the largest expected magnitude."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


def quick(*values):
    """One case of a parametrised test, marked as part of the quick suite."""
    return pytest.param(*values, marks=pytest.mark.quick)


def some_quick(names, quick_names):
    """The names as cases of a parametrised test, with some marked as part of the quick suite."""
    assert set(quick_names) <= set(names)
    return [quick(name) if name in quick_names else name for name in names]


def noisy_wave(rng, size, noise=0.1):
    t = rng.random(size)
    return t, wave(t) + noise * rng.normal(size=size)


def wave(t):
    return 1 + np.sin(2 * np.pi * t) + 0.4 * np.cos(4 * np.pi * t + 1)
