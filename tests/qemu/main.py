"""What scripts/test-qemu asserts. Each step starts vate afresh, so any can be run alone."""

import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import bypass
from box import FILE, Box
from guest import Guest, eventually
from wire import Pair, carry, stream, udp_frame

VIRTIO_DEVICE = "virtio-net-pci,iommu_platform=on,disable-legacy=on"
VIRTIO = Pair("virtio", VIRTIO_DEVICE, ("0000:01:00.0", "0000:02:00.0"))
E1000E = Pair("e1000e-", "e1000e", ("0000:03:00.0", "0000:04:00.0"))
VMXNET3 = Pair("vmxnet3-", "vmxnet3", ("0000:05:00.0", "0000:06:00.0"))
RSS = Pair(
    "rss", f"{VIRTIO_DEVICE},mq=on,vectors=10,rss=on", ("0000:07:00.0", "0000:08:00.0"), True
)
# These are behind one bridge with a third, and so in one IOMMU group with it.
E1000 = Pair("e1000-", "e1000", ("0000:09:01.0", "0000:09:02.0"))
IN_THEIR_GROUP = "0000:09:03.0"
WAY_IN = "0000:00:11.0"
DISK = "0000:00:10.0"
# On the machine without an IOMMU, the ports are on the second NUMA node.
FAR = Pair("far", "e1000e", ("0000:81:00.0", "0000:82:00.0"))

VLAN = bytes.fromhex("8100a064")
LENGTHS = [60, 1514, 2048, 2049, 4000, 9014]
PAGES = "/sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages"


def send_peers(box: Box, pair: Pair, host: str, peers: int) -> None:
    frames = [udp_frame(peer, host) for peer in range(peers)]
    assert sorted(carry(frames, *box.ends(pair))) == sorted(frames)
    expect_count(box, host, peers)


def expect_count(box: Box, host: str, peers: int) -> None:
    eventually("the count", lambda: abs(box.row(host)["count"] / peers - 1) < 0.1)


def expect_frames_unchanged(box: Box, pair: Pair) -> None:
    frames = [udp_frame(1, "10.0.0.1", length) for length in LENGTHS]
    # The kernel would take the tags off a frame that comes from a tap.
    if not pair.has_taps:
        frames.append(udp_frame(1, "10.0.0.1", 1514, VLAN))
        frames.append(udp_frame(1, "10.0.0.1", 1514, bytes.fromhex("88a80007") + VLAN))
    for group in "ffffffffffff", "01005e000005", "0180c2000002":
        frames.append(bytes.fromhex(group) + udp_frame(1, "10.0.0.1")[6:])
    for into, out_of in box.ends(pair), box.ends(pair)[::-1]:
        changed = [len(frame) for frame in frames if carry([frame], into, out_of) != [frame]]
        assert not changed, f"{pair.device} lost or changed the frames of lengths {changed}"


def set_up_as_the_manual_says(box: Box) -> None:
    assert "dpdk.ports is empty" in box.check()[1] and box.check()[0] == 1
    box.configure(VIRTIO)
    assert box.guest.attempt(f"vate check -c {FILE}")[0] == 0
    advice = box.obey_check()
    assert advice.index("--bind=vfio-pci") < advice.index("nr_hugepages")
    box.run("systemctl enable --now vate")
    box.wait_for_frames(VIRTIO)
    status, advice = box.check()
    assert status == 0, f"what the running appliance holds counts as lacking: {advice}"


def frames_on_each_nic(box: Box) -> None:
    for pair in VIRTIO, E1000E, VMXNET3, E1000:
        log = box.start(pair)
        assert f"port {pair.addresses[0]}: driver net_" in log and "chained" not in log, log
        assert re.search(r"MTU (9\d\d\d)", log), log
        expect_frames_unchanged(box, pair)
        send_peers(box, pair, "10.0.0.7", 400)
    assert "vfio-pci" in box.run(f"readlink /sys/bus/pci/devices/{IN_THEIR_GROUP}/driver")


def rss(box: Box) -> None:
    assert "4 receive queues" in box.start(RSS, "queues = 4")
    expect_frames_unchanged(box, RSS)
    send_peers(box, RSS, "10.0.0.7", 1000)
    for queue in 0, 2, 4, 6:
        arguments = {"path": "/machine/peripheral/rss0/virtio-backend", "queue": queue}
        used = box.guest.monitor.call("x-query-virtio-queue-status", arguments)["used-idx"]
        assert used > 100, f"receive queue {queue // 2} has had {used} frames"
    assert "so it has 2" in box.start(VMXNET3, "queues = 3")


def few_huge_pages(box: Box) -> None:
    box.start(VIRTIO)
    enough = box.run(f"cat {PAGES}")
    # What the first release asked for on two ports.
    box.run(f"systemctl stop vate; echo 104 >{PAGES}; systemctl start vate")
    box.wait_for_frames(VIRTIO)
    assert "jumbo frames are chained" in box.log("-p warning")
    assert "would be chained" in box.check()[1]
    expect_frames_unchanged(box, VIRTIO)
    box.run(f"echo {enough} >{PAGES}")


def missed(box: Box) -> None:
    """virtio and e1000e push back on the cable, and only vmxnet3 drops."""
    box.start(VMXNET3, "descriptors = 512")
    into, out_of = box.ends(VMXNET3)
    assert not box.row("10.0.0.9")["partial"]
    process = box.main_process()
    pause = box.guest.begin(f"kill -STOP {process}; sleep 2; kill -CONT {process}")
    while not box.guest.outcome(pause):
        for peer in range(500):
            into.send(udp_frame(peer, "10.0.0.9"), patience=0.01)
            out_of.receive(0)
    out_of.drain()
    assert box.metric("vate_port_missed_total", VMXNET3.addresses[0]) > 0
    assert box.row("10.0.0.9")["partial"] and box.main_process() == process
    eventually("the log to tell", lambda: "were not polled" in box.log())


def pulled_cable(box: Box) -> None:
    for pair in E1000E, VIRTIO:
        box.start(pair)
        port = pair.addresses[0]
        for is_up, state in (False, "down"), (True, "up"):
            box.guest.monitor.call("set_link", {"name": f"{pair.name}0", "up": is_up})
            eventually("the metric", lambda: box.metric("vate_port_up", port) == is_up)
            assert f"port {port}: the link is {state}" in box.log()
            assert f"port {port}: the link is {state}" in box.get("/healthz?verbose")
            assert box.get("/healthz") == "ok"
        box.wait_for_frames(pair)


def reload(box: Box) -> None:
    box.start(VIRTIO)
    process = box.main_process()
    lister = '["sh", "-c", "ls -l /proc/self/fd >/run/vate/held"]'
    box.run(f"""echo '[[alert]]\nname = "flood"\nabove = 200\nexec = {lister}' >>{FILE}""")
    box.run("systemctl reload vate")
    send_peers(box, VIRTIO, "10.0.0.7", 400)
    held = eventually("the alert's program", lambda: box.run("cat /run/vate/held || true"))
    assert "pipe" in held and "vfio" not in held and "memfd" not in held, held

    box.run(f"sed -i 's/pool_bits = 20/pool_bits = 21/' {FILE}")
    assert box.guest.attempt("systemctl reload vate")[0] != 0
    assert "sketch.pool_bits needs a restart" in box.log("-p err")
    assert box.main_process() == process


def gap_of(box: Box, script: str) -> float:
    """The longest silence from a script's start until a new process forwards."""
    process = box.begin_replacing(script)
    return stream(*box.ends(VIRTIO), lambda: box.guest.outcome(process) is not None).longest_gap


def restart(box: Box) -> None:
    box.start(VIRTIO, more="# No state.", pool_bits=20)
    bare = gap_of(box, "systemctl restart vate")
    box.start(VIRTIO, pool_bits=26)
    send_peers(box, VIRTIO, "10.0.0.7", 400)
    started = time.monotonic()
    gap = gap_of(box, "systemctl restart vate")
    eventually("the restore", lambda: "restoring" not in box.get("/healthz?verbose"), seconds=180)
    whole = time.monotonic() - started
    expect_count(box, "10.0.0.7", 400)
    log = box.log()
    assert log.index("running inline") < log.index("restored /var/lib/vate/state")
    print(f"  the link is down for {gap:.1f} s of {whole:.1f} s; without state, {bare:.1f} s")
    assert gap < 1.5 * bare


def crashes_and_hangs(box: Box) -> None:
    box.start(VIRTIO, more='state = { file = "/var/lib/vate/state", every = "1s" }')
    send_peers(box, VIRTIO, "10.0.0.7", 400)
    box.run("sleep 4")
    # ptrace(2) can stop one thread alone: PTRACE_SEIZE, then PTRACE_INTERRUPT.
    stop_lcore = """lcore=$(grep -l worker /proc/$vate/task/*/comm | cut -d / -f 5)
        python3 -c "import ctypes, os; call = ctypes.CDLL(None).ptrace
call(0x4206, $lcore, 0, 0); call(0x4207, $lcore, 0, 0); [os.waitpid($lcore, 1 << 30) for _ in 'ab']"
    """
    faults = {
        "kill -9": "kill -KILL $vate",
        "SIGSTOP": "kill -STOP $vate",
        "a hung lcore": stop_lcore,
    }
    for name, fault in faults.items():
        gap = gap_of(box, f"vate={box.main_process()}; {fault}")
        print(f"  after {name} the link is down for {gap:.1f} s")
        log = box.log()
        assert ("Watchdog timeout" in log) == (name != "kill -9"), log
        assert ("the lcore on CPU 3 has stopped" in log) == (name == "a hung lcore"), log
        expect_count(box, "10.0.0.7", 400)


def advice_on_broken_set_ups(box: Box) -> None:
    box.start(VIRTIO)
    interface = box.run(f"ls /sys/bus/pci/devices/{WAY_IN}/net")
    box.run(f"ip address add 192.0.2.2/24 dev {interface}; ip link set {interface} up")
    unfit = {DISK: "is not a NIC", WAY_IN: "your way in", "0000:7f:00.0": "not a PCI device"}
    for port, why in unfit.items():
        status, advice = box.check(f"""--set 'dpdk.ports=["{port}"]' --set dpdk.mode=tap""")
        assert status == 1 and why in advice and "--bind" not in advice, advice

    drivers = "/usr/lib/x86_64-linux-gnu/dpdk/pmds-*"
    box.run(f"mkdir /run/away; mv {drivers}/librte_net_virtio.* /run/away")
    assert "1af4:1041; run: apt-get install" in box.check()[1]
    box.run(f"mv /run/away/* {drivers}")

    box.start(VIRTIO, more='state.file = "/srv/counts/state"')
    box.run("systemctl stop vate; test -s /srv/counts/state")


def reboot(box: Box) -> None:
    box.start(VIRTIO)
    box.run("systemctl enable vate")
    # Under emulation, each NIC that earlier steps have bound would add half a minute to the boot.
    box.run("sed -i '/^pci 0000:0[3-9]/d' /etc/dpdk/interfaces")
    send_peers(box, VIRTIO, "10.0.0.7", 400)
    box.guest.reboot()
    box.wait_for_frames(VIRTIO)
    expect_count(box, "10.0.0.7", 400)
    assert box.check()[0] == 0 and "chained" not in box.log()


def without_an_iommu(box: Box) -> None:
    box.configure(FAR)
    _, advice = box.check()
    assert advice.index("intel_iommu=on") < advice.index("--bind=vfio-pci"), advice
    assert "node1/hugepages" in advice, advice
    assert "not on the ports' NUMA node 1" in box.check("--set 'engine.cores=[0]'")[1]

    box.run(
        f"modprobe uio_pci_generic; dpdk-devbind.py -b uio_pci_generic {' '.join(FAR.addresses)}"
    )
    assert "needs physical addresses" in box.check()[1]
    box.start(FAR)
    assert "lcores on [3], the engine on [2]" in box.check()[1]
    send_peers(box, FAR, "10.0.0.7", 400)


def on_root_ports(pairs: list[Pair], bus: str) -> list[str]:
    devices = []
    for number, (pair, end) in enumerate((pair, end) for pair in pairs for end in (0, 1)):
        devices.append(f"-device pcie-root-port,id=slot{number},chassis={number + 1},bus={bus}")
        devices.append(pair.options(end, f"bus=slot{number}"))
    return devices


USUAL_MACHINE = [
    "-device intel-iommu,intremap=on,caching-mode=on",
    *on_root_ports([VIRTIO, E1000E, VMXNET3, RSS], "pcie.0"),
    "-device pcie-pci-bridge,id=bridge",
    *(E1000.options(end, f"bus=bridge,addr={end + 1}") for end in range(3)),
    Pair("way-in", "e1000e", ("", "")).options(0, "addr=0x11"),
]
MACHINE_WITHOUT_IOMMU = [
    *(f"-object memory-backend-ram,id=memory{node},size=1536M" for node in (0, 1)),
    "-numa node,cpus=0-1,memdev=memory0 -numa node,cpus=2-3,memdev=memory1",
    "-device pxb-pcie,id=far,bus_nr=0x80,numa_node=1",
    *on_root_ports([FAR], "far"),
]
USUAL_STEPS = [
    set_up_as_the_manual_says,
    frames_on_each_nic,
    rss,
    few_huge_pages,
    missed,
    pulled_cable,
    reload,
    restart,
    crashes_and_hangs,
    advice_on_broken_set_ups,
    reboot,
]
BYPASS_STEPS = [
    bypass.interfaces_that_are_down_without_a_bypass,
    bypass.bypass_after_the_released_package,
    bypass.bypass_over_restarts,
    bypass.bypass_after_a_crash_with_a_cable_pulled,
    bypass.bypass_after_a_reboot,
]


def passes(step: Callable[[Box], None], box: Box) -> bool:
    print(step.__name__.replace("_", " "), flush=True)
    try:
        step(box)
    except (AssertionError, OSError):
        sys.excepthook(*sys.exc_info())
        try:
            status = box.guest.process.wait(timeout=2)
            print(f"QEMU itself has ended with {status}; run this step again", flush=True)
        except subprocess.TimeoutExpired:
            print(box.log("-n 40"), flush=True)
        return False
    return True


def run(work: Path, devices: list[str], kernel: str, steps: Sequence[Callable[[Box], None]]) -> int:
    """Gives how many steps failed."""
    wanted = [step for step in steps if step.__name__ in (sys.argv[2:] or [step.__name__])]
    failed = 0
    while wanted:
        guest = Guest(work, devices, kernel)
        try:
            box = Box(guest, work)
            while wanted and guest.process.poll() is None:
                failed += not passes(wanted.pop(0), box)
        finally:
            guest.stop()
    return failed


def main() -> None:
    work = Path(sys.argv[1])
    failed = run(work, USUAL_MACHINE, "intel_iommu=on iommu=pt", USUAL_STEPS)
    failed += run(work, MACHINE_WITHOUT_IOMMU, "", [without_an_iommu])
    failed += run(work, on_root_ports([bypass.NICS], "pcie.0"), "", BYPASS_STEPS)
    sys.exit(f"{failed} steps failed" if failed else 0)


if __name__ == "__main__":
    main()
