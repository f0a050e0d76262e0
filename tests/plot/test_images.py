import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import assert_close

import jaxsplines as js
from jaxsplines import torus


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_field_has_its_first_axis_to_the_right(rng):
    x = rng.random((60, 2)) * [24, 7]
    prior = torus.GaussianBridge(torus.Laplacian(), scale=1e3, period=(24, 7))
    post = torus.mmse(prior, x, np.sin(2 * np.pi * x[:, 0] / 24), noise_variance=1e-3, shape=5)
    (drawn,) = js.plot.image(post).images
    assert list(drawn.get_extent()) == [0, 24, 0, 7]
    assert_close(drawn.get_array()[100, [64, 192]], [1, -1], 0.05)
    (drawn,) = js.plot.image(post, std=True, cmap="magma").images
    assert_close(drawn.get_array()[0, 0], post.std([12 / 128, 3.5 / 128]))


@pytest.mark.quick
def test_a_complex_image_is_drawn_as_its_magnitude(rng):
    y = rng.normal(size=(4, 6)) * 1j
    f = torus.representer(torus.Laplacian(0), torus.Linear(lambda u: u), y, lam=1e-9, shape=(4, 6))
    assert_close(js.plot.image(f).images[0].get_array(), abs(y), 1e-6)
    with pytest.raises(ValueError, match="Posterior"):
        js.plot.image(f, std=True)


def test_other_dimensions():
    prior, key = torus.GaussianBridge(torus.Laplacian()), jax.random.key(0)
    assert len(js.plot.image(prior.sample(key, (9,))).lines) == 1
    f = prior.sample(key, (3, 3, 3))
    assert_close(js.plot.image(f).images[0].get_array()[1, 0], f([0.5 / 256, 1.5 / 256, 0]))
