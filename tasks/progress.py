"""How steps say what they are doing. This base says nothing; the terminal has its own."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Progress:
    @contextmanager
    def stage(self, what: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
        """Lasts as long as the work does. Yields a function that takes the amount just done."""
        yield lambda amount: None
