"""PAFs from published ratios and registry counts."""

from pafflow.errors import PafflowError
from pafflow.tasks.approach import Approach


class PublishedRisks(Approach):
    def __init__(self) -> None:
        raise PafflowError("`risks` is not built yet.")
