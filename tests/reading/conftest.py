import pytest


@pytest.fixture(autouse=True)
def own_folder_and_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PAFFLOW_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
