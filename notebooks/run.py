"""Runs notebooks, one for each core, and keeps the executed copies under build/notebooks."""

import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbclient
import nbformat

ROOT = Path(__file__).resolve().parents[1]


def execute(path: Path) -> None:
    started, notebook = time.perf_counter(), nbformat.read(path, as_version=4)

    nbclient.execute(notebook, kernel_name="python3", timeout=1800, cwd=str(path.parent))
    copy = ROOT / "build" / path.relative_to(ROOT)
    copy.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, copy)
    print(f"{copy.relative_to(ROOT)}: {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    # The kernel is started as `python`, which must be this one.
    os.environ["PATH"] = str(Path(sys.executable).parent) + os.pathsep + os.environ["PATH"]
    # Threads only slow a batch of small factorisations.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".cache" / "jax"))
    with ProcessPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        list(pool.map(execute, [Path(name).resolve() for name in sys.argv[1:]]))
