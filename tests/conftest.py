"""No test may touch the user's own Prefect home or input cache, or send telemetry."""

import os

import pytest


@pytest.fixture(scope="session", autouse=True)
def _own_folders(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("PREFECT_")]:
            patch.delenv(name)
        patch.setenv("PREFECT_HOME", str(tmp_path_factory.mktemp("prefect-home")))
        patch.setenv("PAFFLOW_CACHE", str(tmp_path_factory.mktemp("input-cache")))
        yield
