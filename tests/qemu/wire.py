"""The emulated NICs, the cables that lead from them to the test, and frames to send."""

import os
import select
import socket
import struct
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

ETH_P_ALL = 3
IPV6 = bytes.fromhex("86dd")
# A guest under emulation can take this long to pass a frame on.
PATIENCE = 2.0
# Frames on their way at once. The emulated NICs' own queues are short.
IN_FLIGHT = 8


@dataclass(frozen=True)
class Pair:
    """Two NICs of one model, which vate is to join."""

    name: str
    device: str
    addresses: tuple[str, str]
    # Several queues need a tap. Any other NIC's cable is a socket.
    has_taps: bool = False

    def options(self, end: int, place: str) -> str:
        """QEMU's, for one of the NICs."""
        name = f"{self.name}{end}"
        if self.has_taps:
            cable = f"tap,ifname={name},queues=4,vhost=off,script=no,downscript=no"
        else:
            local = f"local.type=unix,local.path={name}.nic"
            cable = f"dgram,{local},remote.type=unix,remote.path={name}.cable"
        device = f"{self.device},id={name},netdev=to-{name},romfile=,{place}"
        return f"-netdev {cable},id=to-{name} -device {device}"


class Cable:
    def __init__(self, work: Path, pair: Pair, end: int) -> None:
        name = f"{pair.name}{end}"
        self.nic: str | tuple[str, int]
        if pair.has_taps:
            Path(f"/proc/sys/net/ipv6/conf/{name}/disable_ipv6").write_text("1")
            subprocess.run(["ip", "link", "set", name, "mtu", "9216", "up"], check=True)
            self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
            self.socket.bind((name, ETH_P_ALL))
            self.nic = (name, 0)
        else:
            (work / f"{name}.cable").unlink(missing_ok=True)
            self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
            self.socket.bind(str(work / f"{name}.cable"))
            self.nic = str(work / f"{name}.nic")

    def send(self, frame: bytes, patience: float = PATIENCE) -> None:
        """A frame that the NIC does not take in time is lost, as on a real cable."""
        self.socket.settimeout(patience)
        try:
            self.socket.sendto(frame, self.nic)
        except (TimeoutError, BlockingIOError):
            pass

    def receive(self, patience: float) -> bytes | None:
        """Passes over the IPv6 that the guest's kernel itself sends on its interfaces."""
        while select.select([self.socket], [], [], patience)[0]:
            frame = self.socket.recv(1 << 16)
            if frame[12:14] != IPV6:
                return frame
        return None

    def drain(self) -> None:
        while self.receive(0.3):
            pass


def udp_frame(source: int, host: str, length: int = 60, tags: bytes = b"") -> bytes:
    """`source` is an offset into 198.18.0.0/15, and `length` leaves out the tags."""
    addresses = struct.pack("!I", 0xC612_0000 + source) + socket.inet_aton(host)
    ip = struct.pack("!BxH4xBB2x", 0x45, length - 14, 64, socket.IPPROTO_UDP) + addresses
    udp = struct.pack("!HHH2x", 1024 + source % 60_000, 9, length - 34)
    headers = bytes.fromhex("020000000001 020000000002") + tags + b"\x08\x00" + ip + udp
    return headers + os.urandom(length - 42)


def carry(frames: list[bytes], into: Cable, out_of: Cable) -> list[bytes]:
    """Sends frames, and gives those that come out on the other side."""
    out_of.drain()
    arrived: list[bytes] = []
    for first in range(0, len(frames), IN_FLIGHT):
        batch = frames[first : first + IN_FLIGHT]
        for frame in batch:
            into.send(frame)
        for _ in batch:
            if not (back := out_of.receive(PATIENCE)):
                return arrived
            arrived.append(back)
    return arrived


@dataclass
class Crossing:
    """How a stream of frames has crossed the box."""

    sent: int
    lost: int
    twice: int
    # The longest silence on the other side, in seconds.
    longest_gap: float


def stream(into: Cable, out_of: Cable, is_over: Callable[[], bool]) -> Crossing:
    """Sends a frame every 10 ms, until `is_over` and the link is back."""
    sent: set[bytes] = set()
    arrived: list[bytes] = []
    longest = 0.0
    out_of.drain()
    last = time.monotonic()
    while True:
        frame = udp_frame(len(sent) % 64, "10.9.9.9")
        sent.add(frame)
        into.send(frame, patience=0)
        time.sleep(0.01)
        while back := out_of.receive(0):
            arrived.append(back)
            longest = max(longest, time.monotonic() - last)
            last = time.monotonic()
        silence = time.monotonic() - last
        assert silence < 120, "the link has not come back"
        if silence < 0.1 and is_over():
            break
    while back := out_of.receive(PATIENCE):
        arrived.append(back)
    once = set(arrived)
    return Crossing(len(sent), len(sent - once), len(arrived) - len(once), round(longest, 2))
