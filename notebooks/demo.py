"""The seasonal cycle of Seattle's daily highs, 2012 to 2015 (NOAA, public domain)."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from vega_datasets import local_data

import jaxsplines as js

weather = local_data.seattle_weather()
date, high = weather["date"], weather["temp_max"].rename("daily high (°C)")
# Weather is correlated over days. `smooth` assumes independent noise, and would be overconfident.
fit = js.decompose(date, high, pd.Timedelta(days=365.2425))
print(fit)

season, days = fit.cycles[0], pd.date_range("2015-01-01", "2015-12-31")
values = np.asarray(season(days))
for name, index in (("Warmest", values.argmax()), ("Coldest", values.argmin())):
    day, spread = days[index], season.std(days[index])
    print(f"{name} around {day:%d %B}: {values[index]:+.1f} ± {spread:.1f} °C from the trend")

axes = plt.subplots(4, figsize=(8, 6), layout="constrained")[1]
js.plot.components(fit, date, high, axes=axes)[0].set_title("Seattle, 2012 to 2015 (NOAA)")
figure = Path("build/seattle.png")
figure.parent.mkdir(exist_ok=True)
plt.savefig(figure, dpi=110, bbox_inches="tight")
print(f"Saved {figure}")
