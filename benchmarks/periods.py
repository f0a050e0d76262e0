"""The period search beside Astropy's Lomb-Scargle, on simulated RR Lyrae stars and on noise.

Run as `python benchmarks/periods.py [--stars N]`.
"""

import argparse
import time
import warnings

import numpy as np
from astropy.timeseries import LombScargle

import jaxsplines as js

MIN_PERIOD, MAX_PERIOD = 0.2, 1.2


def survey_times(rng, size):
    """Nights of nine autumns, near the same sidereal time, which gives daily and yearly aliases."""
    nights = np.round(365.25 * rng.integers(0, 9, size) + rng.uniform(0, 90, size))
    return 51_000 + 0.99727 * np.round(nights / 0.99727) + rng.normal(0, 0.04, size)


def light_curve(rng, size):
    """A quick rise and a slow fall, with more scatter than the error bars state."""
    t, period, rise = survey_times(rng, size), rng.uniform(0.3, 0.8), rng.uniform(0.12, 0.4)
    phase = (t / period + rng.random()) % 1
    shape = np.where(phase < rise, np.cos(np.pi * phase / rise / 2) ** 2, 0)
    shape += np.sin(np.pi / 2 * np.maximum(phase - rise, 0) / (1 - rise))
    yerr = rng.uniform(0.005, 0.03, size)
    return t, 17 + rng.uniform(0.4, 1.2) * shape + rng.normal(0, np.hypot(yerr, 0.03)), yerr, period


def search(t, y, yerr):
    return js.find_period(t, y, yerr=yerr, min_period=MIN_PERIOD, max_period=MAX_PERIOD)


def lomb_scargle(t, y, yerr):
    """On the grid of `find_period`: ten frequencies for each cycle gained over the span."""
    low, high = 1 / MAX_PERIOD, 1 / MIN_PERIOD
    frequencies = np.linspace(low, high, int(np.ceil(10 * np.ptp(t) * (high - low))) + 1)
    return 1 / frequencies[LombScargle(t, y, yerr).power(frequencies).argmax()]


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stars", type=int, default=100)
    stars, rng = parser.parse_args().stars, np.random.default_rng(0)
    warnings.filterwarnings("ignore", category=js.DataWarning)
    print(
        "| points | found | Lomb-Scargle found | time ratio | first call | noise called periodic |"
    )
    print("| --- " * 6 + "|")
    for size in (60, 20):
        first_call = timed(search, *light_curve(rng, size)[:3])[1]
        rows = []
        for _ in range(stars):
            t, y, yerr, period = light_curve(rng, size)
            ours, our_time = timed(search, t, y, yerr)
            theirs, their_time = timed(lomb_scargle, t, y, yerr)
            hits = np.abs(np.array([ours.period, theirs]) / period - 1) < 1e-4
            noise = search(t, rng.normal(0, np.hypot(yerr, 0.03)), yerr)
            rows.append([*hits, our_time, their_time, noise.is_significant])
        found, rival, our_time, their_time, alarms = np.mean(rows, axis=0)
        print(
            f"| {size} | {found:.0%} | {rival:.0%} | {our_time / their_time:.2f} "
            f"| {first_call:.1f} s | {alarms:.0%} |"
        )


if __name__ == "__main__":
    main()
