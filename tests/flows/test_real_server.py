"""The flow and its schedule, on `prefect server start`."""

import select
import socket
import socketserver
import threading
import time
from contextlib import suppress
from itertools import pairwise
from urllib.parse import urlsplit

import polars as pl
import psutil
import pytest
from prefect import flow, get_client, settings, states
from prefect.client.schemas.filters import ArtifactFilter, FlowRunFilter

import gerbil_flows
from gerbil import InputError
from gerbil.simulation.designs import panel
from gerbil_flows.flow import run_flow
from gerbil_flows.launch import Request, Watcher
from gerbil_flows.server import send_last_events
from gerbil_pipeline.config import load_config
from gerbil_pipeline.job import Job
from gerbil_pipeline.published.runs import open_run


@pytest.fixture(scope="module")
def url(module_shell):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = "prefect", "server", "start", "--host", "127.0.0.1", "--port", port, "--no-ui"
    server = module_shell.start(*command, stderr=None, PREFECT_SERVER_ANALYTICS_ENABLED="false")
    url = f"http://127.0.0.1:{port}/api"
    with settings.temporary_settings({settings.PREFECT_API_URL: url}), get_client(sync_client=True) as client:
        module_shell.until(lambda: server.poll() is not None or client.api_healthcheck() is None)
    assert server.poll() is None
    return url


@pytest.fixture
def client(url, borrowing_workers):
    quick = {settings.PREFECT_API_URL: url, settings.PREFECT_TASKS_DEFAULT_RETRY_DELAY_SECONDS: [0.1, 0.3]}
    with settings.temporary_settings(quick), get_client(sync_client=True) as client, borrowing_workers():
        yield client


class Relay(socketserver.ThreadingTCPServer):
    """Stands before the server, on loopback, and can cut it off."""

    daemon_threads = True

    def __init__(self, url):
        super().__init__(("127.0.0.1", 0), None)
        self.port, self.up = urlsplit(url).port, True
        self.url = f"http://127.0.0.1:{self.server_address[1]}/api"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def finish_request(self, near, _):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)) as far:
            while self.up:
                for source in select.select([near, far], [], [], 0.1)[0]:
                    if not (data := source.recv(1 << 16)):
                        return
                    (far if source is near else near).sendall(data)


@pytest.fixture
def relay(url):
    with Relay(url) as relay:
        yield relay
        relay.shutdown()


NIGHTLY = """
input: {path: survey.parquet, id: person, wave: wave}
model: {imputations: 1, iterations: 3, from_last_run: keep}
compute: {scheduler: SCHEDULER}
output: {path: out, keep: 1, require: [like_last_run]}
"""


def test_a_schedule_goes_through_a_failure_a_good_night_a_broken_one_a_correction_and_a_new_wave(
    shell, relay, client, gerbil, operator, tmp_path
):
    config, data, out, log = (tmp_path / name for name in ("survey.yaml", "survey.parquet", "out", "log"))
    config.write_text(NIGHTLY.replace("SCHEDULER", repr(operator.address)))
    (tmp_path / "flows.py").write_text("raise SystemExit('the user has a flows.py')")
    options = ["--cron", "0 2 1 1 *", "--timezone", "Europe/Oslo", "--name", "nightly"]
    quick = {"PREFECT_RUNNER_POLL_FREQUENCY": "1", "PREFECT_CLIENT_MAX_RETRIES": "0", "PREFECT_API_URL": relay.url}
    with log.open("w") as errors:
        serving = shell.start("gerbil", "serve", config.name, *options, cwd=tmp_path, stderr=errors, **quick)
    assert serving.stdout.readline().startswith("Serving"), log.read_text()
    deployment = client.read_deployment_by_name("gerbil/nightly")
    assert [(entry.schedule.cron, entry.schedule.timezone) for entry in deployment.schedules] == [
        ("0 2 1 1 *", "Europe/Oslo")
    ]

    def ending(run):
        return shell.until(lambda: (state := client.read_flow_run(run.id).state).is_final() and state)

    def night(frame):
        frame.write_parquet(data)
        return ending(client.create_flow_run_from_deployment(deployment.id))

    def published():
        return pl.concat(open_run(out).batches(1))

    # An earlier attempt gets as far as sampling. Then the delivery goes missing, and then the server.
    whole = panel(300, waves=3, items=4).holed.select("person", "wave", "health", "job")
    first = whole.filter(pl.col("wave") < pl.col("wave").max())
    first.write_parquet(data)
    with Job(load_config(config)) as job:
        for name in Job.steps[: Job.steps.index("sample") + 1]:
            job.run_step(name)
    data.unlink()
    run = client.create_flow_run_from_deployment(deployment.id)
    failure = ending(run)
    assert failure.is_failed()
    assert "survey.parquet" in failure.message
    gerbil("status", out, "--check", status=1)
    relay.up = False
    shell.until(lambda: "Lost the Prefect server" in log.read_text() or serving.poll() is not None)
    assert serving.poll() is None
    assert not client.read_deployment(deployment.id).paused
    relay.up = True

    first.write_parquet(data)
    client.set_flow_run_state(run.id, states.AwaitingRetry())  # what the UI's Retry button sends
    assert ending(run).is_completed()
    result, good = open_run(out), published()
    assert "sample" in result.record["reused"]
    assert good.null_count().sum_horizontal().item() == 0

    def finished_tasks():
        tasks = client.read_task_runs(flow_run_filter=FlowRunFilter(id={"any_": [run.id]}))
        return {task.name for task in tasks if task.state and task.state.is_completed()}

    shell.until(lambda: finished_tasks() == set(Job.steps))
    artifacts = client.read_artifacts(artifact_filter=ArtifactFilter(flow_run_id={"any_": [run.id]}))
    assert {artifact.description: artifact.data for artifact in artifacts if artifact.type == "progress"}[
        "decode"
    ] == 100
    assert result.path in next(artifact.data for artifact in artifacts if artifact.key == "gerbil-summary")

    broken = night(first.head(200))
    assert broken.is_failed()
    assert f"200 rows, from {len(first)}" in broken.message
    assert published().equals(good)
    gerbil("status", out, "--check", status=3)
    assert "Release gerbil publish" in gerbil("run", config, "--direct", status=3).stdout

    person = pl.col("person")
    correction = pl.when(person != first.drop_nulls()["person"][0]).then("job").alias("job")
    assert night(first.with_columns(correction)).is_completed()
    assert open_run(out).record["built_on"] == result.record["run"]
    corrected, others = published(), person != first.drop_nulls()["person"][0]
    assert open_run(out).record["building"]["respondents"]["changed"] == 1
    assert corrected.filter(others).equals(good.filter(others))

    assert night(whole.with_columns(correction)).is_completed()
    assert len(published()) == len(whole)
    assert published().filter(pl.col("wave") < pl.col("wave").max()).equals(corrected)
    gerbil("status", out, "--check")

    children = psutil.Process(serving.pid).children(recursive=True)
    serving.terminate()
    serving.communicate()
    shell.until(lambda: not shell.alive(children))
    assert client.read_deployment(deployment.id).paused


def test_the_server_is_told_no_password_or_token(client, tmp_path, monkeypatch):
    url = "https://user:dummy@127.0.0.1/survey.csv?token=dummy"
    failing(monkeypatch, "read", [InputError(f"Cannot make sense of {url}")])
    monkeypatch.setattr(Job, "__enter__", lambda job: job)  # which would go to that address
    monkeypatch.setattr(Job, "__exit__", lambda *_: None)
    state = gerbil_flows.impute({"input": {"path": url}, "output": {"path": str(tmp_path)}}, return_state=True)
    send_last_events()
    stored = client.read_flow_run(state.state_details.flow_run_id)
    assert stored.parameters["config"]["input"]["path"] == "https://127.0.0.1/survey.csv"
    assert "Cannot make sense of" in stored.state.message
    assert "dummy" not in stored.model_dump_json()


def failing(monkeypatch, step, faults):
    """Makes a step raise these faults before it works. Returns the times at which it is tried."""
    tries, run_step = [], Job.run_step

    def scripted(job, name):
        if name == step:
            tries.append(time.monotonic())
            if faults:
                raise faults.pop(0)
        return run_step(job, name)

    monkeypatch.setattr(Job, "run_step", scripted)
    return tries


def test_the_flow_is_a_subflow_of_a_user_s_own(client, small_survey, tmp_path):
    @flow
    def nightly():
        return gerbil_flows.impute(small_survey(tmp_path))

    state = nightly(return_state=True)
    assert state.result().path == open_run(tmp_path / "out").path
    parent = FlowRunFilter(parent_flow_run_id={"any_": [state.state_details.flow_run_id]})
    (child,) = client.read_flow_runs(flow_run_filter=parent)
    assert client.read_flow(child.flow_id).name == "gerbil"


def test_a_transient_fault_is_retried_with_back_off(client, small_survey, tmp_path, monkeypatch):
    tries, events = failing(monkeypatch, "encode", [ConnectionResetError("the store"), TimeoutError()]), []
    outcome = run_flow(Request(str(small_survey(tmp_path))), Watcher(events.append))
    assert outcome.path == open_run(tmp_path / "out").path
    assert all(later - earlier >= delay for (earlier, later), delay in zip(pairwise(tries), [0.1, 0.3], strict=True))
    assert sum("Trying again" in event.message for event in events) == 2


@pytest.mark.parametrize(("fault", "expected"), [(InputError("no such column"), 1), (OSError("gone"), 4)])
def test_bad_input_is_not_retried_and_other_faults_not_for_ever(
    client, small_survey, tmp_path, monkeypatch, fault, expected
):
    tries = failing(monkeypatch, "read", [fault] * 10)
    with pytest.raises(type(fault), match=str(fault)):
        run_flow(Request(str(small_survey(tmp_path))), Watcher())
    assert len(tries) == expected


@pytest.mark.parametrize(("option", "value"), [("--cron", "nightly"), ("--timezone", "Oslo"), ("--name", "a/b")])
def test_a_bad_schedule_is_refused(gerbil, small_survey, tmp_path, option, value):
    assert value in gerbil("serve", small_survey(tmp_path), option, value, status=2).stderr


def test_without_a_server_the_commands_say_what_to_do(gerbil, small_survey, tmp_path):
    config = small_survey(tmp_path)
    with settings.temporary_settings({settings.PREFECT_API_URL: None}):
        assert "prefect server start" in gerbil("serve", config, status=2).stderr
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with settings.temporary_settings({settings.PREFECT_API_URL: f"http://127.0.0.1:{deaf.getsockname()[1]}/api"}):
            assert "prefect server start" in gerbil("serve", config, status=1).stderr
            assert "--direct" in gerbil("run", config, status=1).stderr
