"""A batch of fits from `vmap` gives what each member gives alone, with the batch axis first."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, noisy_wave, some_quick

import jaxsplines as js

Q = np.arange(8) / 8
QUANTITIES = {
    "values": lambda fit: fit(Q),
    "one value": lambda fit: fit(0.3),
    "std": lambda fit: fit.std(Q),
    "covariance": lambda fit: fit.covariance(Q),
    "dof": lambda fit: fit.dof,
    "log_likelihood": lambda fit: fit.log_likelihood,
    "loo_residuals": lambda fit: fit.loo_residuals,
    "weights": lambda fit: fit.weights,
    "derivative": lambda fit: fit.mean.derivative()(Q),
    "integral": lambda fit: fit.mean.integral(0.1, Q),
    "fourier": lambda fit: fit.mean.fourier([0, 1]),
}


@pytest.fixture(scope="module")
def batch():
    rng = np.random.default_rng(0)
    t, y = np.stack([noisy_wave(rng, 20) for _ in range(3)], axis=1)
    data = t, y, np.array([1.0, 1.1, 1.2])
    return jax.jit(jax.vmap(js.smooth))(*data), [js.smooth(*one) for one in zip(*data, strict=True)]


@pytest.mark.parametrize("name", some_quick(QUANTITIES, ["values", "std"]))
def test_the_batch_axis_comes_first(batch, name):
    (fits, alone), quantity = batch, QUANTITIES[name]
    assert_close(quantity(fits), np.stack([quantity(fit) for fit in alone]), 1e-5)


@pytest.mark.quick
def test_length_indexing_and_iteration(batch):
    fits, alone = batch
    assert (len(fits), len(fits[1:]), len(list(fits)), len(fits.mean)) == (3, 2, 3, 3)
    assert_close(fits[-1](Q), alone[2](Q), 1e-5)
    assert_close(fits[np.array([True, False, True])].lam, fits.lam[::2])
    assert "degrees of freedom" in repr(fits[0])
    with pytest.raises(IndexError):
        fits[3]
    with pytest.raises(TypeError, match="single"):
        len(alone[0])


def test_members_draw_independently(batch):
    fits = batch[0][np.array([0, 0, 0])]
    draws = fits.sample(jax.random.key(0), Q, 2)
    assert draws.shape == (3, 2, 8)
    assert len(np.unique(draws)) == draws.size


@pytest.mark.quick
def test_only_a_batch_is_a_collection():
    t, y = np.array([0.1, 0.4, 0.8]), np.array([[1.0, 2.0, 0.0], [3.0, 1.0, 2.0]])
    fits = jax.vmap(lambda y: js.representer(js.D, t, y, lam=0.0))(y)
    assert np.allclose(pd.Series(t).apply(fits[0]).astype(float), y[0])
    table = pd.DataFrame({"row": [0, 1]}).assign(same=lambda _: fits[0], each=lambda _: fits)
    assert np.allclose([f(0.1) for f in table["same"]], [1, 1])
    assert np.allclose([f(0.1) for f in table["each"]], [1, 3])
    assert not np.iterable(fits[0]) and not hasattr(fits[0], "__len__")
