"""The steps of a run as Prefect tasks. Prefect learns their names, states and times, and nothing that they handle."""

from collections.abc import Callable
from typing import Any, TypeVar

from prefect import Task
from prefect.cache_policies import NO_CACHE

from pafflow.flows.failure import StepFailure, guarded, public_message, unguarded
from pafflow.tasks.runner import Runner

Result = TypeVar("Result")


class Sealed:
    """A value that Prefect cannot look into. It searches and copies the lists and dataclasses that it is given."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value


def private_task(function: Callable[..., Any], name: str, **options: Any) -> Task[..., Any]:
    """A task that stores and prints nothing, and is not repeated, whatever the user's Prefect settings say."""
    fixed = {"cache_policy": NO_CACHE, "persist_result": False, "log_prints": False, "retries": 0}
    return Task(function, name=name, task_run_name=name, **{**fixed, **options})


def _step(call: Sealed) -> Sealed:
    """One step of a pafflow run."""
    return Sealed(guarded(call.value, public_message, StepFailure))


def step_task(name: str) -> Task[..., Sealed]:
    task = private_task(_step, name)
    task.task_key = f"pafflow-{name}"
    return task


class TaskRunner(Runner):
    def step(self, name: str, function: Callable[..., Result], *arguments: Any) -> Result:
        # Prefect's contexts outlive the task for a while, and must not keep a step's data in memory.
        call = Sealed(lambda: function(*arguments))
        answer = unguarded(step_task(name), call)
        result, answer.value, call.value = answer.value, None, None
        return result
