"""Prints the tables of docs/speed.md. Arguments pick parts of them by name.

A part is skipped if it needs a peer that is not installed.
"""

import os
import sys

import first_calls
import harness
import inverse
import jax
import learning
import long_signals
import many_signals
import other_operators
import scaling
import searches
import sparse
import time_series
import torus
import whole_jobs

PARTS = [
    learning.operator,
    learning.distances,
    learning.robust_step,
    whole_jobs.against_celerite,
    whole_jobs.matern,
    whole_jobs.harmonic,
    whole_jobs.band,
    long_signals.fitted_against_celerite,
    long_signals.fitted_against_scipy_and_tinygp,
    long_signals.growth,
    long_signals.oldest_jax,
    long_signals.likelihood,
    long_signals.choosing_lam,
    searches.searches,
    long_signals.robust,
    inverse.bounded,
    inverse.blur,
    inverse.blur_gradient,
    sparse.total_variation,
    torus.smoothing_a_field,
    torus.field_against_tinygp,
    torus.radial_mri,
    torus.trajectory_gradient,
    torus.torus_sizes,
    torus.torus_coverage,
    other_operators.grid,
    other_operators.scattered,
    other_operators.windows,
    many_signals.against_tinygp,
    many_signals.a_million,
    many_signals.new_process,
    time_series.hourly,
    time_series.a_million_hours,
    time_series.many_daily,
    time_series.first_decomposition,
    first_calls.first_calls,
    first_calls.first_gradients,
    scaling.draw,
]

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"no part is named {unknown}; there are {', '.join(parts)}")
    device = harness.current_device()
    if os.environ.get("GPU") and harness.is_on_cpu():
        sys.exit("GPU is set, but JAX found only a CPU; check the driver, and the extra's name")
    print(f"JAX {jax.__version__} on {device} ({device.device_kind}), {os.cpu_count()} CPU cores")
    if device != jax.devices("cpu")[0]:
        print("Each warm job is also run on the CPU, and must give the same answer there.")
    print()
    print("| job | ratio | target | times |\n| --- | --- | --- | --- |")
    for name in sys.argv[1:] or parts:
        parts[name]()
