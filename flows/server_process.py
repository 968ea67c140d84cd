"""A Prefect server on loopback that lives only as long as the process that started it.

Run as a program, it prints its API's address once it answers, and ends when its stdin closes. The system closes that
however the parent ends, SIGKILL included.
"""

import asyncio
import gc
import os
import socket
import sqlite3
import sys
import threading
from contextlib import closing, suppress
from pathlib import Path

HOST = "127.0.0.1"
USUAL_PORT = 4200
READY = "pafflow-server "


def main(schedules: bool) -> None:
    # The pipe is moved off stdin: on Windows, a read that waits there blocks the loading of libraries.
    threading.Thread(target=_end_with_parent, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    gc.disable()  # until the server is up: imports make no garbage
    listener = _bind(USUAL_PORT if schedules else 0)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each answer's body waits 40 ms for an ACK
    api_url = f"http://{HOST}:{listener.getsockname()[1]}/api"
    os.environ["PREFECT_UI_API_URL"] = api_url
    if not schedules:  # it has no UI, and is gone before an automation could act
        os.environ.setdefault("PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED", "false")
        os.environ.setdefault("PREFECT_SERVER_REGISTER_BLOCKS_ON_START", "false")
        os.environ.setdefault("PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION", "false")

    from filelock import FileLock
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    if settings.api.url:  # from a profile, which the parent had not yet read
        return
    if "analytics_enabled" not in settings.server.model_fields_set:
        settings.server.analytics_enabled = False

    import uvicorn
    from prefect.server.api.server import create_app

    server = uvicorn.Server(uvicorn.Config(create_app(ephemeral=not schedules), log_level="error", lifespan="on"))
    settings.home.mkdir(parents=True, exist_ok=True)
    migrating = FileLock(settings.home / "pafflow-start.lock")  # two servers must not migrate one database at once
    migrating.acquire()

    async def serve() -> None:
        if url := settings.server.database.connection_url:
            await _make_database(url.get_secret_value())
        serving = asyncio.create_task(server.serve([listener]))
        while not (server.started or serving.done()):
            await asyncio.sleep(0.01)
        migrating.release()
        if server.started:
            print(READY + api_url, flush=True)
            os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # nobody reads the pipe from here on
            gc.freeze()
            gc.enable()
        await serving

    asyncio.run(serve())


def _end_with_parent(pipe: int) -> None:
    os.read(pipe, 1)
    os._exit(0)


def _bind(port: int) -> socket.socket:
    with suppress(OSError):
        return socket.create_server((HOST, port))
    return socket.create_server((HOST, 0))


async def _make_database(url: str) -> None:
    """Build a new SQLite database aside. Some migrations cannot be resumed, so Ctrl-C could ruin one built in place."""
    scheme, _, place = url.partition(":///")
    path = Path(place)
    if not scheme.startswith("sqlite") or not path.is_absolute() or "?" in place or path.exists():
        return
    from anyio.to_thread import run_sync
    from prefect.server.database.alembic_commands import alembic_upgrade
    from prefect.server.database.configurations import AioSqliteConfiguration
    from prefect.server.database.dependencies import temporary_database_config

    draft, whole = path.with_name("pafflow-draft.db"), path.with_name("pafflow-draft.copy")
    for leftover in path.parent.glob("pafflow-draft.*"):
        leftover.unlink()
    with temporary_database_config(AioSqliteConfiguration(connection_url=f"{scheme}:///{draft}")):
        await run_sync(alembic_upgrade)
    with closing(sqlite3.connect(draft)) as source, closing(sqlite3.connect(whole)) as target:
        source.backup(target)  # takes in what is still in the draft's log
    whole.rename(path)
    for leftover in path.parent.glob("pafflow-draft.*"):
        with suppress(OSError):
            leftover.unlink()


if __name__ == "__main__":
    try:
        main(schedules="schedules" in sys.argv[1:])
    except BaseException:
        sys.excepthook(*sys.exc_info())
    sys.stderr.flush()
    os._exit(1)  # the database's threads would keep a failed server alive
