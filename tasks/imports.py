"""A slow import, made while DuckDB works and Python would be idle."""

import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module


@contextmanager
def importing(module: str) -> Iterator[None]:
    """The block must import nothing itself: two threads in one package can each see it half made."""
    with ThreadPoolExecutor(1) as thread:
        if module not in sys.modules:
            thread.submit(import_module, module)  # a failure shows again where the module is used
        yield
