//! `dpdk.bypass` between network namespaces: the link outlives the process.

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::forwarding::summary;
use crate::support::namespaces::Namespaces;
use crate::support::{Running, Scratch, eventually};

const SETTINGS: &str = "
dpdk = { ports = ['a', 'b'], bypass = true }
engine.buffers = 32
network.inside = ['192.0.2.0/24']
sketch.pool_bits = 20
window.slice = '100ms'
";

/// Sends numbered frames of every kind down the wire, a thousand a second, until the file `stop` is there.
/// With `receive`, it takes them instead, and prints how they came.
const STREAM: &str = r#"
import json, os, select, socket, struct, sys, time
IPV4 = "0800 4500002e000000004011 0000 c0000201 c0000202"
HEADS = [
    ("020000000001", IPV4), ("020000000001", "8100a064" + IPV4), ("020000000001", "88a80007 81000064" + IPV4),
    ("333300000001", "86dd 6000000000003b40"), ("0180c2000002", "8809 0101"), ("0180c200000e", "88cc 0207"),
]
def frame(number):
    to, head = HEADS[number % len(HEADS)]
    # An untagged frame can be as long as the MTU allows, and a tagged one as long as the sender's kernel does.
    length = [80, 1514 + 4 * head.startswith("8100"), 600][number // len(HEADS) % 3]
    start = bytes.fromhex(to + "020000000bad" + head)
    return start + (struct.pack("!I", number) * 400)[len(start) - length :]
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
wire.bind(("wire", 3 if sys.argv[1:] else 0))
if not sys.argv[1:]:
    number = 0
    while number < 200_000 and not os.path.exists("stop"):
        try:
            wire.send(frame(number))
        except OSError:
            pass
        number += 1
        time.sleep(0.001)
    open("sent.new", "w").write(str(number))
    os.rename("sent.new", "sent")
    sys.exit()
SOL_PACKET, PACKET_AUXDATA, SO_RCVBUFFORCE, HAS_TAG = 263, 8, 33, 0x10
wire.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
wire.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 28)
wire.settimeout(0.1)
print("listening", file=sys.stderr, flush=True)
numbers, changed = [], 0
give_up_at = time.time() + 200
while not os.path.exists("sent") and time.time() < give_up_at or time.time() < os.path.getmtime("sent") + 0.5 or select.select([wire], [], [], 0)[0]:
    try:
        came, [(_, _, told)], _, _ = wire.recvmsg(4000, 100)
    except TimeoutError:
        continue
    # The kernel takes the outer tag off, and tells of it beside the frame.
    status, tag, kind = struct.unpack("I12xHH", told)
    came = came[:12] + struct.pack("!HH", kind, tag) + came[12:] if status & HAS_TAG else came
    if came[6:12] == bytes.fromhex("020000000bad"):
        numbers.append(int.from_bytes(came[-4:], "big"))
        changed += came != frame(numbers[-1])
        if len(numbers) % 100 == 0:
            print(len(numbers), file=sys.stderr, flush=True)
once = len(set(numbers))
print(json.dumps({"lost": int(open("sent").read()) - once, "twice": len(numbers) - once, "changed": changed}))
"#;

/// Namespaces whose wires have the usual MTU, and with the settings in `a.toml`.
fn site() -> Option<Namespaces> {
    let net = Namespaces::new()?;
    for host in ["a", "b"] {
        net.shell("box", &format!("ip link set dev {host} mtu 1500"));
        net.shell(host, "ip link set dev wire mtu 1500");
    }
    net.scratch.write("a.toml", SETTINGS);
    net.scratch.write("stream.py", STREAM);
    Some(net)
}

fn start(net: &Namespaces, more: &str) -> Running {
    let mut vate = net.vate(&format!("run -c a.toml --duration 3m --summary s.json {more}"));
    vate.until_logged("running inline on 2 ports");
    vate
}

struct Stream<'a> {
    net: &'a Namespaces,
    sender: Running,
    receiver: Running,
}

impl<'a> Stream<'a> {
    fn begin(net: &'a Namespaces) -> Self {
        net.scratch.shell("rm -f stop sent");
        let mut receiver = net.begin("b", "exec python3 stream.py receive");
        receiver.until_logged("listening");
        let mut stream = Self { net, sender: net.begin("a", "exec python3 stream.py"), receiver };
        stream.until_more_have_come();
        stream
    }

    /// Waits until some hundred further frames have crossed.
    fn until_more_have_come(&mut self) {
        let before = self.receiver.so_far().err.lines().count();
        self.receiver
            .until("frames", |so_far| (so_far.err.lines().count() > before + 3).then_some(()));
    }

    /// Fails if a frame was changed or came twice, and returns how many were lost.
    #[track_caller]
    fn finish(self) -> u64 {
        self.net.scratch.write("stop", "");
        self.sender.wait().ok();
        let outcome: Value = serde_json::from_str(&self.receiver.wait().ok().out).unwrap();
        println!("{outcome}");
        assert!(outcome["twice"] == 0 && outcome["changed"] == 0, "{outcome}");
        outcome["lost"].as_u64().unwrap()
    }
}

#[test]
fn frames_and_a_transfer_cross_once_and_unchanged_through_a_restart_and_kill_9() {
    let Some(net) = site() else { return };
    net.shell("box", "head -c 4M /dev/urandom > file");
    let mut vate = start(&net, "");
    let server = net.begin("b", "exec socat -u TCP-LISTEN:9000 CREATE:received");
    let slowly = "for _ in {1..9000}; do [ ! -e done ] || break; head -c 20000 file; sleep 0.02; done | tee given";
    let client =
        net.begin("a", &format!("{slowly} | socat -u - TCP:192.0.2.2:9000,retry=100,interval=0.1"));

    for (signal, most_lost) in [(Signal::SIGTERM, 10), (Signal::SIGKILL, 100)] {
        let mut stream = Stream::begin(&net);
        let outcome = vate.stop(signal);
        if signal == Signal::SIGTERM {
            let summary = summary(&net.scratch);
            assert!(outcome.ok().err.contains("driver net_af_xdp"));
            assert!(
                summary["forwarded"].as_u64() >= Some(400) && summary["missed"] == 0,
                "{summary}"
            );
        }
        stream.until_more_have_come();
        net.vate("run -c a.toml --set dpdk.broken=1").wait().ends(2, "is not a key");
        vate = start(&net, "");
        stream.until_more_have_come();
        assert!(stream.finish() <= most_lost);
    }
    net.scratch.write("done", "");
    client.wait().ok();
    server.wait().ok();
    assert!(net.scratch.read("received") == net.scratch.read("given"));
}

#[test]
fn frames_that_take_the_bypass_while_vate_runs_are_missed_and_a_second_vate_is_refused() {
    let Some(net) = site() else { return };
    let mut vate = start(&net, "");
    for key in ["true", "false"] {
        net.vate(&format!(
            "run -c a.toml --duration 1s --set http.listen= --set dpdk.bypass={key}"
        ))
        .wait()
        .ends(1, "another vate runs on a");
    }
    let mut stream = Stream::begin(&net);
    assert!(net.get("/metrics").contains("vate_port_missed_total{port=\"a\"} 0"));
    net.shell("box", "ip link set dev a xdp off");
    stream.until_more_have_come();
    vate.until_logged("take the kernel's bypass");
    eventually("health to tell", || {
        net.get("/healthz?verbose").contains(" missed by ").then_some(())
    });
    assert!(stream.finish() <= 10);
}

#[test]
fn the_kernel_has_the_frames_for_as_long_as_an_lcore_hangs() {
    let Some(net) = site() else { return };
    let mut vate = start(&net, "");
    let mut stream = Stream::begin(&net);
    let lcore = vate.freeze_thread("worker");
    vate.until_logged("has stopped");
    stream.until_more_have_come();
    nix::sys::ptrace::detach(lcore, None).unwrap();
    let forwarded = || {
        let metrics = net.get("/metrics");
        let line =
            metrics.lines().find(|line| line.starts_with("vate_port_forwarded_total{port=\"a\""));
        line.unwrap().rsplit(' ').next().unwrap().parse::<f64>().unwrap()
    };
    // More than its socket can have kept for it.
    let enough = forwarded() + 2500.0;
    eventually("the lcore to have frames again", || (forwarded() > enough).then_some(()));
    // The watchdog would take five seconds more than the two in which the hang is noticed.
    assert!(stream.finish() < 5000);
}

#[test]
fn the_bypass_comes_and_goes_by_hand_and_with_the_key_and_touches_nothing_else() {
    let Some(net) = site() else { return };
    net.shell(
        "box",
        "ethtool -K b gro on; tc qdisc add dev a ingress
        tc filter add dev a ingress pref 7 protocol ip u32 match ip dst 203.0.113.1/32 flowid 1:1",
    );
    let state = || {
        net.shell("box", "tc qdisc; for n in a b; do tc filter show dev $n ingress; ip link show dev $n; ethtool -k $n; done").out
    };
    let crosses = || {
        net.shell("a", "socat /dev/null TCP:192.0.2.2:9,connect-timeout=1 2>&1 || true")
            .out
            .contains("refused")
    };
    let by_hand = |word: &str| net.vate(&format!("bypass {word} -c a.toml")).wait();
    let before = state();
    net.vate("check --strict -c a.toml")
        .wait()
        .ends(0, "preference 7 on a comes before the bypass");
    for _ in 0..2 {
        assert_eq!(by_hand("on").ok().out, "the kernel joins a and b\n");
    }
    assert!(
        crosses()
            && state().matches("mirred").count() == 2
            && state().matches("PROMISC").count() == 2
    );
    by_hand("off").ok();
    assert!(!crosses());
    assert_eq!(state(), before);

    // Without the key, the bypass that a killed vate has left would double every frame.
    start(&net, "").stop(Signal::SIGKILL);
    let vate = start(&net, "--set dpdk.bypass=false");
    by_hand("on").ends(1, "or frames would double");
    net.scratch.write("stream.py", STREAM.replace("88a80007", "81000007"));
    assert_eq!(Stream::begin(&net).finish(), 0);
    vate.stop(Signal::SIGTERM).ends(0, "took the kernel's bypass away");
    assert_eq!(state(), before);

    by_hand("on").ok();
    let on_pcap = "--set dpdk={ports=['net_pcap0,iface=a','net_pcap1,iface=b']}";
    start(&net, on_pcap).stop(Signal::SIGTERM).ends(0, "took the kernel's bypass away");
    assert_eq!(state(), before);
}

/// Returns the bypass's rules in the box, as "a>b b>a".
fn rules(net: &Namespaces) -> String {
    let list = r#"for n in $(ls /sys/class/net); do
        tc filter show dev $n ingress | sed -n "s/.*Redirect to device \(.*\)).*/$n>\1/p"
    done | xargs"#;
    net.shell("box", list).out.trim().into()
}

#[test]
fn other_names_other_partners_and_a_missing_interface_leave_the_right_rules() {
    let Some(net) = site() else { return };
    net.shell(
        "box",
        "ip link property add dev a altname other_a
        for n in c d; do ip link add name $n type veth peer name far_$n; done",
    );
    let by_hand = |word: &str, ports: &str| {
        net.vate(&format!("bypass {word} -c a.toml --set dpdk.ports=[{ports}]")).wait()
    };
    for _ in 0..2 {
        by_hand("on", "'other_a','b'").ok();
        assert_eq!(rules(&net), "a>b b>a");
    }
    by_hand("on", "'a','c'").ok();
    assert_eq!(rules(&net), "a>c c>a");
    by_hand("off", "'c','other_a'").ok();
    assert_eq!(rules(&net), "");
    assert!(!net.shell("box", "ip link").out.contains("PROMISC"));

    by_hand("on", "'a','missing','c','d'").ends(1, "cannot use the interface missing");
    assert_eq!(rules(&net), "c>d d>c");
}

#[test]
fn under_the_unit_the_last_pair_that_worked_is_restored_and_no_other_is_left() {
    let Some(net) = site() else { return };
    net.shell(
        "box",
        "mkdir -p lib/vate; for n in c d; do ip link add name $n type veth peer name far_$n; done",
    );
    // Each command in a namespace has mounts of its own.
    let as_unit = |arguments: &str| {
        let vate = env!("CARGO_BIN_EXE_vate");
        let command = format!("STATE_DIRECTORY=/var/lib/vate {vate} {arguments}");
        net.shell("box", &format!("mount --bind lib /var/lib; {command}"))
    };
    let run = |settings: &str| as_unit(&format!("run -c a.toml --duration 1s {settings}"));
    let reboot = || {
        net.shell("box", "for n in a b c d; do tc qdisc delete dev $n clsact || true; done");
        as_unit("bypass restore --wait");
        rules(&net)
    };
    run("");
    assert_eq!(reboot(), "a>b b>a");

    let other_pair = r#"--set "dpdk.ports=['c','d']""#;
    assert!(run(other_pair).err.contains("took the kernel's bypass away from a and b"));
    assert_eq!(rules(&net), "c>d d>c");
    assert_eq!(reboot(), "c>d d>c");

    as_unit(r#"bypass off -c a.toml --set "dpdk.ports=['d','c']""#);
    assert_eq!(reboot(), "");

    for without_a_pair in [
        r#"--set dpdk.bypass=false --set dpdk.mode=tap --set "dpdk.ports=['a']""#,
        r#"--set dpdk.bypass=false --set dpdk.ports=[] --set "flows.listen=['127.0.0.1:2055']""#,
    ] {
        run("");
        run(without_a_pair);
        assert_eq!(rules(&net), "");
        assert_eq!(reboot(), "");
    }
}

#[test]
fn an_interface_that_is_made_again_gets_its_socket_and_its_bypass_back() {
    let Some(net) = site() else { return };
    let mut vate = start(&net, "");
    vate.signal(Signal::SIGSTOP);
    net.shell("box", "ip link delete dev a");
    net.connect("a", 1);
    net.shell("a", "ip link set dev wire mtu 1500");
    net.shell("box", "ip link set dev a mtu 1500");
    vate.signal(Signal::SIGCONT);
    vate.until_logged("port a is on the new interface");
    let mut stream = Stream::begin(&net);
    vate.stop(Signal::SIGTERM).ok();
    stream.until_more_have_come();
    assert!(stream.finish() <= 10 && summary(&net.scratch)["forwarded"].as_u64() >= Some(400));

    // One that cannot run on AF_XDP is left to the kernel.
    let vate = start(&net, "");
    net.shell("box", "ip link delete dev a");
    net.connect("a", 1);
    vate.wait().ends(1, "AF_XDP takes at most");
    assert_eq!(Stream::begin(&net).finish(), 0);
}

#[test]
fn check_finds_what_af_xdp_lacks_and_the_key_is_refused_where_it_cannot_work() {
    let scratch = Scratch::new();
    for dpdk in
        ["ports=['3b:00.0','3b:00.1']", "ports=['a'],mode='tap'", "ports=['net_null0','net_null1']"]
    {
        scratch
            .vate(&format!("check --set dpdk={{bypass=true,{dpdk}}}"))
            .ends(2, "needs an inline pair of the kernel's interfaces");
    }
    let Some(net) = site() else { return };
    let check = || net.vate("check --strict -c a.toml").wait();
    check().ok();
    for (breaks, lack, mends) in [
        ("ip link set dev a mtu 9000", "has an MTU of 9000", "ip link set dev a mtu 1500"),
        (
            "ip address add 192.0.2.9/24 dev b",
            "this machine's address 192.0.2.9",
            "ip address flush dev b",
        ),
        (
            "tc filter delete dev b ingress; tc filter add dev b ingress pref 65000 u32 match u32 0 0",
            "has the preference 65000",
            "tc qdisc delete dev b clsact",
        ),
        (
            "ip link add name br type bridge; ip link set dev a master br",
            "is part of br",
            "ip link delete dev br",
        ),
    ] {
        net.shell("box", breaks);
        check().ends(1, lack);
        net.vate("run -c a.toml --duration 1s").wait().ends(1, lack);
        net.shell("box", mends);
    }
    net.shell("box", "ip link add name many numrxqueues 4 type veth peer name other");
    net.vate("check --strict -c a.toml --set dpdk.ports=['a','many']")
        .wait()
        .ends(1, "run: ethtool -L many rx 1");
}
