"""`smooth` warns of data that contradict its model, and the remedy that it names works."""

import re

import jax
import numpy as np
import pytest
from helpers import assert_close, wave

import jaxsplines as js

Q = np.arange(40) / 40
POISSON = js.costs.Poisson()


def test_channels_of_unequal_noise_warn_with_code_that_works(rng):
    t = rng.random(100)
    noise = rng.normal(size=(100, 2))
    js.smooth(t, wave(t)[:, None] + [0.1, 0.15] * noise, 1.0)
    y = wave(t)[:, None] + [0.02, 0.5] * noise
    y[0] = 99
    y = np.ma.masked_equal(y, 99)
    with pytest.warns(js.DataWarning, match="channel 1 .* channel 0") as caught:
        js.smooth(t, y, 1.0)
    line = str(caught[0].message).partition("alone: ")[2]
    fits = eval(line, {"jax": jax, "js": js, "np": np, "t": t, "y": y, "period": 1.0})
    assert len(fits) == 2
    assert_close(fits[0](Q), js.smooth(t, y[:, 0], 1.0)(Q), 1e-6)


def test_overdispersed_counts_warn_with_the_weight_that_corrects_them(rng):
    t = rng.random(400)
    js.smooth(t, rng.poisson(20 * np.exp(wave(t))), 1.0, cost=POISSON)
    counts = 8 * rng.poisson(20 * np.exp(wave(t)) / 8)  # Their variance is 8 times their mean.
    with pytest.warns(js.DataWarning, match="times as much as Poisson") as caught:
        js.smooth(t, counts, 1.0, cost=POISSON)
    dispersion = float(re.search(r"weights=1 / ([\d.]+)", str(caught[0].message))[1])
    assert 6.5 < dispersion < 9.5
    fit = js.smooth(t, counts, 1.0, cost=POISSON, weights=1 / dispersion)
    assert np.all(np.abs(fit(Q) - np.log(20) - wave(Q)) < 4 * fit.std(Q))


@pytest.mark.quick
def test_the_spectrum_of_a_complex_signal_is_not_averaged_silently(rng):
    k = np.arange(-8, 9)
    y = (rng.normal(size=17) + 1j * rng.normal(size=17)) * (k != 0)
    with pytest.warns(js.DataWarning, match="far from conjugate"):
        js.representer(js.D, js.FourierSamples(k), y, lam=1e-3)
    js.representer(js.D, js.FourierSamples(k), y + 0.9 * y[::-1].conj(), lam=1e-3)
    js.mmse(js.GaussianBridge(js.D), js.FourierSamples(k), y, noise_variance=2.0)
    halves = js.Stacked(js.FourierSamples(k[:8]), js.FourierSamples(k[8:]))
    with pytest.warns(js.DataWarning, match="far from conjugate"):
        js.representer(js.D, halves, np.c_[y, np.full(17, 100)], lam=1e-3)


def test_a_blur_whose_width_is_not_a_share_of_the_period_warns(rng):
    t = rng.uniform(0, 360, 100)
    y = np.sin(np.radians(t)) + 0.1 * rng.normal(size=100)

    def blurred(width):
        return js.Filtered(js.Samples(t), lambda k: jax.numpy.exp(-2 * (np.pi * width * k) ** 2))

    for lam in (None, 1.0):
        with pytest.warns(js.DataWarning, match="must be divided by the period"):
            constant = js.smooth(blurred(10), y, 360, lam=lam)
        assert_close(constant(t), np.full(100, y.mean()), 1e-10)
    assert_close(js.smooth(blurred(10 / 360), y, 360)(90.0), 1.0, 0.1)
