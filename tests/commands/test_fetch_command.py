"""Against a server on loopback, with synthetic zips."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from reading_helpers import refused, write, zipped

from pafflow.commands.fetch import fetch
from pafflow.config.downloads import Release
from pafflow.tasks.files.download import fetch_zip
from pafflow.tasks.progress import Progress

pytestmark = pytest.mark.usefixtures("own_folder_and_cache")


class Answers(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        status, body, promised = self.server.script.pop(0)
        self.send_response(status)
        self.send_header("Content-Length", str(promised or len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Answers) as server:
        server.asked, server.script, server.url = [], [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def sound():
    return zipped("source.zip", {"LLCP2013.XPT ": "synthetic " * 99}).read_bytes()


def get(server, content, folder="out"):
    release = Release("a.zip", len(content), hashlib.sha256(content).hexdigest())
    return fetch_zip(f"{server.url}/a.zip", release, Path(folder), Progress(), refresh=False, pauses=[0, 0, 0])


def test_passing_faults_are_retried_and_the_file_is_cached(server, sound):
    server.script += [(503, b"", 0), (200, sound[:50], len(sound)), (200, b"<html>Busy", 0), (200, sound, 0)]
    hows = [get(server, sound, folder).how for folder in ("out", "out", "elsewhere")]
    assert hows == ["downloaded", "already there", "copied from the cache"]
    assert [path.read_bytes() for path in [*Path("out").iterdir(), *Path("elsewhere").iterdir()]] == [sound] * 2


def test_a_failure_leaves_no_half_file(server, sound):
    server.script += [(200, sound[:50], len(sound))] * 4 + [(404, b"", 0)]
    with refused("4 tries"):
        get(server, sound)
    with refused("404"):
        get(server, sound)
    assert len(server.asked) == 5
    assert list(Path("out").iterdir()) == []


def test_damaged_copies_are_downloaded_again(server, sound):
    server.script += [(200, sound, 0)] * 2
    get(server, sound)
    for path in [Path("out/a.zip"), *Path("cache/downloads").iterdir()]:
        write(path, sound[:-9])
    assert get(server, sound).how == "downloaded"


def test_a_reissued_file_is_kept_with_a_warning(server, sound, capsys):
    server.script += [(200, sound, 0)] * 2
    fetch("brfss", ["2013-2014", "2013"], mirror=server.url)
    assert server.asked == ["/2013/files/LLCP2013XPT.ZIP", "/2014/files/LLCP2014XPT.zip"]
    assert Path("LLCP2013XPT.ZIP").read_bytes() == sound
    assert capsys.readouterr().err.count("Warning") == 2


def test_mistakes_are_found_before_any_download(server):
    for survey, years, words in (("brfss", ["2013", "2010"], "2011 to 2024"), ("nhanes", ["2013"], "fetch brfss")):
        with refused(words):
            fetch(survey, years, mirror=server.url)
    assert server.asked == []
