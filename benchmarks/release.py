"""Running a script on today's package and on a release, in turns."""

import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from harness import check, skip

FIRST_RELEASE, SECOND_RELEASE = "7ae18f9", "2fed7f4"
ROOT = Path(__file__).parents[1]


def now_and_then(script, job, release, rounds=3):
    """The median times, or None without the history. The script prints a job's time and answer."""
    archive = subprocess.run(
        ["git", "archive", release, "jaxsplines"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        skip(job.__name__, "a clone with its history")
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
