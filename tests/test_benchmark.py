"""The benchmark's skipping of peers, and its comparison of devices, on a second CPU device."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ON_ANOTHER_DEVICE = """
import runpy, sys, jax
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_default_device", jax.devices("cpu")[1])
"""


def run(code):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), "."])}
    command = [sys.executable, "-c", ON_ANOTHER_DEVICE + code]
    folder = ROOT / "benchmarks"
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_without_compiled_peers_it_names_the_device_and_runs_the_other_parts():
    printed = run("""
sys.modules |= dict.fromkeys(["celerite2", "clarabel", "finufft", "prophet", "sigpy"])
sys.argv = ["run.py", "total_variation", "operator"]
runpy.run_path("run.py", run_name="__main__")
""")
    assert printed.returncode == 0, printed.stderr
    assert "on cpu:1" in printed.stdout.lower()
    assert "| total_variation | skipped | | it needs clarabel;" in printed.stdout
    assert "× as fast" in printed.stdout


@pytest.mark.parametrize("ones", ["jax.numpy.ones(3)", "numpy.ones(3)"])
def test_an_answer_that_depends_on_the_device_stops_the_run(ones):
    printed = run(f"""
import numpy
from harness import current_device, race
race(lambda: {ones} + 1e-2 * current_device().id, rounds=1)
""")
    assert "a timed result is off by 1.0e-02" in printed.stderr
