"""Holding BLAS to one thread through many small calls.

Its threads spin while they wait for each other. Beside another busy process, such as the next
worker of a pool, a 64 × 64 `eigh` then takes a hundred times as long.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so only the first to come sets it, and later lifts it."""
    with contextlib.ExitStack() as stack:
        if _lock.acquire(blocking=False):
            stack.callback(_lock.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
