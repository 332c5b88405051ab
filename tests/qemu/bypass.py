"""The steps for dpdk.bypass, on two virtio NICs with four queues, which stay with the kernel."""

import json

from box import FILE, Box
from guest import eventually
from wire import Crossing, Pair, carry, stream, udp_frame

NICS = Pair(
    "kernel", "virtio-net-pci,mq=on,vectors=10", ("0000:01:00.0", "0000:02:00.0"), has_taps=True
)
WATCHDOG_SECONDS = 5


def interfaces(box: Box) -> list[str]:
    return [box.run(f"ls /sys/bus/pci/devices/{own}/virtio*/net") for own in NICS.addresses]


def configure(box: Box, has_bypass: bool) -> None:
    text = f"""
        network.inside = ["10.0.0.0/8"]
        sketch = {{ pool_bits = 20, candidates = 16384 }}
        engine.buffers = 16
        window.slices = 2000
        state.file = "/var/lib/vate/state"
        [dpdk]
        ports = {json.dumps(interfaces(box))}
        lcores = [3]
        follow_link = true
        {"bypass = true" if has_bypass else ""}"""
    box.run(f"cat >{FILE} <<'END'\n{text}\nEND")


def start(box: Box) -> None:
    configure(box, has_bypass=True)
    box.obey_check()
    box.run("systemctl enable vate; systemctl restart vate")
    box.wait_for_frames(NICS)


def crossing_during(box: Box, name: str, script: str) -> Crossing:
    """Streams frames from a script's start until a new process forwards. None may come twice."""
    process = box.begin_replacing(script)
    crossing = stream(*box.ends(NICS), lambda: box.guest.outcome(process) is not None)
    print(f"  {name}: {crossing}", flush=True)
    assert crossing.twice == 0
    return crossing


def expect_all_counted(box: Box, host: str) -> None:
    """The frames have so many ports that they come in on every queue."""
    frames = [udp_frame(peer, host, 1514) for peer in range(400)]
    assert sorted(carry(frames, *box.ends(NICS))) == sorted(frames)
    eventually("the count", lambda: abs(box.row(host)["count"] / len(frames) - 1) < 0.1)
    assert box.metric("vate_port_missed_total", interfaces(box)[0]) == 0


def interfaces_that_are_down_without_a_bypass(box: Box) -> None:
    """A run that follows the link leaves one so when it is killed."""
    configure(box, has_bypass=False)
    box.obey_check()
    for name in interfaces(box):
        box.run(f"ip link set dev {name} down")
    box.run("systemctl restart vate")
    box.wait_for_frames(NICS)


def bypass_after_the_released_package(box: Box) -> None:
    box.run("systemctl stop vate; dpkg --purge vate; dpkg --install /mnt/released.deb")
    configure(box, has_bypass=False)
    box.obey_check()
    # That version cannot open an interface that is down, on this kernel.
    for name in interfaces(box):
        box.run(f"ip link set dev {name} up")
    box.run("systemctl start vate")
    box.wait_for_frames(NICS)
    upgrade = f"""dpkg --force-confold --install /mnt/vate.deb; echo 'bypass = true' >>{FILE}
        vate check -c {FILE} 2>&1 >/dev/null | sed -n 's/.*; run: //p' | sh -e
        systemctl restart vate"""
    crossing_during(box, "from the released package", upgrade)
    assert "driver net_af_xdp" in box.log()

    rollback = f"""dpkg --force-confold --install /mnt/released.deb; sed -i '/^bypass/d' {FILE}
        systemctl restart vate"""
    crossing_during(box, "back to the released package", rollback)
    assert "driver net_af_packet" in box.log()
    box.run("dpkg --force-confold --install /mnt/vate.deb")


def bypass_over_restarts(box: Box) -> None:
    start(box)
    assert "driver net_af_xdp, 4 receive queues" in box.log("")
    expect_all_counted(box, "10.0.0.7")
    queues = box.run(f"ethtool -S {interfaces(box)[0]} | grep -c 'xdp_redirects: [1-9]'")
    assert queues == "4", f"{queues} queues have had frames"

    upgrade = "dpkg --force-confold --install /mnt/vate.deb; systemctl restart vate"
    assert crossing_during(box, "a restart", "systemctl restart vate").lost <= 10
    assert crossing_during(box, "an upgrade", upgrade).lost <= 10
    assert crossing_during(box, "kill -9", f"kill -KILL {box.main_process()}").lost <= 100
    hang = crossing_during(box, "SIGSTOP", f"kill -STOP {box.main_process()}")
    # Under emulation, the killed process takes a while to end.
    assert hang.longest_gap < WATCHDOG_SECONDS + 2
    expect_all_counted(box, "10.0.0.8")


def bypass_after_a_crash_with_a_cable_pulled(box: Box) -> None:
    start(box)
    box.guest.monitor.call("set_link", {"name": f"{NICS.name}0", "up": False})
    partner = interfaces(box)[1]
    eventually("the partner to follow", lambda: not box.run(f"ip link show dev {partner} up"))
    box.run(f"echo broken >>{FILE}; kill -KILL {box.main_process()}")
    box.guest.monitor.call("set_link", {"name": f"{NICS.name}0", "up": True})
    box.wait_for_frames(NICS)


def bypass_after_a_reboot(box: Box) -> None:
    start(box)
    box.run(f"echo broken >>{FILE}")
    box.guest.reboot()
    box.wait_for_frames(NICS)
    assert box.main_process() == 0
    mend = f"sed -i /^broken/d {FILE}; systemctl start vate"
    assert crossing_during(box, "a late start", mend).lost <= 10
    expect_all_counted(box, "10.0.0.9")

    box.run("dpkg --remove vate")
    assert not carry([udp_frame(0, "10.9.9.9")], *box.ends(NICS))
    assert "PROMISC" not in box.run("ip link")
