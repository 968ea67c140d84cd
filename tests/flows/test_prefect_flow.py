"""`pafflow run` as a flow, against real Prefect servers."""

import base64
import os
import signal
import socket
import sqlite3
import sys
from contextlib import closing

import pytest
from operating import (
    FEW_RETRIES,
    PATIENCE,
    QUICK,
    ask,
    children,
    command,
    estimates,
    have_ended,
    heavy_project,
    leftovers,
    listening_hosts,
    pafflow,
    project,
    running,
    tables,
    until,
)

from pafflow.flows.failure import MISTAKE, public_message

STEPS = ["estimate", "fit", "load", "patterns", "write"]


def flow_run_of(api_url, config):
    runs = until(lambda: [run for run in ask(api_url, "flow_runs") if run["parameters"]["config"] == str(config)])
    (run,) = runs
    return run, {"id": {"any_": [run["id"]]}}


def test_the_flow_reports_its_steps_and_gives_the_bytes_of_a_direct_run(tmp_path, api_url):
    config = project(tmp_path, {"<script>alert(1)</script>": (30, 10), "a|b [x](y)": (10, 30)})
    eager = {"PREFECT_RESULTS_PERSIST_BY_DEFAULT": "true", "PREFECT_LOCAL_STORAGE_PATH": str(tmp_path / "stored")}
    done = pafflow("run", config, "--out", tmp_path / "flow", "--no-report", env={"PREFECT_API_URL": api_url, **eager})
    pafflow("run", config, "--out", tmp_path / "direct", *QUICK)
    assert tables(tmp_path / "flow") == tables(tmp_path / "direct")
    assert all(line.endswith(" ...") for line in done.stderr.splitlines())
    assert not list((tmp_path / "stored").glob("*"))

    run, this_run = flow_run_of(api_url, config)
    assert run["state_type"] == "COMPLETED"
    assert set(run["parameters"]) == {"config", "out"}

    def completed():
        steps = ask(api_url, "task_runs", flow_runs=this_run)
        return sorted(step["name"] for step in steps if step["state_type"] == "COMPLETED")

    until(lambda: completed() == STEPS)
    (artifact,) = until(lambda: ask(api_url, "artifacts", flow_runs=this_run))
    assert "| &#60;script&#62;alert(1)&#60;/script&#62; | 200 | 50.0% |" in artifact["data"]
    assert "| a&#124;b &#91;x&#93;(y) | 200 | -50.0% |" in artifact["data"]


def test_a_value_quoted_in_an_error_reaches_the_user_and_not_prefect(tmp_path, api_url, prefect_server_home):
    config, secret = project(tmp_path), "Zebulon"
    with (tmp_path / "counts.csv").open("a") as file:
        file.write(f"north,1,1,{secret}\n")
    settings = {"PREFECT_API_URL": api_url, "PREFECT_LOCAL_STORAGE_PATH": str(tmp_path / "stored")}
    assert secret in pafflow("run", config, "--no-report", status=2, env=settings).stderr

    run, this_run = flow_run_of(api_url, config)
    assert run["state_type"] == "FAILED"
    assert MISTAKE in run["state"]["message"]
    until(lambda: [step for step in ask(api_url, "task_runs", flow_runs=this_run) if step["state_type"] == "FAILED"])
    logs = {"flow_run_id": this_run["id"]}
    until(lambda: any("Flow run encountered" in log["message"] for log in ask(api_url, "logs", logs=logs)))
    with closing(sqlite3.connect(prefect_server_home / "prefect.db", timeout=PATIENCE)) as database:
        assert not [line for line in database.iterdump() if secret in line]
    (stored,) = (tmp_path / "stored").glob("*")  # Prefect pickles a failed flow's exception, whatever it is told
    pickled = base64.b64decode(stored.read_bytes())
    assert MISTAKE.encode() in pickled
    assert secret.encode() not in pickled


def test_a_bug_is_told_by_its_type_alone():
    assert public_message(ValueError("Ann")).startswith("ValueError. ")
    assert "Ann" not in public_message(ValueError("Ann"))


def test_a_server_that_cannot_be_reached_points_to_direct(tmp_path):
    with socket.socket() as closed:  # bound, so that it is ours, and not listening
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        done = pafflow("run", project(tmp_path), status=2, env={"PREFECT_API_URL": f"http://me:hush@{address}/api"})
    assert address in done.stderr
    assert "--direct" in done.stderr
    assert "hush" not in done.stderr
    assert not (tmp_path / "study-results").exists()


def test_a_batch_shares_a_temporary_server_in_a_new_prefect_home(finished, tmp_path):
    home, other = tmp_path / "home", project(tmp_path / "other")
    done = pafflow("run", "study.toml", other, "--no-report", env={"PREFECT_HOME": str(home)}, cwd=finished)
    assert all(line.endswith(" ...") for line in done.stderr.splitlines())
    assert tables(finished / "study-results") == tables(other.parent / "study-results") == tables(finished / "out")
    with closing(sqlite3.connect(home / "prefect.db")) as database:
        assert database.execute("SELECT state_type FROM flow_run").fetchall() == [("COMPLETED",)] * 2
        # The telemetry service saves its session's ID before it first calls out.
        assert database.execute("SELECT key FROM configuration WHERE key LIKE 'TELEMETRY%'").fetchall() == []


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, getattr(signal, "SIGKILL", None)])
def test_no_temporary_server_outlives_its_run(tmp_path, number):
    config, log = heavy_project(tmp_path, places=1, people=20_000), tmp_path / "log"
    with running(command("run", config, "--no-report"), log) as process:
        until(lambda: "Fitting" in log.read_text(), process, log)
        servers = children(process)
        assert listening_hosts(servers) == {"127.0.0.1"}
        os.killpg(process.pid, number)
        status = process.wait(PATIENCE)
    until(lambda: have_ended(servers))
    if number == signal.SIGINT:
        assert status == 130
        assert [line for line in log.read_text().splitlines() if not line.endswith(" ...")] == ["Stopped."]
        assert leftovers(tmp_path) == []


def test_results_are_written_and_the_run_ends_when_the_server_dies(tmp_path):
    config, log = heavy_project(tmp_path, places=3, people=1_800), tmp_path / "log"
    with running(command("run", config, "--no-report"), log, FEW_RETRIES) as process:
        until(lambda: ".study-results.pafflow-lock" in leftovers(tmp_path), process, log)
        for server in children(process):
            server.kill()
        assert process.wait(PATIENCE) == 0, log.read_text()
    assert "missed the end of the run" in log.read_text()
    assert "Traceback" not in log.read_text()
    assert estimates(tmp_path / "study-results")[0]["n"] == "1800"
