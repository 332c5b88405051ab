//! `vate run` on the kernel's interfaces, between network namespaces.

use nix::sys::signal::Signal;

use crate::forwarding::{RUN, summary};
use crate::support::namespaces::Namespaces;
use crate::support::{Running, eventually};

fn inline(net: &Namespaces, more: &str) -> Running {
    let ports = "--set dpdk.ports=['a','b'] --set http.listen=127.0.0.1:9469";
    let mut vate = net.vate(&format!("{RUN} {ports} {more}"));
    vate.until_logged("running inline on 2 ports");
    vate
}

#[test]
fn a_tcp_transfer_crosses_two_interfaces_intact_and_they_are_left_as_they_were() {
    let Some(net) = Namespaces::new() else { return };
    net.shell("box", "head -c 20M /dev/urandom > sent; ethtool -K a gro on");
    let settings = || net.shell("box", "ip link show a; ethtool -k a").out;
    let before = settings();
    let vate = inline(&net, "--inside 192.0.2.1 --min 1");
    assert!(settings().contains("PROMISC") && settings().contains("generic-receive-offload: off"));

    let server = net.begin("b", "socat -u TCP-LISTEN:9000 CREATE:received");
    net.shell("a", "socat -u OPEN:sent TCP:192.0.2.2:9000,retry=100,interval=0.1");
    server.wait().ok();
    assert!(net.scratch.read("received") == net.scratch.read("sent"));
    let outcome =
        vate.stop(Signal::SIGTERM).ends(0, "port a: driver net_af_packet, 1 receive queue");
    let last = outcome.rows().pop().unwrap();
    assert_eq!((last.host.as_str(), last.count), ("192.0.2.1", 1));
    assert_eq!(settings(), before);
}

#[test]
fn one_line_watches_an_interface_whatever_its_offloads_and_a_wrong_name_is_told() {
    let Some(net) = Namespaces::new() else { return };
    net.shell("box", "ip address add 192.0.2.2/24 dev a; ip tuntap add mode tun name tunnel");
    net.shell("a", "ethtool -K wire tx on tso on");
    let tap = |name: &str| {
        net.vate(&format!(
            "{RUN} --inside 192.0.2.2 --min 1 --set dpdk.mode=tap --set dpdk.ports=['{name}']"
        ))
    };
    let mut vate = tap("a");
    vate.until_logged("running tap on 1 port,");
    let server = net.begin("box", "socat -u TCP-LISTEN:9000 /dev/null");
    net.shell("a", "head -c 20M /dev/zero | socat -u - TCP:192.0.2.2:9000,retry=100,interval=0.1");
    server.wait().ok();
    net.shell(
        "a",
        "ip address add 192.0.2.7/24 dev wire; echo | socat -u - UDP:192.0.2.2:9,bind=192.0.2.7",
    );
    vate.until_row(|row| row.host == "192.0.2.2" && row.count == 2);

    tap("nowhere").wait().ends(1, "interface nowhere: there is none of that name");
    tap("tunnel").wait().ends(1, "it is not Ethernet");
}

#[test]
fn a_pulled_cable_shows_everywhere_and_the_partner_follows_only_if_asked() {
    let Some(net) = Namespaces::new() else { return };
    let until_up = |a: u8, b: u8| {
        let series =
            format!("vate_port_up{{port=\"a\"}} {a}.0\nvate_port_up{{port=\"b\"}} {b}.0\n");
        eventually(&series, || net.get("/metrics").contains(&series).then_some(()));
    };
    let cable = |state: &str| net.shell("a", &format!("ip link set wire {state}"));
    let neighbour_has_link = || net.shell("b", "cat /sys/class/net/wire/carrier").out == "1\n";

    let mut vate = inline(&net, "");
    until_up(1, 1);
    assert!(net.get("/metrics").contains("vate_port_speed_bytes{port=\"a\"} 1250000000"));
    cable("down");
    until_up(0, 1);
    vate.until_logged("warning: port a: the link is down");
    assert!(net.get("/healthz") == "ok\n" && neighbour_has_link());
    assert!(net.get("/healthz?verbose").contains("failed  port a: the link is down\n"));
    cable("up");
    vate.stop(Signal::SIGTERM).ends(0, "port b: the link is up at 10 Gb/s");

    let mut vate = inline(&net, "--set dpdk.follow_link=true");
    for _ in 0..2 {
        until_up(1, 1);
        net.shell("a", "socat /dev/null TCP:192.0.2.2:9 2>&1 | grep -q 'refused'");
        cable("down");
        until_up(0, 0);
        assert!(!neighbour_has_link());
        cable("up");
    }
    vate.until_logged("port b: the link is down, following its partner");

    // A run that is killed leaves the partner down, and the next brings it up.
    until_up(1, 1);
    cable("down");
    until_up(0, 0);
    vate.stop(Signal::SIGKILL);
    cable("up");
    let _vate = inline(&net, "--set dpdk.follow_link=true");
    until_up(1, 1);
}

#[test]
fn what_the_kernel_drops_is_missed_and_what_waited_starts_no_alert() {
    let Some(net) = Namespaces::new() else { return };
    net.route_to_nowhere();
    let alert = "--set alert=[{name='scan',above=700,window=3}] --set measure.0.count=destinations";
    let mut vate = inline(&net, &format!("--inside 192.0.2.1 {alert}"));
    vate.signal(Signal::SIGSTOP);
    net.shell(
        "a",
        "for n in $(seq 3000); do echo > /dev/udp/10.0.$((n / 256)).$((n % 256))/9; done; sleep 1",
    );
    vate.signal(Signal::SIGCONT);
    assert!(vate.until_row(|row| row.count > 900).partial);
    vate.until_logged("were not polled");

    let log = vate.stop(Signal::SIGTERM).ok().err;
    assert!(!log.contains("alert scan"), "{log}");
    let summary = summary(&net.scratch);
    let [packets, missed] = ["packets", "missed"].map(|key| summary[key].as_u64().unwrap());
    assert!(missed > 0 && packets + missed == 3000, "{summary}");
}

#[test]
fn an_interface_that_is_deleted_and_made_again_comes_back() {
    let Some(net) = Namespaces::new() else { return };
    let mut vate = inline(&net, "");
    for _ in 0..2 {
        net.shell("box", "ip link delete dev a");
        vate.until_logged("port a: the link is down");
        net.connect("a", 1);
        let crosses = || {
            let script = "ip neighbour flush all; socat /dev/null TCP:192.0.2.2:9,connect-timeout=1 2>&1 || true";
            net.shell("b", "ip neighbour flush all");
            net.shell("a", script).out.contains("refused").then_some(())
        };
        eventually("frames to cross", crosses);
    }
    vate.stop(Signal::SIGTERM).ends(0, "port a is on the new interface of its name");
}

#[test]
fn no_frame_of_another_interface_is_counted_or_sent_at_the_start() {
    let Some(net) = Namespaces::new() else { return };
    let noise = net.begin("box", "exec socat -u -b 10 /dev/zero UDP-DATAGRAM:127.0.0.1:9");
    for _ in 0..3 {
        inline(&net, "").stop(Signal::SIGTERM).ok();
        assert_eq!(summary(&net.scratch)["packets"], 0);
    }
    noise.stop(Signal::SIGTERM);
    for host in ["a", "b"] {
        assert_eq!(net.shell(host, "cat /sys/class/net/wire/statistics/rx_packets").out, "0\n");
    }
}
