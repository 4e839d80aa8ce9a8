import signal

import psutil
import pytest

from gerbil_pipeline.published.status import status

DEAF = """
import subprocess, sys, time
from gerbil_flows import stopping
stopping.PATIENCE = 0.2
with stopping.stoppable():
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(900)"])
    while True:
        try:
            print(child.pid, flush=True)
            time.sleep(900)
        except KeyboardInterrupt:
            pass
"""
COLLECTING = """
import gc, signal, time
from gerbil_flows.stopping import stoppable
try:
    with stoppable():
        gc.callbacks.append(lambda *_: (gc.callbacks.clear(), signal.raise_signal(signal.SIGTERM)))
        gc.collect()
        time.sleep(900)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.parametrize(("number", "options"), [(signal.SIGINT, ["--direct"]), (signal.SIGTERM, [])])
def test_a_signal_stops_the_sampler_and_every_process(shell, gerbil, small_survey, tmp_path, number, options):
    config = small_survey(tmp_path, iterations=1_000_000)
    command = shell.start("gerbil", "run", config, *options)
    assert any(line.startswith("encode: done") for line in command.stderr)
    shell.until(lambda: any(step["name"] == "sample" and step["done"] for step in status(tmp_path / "out")["steps"]))
    assert f"process {command.pid}" in gerbil("run", config, "--direct", status=1).stderr
    children = psutil.Process(command.pid).children(recursive=True)
    assert children

    command.send_signal(number)
    stdout, stderr = command.communicate()
    assert (command.returncode, stderr.splitlines()[-1]) == (1, "Stopped.")
    assert "Inferred types" in stdout  # shown before sampling, when there is still time to stop
    assert "Traceback" not in stderr
    shell.until(lambda: not shell.alive(children))
    assert "interrupted" in gerbil("status", tmp_path / "out").stdout


def test_code_that_will_not_stop_is_ended_with_its_children(shell):
    command = shell.start("python", "-c", DEAF)
    child = psutil.Process(int(command.stdout.readline()))
    command.terminate()
    assert command.communicate()[1] == "Stopped.\n"
    assert command.returncode == 1
    shell.until(lambda: not shell.alive([child]))


def test_a_signal_inside_a_callback_of_the_garbage_collector_stops_the_command_without_a_traceback(shell):
    done = shell.run("python", "-c", COLLECTING)
    assert (done.stdout, done.stderr) == ("interrupted\n", "")
