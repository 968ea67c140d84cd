"""A schedule whose server comes and goes: a real one, behind a relay on loopback."""

import re
import signal
import socket
import socketserver
import sys
import threading
from contextlib import contextmanager, suppress
from select import select
from urllib.parse import urlsplit

import pytest
from operating import FEW_RETRIES, PATIENCE, ask, children, command, free_port, pafs, post, project, running, until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@contextmanager
def relay(port, api_url, refusals=None):
    """The server answers at `port` while the block lasts. `refusals` gives a status for the paths that hold a text."""
    over = threading.Event()

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError), socket.create_connection(("127.0.0.1", urlsplit(api_url).port)) as server:
                other = {server: self.request, self.request: server}
                while not over.is_set():
                    for side in select(list(other), [], [], 0.05)[0]:
                        if not (data := side.recv(65536)):
                            return
                        if side is self.request and self.refuse(data):
                            other[side] = None  # the request's body is still to come
                        elif other[side]:
                            other[side].sendall(data)

        def refuse(self, data):
            for text, status in list((refusals or {}).items()):
                if re.match(rb"[A-Z]+ \S*" + re.escape(text.encode()), data):
                    headers = b"Retry-After: 0\r\nConnection: close\r\nContent-Length: 2"
                    self.request.sendall(b"HTTP/1.1 %d No\r\n%s\r\n\r\n{}" % (status, headers))
                    return True
            return False

    class Listener(socketserver.ThreadingTCPServer):
        allow_reuse_address = True

    with Listener(("127.0.0.1", port), Relay) as listener:
        threading.Thread(target=listener.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield
        finally:
            over.set()
            listener.shutdown()


@contextmanager
def serving(folder, port):
    """Yields the process, and a function that waits for its words."""
    # With these, Prefect's runner gives up after seconds and not after minutes.
    settings = {
        "PREFECT_API_URL": f"http://127.0.0.1:{port}/api",
        "PREFECT_RUNNER_POLL_FREQUENCY": "1",
        **FEW_RETRIES,
    }
    log = folder / "log"

    def said(words, times=1):
        until(lambda: log.read_text().count(words) >= times, process, log)

    with running(command("serve", project(folder), "--cron", "0 6 29 2 *", "--no-report"), log, settings) as process:
        yield process, said
    assert "Traceback" not in log.read_text()


def test_a_schedule_waits_for_its_server(tmp_path, api_url):
    port = free_port()
    with serving(tmp_path, port) as (process, said):
        with relay(port, api_url):
            said("Serving")
        said("Waiting for it")
        said("The schedule is interrupted")  # a runner that outlasted the outage would not need replacing
        with relay(port, api_url):
            said("answers again")
            said("Serving", times=2)
            (deployment,) = (each for each in ask(api_url, "deployments") if str(tmp_path) in each["parameters"]["out"])
            assert not deployment["paused"]
            run = until(lambda: post(f"{api_url}/deployments/{deployment['id']}/create_flow_run", {}), process)
            said("Wrote")
            # The run reports its end after it has written, and the next outage must not cut that short.
            completed = {"id": {"any_": [run["id"]]}, "state": {"type": {"any_": ["COMPLETED"]}}}
            until(lambda: ask(api_url, "flow_runs", flow_runs=completed), process)
            until(lambda: len(children(process)) <= 1, process)  # multiprocessing's resource tracker stays
        said("Waiting for it", times=2)
        process.send_signal(signal.SIGTERM)
        assert process.wait(PATIENCE) == 0
    assert pafs(tmp_path / "study-runs" / "latest") == pytest.approx({"north": 0.5, "south": -0.5})
    assert "could not be paused" in (tmp_path / "log").read_text()


def test_a_schedule_outlasts_a_busy_server_but_not_a_refusal(tmp_path, api_url):
    port, refusals = free_port(), {}
    with relay(port, api_url, refusals), serving(tmp_path, port) as (process, said):
        said("Serving")
        refusals["/deployments"] = 503  # the polls fail, and then the next runner's start; other calls are answered
        said("The schedule is interrupted (asking for runs failed)")
        said("The schedule is interrupted (it answered 503)")
        refusals.clear()
        said("Serving", times=2)
        refusals["/deployments"] = 403
        assert process.wait(PATIENCE) == 2
    assert "cannot be reached (it answered 403)" in (tmp_path / "log").read_text()


def test_a_schedule_that_cannot_begin_ends_with_the_cause(tmp_path, api_url):
    port = free_port()
    with relay(port, api_url, {"/deployments": 503}), serving(tmp_path, port) as (process, _):
        assert process.wait(PATIENCE) == 2
    assert "cannot be reached (it answered 503)" in (tmp_path / "log").read_text()
