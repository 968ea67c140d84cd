"""Times to event: Cox models."""

from pafflow.errors import PafflowError
from pafflow.tasks.approach import Approach


class TimeToEvent(Approach):
    def __init__(self) -> None:
        raise PafflowError("`Surv()` is not built yet.")
