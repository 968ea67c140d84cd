"""Cells that borrow from their neighbours."""

from pafflow.errors import PafflowError
from pafflow.tasks.approach import Approach


class Smoothed(Approach):
    def __init__(self) -> None:
        raise PafflowError("`smooth` is not built yet.")
