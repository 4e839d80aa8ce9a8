"""Machines of their own on one Linux host: a network namespace and a private folder each, joined by a switch."""

import json
import os
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

SWITCH = "switch"
PRIVATE = "/mnt"  # each process finds an empty folder there, which no other can see


def _ip(*arguments: str) -> str:
    return subprocess.run(["ip", *arguments], check=True, stdout=subprocess.PIPE, text=True).stdout


@dataclass(frozen=True)
class Network:
    """It has no route to the host, nor beyond it."""

    prefix: str  # of its namespaces' names
    machines: Sequence[str]

    def address(self, machine: str) -> str:
        return f"10.0.0.{self.machines.index(machine) + 1}"

    def _on(self, machine: str, *arguments: str) -> str:
        return _ip("-netns", self.prefix + machine, *arguments)

    @contextmanager
    def built(self) -> Iterator[None]:
        with ExitStack() as stack:
            for machine in (SWITCH, *self.machines):
                _ip("netns", "add", self.prefix + machine)
                stack.callback(_ip, "netns", "delete", self.prefix + machine)
            self._on(SWITCH, "link", "add", "name", SWITCH, "up", "type", "bridge")
            for machine in self.machines:
                far_end = "peer", "name", "eth0", "netns", self.prefix + machine
                self._on(SWITCH, "link", "add", "name", machine, "master", SWITCH, "up", "type", "veth", *far_end)
                self._on(machine, "address", "add", f"{self.address(machine)}/24", "dev", "eth0")
                for link in ("eth0", "lo"):
                    self._on(machine, "link", "set", "dev", link, "up")
            yield

    @contextmanager
    def running(self, machine: str, command: Sequence[str], settings: dict[str, str], **options: Any) -> Iterator[Any]:
        """`ip netns exec` gives the process its own mounts too."""
        own = {name: value for name, value in os.environ.items() if not name.lower().startswith("aws_")}
        shell = ["sh", "-c", f'mount -t tmpfs tmpfs {PRIVATE} && exec "$@"', "sh"]
        environment = own | {"TMPDIR": PRIVATE, "no_proxy": "*"} | settings
        whole = ["ip", "netns", "exec", self.prefix + machine, *shell, *command]
        with subprocess.Popen(whole, env=environment, **options) as process:
            try:
                yield process
            finally:
                process.kill()

    def cut_off(self, machine: str) -> None:
        """Its processes run on, and nobody is told."""
        self._on(SWITCH, "link", "set", "dev", machine, "nomaster")

    def traffic(self) -> dict[str, tuple[int, int]]:
        """The bytes that each machine has sent and received."""
        links = {link["ifname"]: link["stats64"] for link in json.loads(self._on(SWITCH, "-json", "-stats", "link"))}
        return {machine: (links[machine]["rx"]["bytes"], links[machine]["tx"]["bytes"]) for machine in self.machines}
