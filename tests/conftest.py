"""No test may touch the user's own Prefect home or input cache, or send telemetry."""

import os
import shutil
import sys

import httpx
import pytest
from operating import QUICK, free_port, pafflow, project, running, until


@pytest.fixture(scope="session", autouse=True)
def _own_folders(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("PREFECT_")]:
            patch.delenv(name)
        patch.setenv("PREFECT_HOME", str(tmp_path_factory.mktemp("prefect-home")))
        patch.setenv("PAFFLOW_CACHE", str(tmp_path_factory.mktemp("input-cache")))
        patch.setenv("DO_NOT_TRACK", "1")
        yield


@pytest.fixture
def own_folder_and_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PAFFLOW_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def prefect_server_home(tmp_path_factory):
    return tmp_path_factory.mktemp("prefect-server")


@pytest.fixture(scope="session")
def api_url(prefect_server_home):
    port, log = free_port(), prefect_server_home / "server.log"
    url = f"http://127.0.0.1:{port}/api"
    settings = {
        "PREFECT_HOME": str(prefect_server_home),
        "PREFECT_API_URL": url,
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "DO_NOT_TRACK": "1",
    }

    def answers():
        try:
            return httpx.get(f"{url}/health", trust_env=False).is_success
        except httpx.TransportError:
            return False

    start = [sys.executable, "-m", "prefect", "server", "start", "--host", "127.0.0.1", "--port", str(port), "--no-ui"]
    with running(start, log, settings, cwd=prefect_server_home) as server:
        until(answers, server, log)
        yield url


@pytest.fixture(scope="session")
def _finished_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "project"
    pafflow("run", project(folder), "--out", folder / "out", *QUICK)
    return folder.rename(folder.with_name("moved"))  # so that no copy can lean on the first one's files


@pytest.fixture
def finished(_finished_once, tmp_path):
    """The default project, with its results in `out`."""
    return shutil.copytree(_finished_once, tmp_path / "project")
