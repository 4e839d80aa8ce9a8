"""The flow and its schedule, on `prefect server start`."""

import socket
import time
from itertools import pairwise

import psutil
import pytest
from prefect import flow, get_client, settings, states
from prefect.client.schemas.filters import ArtifactFilter, FlowRunFilter

import gerbil_flows
from gerbil import InputError
from gerbil_flows.flow import run_flow
from gerbil_flows.launch import Request, Watcher
from gerbil_pipeline.config import load_config
from gerbil_pipeline.job import Job
from gerbil_pipeline.published.runs import open_run


@pytest.fixture(scope="module")
def url(module_shell):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    server = module_shell.start(
        "prefect", "server", "start", "--host", "127.0.0.1", "--port", port, "--no-ui", stderr=None
    )
    url = f"http://127.0.0.1:{port}/api"
    with settings.temporary_settings({settings.PREFECT_API_URL: url}), get_client(sync_client=True) as client:
        module_shell.until(lambda: server.poll() is not None or client.api_healthcheck() is None)
    assert server.poll() is None
    return url


@pytest.fixture
def client(url):
    quick = {settings.PREFECT_API_URL: url, settings.PREFECT_TASKS_DEFAULT_RETRY_DELAY_SECONDS: [0.1, 0.3]}
    with settings.temporary_settings(quick), get_client(sync_client=True) as client:
        yield client


def test_a_served_run_that_failed_resumes_when_retried_from_the_api(shell, url, client, small_survey, tmp_path):
    config = small_survey(tmp_path)
    (tmp_path / "flows.py").write_text("raise SystemExit('the user has a flows.py')")
    options = ["--cron", "0 2 1 1 *", "--timezone", "Europe/Oslo", "--name", "nightly"]
    serving = shell.start(
        "gerbil",
        "serve",
        config.name,
        *options,
        cwd=tmp_path,
        stderr=None,
        PREFECT_API_URL=url,
        PREFECT_RUNNER_POLL_FREQUENCY="1",
    )
    assert serving.stdout.readline().startswith("Serving")
    deployment = client.read_deployment_by_name("gerbil/nightly")
    assert [(entry.schedule.cron, entry.schedule.timezone) for entry in deployment.schedules] == [
        ("0 2 1 1 *", "Europe/Oslo")
    ]

    def ending(run):
        return shell.until(lambda: (state := client.read_flow_run(run.id).state).is_final() and state)

    # An earlier attempt got as far as sampling. Then the delivery went missing.
    with Job(load_config(config)) as job:
        for name in Job.steps[: Job.steps.index("sample") + 1]:
            job.run_step(name)
    (tmp_path / "survey.csv").rename(tmp_path / "late.csv")
    run = client.create_flow_run_from_deployment(deployment.id)
    failure = ending(run)
    assert failure.is_failed()
    assert "survey.csv" in failure.message

    (tmp_path / "late.csv").rename(tmp_path / "survey.csv")
    client.set_flow_run_state(run.id, states.AwaitingRetry())  # what the UI's Retry button sends
    assert ending(run).is_completed()
    result = open_run(tmp_path / "out")
    assert "sample" in result.record["reused"]
    assert [batch.null_count().sum_horizontal().item() for batch in result.batches(2)] == [0]

    def finished_tasks():
        tasks = client.read_task_runs(flow_run_filter=FlowRunFilter(id={"any_": [run.id]}))
        return {task.name for task in tasks if task.state and task.state.is_completed()}

    shell.until(lambda: finished_tasks() == set(Job.steps))
    artifacts = client.read_artifacts(artifact_filter=ArtifactFilter(flow_run_id={"any_": [run.id]}))
    assert {artifact.description: artifact.data for artifact in artifacts if artifact.type == "progress"}[
        "decode"
    ] == 100
    assert result.path in next(artifact.data for artifact in artifacts if artifact.key == "gerbil-summary")

    children = psutil.Process(serving.pid).children(recursive=True)
    serving.terminate()
    serving.communicate()
    shell.until(lambda: not shell.alive(children))
    assert client.read_deployment(deployment.id).paused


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
