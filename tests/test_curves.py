"""`chord_length`, and the closed curves that are smoothed with it."""

import jax
import numpy as np
import pytest
from helpers import assert_close

import jaxsplines as js


def outline(rng, size, noise=0.03):
    angle = np.sort(rng.uniform(0, 2 * np.pi, size))
    radius = 1 + 0.3 * np.cos(3 * angle)
    points = np.stack([2 * radius * np.cos(angle), radius * np.sin(angle)], axis=1)
    return points + noise * rng.normal(size=points.shape)


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


@pytest.mark.quick
def test_chord_length_of_a_right_triangle():
    assert_close(js.chord_length([[0, 0], [3, 0], [3, 4]]), np.array([0, 3, 7]) / 12)
    assert_close(js.chord_length([[0, 0], [3, 0], [3, 4], [0, 0]]), np.array([0, 3, 7, 12]) / 12)


@pytest.mark.quick
def test_chord_length_skips_padding_anywhere(rng):
    points, is_active = outline(rng, 30), np.ones(30, bool)
    is_active[[0, 1, 7, 29]] = False
    expected = js.chord_length(points[is_active])
    blank = np.where(is_active[:, None], points, np.nan)
    for function in (js.chord_length, jax.jit(js.chord_length)):
        assert_close(function(blank)[is_active], expected)
        assert_close(function(points, 1.0 * is_active)[is_active], expected)


def test_chord_length_has_a_gradient_at_repeats_and_padding(rng):
    points = outline(rng, 6)[[0, 1, 1, 2, 3, 4, 5, 5]]
    points[-1] = np.nan
    gradient = jax.jit(jax.grad(lambda p: js.chord_length(p)[4]))(points)
    nudge = np.zeros_like(points)
    nudge[3, 0] = 1e-6
    rise = js.chord_length(points + nudge)[4] - js.chord_length(points - nudge)[4]
    assert np.isfinite(gradient).all()
    assert_close(gradient[3, 0], rise / 2e-6, 1e-7)


@pytest.mark.quick
def test_a_curve_of_no_length_has_one_position():
    assert js.chord_length([[1, 2], [1, 2]]).tolist() == [0, 0]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([1.0, 2.0], "shape"),
        (np.zeros((0, 2)), "shape"),
        ([[0, 0], [1, np.inf]], r"points\[1, 1\]"),
    ],
)
def test_bad_points_are_named(points, message):
    with pytest.raises(ValueError, match=message):
        js.chord_length(points)


def test_a_ragged_batch_equals_its_members_and_turns_with_them(rng):
    def smoothed(points):
        fit = js.smooth(js.chord_length(points), points, 1.0)
        return fit(np.linspace(0, 1, 20)), fit.lam

    outlines = [outline(rng, size) for size in (25, 40, 64)]
    batch = np.stack(
        [np.pad(p, ((0, 64 - len(p)), (0, 0)), constant_values=np.nan) for p in outlines]
    )
    together = jax.jit(jax.vmap(smoothed))
    curves, lams = together(batch)
    for points, curve in zip(outlines, curves, strict=True):
        assert_close(curve, smoothed(points)[0], 1e-6)
    turned, same_lams = together(3 * batch @ rotation(0.7) + np.array([100.0, -40.0]))
    assert_close(turned, 3 * np.asarray(curves) @ rotation(0.7) + np.array([100.0, -40.0]), 1e-7)
    np.testing.assert_allclose(same_lams, lams, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_chord_length_does_not_depend_on_the_unit(unit, float32):
    corners = unit * np.array([[0, 0], [3, 0], [3, 1], [0, 1.0]])
    assert np.allclose(jax.jit(js.chord_length)(corners), [0, 0.375, 0.5, 0.875])
