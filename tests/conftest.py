import gc
import os
from importlib.metadata import version
from pathlib import Path

# The tests spend their time compiling, not running, so XLA is told not to optimise.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1"
) + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Otherwise the first worker would take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import numpy as np
import pytest
from jaxtyping import install_import_hook

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)

# `small.py` states no shapes, and its arithmetic would take two in three of all checks.
ROOT = Path(__file__).parents[1]
CHECKED = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in (ROOT / "jaxsplines").rglob("*.py")
    if path.name != "small.py"
]
with install_import_hook(CHECKED, "typechecker.check"):
    import jaxsplines  # noqa: F401

# Collect garbage rarely: tracing makes millions of objects that JAX's caches keep alive.
gc.set_threshold(200_000, 50, 1000)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="module", autouse=True)
def free_memory_maps():
    """Each compiled program holds memory maps, of which Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 48_000:
        jax.clear_caches()
        gc.collect()


def pytest_sessionfinish():
    gc.freeze()  # Otherwise pytest ends with several slow garbage collections.
