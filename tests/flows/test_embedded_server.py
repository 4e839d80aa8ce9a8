import signal

import psutil

CONNECT = """
import sys, time, urllib.error, urllib.request
from gerbil_flows.server import configured_url, connect
from prefect import get_client
from prefect.settings import get_current_settings
with connect(), get_client(sync_client=True) as client:
    client.read_flows()
    try:
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(configured_url() + "/admin/version")
    except urllib.error.HTTPError as refusal:
        print(configured_url(), refusal.code, get_current_settings().server.analytics_enabled, flush=True)
    time.sleep(float(sys.argv[1]))
"""


def test_two_commands_start_at_once_and_a_killed_one_takes_its_server_along(shell, tmp_path):
    commands = [shell.start("python", "-c", CONNECT, 600, PREFECT_HOME=str(tmp_path / "new")) for _ in range(2)]
    urls, strangers, analytics = zip(*(command.stdout.readline().split() for command in commands), strict=True)
    assert len(set(urls)) == 2
    assert strangers == ("401", "401")
    assert analytics == ("False", "False")

    servers = [server for command in commands for server in psutil.Process(command.pid).children()]
    assert len(servers) == 2
    assert {server.environ()["PREFECT_HOME"] for server in servers} == {str(tmp_path / "new")}  # neither fell back
    assert {socket.laddr.ip for server in servers for socket in server.net_connections()} == {"127.0.0.1"}
    for command in commands:
        command.send_signal(signal.SIGKILL)
        command.communicate()
    shell.until(lambda: not shell.alive(servers))


def test_a_broken_prefect_database_is_left_alone_and_stops_nothing(shell, tmp_path):
    database = tmp_path / "prefect.db"
    database.write_bytes(b"not a database" * 100)
    assert shell.run("python", "-c", CONNECT, 0, PREFECT_HOME=str(tmp_path)).stdout.startswith("http://127.0.0.1:")
    assert database.read_bytes() == b"not a database" * 100
