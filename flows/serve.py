"""A deployment of the scheduled flow, and the process that starts its runs."""

import asyncio
import hashlib
import os
import signal
import socket
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from types import FrameType

from pafflow.errors import PafflowError
from pafflow.flows.server import Server, prefect_server
from pafflow.flows.signals import children_spared_ctrl_c
from pafflow.tasks.progress import Progress
from pafflow.tasks.storage.faults import PassingFault


def serve_schedule(
    config: Path,
    history: Path,
    cron: str,
    timezone: str,
    *,
    report: bool,
    progress: Progress,
    say: Callable[[str], None],
) -> None:
    """Returns when it is asked to stop."""
    os.environ.setdefault("PYTHONSAFEPATH", "1")  # a run must not import the user's own modules, such as a random.py
    with prefect_server(progress, schedules=True, meanwhile=lambda: _next_run(cron, timezone)) as server:
        import httpx

        say(f"Prefect {'runs' if server.process else 'is'} at {server.address}")
        say(f"Results go to {history.absolute()}. The next run is at {_next_run(cron, timezone):%Y-%m-%d %H:%M %Z}.")
        parameters = {"config": str(config.absolute()), "out": str(history.absolute()), "report": report}
        try:
            with children_spared_ctrl_c():
                asyncio.run(_serve(server, _deployment_name(config, history), cron, timezone, parameters, say))
        except httpx.HTTPError as error:
            raise server.unreachable(error) from None


def _next_run(cron: str, timezone: str) -> datetime:
    """By the scheduler's own reckoning, so that what it would refuse or never run is refused here."""
    from prefect.server.schemas.schedules import CronSchedule

    try:
        CronSchedule(cron="0 0 * * *", timezone=timezone)
    except ValueError:
        raise PafflowError(f"--timezone `{timezone}` is not known. Use a name such as America/Chicago.") from None
    try:
        return asyncio.run(CronSchedule(cron=cron, timezone=timezone).get_dates(n=1))[0]
    except (ValueError, IndexError):
        raise PafflowError(
            f"--cron `{cron}` names no time. Give minute, hour, day, month and weekday, in quotes: "
            '"0 6 1 * *" is 06:00 on the first of each month.'
        ) from None


def _deployment_name(config: Path, history: Path) -> str:
    """The same after a restart, and different for two projects that both have a config.toml."""
    from pafflow.flows.artifact import slug

    place = os.fsencode(f"{socket.gethostname()} {history.resolve()}")
    return f"{slug(config.stem)}-{hashlib.sha256(place).hexdigest()[:6]}"


async def _serve(
    server: Server, name: str, cron: str, timezone: str, parameters: dict[str, object], say: Callable[[str], None]
) -> None:
    from prefect.client.schemas.schedules import CronSchedule
    from prefect.runner import Runner
    from prefect.types.entrypoint import EntrypointType

    from pafflow.flows.schedule import scheduled_run

    # No fetching ahead: a run would start up to ten seconds before its time.
    runner = Runner(name=name, limit=1, prefetch_seconds=0)
    await runner.aadd_flow(
        scheduled_run,
        name=name,
        schedules=[CronSchedule(cron=cron, timezone=timezone)],
        paused=False,
        parameters=parameters,
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    serving = asyncio.create_task(runner.start())
    while not (runner.started or serving.done()):
        await asyncio.sleep(0.02)
    asked = _note_signals()  # after Prefect has set its own handler
    say(f'Serving {scheduled_run.name}/{name} on "{cron}" ({timezone}). Ctrl-C stops it.')
    while not (asked or serving.done()):
        if server.process and server.process.poll() is not None:
            serving.cancel()
            raise PassingFault("The Prefect server that pafflow started has ended. Start `pafflow serve` again.")
        await asyncio.sleep(0.1)
    if not serving.done():
        await runner.astop()
    try:
        await serving
    except Exception as error:
        if not asked:  # the runner gives up after many failed polls, with an error group
            raise server.unreachable(error) from None


def _note_signals() -> list[int]:
    """The first request to stop is only noted, since an exception would tear through the runner's clearing up."""
    asked: list[int] = []
    interrupt = signal.getsignal(signal.SIGINT)

    def note(number: int, frame: FrameType | None) -> None:
        if asked and callable(interrupt):
            interrupt(number, frame)
        asked.append(number)

    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, note)
    return asked
