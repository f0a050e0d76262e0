"""The seasonal cycle of Seattle's daily highs, 2012 to 2015 (NOAA, public domain)."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from vega_datasets import local_data

import jaxsplines as js

YEAR = 365.2425

weather = local_data.seattle_weather()
day = (weather["date"] - weather["date"].min()).dt.days
fit = js.smooth(day, weather["temp_max"], YEAR)

days = np.arange(365)
highs = np.asarray(fit(days))
print(fit)
for name, index in (("Warmest", highs.argmax()), ("Coldest", highs.argmin())):
    date = (np.datetime64("2012-01-01") + index).item()
    print(f"{name} around {date:%d %B}: {highs[index]:.1f} ± {fit.std(index):.1f} °C")

ax = js.plot.fit(fit, day, weather["temp_max"], ax=plt.subplots(figsize=(8, 3.8))[1])
ax.set(xlabel="day of the year", ylabel="daily high (°C)", title="Seattle, 2012 to 2015 (NOAA)")
figure = Path("build/seattle.png")
figure.parent.mkdir(exist_ok=True)
plt.savefig(figure, dpi=110, bbox_inches="tight")
print(f"Saved {figure}")
