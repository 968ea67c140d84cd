"""Keeping Ctrl-C from child processes. A terminal sends it to them all, and each would print a traceback."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker


@contextmanager
def children_spared_ctrl_c() -> Iterator[None]:
    """Threads and processes started from the block never see Ctrl-C. This process still does, and stops them."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # starting it later would undo the mask
    over = threading.Event()
    threading.Thread(target=over.wait, daemon=True).start()  # one thread has to be there to take the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
        over.set()
