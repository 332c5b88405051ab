//! What a real NATS server can refuse or be set to, and how vate says so.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::cluster::{COLLECT, REPLAY};
use crate::support::appliance::{Http, LOOPING, RUN_FILE};
use crate::support::nats::{Cluster, ask, start_server};
use crate::support::traffic::{fan_in, pcap};
use crate::support::{Row, Scratch, counts, error};

fn with_flood(server: &str) -> Cluster {
    let cluster = Cluster::new(server, "cluster.edges = ['a']\ncluster.edge = 'a'\n");
    cluster.scratch.write("a.pcap", pcap(fan_in(0, "10.0.0.1", "1.0.0.0", 5000)));
    cluster
}

fn edit_stream(cluster: &Cluster, changes: Value) {
    let mut config = ask(cluster, "STREAM.INFO.vate", &Value::Null)["config"].take();
    config.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    assert_eq!(ask(cluster, "STREAM.UPDATE.vate", &config)["error"], Value::Null);
}

#[test]
fn an_inline_edge_forwards_through_a_mismatch_and_publishes_once_that_is_mended() {
    let cluster = with_flood("");
    cluster.scratch.vate(&format!("{REPLAY} a.pcap --set sketch.slots=2048")).ok();
    let mut edge = cluster.live_edge("a", "");
    edge.until_logged("sketch.slots is 4096 here and 2048 there");
    edge.until_row(|row| row.host == "10.0.0.1");
    let http = Http::of(&mut edge);
    let (status, health) = http.get("/healthz?verbose");
    assert!(status == 200 && health.contains("failed  cluster: "), "{health}");

    ask(&cluster, "STREAM.DELETE.vate", &Value::Null);
    edge.until_logged("works again");
    cluster.scratch.start(COLLECT).until_row(|row| error(row.count, 5000) < 0.05);
}

/// The first table of docs/cluster.md whose rows start with a subject: each with who needs it.
fn documented_permissions(role: &str) -> Vec<(String, bool)> {
    let row = |line: &str| {
        let cells: Vec<&str> = line.strip_prefix("| `")?.split(" | ").collect();
        let subject =
            cells[0].trim_end_matches('`').replace("STREAM_NAME", "vate").replace("EDGE", "a");
        let is_permission = ["publish", "subscribe"].contains(cells.get(1)?);
        (is_permission && cells[2].contains(role)).then(|| (subject, cells[1] == "publish"))
    };
    include_str!("../../docs/cluster.md").lines().filter_map(row).collect()
}

#[test]
fn the_manuals_permissions_are_enough_and_each_that_is_missing_is_named() {
    let user = |name: &str, permissions: &[(String, bool)]| {
        let allow = |to_publish: bool| {
            let own = permissions.iter().filter(|(_, publishes)| *publishes == to_publish);
            json!(own.map(|(subject, _)| subject.as_str()).chain(["nothing"]).collect::<Vec<_>>())
        };
        format!(
            "{{user: {name}, password: p, permissions: {{publish: {}, subscribe: {}}}}}",
            allow(true),
            allow(false)
        )
    };
    let roles = [("edge", format!("{REPLAY} a.pcap")), ("collector", format!("{COLLECT} --drain"))];
    let mut users = Vec::new();
    for (role, _) in &roles {
        let all = documented_permissions(role);
        assert_eq!(all.len(), 5);
        users.push(user(role, &all));
        for missing in 0..all.len() {
            users.push(user(
                &format!("{role}{missing}"),
                &[&all[..missing], &all[missing + 1..]].concat(),
            ));
        }
    }
    let cluster = with_flood(&format!("authorization {{ users: [{}] }}", users.join("\n")));
    let as_user = |command: &str, user: &str, minutes: usize| {
        let url = format!("--set cluster.url=nats://{user}:p@127.0.0.1:{}", cluster.port);
        cluster.scratch.vate(&format!("{command} {url} --set cluster.retention={minutes}m"))
    };
    for (number, (role, command)) in roles.iter().enumerate() {
        for (missing, (subject, _)) in documented_permissions(role).iter().enumerate() {
            // Only the first role finds no stream, and only a longer retention updates it.
            if subject.contains("CREATE") && number > 0 {
                continue;
            }
            if subject.contains("UPDATE") {
                as_user(command, role, 20).ok();
            }
            let minutes = if subject.contains("UPDATE") { 90 } else { 20 };
            let log = as_user(command, &format!("{role}{missing}"), minutes)
                .ends(1, "Permissions Violation")
                .err;
            assert!(log.contains(subject.split(['*', '>']).next().unwrap()), "{subject} in {log}");
        }
        assert!(!as_user(command, role, 30).ok().rows().is_empty());
    }
}

#[test]
fn a_streams_own_settings_are_kept_heeded_or_named() {
    let cluster = with_flood("");
    let scratch = &cluster.scratch;
    scratch.write("empty.pcap", pcap([]));
    scratch.vate(&format!("{REPLAY} empty.pcap")).ok();
    edit_stream(&cluster, json!({"max_msg_size": 100}));
    scratch.vate(&format!("{REPLAY} a.pcap")).ends(2, "max_msg_size");

    edit_stream(&cluster, json!({"max_msg_size": 2000, "max_bytes": 1 << 30}));
    let own = scratch.vate(&format!("{REPLAY} a.pcap --set cluster.retention=2h")).ok().rows();
    assert!(scratch.vate(&format!("{COLLECT} --drain")).ok().rows() == own);
    let config = ask(&cluster, "STREAM.INFO.vate", &Value::Null)["config"].take();
    assert_eq!([&config["max_age"], &config["max_bytes"]], [7_200_000_000_000u64, 1 << 30]);

    edit_stream(&cluster, json!({"allow_direct": false}));
    scratch.vate(&format!("{COLLECT} --drain")).ends(2, "allow_direct");
}

fn free_ports<const N: usize>() -> [u16; N] {
    [(); N]
        .map(|()| TcpListener::bind("127.0.0.1:0").unwrap())
        .map(|own| own.local_addr().unwrap().port())
}

#[test]
fn a_cluster_of_three_servers_works_with_any_one_of_them_down() {
    let scratch = Scratch::new();
    let ports: [u16; 6] = free_ports();
    let urls = |ports: &[u16]| {
        ports.iter().map(|port| format!("nats://127.0.0.1:{port}")).collect::<Vec<_>>()
    };
    let (clients, routes) = (urls(&ports[..3]), urls(&ports[3..]));
    let start = |n: usize| {
        let cluster =
            format!("--cluster_name c --cluster {} --routes {}", routes[n], routes.join(","));
        start_server(&scratch, &format!("-n s{n} -sd store{n} -p {} {cluster}", ports[n]))
    };
    let mut servers = [0, 1, 2].map(|n| Some(start(n)));
    scratch.write("a.toml", format!("{LOOPING}sketch.seed = 7\nwindow.slices = 10\n[cluster]\nedges = ['a']\nurl = {clients:?}"));
    scratch.write("a.pcap", pcap(fan_in(0, "10.0.0.1", "1.0.0.0", 500)));
    let mut edge = scratch.start(&format!("{RUN_FILE} --set cluster.edge=a"));
    let mut collector = scratch.start(COLLECT);
    collector.until_row(|_| true);
    assert!(!(edge.so_far().err + &collector.so_far().err).contains("only one replica"));

    for (down, server) in servers.iter_mut().enumerate().take(2) {
        server.take().unwrap().stop(Signal::SIGKILL);
        let seen = edge.so_far().rows().len();
        let later = edge.until("a later row", |so_far| so_far.rows().get(seen + 20).cloned());
        let is_later =
            |row: &Row| row.time[..19] > later.time[..19] && error(row.count, 500) < 0.05;
        collector.until_row(is_later);
        // A process that starts now finds its way in too.
        scratch.start(COLLECT).until_row(is_later);
        *server = Some(start(down));
    }
}

/// Forwards to the server with 15 ms of delay each way, and cuts the first connection that has
/// carried `cut_after` bytes. Gives its port, and the most messages that it held back at once.
fn far_way_to(server: u16, cut_after: usize) -> (u16, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let most_at_once = Arc::new(AtomicUsize::new(0));
    let seen = most_at_once.clone();
    let carry = move |mut from: TcpStream, mut to: TcpStream, mut left: usize| {
        let seen = seen.clone();
        std::thread::spawn(move || {
            let mut bytes = vec![0; 1 << 20];
            while from.peek(&mut bytes).is_ok_and(|length| length > 0) {
                crate::support::let_pass(Duration::from_millis(15));
                let length = from.read(&mut bytes).unwrap_or(0);
                seen.fetch_max(
                    bytes[..length].windows(10).filter(|w| w == b"HPUB vate.").count(),
                    Relaxed,
                );
                left = left.saturating_sub(length);
                if left == 0 || to.write_all(&bytes[..length]).is_err() {
                    break;
                }
            }
            let _ = to.shutdown(Shutdown::Both);
        });
    };
    std::thread::spawn(move || {
        for (number, client) in listener.incoming().flatten().enumerate() {
            let Ok(server) = TcpStream::connect(("127.0.0.1", server)) else { return };
            carry(server.try_clone().unwrap(), client.try_clone().unwrap(), usize::MAX);
            carry(client, server, if number == 0 { cut_after } else { usize::MAX });
        }
    });
    (port, most_at_once)
}

#[test]
fn over_a_long_way_several_messages_are_in_flight_and_a_cut_loses_none() {
    let cluster =
        Cluster::new("max_payload: 4096", "cluster.edges = ['a']\ncluster.partitions = 1\n");
    let scratch = &cluster.scratch;
    scratch.vate("gen --hosts 10000 --duration 1s -o a.pcap").ok();
    let (port, most_at_once) = far_way_to(cluster.port, 300_000);
    let edge =
        format!("{REPLAY} a.pcap --last --set cluster.edge=a --set cluster.url=127.0.0.1:{port}");
    let own = scratch.vate(&edge).ends(0, "works again").rows();
    assert!(most_at_once.load(Relaxed) >= 8 && own.len() > 20);
    assert_eq!(
        counts(&scratch.vate(&format!("{COLLECT} --drain --last")).ok().rows()),
        counts(&own)
    );
}
