"""A deconvolution, and a decomposition of real data. Both are plotted into build/."""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from vega_datasets import local_data

import jaxsplines as js


def deconvolution():
    """Two peaks that a blur has merged, from 200 noisy samples around a circle."""

    def signal(angle):
        peaks = (1.0, 120, 20), (0.7, 175, 25), (0.5, 290, 8)
        return sum(h * np.exp(k * (np.cos(np.radians(angle - at)) - 1)) for h, at, k in peaks)

    def blur(k):  # A Gaussian whose standard deviation is 0.065 of the period.
        return jnp.exp(-2 * (jnp.pi * 0.065 * k) ** 2)

    rng, degrees = np.random.default_rng(0), np.arange(360.0)
    truth = js.FourierSeries(np.fft.rfft(signal(degrees))[:60] / 360, period=360)
    angles = rng.uniform(0, 360, size=200)
    measurements = js.Filtered(js.Samples(angles), blur)
    y = measurements(truth) + 0.01 * rng.normal(size=200)

    fit = js.smooth(measurements, y, period=360)
    print(fit)

    ax = plt.subplots(figsize=(8, 2.8), layout="constrained")[1]
    ax.plot(angles, y, ".", color="0.45", markersize=4, label="blurred, noisy samples")
    ax.plot(degrees, signal(degrees), "k--", linewidth=1, label="true signal")
    js.plot.fit(fit, ax=ax, label="js.smooth, with its 95 % band")
    ax.set(xlabel="angle (degrees)")
    ax.legend(frameon=False, loc="upper right")


def seattle():
    """The seasonal cycle of Seattle's daily highs, 2012 to 2015 (NOAA, public domain)."""
    weather = local_data.seattle_weather()
    date, high = weather["date"], weather["temp_max"].rename("daily high (°C)")
    # Weather is correlated over days, so `smooth`, which assumes independent noise, would not do.
    fit = js.decompose(date, high, pd.Timedelta(days=365.2425))
    print(fit)

    season, days = fit.cycles[0], pd.date_range("2015-01-01", "2015-12-31")
    values = np.asarray(season(days))
    for name, index in (("Warmest", values.argmax()), ("Coldest", values.argmin())):
        day, spread = days[index], season.std(days[index])
        print(f"{name} around {day:%d %B}: {values[index]:+.1f} ± {spread:.1f} °C from the trend")

    axes = plt.subplots(4, figsize=(8, 6), layout="constrained")[1]
    js.plot.components(fit, date, high, axes=axes)[0].set_title("Seattle, 2012 to 2015 (NOAA)")


Path("build").mkdir(exist_ok=True)
for example in (deconvolution, seattle):
    example()
    figure = Path("build", f"{example.__name__}.png")
    plt.savefig(figure, dpi=110, bbox_inches="tight")
    print(f"Saved {figure}\n")
