"""Bad input, and fits that cannot be made accurate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from reference_solvers.dense_torus import band, gain, ridge, scattered, waves

import jaxsplines as js
from jaxsplines import torus

X, Y = scattered(np.random.default_rng(0), 40)
L = torus.Laplacian()


def fit(measurements=X, y=Y, operator=L, **options):
    return torus.representer(operator, measurements, y, **{"lam": 1e-3, "shape": (5, 5)} | options)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(operator=js.D), "js.torus.Laplacian"),
        (lambda: fit(js.Samples(X[:, 0])), "measures the circle"),
        (lambda: fit(X.T), r"shape \(M, d\)"),
        (lambda: fit(changed(X, (3, 1), np.nan)), r"x\[3, 1\] is nan"),
        (lambda: fit(y=changed(Y, 4, np.inf)), r"y\[4\] is inf"),
        (lambda: fit(y=Y[1:]), r"y has shape \(39,\)"),
        (lambda: fit(lam=0), "lam is 0"),
        (lambda: fit(weights=-1), "weights is -1"),
        (lambda: fit(period=(1, 2, 3)), "period has 3 entries"),
        (lambda: fit(period=(1, 0)), r"period\[1\] is 0"),
        (lambda: fit(shape=(5,)), "must have 2 entries"),
        (lambda: fit(shape=(5, 2.5)), "each entry of shape"),
        (lambda: fit(shape=(10**6, 10**6)), "give a smaller shape"),
        (lambda: fit(real=1.0), "real must be"),
        (lambda: fit(operator=torus.Laplacian(2, (1, 1, 1))), "scales has 3 entries"),
        (lambda: fit(operator=torus.Multiplier(lambda k: k)), "one number for each k"),
        (lambda: fit(operator=torus.Multiplier(np.linalg.norm)), "jax.numpy"),
        (lambda: fit(operator=torus.Multiplier(jnp.sum, (0, 0))), r"such as \[\(0, 0\)\]"),
        (lambda: fit(cost=lambda y, z: 0.0), "instance of one of js.costs"),
        (lambda: fit(y=Y + 1j, cost=js.costs.Poisson()), "only a cost of the residual"),
        (lambda: fit(cost=js.costs.Poisson()), "for Poisson"),
        (lambda: fit(torus.FourierSamples(X), shape=None), "give its shape"),
        (lambda: fit(torus.FourierSamples(X, np.ones((2, 5, 5)))), r"have \(40, 2\)"),
        (lambda: fit(torus.FourierSamples(X, np.ones((1, 4, 5)))), "but the sensitivities"),
        (lambda: torus.FourierSamples(X, np.ones((5, 5))), "one image for each coil"),
        (lambda: torus.mmse(L, X, Y, noise_variance=1), "js.torus.GaussianBridge"),
        (lambda: torus.mmse(torus.GaussianBridge(L), X, Y, noise_variance=0), "must be positive"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(torus.Linear(lambda u: u[0] + 1), Y[:5]), "not linear"),
        (lambda: fit(torus.Linear(lambda u: jnp.minimum(u[0], 255)), Y[:5]), "not linear"),
        (lambda: fit(torus.Linear(lambda u: u[0].real), Y[:5] + 0j), "not linear"),
        (lambda: fit(torus.Linear(lambda u: u[0] - u[1]), Y[:5]), "null modes"),
        (lambda: fit(torus.FourierSamples(band(5, 5)[:12]), Y[:12] + 0j), "null modes"),
        (lambda: fit(torus.Filtered(X, lambda k: jnp.exp(k[..., 0]))), "real filter"),
        (lambda: fit(operator=torus.Multiplier(lambda k: (k**2).sum(-1))), "null_frequencies"),
        (lambda: fit(operator=torus.Laplacian(1), shape=None), "above d / 2"),
        (lambda: torus.smooth(X[:1], Y[:1], 1, shape=3), "too few"),
        (lambda: torus.GaussianBridge(L, 0.0).sample(jax.random.key(0), (4, 4)), "flat prior"),
    ],
)
def test_ill_posed_problems(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_float32_in_a_hole_is_right_or_refused(rng, float32):
    (x, y), k, queries = scattered(rng, 3000, hole=0.3), band(25, 25), rng.random((100, 2))
    compiled = jax.jit(lambda lam: torus.representer(L, x, y, lam=lam, shape=25))
    names = []
    for lam in 10.0 ** np.arange(-3, -10.5, -0.5):
        f = compiled(lam)
        names.append(f.status.name)
        if f.ok:
            assert_close(
                f(queries), (waves(queries, k) @ ridge(waves(x, k), y, lam * gain(k))).real, 0.01
            )
    assert names[:4] == ["ok"] * 4 and names[-1] == "singular"
    with pytest.raises(ValueError, match="enable float64"):
        torus.representer(L, x, y, lam=1e-10, shape=25)


def test_a_stalled_iteration_is_reported_and_then_mended_by_a_larger_block(rng):
    (x, y), k = scattered(rng, 600, hole=0.3), band(35, 35)
    traced = jax.jit(lambda y: torus.representer(L, x, y, lam=1e-10, shape=35))(y)
    assert traced.status.name == "stalled" and "larger lam" in repr(traced)
    f = torus.representer(L, x, y, lam=1e-10, shape=35)
    assert_close(f.fourier(k), ridge(waves(x, k), y, 1e-10 * gain(k)), 1e-4)


def test_a_traced_band_that_is_too_narrow_is_reported(rng):
    t, y = scattered(rng, 40, 1)
    compiled = jax.jit(lambda order: torus.representer(torus.Laplacian(order), t, y, lam=1e-2))
    assert [compiled(order).status.name for order in (2.0, 0.7, 0.4)] == [
        "ok",
        "truncated",
        "too_rough",
    ]


@pytest.mark.parametrize("was_double", [False, True])
def test_a_fit_survives_a_switch_of_precision(was_double):
    def answers(post):
        return post(X), post.std(X), post.image(), post.dof

    with jax.enable_x64(was_double):
        post = torus.mmse(torus.GaussianBridge(L, scale=10.0), X, Y, noise_variance=0.1, shape=5)
        before = answers(post)
    with jax.enable_x64(not was_double):
        for actual, expected in zip(answers(post), before, strict=True):
            assert actual.dtype == (np.float32 if was_double else np.float64)
            assert_close(actual, expected, 1e-4)
