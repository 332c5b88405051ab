"""A QEMU guest, and the ways to talk to it: its agent and its monitor."""

import base64
import json
import os
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


def eventually(what: str, attempt: Callable[[], T | None], seconds: float = 60) -> T:
    """Polls until `attempt` gives something true."""
    deadline = time.monotonic() + seconds
    while not (value := attempt()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
    return value


class JsonSocket:
    """The protocol of both QEMU's monitor and its guest agent."""

    def __init__(self, path: Path) -> None:
        self.socket = socket.socket(socket.AF_UNIX)
        eventually(path.name, lambda: self.socket.connect_ex(str(path)) == 0)
        self.received = b""

    def call(self, command: str, arguments: dict[str, Any], seconds: float = 60) -> Any:
        number = int.from_bytes(os.urandom(4), "big")
        request = {"execute": command, "arguments": arguments, "id": number}
        self.socket.settimeout(seconds)
        self.socket.sendall(json.dumps(request).encode() + b"\n")
        while (answer := self.next_message()).get("id") != number:
            pass
        assert "error" not in answer, answer
        return answer["return"]

    def next_message(self) -> Any:
        while b"\n" not in self.received:
            more = self.socket.recv(1 << 16)
            assert more, "QEMU has ended"
            self.received += more
        line, self.received = self.received.split(b"\n", 1)
        return json.loads(line)


class Guest:
    """Boots from the image in `work`, which it leaves as it is."""

    def __init__(self, work: Path, devices: list[str], kernel_options: str) -> None:
        for name in "agent", "monitor":
            (work / name).unlink(missing_ok=True)
        # TCG's "max" has AVX2, and needs no KVM.
        options = f"""
            -machine q35,kernel-irqchip=split -accel tcg -cpu max -smp 4 -m 3G
            -nodefaults -display none -serial file:console.log -qmp unix:monitor,server,nowait
            -kernel vmlinuz -initrd initrd.img {" ".join(devices)}
            -drive id=disk,file=disk.img,format=raw,if=none,snapshot=on
            -device virtio-blk-pci,drive=disk,bus=pcie.0,addr=0x10
            -fsdev local,id=share,path=share,security_model=none,readonly=on
            -device virtio-9p-pci,fsdev=share,mount_tag=share,bus=pcie.0
            -chardev socket,id=agent,path=agent,server=on,wait=off
            -device virtio-serial-pci,bus=pcie.0
            -device virtserialport,chardev=agent,name=org.qemu.guest_agent.0"""
        kernel = f"root=/dev/vda rw console=ttyS0 quiet {kernel_options}"
        command = ["qemu-system-x86_64", *options.split(), "-append", kernel]
        self.process = subprocess.Popen(command, cwd=work)
        try:
            self.agent = JsonSocket(work / "agent")
            self.monitor = JsonSocket(work / "monitor")
            self.monitor.call("qmp_capabilities", {})
            self.wait_for_boot()
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()

    def answers(self) -> bool:
        try:
            self.agent.call("guest-ping", {}, seconds=2)
        except TimeoutError:
            return False
        return True

    def wait_for_boot(self) -> None:
        eventually("the guest's agent", self.answers, seconds=300)
        self.attempt("systemctl is-system-running --wait")

    def reboot(self) -> None:
        self.run("systemd-run --on-active=1 --timer-property=AccuracySec=1ms systemctl reboot")
        self.monitor.socket.settimeout(120)
        while self.monitor.next_message().get("event") != "RESET":
            pass
        self.wait_for_boot()

    def begin(self, script: str) -> int:
        """Starts a shell script, whose outcome `finish` gives."""
        arguments = ["-c", f"exec 2>&1; set -e; {script}"]
        request = {"path": "/bin/sh", "arg": arguments, "capture-output": True}
        return int(self.agent.call("guest-exec", request)["pid"])

    def outcome(self, process: int) -> tuple[int, str] | None:
        state = self.agent.call("guest-exec-status", {"pid": process})
        if not state["exited"]:
            return None
        return state.get("exitcode", -1), base64.b64decode(state.get("out-data", "")).decode()

    def finish(self, process: int) -> tuple[int, str]:
        return eventually("a command", lambda: self.outcome(process), seconds=300)

    def attempt(self, script: str) -> tuple[int, str]:
        return self.finish(self.begin(script))

    def run(self, script: str) -> str:
        status, output = self.attempt(script)
        assert status == 0, f"{script} ended with {status}:\n{output}"
        return output.strip()
