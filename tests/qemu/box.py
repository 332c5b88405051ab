"""The guest as its operator sees it."""

import json
import re
from pathlib import Path
from typing import Any

from guest import Guest, eventually
from wire import Cable, Pair, carry, udp_frame

FILE = "/etc/vate/vate.toml"


class Box:
    def __init__(self, guest: Guest, work: Path) -> None:
        self.guest = guest
        self.run = guest.run
        self.work = work
        self.cables: dict[str, tuple[Cable, Cable]] = {}
        self.run("mount -t 9p -o trans=virtio,msize=524288 share /mnt")
        self.run("dpkg --install /mnt/vate.deb")

    def configure(self, pair: Pair, dpdk: str = "", more: str = "", pool_bits: int = 20) -> None:
        """With one lcore and a small sketch, since every instruction is emulated."""
        text = f"""
            network.inside = ["10.0.0.0/8"]
            sketch = {{ pool_bits = {pool_bits}, candidates = 16384 }}
            engine.buffers = 16
            window.slices = 2000
            {more or 'state.file = "/var/lib/vate/state"'}
            [dpdk]
            ports = {json.dumps(pair.addresses)}
            lcores = [3]
            follow_link = true
            {dpdk}"""
        self.run(f"cat >{FILE} <<'END'\n{text}\nEND")

    def check(self, options: str = "") -> tuple[int, str]:
        return self.guest.attempt(f"vate check --strict -c {FILE} {options} >/dev/null")

    def obey_check(self) -> str:
        """Runs the commands that `check` gives, after which it must pass. Gives what it had said."""
        _, advice = self.check()
        for command in re.findall("; run: (.*)", advice):
            self.run(command)
        status, left = self.check()
        assert status == 0, f"after\n{advice}\nthere is still\n{left}"
        return advice

    def start(self, pair: Pair, dpdk: str = "", more: str = "", pool_bits: int = 20) -> str:
        """Starts afresh on other settings, and gives the log of the start."""
        self.run("systemctl stop vate; rm -f /var/lib/vate/state")
        self.configure(pair, dpdk, more, pool_bits)
        self.obey_check()
        self.log()
        self.run("systemctl start vate")
        self.wait_for_frames(pair)
        return self.log()

    def ends(self, pair: Pair) -> tuple[Cable, Cable]:
        if pair.name not in self.cables:
            self.cables[pair.name] = (Cable(self.work, pair, 0), Cable(self.work, pair, 1))
        return self.cables[pair.name]

    def wait_for_frames(self, pair: Pair) -> None:
        for into, out_of in self.ends(pair), self.ends(pair)[::-1]:
            eventually("frames to pass", lambda: carry([udp_frame(0, "10.9.9.9")], into, out_of))

    def log(self, options: str = "--cursor-file=/run/log-cursor") -> str:
        """The unit's log since the last call."""
        # journalctl fails when the unit has logged nothing yet.
        return self.run(f"journalctl --sync; journalctl -b -u vate -o cat {options} || true")

    def get(self, path: str) -> str:
        return self.run(f"curl --silent --max-time 20 '127.0.0.1:9469{path}'")

    def metric(self, name: str, port: str) -> float:
        found = re.search(rf'^{name}{{port="{port}"}} (.*)', self.get("/metrics"), re.MULTILINE)
        assert found, name
        return float(found[1])

    def row(self, host: str) -> Any:
        return json.loads(self.run(f"vate query {host} -c {FILE} --format jsonl"))

    def begin_replacing(self, script: str) -> int:
        """Starts a script, which ends once another process of vate's is active."""
        old = self.main_process()
        wait = f"""until [ "$(systemctl show --value -p MainPID vate)" != {old} ] &&
            systemctl --quiet is-active vate; do sleep 1; done"""
        return self.guest.begin(f"{script}\n{wait}")

    def main_process(self) -> int:
        return int(self.run("systemctl show --value -p MainPID vate"))
