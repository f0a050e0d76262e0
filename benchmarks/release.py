"""Running a script on today's package and on the first release, in turns."""

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from harness import check

FIRST_RELEASE = "7ae18f9"
ROOT = Path(__file__).parents[1]


def now_and_then(script, job, rounds):
    """The median times, or None without the history. The script prints a job's time and answer."""
    archive = subprocess.run(
        ["git", "archive", FIRST_RELEASE, "jaxsplines"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        print(f"| {job.__name__} | skipped | | it needs a clone with its history |")
        return None
    with tempfile.TemporaryDirectory() as released:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(released, filter="data")
        runs = [(_timed(script, job, ROOT), _timed(script, job, released)) for _ in range(rounds)]
    (now, answer), (then, wanted) = map(statistics.median_low, zip(*runs, strict=True))
    check(answer, wanted, 1e-3)
    return now, then


def _timed(script, job, package):
    environment = os.environ | {"PYTHONPATH": str(package)}
    printed = subprocess.check_output([sys.executable, script, job.__name__], env=environment)
    return json.loads(printed)
