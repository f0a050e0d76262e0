"""Repeated positions without noise, which make the Gram matrix singular."""

import jax
import numpy as np
import pytest
from helpers import assert_close

import jaxsplines as js
from jaxsplines import D


@pytest.mark.parametrize("solver", [js.solvers.StateSpace(), js.solvers.Dense()], ids=str)
def test_repeats_without_noise_give_their_mean_or_a_flag(solver):
    def fit(lam):
        return js.representer(
            D**2, [0.1, 0.5, 1.5], [1, 2, 5], lam=lam, weights=[1, 2, 1], solver=solver
        )

    assert_close(fit(0.0).fitted, np.array([1.0, 3.0, 3.0]))
    assert jax.jit(fit)(0.0).status.name == "singular"


@pytest.mark.quick
def test_a_repeat_without_noise_is_predicted_by_the_others():
    t, y = [0.1, 0.1, 0.4, 0.7, 0.7, 0.7], [1.0, 1, 2, -1, 0, 4]
    post = js.mmse(js.GaussianBridge(D), t, y, noise_variance=0.0)
    assert np.allclose(np.delete(post.loo_residuals, 2), [0, 0, -3, -1.5, 4.5])
