//! Edges and collectors, on a real nats-server on loopback.

use std::collections::BTreeMap;
use std::io::Write;
use std::process::Stdio;

use nix::sys::signal::Signal;

use crate::alerts::events_in;
use crate::cuda::on_engine;
use crate::support::appliance::{Http, RUN_FILE};
use crate::support::nats::{Cluster, flush, parts, publish, received};
use crate::support::traffic::{fan_in, pcap, record};
use crate::support::{Row, Scratch, counts, error, eventually};

pub const COLLECT: &str = "collect -c a.toml --format jsonl";
pub const REPLAY: &str = "replay -c a.toml --format jsonl";

/// Splits `all.pcap` over three edges, so that each packet is at one or two of them.
fn split(scratch: &Scratch, traffic: &str) {
    scratch.vate(&format!("gen {traffic} -o all.pcap")).ok();
    let all = scratch.read("all.pcap");
    for (edge, name) in ["a", "b", "c"].into_iter().enumerate() {
        let own = all[24..].chunks(76).enumerate().filter(|(n, _)| n % 3 == edge || n % 7 == edge);
        scratch.write(
            &format!("{name}.pcap"),
            [&all[..24], &own.flat_map(|(_, record)| record).copied().collect::<Vec<_>>()].concat(),
        );
    }
}

const THREE: &str = "cluster.edges = ['a', 'b', 'c']\ncluster.wait = '5m'\nwindow.slices = 12\nreport.windows = [3, 12]\n";

#[test]
fn three_overlapping_edges_give_the_counts_of_one_box_in_any_order_of_starting() {
    let cluster = Cluster::new("max_payload: 4096", THREE);
    let scratch = &cluster.scratch;
    split(scratch, "--hosts 50000 --flood 200000 --duration 3s");
    let one_box = scratch.vate(&format!("{REPLAY} all.pcap")).ok().rows();
    let alone = scratch.vate(&format!("{REPLAY} b.pcap")).ok().out;

    let first = scratch.start(&format!("{COLLECT} --drain"));
    let edges = ["a", "b"]
        .map(|edge| scratch.start(&format!("{REPLAY} {edge}.pcap --set cluster.edge={edge}")));
    assert!(edges.map(|edge| edge.wait().ok().out)[1] == alone, "an edge reports as before");
    scratch.vate(&format!("{REPLAY} c.pcap --set cluster.edge=c")).ok();
    assert!(one_box.len() > 2000 && first.wait().ok().rows() == one_box);
    let slow_reader = format!("$VATE {COLLECT} --drain | (sleep 3; cat)");
    assert!(scratch.shell(&slow_reader).rows() == one_box);
    let last: Vec<Row> =
        one_box.iter().filter(|row| row.time == one_box[one_box.len() - 1].time).cloned().collect();
    assert!(
        on_engine(scratch, &format!("{COLLECT} --drain --last"), "cuda").wait().ok().rows() == last
    );
}

#[test]
fn with_two_collectors_each_host_has_one_owner_and_no_worse_an_error() {
    let cluster =
        Cluster::new("", "cluster.edges = ['a', 'b', 'c']\ncluster.wait = '5m'\nreport.min = 80\n");
    let scratch = &cluster.scratch;
    split(scratch, "--hosts 200000 --duration 3s");
    for edge in ["a", "b", "c"] {
        scratch.vate(&format!("{REPLAY} {edge}.pcap --last --set cluster.edge={edge}")).ok();
    }
    let rows = |line: String| scratch.vate(&format!("{line} --last")).ok().rows();
    let halves =
        ["[0,1]", "[2,3]"].map(|owns| rows(format!("{COLLECT} --drain --set cluster.owns={owns}")));
    assert!(halves.iter().all(|half| half.len() > 400));
    let truth = counts(&rows(format!("{REPLAY} all.pcap --exact --min 150")));
    let total_error = |counts: BTreeMap<String, u64>| {
        truth.iter().map(|(host, &peers)| error(counts[host], peers)).sum::<f64>()
    };
    assert!(
        total_error(counts(&halves.concat()))
            < total_error(counts(&rows(format!("{REPLAY} all.pcap"))))
    );
}

#[test]
fn a_flood_costs_a_bounded_number_of_bytes() {
    let scratch = &Cluster::new("", "");
    let script = format!(
        "$VATE gen --flood 5000000 --duration 100ms | $VATE {REPLAY} - --set cluster.edge=a --summary s.json"
    );
    scratch.scratch.shell(&script);
    let bytes = scratch.scratch.json("s.json")["cluster"]["bytes"].as_u64().unwrap();
    assert!((3 * 4096 * 8..5 * 4096 * 8 + 2000).contains(&bytes), "{bytes}");
}

#[test]
fn a_mismatch_is_refused_by_its_key_and_no_secret_is_logged() {
    let cluster = Cluster::new("", "cluster.edges = ['a']\n");
    let scratch = &cluster.scratch;
    scratch.write("a.pcap", pcap([]));
    scratch.vate(&format!("{REPLAY} a.pcap --set cluster.edge=a")).ok();
    for (setting, key) in [
        ("sketch.seed=5", "sketch.seed differs"),
        ("sketch.slots=2048", "sketch.slots is 2048 here and 4096 there"),
        ("sketch.tiers=4", "sketch.tiers"),
        ("window.slice=1s", "window.slice"),
        ("measure.0.count=flows", "measure is flows"),
        ("cluster.partitions=2", "cluster.partitions"),
        ("report.min=50", "report.min"),
    ] {
        let tap = format!("{RUN_FILE} --set dpdk.mode=tap");
        for command in [format!("{COLLECT} --drain"), format!("{REPLAY} a.pcap"), tap] {
            let log = scratch
                .vate(&format!("{command} --set cluster.edge=a --set {setting}"))
                .ends(2, key)
                .err;
            assert!(!log.contains("918273645"));
        }
    }
    assert!(
        scratch.vate(&format!("{COLLECT} --drain --set window.slices=9000")).ok().rows().is_empty()
    );
}

#[test]
fn credentials_and_tls_come_from_the_configuration() {
    let server = "tls { cert_file: cert.pem, key_file: key.pem, ca_file: cert.pem, verify: true }\nauthorization { user: edge, password: \"hunter/2\" }";
    let cluster = Cluster::new(
        server,
        "cluster.edges = ['a']\ncluster.cert_file = 'cert.pem'\ncluster.key_file = 'key.pem'\n",
    );
    cluster.scratch.write("a.pcap", pcap(fan_in(0, "10.0.0.1", "1.0.0.0", 500)));
    let vate = |command: &str, password: &str, more: &str| {
        let url = format!("--set cluster.url=tls://edge:{password}@127.0.0.1:{}", cluster.port);
        let outcome = cluster.scratch.vate(&format!("{command} {url} {more}"));
        assert!(!outcome.err.contains("hunter"), "{}", outcome.err);
        outcome
    };
    let (edge, trust) =
        (format!("{REPLAY} a.pcap --set cluster.edge=a"), "--set cluster.ca_file=cert.pem");
    vate(&edge, "hunter3", trust).ends(1, "authorization violation");
    vate(&edge, "hunter%2F2", trust).ok();
    assert_eq!(vate(&format!("{COLLECT} --drain"), "hunter%2F2", trust).ok().rows().len(), 1);
    vate("check", "hunter:@/", "").ends(2, "cluster.url");
}

#[test]
fn repeated_and_foreign_messages_change_nothing() {
    let cluster = Cluster::new("", "cluster.edges = ['a']\ncluster.partitions = 1\n");
    let scratch = &cluster.scratch;
    scratch.write(
        "a.pcap",
        pcap((0..3).flat_map(|second| fan_in(second, "10.0.0.1", &format!("1.{second}.0.0"), 300))),
    );
    let mut client = cluster.client();
    client.get_mut().write_all(b"SUB vate.0.a 1\r\n").unwrap();
    flush(&mut client);
    let rows = scratch.vate(&format!("{REPLAY} a.pcap --set cluster.edge=a")).ok().rows();

    let (_, first) = received(&mut client).remove(0);
    let (mut client, newer) = (cluster.client(), [&first[..4], &[2], &first[5..]].concat());
    for payload in [&first[..], &first[..100], b"hello", &newer] {
        publish(&mut client, "vate.0.a", payload);
    }
    flush(&mut client);
    eventually("the server to store them", || {
        assert!(scratch.vate(&format!("{COLLECT} --drain --summary s.json")).ok().rows() == rows);
        (scratch.json("s.json")["cluster"]["rejected"] == 3).then_some(())
    });
}

#[test]
fn a_collector_stopped_before_its_first_report_does_not_blame_the_threshold() {
    let cluster = Cluster::new("", "cluster.edges = ['a']\n");
    let mut collector = cluster.scratch.start(&format!("{COLLECT} --drain --last"));
    collector.until_logged("collecting partitions");
    collector.stop(Signal::SIGTERM).ends(0, "before any slice was reported");
}

#[test]
fn a_missing_edge_is_named_and_its_data_counts_when_it_comes() {
    let cluster = Cluster::new("", "cluster.edges = ['a', 'b']\ncluster.wait = '300ms'\n");
    let scratch = &cluster.scratch;
    for (edge, first) in [("a", "1.0.0.0"), ("b", "2.0.0.0")] {
        scratch.write(&format!("{edge}.pcap"), pcap(fan_in(0, "10.0.0.1", first, 1000)));
    }
    scratch.vate(&format!("{REPLAY} a.pcap --set cluster.edge=a")).ok();
    let mut collector = scratch.start(&format!("{COLLECT} --drain"));
    collector.until_row(|row| row.partial && error(row.count, 1000) < 0.05);
    scratch.vate(&format!("{REPLAY} b.pcap --set cluster.edge=b")).ok();
    let outcome = collector.wait().ends(0, "edge b (partition 0) is missing").ends(0, " items in ");
    assert!(!outcome.err.contains("0 packets"));
    let last = outcome.rows().pop().unwrap();
    assert!(last.partial && error(last.count, 2000) < 0.05, "{last:?}");
}

#[test]
fn kill_9_of_the_server_and_of_a_collector_loses_nothing_of_a_replay() {
    let mut cluster = Cluster::new(
        "",
        "cluster.edges = ['a']\ncluster.wait = '5m'\nstate = { file = 'state', every = '20ms' }\n",
    );
    let second = |second| fan_in(second, "10.0.0.1", &format!("1.{second}.0.0"), 400);
    cluster.scratch.write("a.pcap", pcap((0..9).flat_map(second)));
    let one_box = cluster.scratch.vate(&format!("{REPLAY} a.pcap")).ok().rows();
    let mut edge = cluster.scratch.spawn(
        cluster.scratch.command(&format!("{REPLAY} - --set cluster.edge=a")).stdin(Stdio::piped()),
    );
    let mut wire = edge.stdin();
    wire.write_all(&pcap((0..4).flat_map(second))).unwrap();

    let mut collector = cluster.scratch.start(&format!("{COLLECT} --drain"));
    collector.until_row(|row| row.count > 1100);
    eventually("a save", || cluster.scratch.path("state").exists().then_some(()));
    collector.stop(Signal::SIGKILL);
    cluster.kill_server();
    (4..9)
        .flat_map(second)
        .for_each(|(second, frame)| wire.write_all(&record(second, &frame)).unwrap());
    drop(wire);
    edge.until_logged("is tried again");
    let collector = cluster.scratch.start(&format!("{COLLECT} --drain"));
    cluster.start_server();
    edge.wait().ok();
    let rows = collector.wait().ends(0, "restored state").rows();
    assert!(
        rows.len() >= 50
            && one_box.ends_with(&rows[rows.len() - 50..])
            && rows.iter().all(|row| !row.partial)
    );

    std::fs::remove_file(cluster.scratch.path("state")).unwrap();
    assert!(
        cluster.scratch.vate(&format!("{COLLECT} --drain")).ok().rows() == one_box,
        "from the stream alone"
    );
}

#[test]
fn kill_9_of_live_edges_is_flagged_and_leaves_nobody_blackholed() {
    let settings = "cluster.edges = ['a', 'b']\ncluster.wait = '1s'\nwindow.slices = 20\n";
    let cluster = Cluster::new("", settings);
    let scratch = &cluster.scratch;
    for (edge, first) in [("a", "1.0.0.0"), ("b", "1.0.1.244")] {
        scratch.write(&format!("{edge}.pcap"), pcap(fan_in(0, "10.0.0.1", first, 1000)));
    }
    let alert = "--set alert=[{name='flood',above=1420,exec=['tee','-a','events']}]";
    let (mut collector, [a, b]) = (
        scratch.start(&format!("{COLLECT} {alert}")),
        ["a", "b"].map(|edge| cluster.live_edge(edge, "")),
    );
    let http = Http::of(&mut collector);
    collector.until_row(|row| error(row.count, 1500) < 0.05);
    assert!(error(http.json("/api/v1/hosts/10.0.0.1")[0]["count"].as_u64().unwrap(), 1500) < 0.05);
    assert_eq!(events_in(scratch, "events", 1)[0]["state"], "start");

    b.stop(Signal::SIGKILL);
    collector.until_logged("edge b (partition 3) is missing");
    collector.until("a's count alone", |so_far| {
        so_far.rows().pop().filter(|row| row.partial && error(row.count, 1000) < 0.05)
    });
    assert_eq!(events_in(scratch, "events", 2)[1]["state"], "end");
    let b = cluster.live_edge("b", "");
    events_in(scratch, "events", 3);
    drop((a, b));
    assert_eq!(events_in(scratch, "events", 4)[3]["count"], 0, "with every edge down");
    collector.stop(Signal::SIGTERM).ends(0, "edge b (partition 0) is back");
}

#[test]
fn with_the_server_down_an_edge_forwards_on_counts_its_drops_and_reconnects() {
    let mut cluster = Cluster::new(
        "",
        "cluster.edges = ['a']\ncluster.wait = '5m'\ncluster.queue_mib = 1\nwindow.slices = 5\n",
    );
    cluster.scratch.vate("gen --hosts 5000 --flood 3000 -o a.pcap").ok();
    let (mut collector, mut edge) = (
        cluster.scratch.start(&format!("{COLLECT} --drain --top 1")),
        cluster.live_edge("a", "--top 1 --summary s.json"),
    );
    collector.until_row(|_| true);
    cluster.kill_server();
    edge.until_logged("its oldest items are dropped");
    let meanwhile = edge.so_far().rows().len();
    edge.until("its own reports", |so_far| (so_far.rows().len() > meanwhile + 10).then_some(()));
    let before = collector.so_far().rows().len();
    cluster.start_server();
    collector.until("the gap", |so_far| {
        so_far.rows()[before..].iter().any(|row| row.partial).then_some(())
    });
    let own = edge.stop(Signal::SIGTERM).ok().rows().pop().unwrap();
    let last = collector.wait().ok().rows().pop().unwrap();
    assert!(last.time == own.time && error(last.count, own.count) < 0.02);
    let summary = cluster.scratch.json("s.json");
    assert!(summary["cluster"]["dropped"].as_u64() > Some(0) && summary["dropped"] == 0);
}

#[test]
fn a_live_edge_whose_clock_is_off_is_named() {
    for (offset, expected) in
        [("+1h", "s ahead of the NATS server's"), ("-1h", "s behind the NATS server's")]
    {
        let cluster = Cluster::new("", "cluster.edges = ['a']\n");
        cluster.scratch.write("a.pcap", pcap(fan_in(0, "10.0.0.1", "1.0.0.0", 500)));
        cluster.scratch.shell(&format!("FAKETIME_DONT_FAKE_MONOTONIC=1 faketime -m -f {offset} $VATE run -c a.toml --duration 1s --set cluster.edge=a"));
        let outcome = cluster.scratch.vate(&format!("{COLLECT} --drain")).ends(0, expected);
        assert!(outcome.err.contains("the clock of edge a") && !outcome.rows().is_empty());
    }
}

#[test]
fn a_collector_counts_a_flood_whose_small_work_an_edge_has_shed() {
    let cluster = Cluster::new("", "cluster.edges = ['a']\ncluster.partitions = 1\n");
    let scratch = &cluster.scratch;
    scratch.write("a.pcap", pcap(fan_in(0, "10.0.0.1", "1.0.0.0", 30_000)));
    let mut client = cluster.client();
    client.get_mut().write_all(b"SUB vate.0.a 1\r\n").unwrap();
    flush(&mut client);
    scratch.vate(&format!("{REPLAY} a.pcap --set cluster.edge=a")).ok();

    // The same run again as edge b, without tier 0, and with the flag 8 on a message that ends nothing.
    let messages = received(&mut client);
    assert_eq!(messages.len(), 1);
    let (header, items, samples) = parts(&messages[0].1);
    let items: Vec<u8> = items
        .chunks(8)
        .filter(|item| u16::from_le_bytes([item[0], item[1]]) >= 4096)
        .flatten()
        .copied()
        .collect();
    let mut shed = [header, &items, samples].concat();
    shed[6] = 8;
    shed[48..52].copy_from_slice(&(items.len() as u32 / 8).to_le_bytes());
    let mut end = header.to_vec();
    end[24] = 1;
    end[48..].fill(0);
    publish(&mut client, "vate.0.b", &shed);
    publish(&mut client, "vate.0.b", &end);
    flush(&mut client);

    let rows = scratch.vate(&format!("{COLLECT} --drain --set cluster.edges=['b']")).ok().rows();
    assert!(rows[0].partial && error(rows[0].count, 30_000) < 0.06, "{rows:?}");
}

#[test]
fn an_overloaded_edge_tells_of_shedding_in_flags_that_every_collector_knows() {
    let cluster = Cluster::new("", "cluster.partitions = 1\n");
    cluster.scratch.write("a.pcap", pcap(fan_in(0, "10.0.0.1", "1.0.0.0", 1000)));
    let mut client = cluster.client();
    client.get_mut().write_all(b"SUB vate.0.a 1\r\n").unwrap();
    flush(&mut client);
    // The buffers fill in microseconds, and so whenever a slice is closed.
    let _edge = cluster.live_edge("a", "--set engine.buffers=4 --set engine.batch=100");
    const LIVE_AND_LIGHT_LOSS: u8 = 4 | 8;
    eventually("a message that tells of shedding", || {
        let flags: Vec<_> =
            received(&mut client).iter().map(|(_, message)| [message[6], message[7]]).collect();
        assert!(flags.iter().all(|&flags| u16::from_le_bytes(flags) < 64));
        flags.contains(&[LIVE_AND_LIGHT_LOSS, 0]).then_some(())
    });
}

#[test]
fn a_capture_of_the_future_does_not_blind_a_collector_to_live_edges_even_by_its_state() {
    let cluster =
        Cluster::new("", "cluster.edges = ['a']\ncluster.wait = '1s'\nstate.file = 'state'\n");
    let scratch = &cluster.scratch;
    let tomorrow = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 86_400
        - crate::support::traffic::START;
    scratch.write("future.pcap", pcap(fan_in(tomorrow, "10.0.0.9", "2.0.0.0", 500)));
    scratch.write("a.pcap", pcap(fan_in(0, "10.0.0.1", "1.0.0.0", 500)));
    scratch.vate(&format!("{REPLAY} future.pcap --set cluster.edge=a --set state.file=other")).ok();
    assert_eq!(scratch.vate(&format!("{COLLECT} --drain")).ok().rows()[0].host, "10.0.0.9");

    let mut collector = scratch.start(COLLECT);
    collector.until_logged("which is in the future");
    collector.until_logged("it is from a capture of the future");
    let _edge = cluster.live_edge("a", "--set state.file=edge");
    collector.until_row(|row| row.host == "10.0.0.1" && error(row.count, 500) < 0.1);
}

#[test]
fn a_query_is_partial_until_a_collector_has_rebuilt_its_window() {
    let cluster =
        Cluster::new("max_payload: 4096", "cluster.edges = ['a']\nwindow.slices = 3000\n");
    let scratch = &cluster.scratch;
    let second = |second| fan_in(second, "10.0.0.1", &format!("1.{second}.0.0"), 1000);
    scratch.write("a.pcap", pcap((0..200).flat_map(second)));
    scratch.vate(&format!("{REPLAY} a.pcap --last --set cluster.edge=a")).ok();
    let mut collector = scratch.start(COLLECT);
    let http = Http::of(&mut collector);
    let mut answers_too_low = 0;
    eventually("the whole count", || {
        let row = http.json("/api/v1/hosts/10.0.0.1")[0].take();
        let is_whole = error(row["count"].as_u64()?, 200_000) < 0.1;
        assert!(is_whole || row["partial"] == true, "{row}");
        answers_too_low += u32::from(!is_whole);
        (row["partial"] == false).then_some(())
    });
    assert!(answers_too_low > 0);
}
