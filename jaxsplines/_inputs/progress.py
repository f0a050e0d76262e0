"""A progress bar that leaves the state of the process alone."""

import threading
from typing import Any


def progress_bar(*arguments: Any, **options: Any) -> Any:
    """`tqdm`, without its monitor thread, or its lock, which fixes how processes are started."""
    from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(threading.RLock())
    return Bar(*arguments, **options)
