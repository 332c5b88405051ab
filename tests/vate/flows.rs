//! `vate run` on flow export over loopback, from real exporters and from datagrams of our own.

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};

use nix::sys::signal::Signal;
use serde_json::json;

use crate::screens::{drawn, start_top, until_shown};
use crate::support::appliance::{Http, LOOPING, RUN_FILE};
use crate::support::export::*;
use crate::support::nats::Cluster;
use crate::support::traffic::{self, ACK, SYN, nth, pcap, tcp, udp};
use crate::support::{Row, Running, Scratch, error, eventually};

const SETTINGS: &str = "flows.listen = ['127.0.0.1:0']
http.listen = '127.0.0.1:0'
sketch = { pool_bits = 22, seed = 1 }
window.slice = '100ms'
";

/// Its sockets, in the order of `flows.listen`.
fn sockets(vate: &mut Running, count: usize) -> Vec<SocketAddr> {
    vate.until("its sockets", |so_far| {
        let all: Vec<_> = so_far
            .err
            .lines()
            .filter_map(|line| line.split_once("flow export on ")?.1.parse().ok())
            .collect();
        (all.len() >= count).then_some(all)
    })
}

fn send(from: &str, to: SocketAddr, datagram: &[u8]) {
    UdpSocket::bind((from, 0)).unwrap().send_to(datagram, to).unwrap();
}

fn last_counts(rows: &[Row]) -> BTreeMap<(&str, &str), u64> {
    let last = rows.iter().filter(|row| row.time == rows[rows.len() - 1].time);
    last.map(|row| ((row.measure.as_str(), row.host.as_str()), row.count)).collect()
}

#[test]
fn real_exporters_give_the_counts_of_the_capture_itself_in_each_protocol() {
    let scratch = Scratch::new();
    let mut frames = Vec::new();
    for (host, first) in [("10.0.0.1", "1.0.0.0"), ("2001:db8::1", "3fff::")] {
        for n in 0..120 {
            let (client, server) = ((nth(first, n), 40_000), (nth(host, n % 2), 443));
            frames.push(tcp(client, server, SYN));
            // A third are answered, and some hosts only send.
            frames.extend((n % 3 == 0).then(|| tcp(server, client, SYN | ACK)));
            frames.extend((n % 4 == 0).then(|| udp(nth(host, 5), nth(first, 500 + n))));
        }
    }
    // pmacctd never sends its last packets.
    frames.extend(vec![frames[0].clone(); 20]);
    scratch.write("a.pcap", pcap(frames.into_iter().map(|frame| (0, frame))));
    let measures =
        "measure = [{ count = 'sources' }, { count = 'destinations' }, { count = 'flows' }]";
    scratch.write("a.toml", format!("{SETTINGS}{measures}\nreport.min = 10\nnetwork.inside = ['10.0.0.0/8', '2001:db8::/32']"));
    let truth = scratch.rows("replay a.pcap -c a.toml --last");
    assert_eq!(truth.len(), 16);

    let softflowd = |options: &str| {
        format!("softflowd -d -r a.pcap {options} -n $TO -m 100000 -c none -p $PWD/pid")
    };
    // It exits with 1 if its plugin happens to end first.
    let pmacctd = "printf '%s\\n' 'pcap_savefile: a.pcap' 'plugins: sfprobe' \"sfprobe_receiver: $TO\" 'sfprobe_agentip: 127.0.0.1' 'sampling_rate: 1' > sflow.conf
        timeout 60 pmacctd -f sflow.conf || (($? == 1))";
    for exporter in [
        softflowd("-v 5"),
        softflowd("-v 9"),
        softflowd("-v 10"),
        softflowd("-v 10 -b"),
        softflowd("-v psamp"),
        pmacctd.into(),
    ] {
        let mut vate = scratch.start(RUN_FILE);
        let to = sockets(&mut vate, 1)[0];
        scratch.shell(&format!("PATH=$PATH:/usr/sbin TO={to}\n{exporter}"));
        let outcome = vate.stop(Signal::SIGTERM).ok();
        let rows = outcome.rows();
        let mut expected = last_counts(&truth);
        expected.retain(|(_, host), _| !(exporter.contains("-v 5") && host.contains(':')));
        assert_eq!(last_counts(&rows), expected, "{exporter}: {}", outcome.err);
        assert!(rows.iter().all(|row| !row.partial) && !outcome.err.contains("EAL"), "{exporter}");
        assert!(
            exporter.contains("psamp") || rows.iter().all(|row| row.high.is_some()),
            "{exporter}"
        );
    }
}

#[test]
fn only_exporters_may_send_and_each_shows_in_the_api_the_metrics_the_page_and_top() {
    let scratch = Scratch::new();
    scratch.write(
        "a.toml",
        SETTINGS.replace(
            "'127.0.0.1:0']",
            "'127.0.0.1:0', '[::1]:0']\nflows.exporters = ['127.0.0.2', '::1']",
        ),
    );
    let mut vate = scratch.start(RUN_FILE);
    let to = sockets(&mut vate, 2);
    let http = Http::of(&mut vate);
    send("127.0.0.3", to[0], &v5(0, &fan_in("10.0.0.9", "1.0.0.0", 200)));
    vate.until_logged("the datagrams of 127.0.0.3 are refused");
    eventually("the doubt", || {
        http.get("/healthz?verbose")
            .1
            .contains("warning exporters: none has sent anything yet; 127.0.0.3 has")
            .then_some(())
    });
    send("127.0.0.2", to[0], b"hello");
    let router = UdpSocket::bind("127.0.0.2:0").unwrap();
    for _ in 0..2 {
        router.send_to(&v5(1000, &fan_in("10.0.0.1", "1.0.0.0", 200)), to[0]).unwrap();
    }
    send(
        "::1",
        to[1],
        &message(
            IPFIX,
            0,
            &[template(IPFIX, 256, &PAIR), set(256, &fan_in("10.0.0.1", "2.0.0.0", 200))],
        ),
    );
    assert!(vate.until_row(|row| error(row.count, 400) < 0.05).high.is_none());

    let exporters = eventually("both", || {
        Some(http.json("/api/v1/exporters")).filter(|all| all[1]["records"] == 200)
    });
    let seen = ["address", "protocols", "records", "sampling", "sequence_gaps", "skipped"]
        .map(|key| exporters[0][key].clone());
    assert_eq!(
        json!(seen),
        json!(["127.0.0.2", ["NetFlow v5"], 400, [1000], 1, {"unknown_version": 1}])
    );
    let metrics = http.get("/metrics").1;
    scratch.write("metrics", &metrics);
    scratch.shell("promtool check metrics < metrics");
    for line in [
        r#"vate_exporter_records_total{exporter="::1"} 200"#,
        r#"vate_flow_datagrams_refused_total{reason="not_an_exporter"} 1"#,
    ] {
        assert!(metrics.contains(line), "{line} in {metrics}");
    }
    start_top(&scratch, &http, 80, "");
    until_shown(&scratch, &["127.0.0.2", "1 in 1000", "::1", "unknown", "or more"]);
    scratch.shell("tmux -S socket kill-server");
    let page = drawn(&scratch, &format!("http://{}/", http.address));
    assert!(
        page.contains(">1 in 1000<")
            && page.contains("1 unknown_version")
            && page.contains("1 not_an_exporter"),
        "{page}"
    );
    assert!(vate.stop(Signal::SIGTERM).ok().rows().iter().all(|row| row.host != "10.0.0.9"));
    scratch
        .vate("check --set flows.listen=['0.0.0.0:2055']")
        .ends(2, "list the routers that may send");
}

#[test]
fn templates_outlast_a_restart_and_what_the_socket_drops_makes_windows_partial() {
    let scratch = Scratch::new();
    scratch.write("a.toml", format!("{SETTINGS}window.slices = 5\nstate.file = 'state'"));
    let mut first = scratch.start(RUN_FILE);
    send("127.0.0.1", sockets(&mut first, 1)[0], &message(V9, 7, &[template(V9, 256, &PAIR)]));
    first.stop(Signal::SIGTERM).ok();

    let mut vate = scratch.start(&format!("{RUN_FILE} --summary s.json --set sketch.pool_bits=21"));
    let to = sockets(&mut vate, 1)[0];
    let data = |host: &str| message(V9, 7, &[set(256, &fan_in(host, "1.0.0.0", 7000))]);
    send("127.0.0.1", to, &data("10.0.0.1"));
    assert!(!vate.until_row(|row| row.host == "10.0.0.1").partial);

    let sent = 2002;
    let reader = vate.freeze_thread("flows");
    let flood = data("10.0.0.2");
    (0..2000).for_each(|_| send("127.0.0.1", to, &flood));
    nix::sys::ptrace::detach(reader, None).unwrap();
    vate.until_row(|row| row.host == "10.0.0.2" && row.partial);
    eventually("the socket to empty", || {
        let socket = scratch.shell(&format!("ss -Hunl sport = :{}", to.port())).out;
        (socket.split_whitespace().nth(1) == Some("0")).then_some(())
    });
    send("127.0.0.1", to, &data("10.0.0.3"));
    vate.until_row(|row| row.host == "10.0.0.3");
    vate.stop(Signal::SIGTERM).ends(0, "the kernel has dropped");
    let summary = scratch.json("s.json");
    assert_eq!(
        summary["missed"].as_u64().unwrap()
            + summary["flows"]["exporters"][0]["datagrams"].as_u64().unwrap(),
        sent
    );
}

#[test]
fn it_counts_beside_ports_and_a_busy_socket_keeps_no_inline_link_down() {
    let scratch = Scratch::new();
    let squatter = UdpSocket::bind("127.0.0.1:0").unwrap();
    let to = squatter.local_addr().unwrap();
    scratch.write("a.pcap", pcap(traffic::fan_in(0, "10.0.0.1", "1.0.0.0", 200)));
    scratch.write("a.toml", format!("{LOOPING}flows.listen = ['{to}']"));
    for options in ["--set dpdk.mode=tap", "--set dpdk.ports=[]"] {
        scratch.vate(&format!("{RUN_FILE} {options}")).ends(1, "free it, or change flows.listen");
    }
    let mut vate = scratch.start(RUN_FILE);
    vate.until_logged("free it, or change flows.listen");
    vate.until_row(|row| error(row.count, 200) < 0.05);
    drop(squatter);
    sockets(&mut vate, 1);
    // Half of these peers are on the ports too.
    send("127.0.0.1", to, &v5(0, &fan_in("10.0.0.1", "1.0.0.100", 200)));
    vate.until_row(|row| error(row.count, 300) < 0.05);
    vate.stop(Signal::SIGTERM).ok();
}

#[test]
fn a_collector_marks_the_counts_of_a_sampled_edge_as_lower_bounds_and_no_others() {
    for (sampling, is_sampled) in [(1000, true), (0, false)] {
        let cluster = Cluster::new("", "cluster.edges = ['a']");
        let scratch = &cluster.scratch;
        scratch.write(
            "a.pcap",
            pcap([(0, sent("192.0.2.1", 1, &v5(sampling, &fan_in("10.0.0.1", "1.0.0.0", 200))))]),
        );
        let own = scratch.rows("replay --flows a.pcap -c a.toml --set cluster.edge=a");
        assert_eq!(scratch.rows("collect --drain -c a.toml"), own);
        assert!(own[0].high.is_none() == is_sampled && !own[0].partial);
    }
}

#[test]
fn health_warns_of_an_exporter_whose_every_datagram_is_skipped() {
    let scratch = Scratch::new();
    scratch.write("a.toml", SETTINGS);
    let mut vate = scratch.start(RUN_FILE);
    let (to, http) = (sockets(&mut vate, 1)[0], Http::of(&mut vate));
    send("127.0.0.1", to, &words(&[4, 1, 0x7F00_0001, 1, 0, 0]));
    let warning = "warning exporters: 127.0.0.1 sends nothing that counts (1 unknown_version)";
    eventually(warning, || http.get("/healthz?verbose").1.contains(warning).then_some(()));
    send("127.0.0.1", to, &v5(0, &fan_in("10.0.0.1", "1.0.0.0", 1)));
    let calm = "exporters: nothing is amiss";
    eventually(calm, || http.get("/healthz?verbose").1.contains(calm).then_some(()));
}
