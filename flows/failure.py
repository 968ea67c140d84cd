"""What Prefect may hear of a failure.

Prefect sends an exception's text and its whole chain to the server, and the text can quote a respondent's value. So
no exception of a step or flow reaches Prefect: a `Failure` stands in for it, and carries it past.
"""

import ast
import errno
import os
import re
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pafflow.errors import PafflowError
from pafflow.escaping import plain
from pafflow.tasks.storage.faults import PassingFault

Result = TypeVar("Result")
MASK = "…"


class Failure(Exception):
    """Its text is safe to send, and `original` stays in the process."""

    original: Exception

    def __reduce__(self) -> Any:
        # Prefect pickles a failed flow's exception into its result storage, even with `persist_result` off.
        return Failure, self.args


class StepFailure(Failure):
    """Never stored, so it can bring `original` back from a Dask worker."""

    __reduce__ = Exception.__reduce__


def guarded(work: Callable[[], Result], describe: Callable[[Exception], str], kind: type[Failure] = Failure) -> Result:
    try:
        return work()
    except Exception as error:
        failure = kind(describe(error))
        failure.original = error
    raise failure  # outside the handler, so that it has no chain


def unguarded(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a guarded task or flow, and raise what it really raised."""
    try:
        return function(*arguments)
    except Failure as failure:
        original = failure.original
    raise original


def kind_of(error: Exception) -> str:
    if isinstance(error, PafflowError):
        return "The step stopped. The flow run's message says why."
    frames = traceback.extract_tb(error.__traceback__)
    place = f" in {Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else ""
    return f"{type(error).__name__}{place}. The output of the process that ran it has the traceback."


def public_message(error: Exception, known: str) -> str:
    """The error's message, masked but for pafflow's own phrases and the words of `known`: the config, and paths."""
    if not isinstance(error, PafflowError):
        return kind_of(error)
    message = plain(str(error))
    if isinstance(error, PassingFault):
        return message
    is_ours = [False] * len(message)
    for phrase in _own_phrases():
        for found in re.finditer(re.escape(phrase), message) if phrase in message else ():
            is_ours[found.start() : found.end()] = [True] * len(phrase)
    words = set(re.findall(r"\w+", known))
    masked = re.sub(r"\w+", lambda w: w[0] if w[0] in words or all(is_ours[w.start() : w.end()]) else MASK, message)
    if masked == message:
        return message
    masked = re.sub(rf"{MASK}(?:[^\w`]*{MASK})+", MASK, masked)
    return f"{masked}\n({MASK} stands for text that may be data. The output of the process that ran it has it all.)"


def _own_phrases() -> set[str]:
    """The fixed parts of pafflow's messages, read from its source. What is not listed is taken to be data."""
    phrases = {os.strerror(code) for code in errno.errorcode}
    root = Path(__file__).parents[1]
    for path in (path for folder in ("config", "tasks", "flows") for path in (root / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and " " in node.value:
                phrases.add(node.value)
    return phrases
