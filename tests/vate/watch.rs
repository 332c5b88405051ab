//! The HTTP API, the metrics, and the commands that ask a running appliance.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::appliance::{Http, LOOPING, RUN_FILE};
use crate::support::traffic::{fan_in, nth, pcap};
use crate::support::{Row, Running, Scratch, error, eventually};

const NAME: &str = "<b>\"x\\";

pub fn appliance(more: &str) -> (Scratch, Running, Http) {
    let scratch = Scratch::new();
    let crowd =
        (0..60).flat_map(|host| fan_in(0, &nth("10.1.0.0", host).to_string(), "3.0.0.0", 150));
    scratch.write(
        "a.pcap",
        pcap(
            crowd
                .chain(fan_in(0, "10.0.0.1", "1.0.0.0", 5000))
                .chain(fan_in(0, "10.0.0.2", "1.0.0.0", 7)),
        ),
    );
    scratch.write("token", "sesame\n");
    let tables = format!("[[measure]]\nname = '{NAME}'\n[[alert]]\nname = 'flood'\nabove = 4000");
    scratch.write("a.toml", format!("{LOOPING}report.windows = [5, 300]\n{tables}"));
    let mut vate = scratch.start(&format!("{RUN_FILE} {more}"));
    let http = Http::of(&mut vate);
    vate.until_logged("alert flood: start");
    eventually("a whole report", || (vate.so_far().rows().len() > 500).then_some(()));
    (scratch, vate, http)
}

#[test]
fn the_api_gives_the_top_any_host_the_latencies_and_the_alerts() {
    let (_scratch, _vate, http) = appliance("");
    assert_eq!(http.get("/healthz"), (200, "ok\n".into()));
    let rows = |path| serde_json::from_value::<Vec<Row>>(http.json(path)).unwrap();
    let top = rows("/api/v1/top");
    assert!(top.len() == 2 * 61 && top[0].host == "10.0.0.1" && error(top[0].count, 5000) < 0.05);
    let unreported: Vec<_> = rows("/api/v1/hosts/10.0.0.2")
        .iter()
        .map(|row| (row.window, row.count.abs_diff(7) <= 3))
        .collect();
    assert_eq!(unreported, [(5, true), (300, true)]);
    let unseen = rows("/api/v1/hosts/2001:db8::1");
    assert!(unseen.len() == 2 && unseen.iter().all(|row| row.count <= 3), "{unseen:?}");
    assert_eq!(http.json("/api/v1/alerts")[0]["host"], "10.0.0.1");
    assert!(http.json("/api/v1/latency")["forward"]["p50"].as_u64() > Some(0));
    assert_eq!([http.get("/api/v1/hosts/nobody").0, http.get("/nothing").0], [400, 404]);
    assert_eq!(http.send("DELETE /api/v1/top HTTP/1.1\r\n\r\n").0, 405);
}

#[test]
fn promtool_accepts_the_metrics() {
    let (scratch, _vate, http) = appliance("");
    let metrics = http.get("/metrics").1;
    scratch.write("metrics", &metrics);
    assert_eq!(scratch.shell("promtool check metrics < metrics").err, "");
    assert_eq!(metrics.matches("\nvate_host_distinct{").count(), 2 * 50);
    for series in [
        "vate_port_forwarded_total{port=\"net_pcap0\"}",
        "vate_packets_skipped_total{reason=\"not_ip\"} 0",
        "vate_port_up{port=\"net_pcap0\"} 1",
        "vate_port_refused_total{port=\"net_pcap0\"} 0",
        "vate_packets_unmeasured_total ",
        "vate_pool_load_ratio 0.01",
        "vate_latency_seconds_bucket{le=\"+Inf\",stage=\"scan\"}",
        "vate_alerts_open 1",
    ] {
        assert!(metrics.contains(series), "{series} in {metrics}");
    }
}

#[test]
fn any_address_but_loopback_needs_a_token() {
    Scratch::new().vate("check --set http.listen=0.0.0.0:9469").ends(2, "http.token_file");
    let (scratch, _vate, http) = appliance("--set http.token_file=token");
    let status = |path, token| {
        http.send(&format!("GET {path} HTTP/1.1\r\nAuthorization: Bearer {token}\r\n\r\n")).0
    };
    for path in ["/", "/healthz", "/metrics", "/api/v1/top", "/ui/overview"] {
        assert_eq!(
            [http.get(path).0, status(path, "sesam"), status(path, "sesame")],
            [401, 401, 200],
            "{path}"
        );
    }
    scratch.vate(&format!("query 10.0.0.1 {}", http.option())).ends(1, "http.token_file");
    scratch.vate(&format!("query 10.0.0.1 {} --set http.token_file=token", http.option())).ok();

    let late = format!("{RUN_FILE} --set http.token_file=late");
    scratch.vate(&format!("{late} --set dpdk.mode=tap")).ends(2, "cannot be read");
    let mut inline = scratch.start(&late);
    inline.until_logged("cannot be read");
    inline.until_row(|_| true);
    scratch.write("late", "sesame");
    assert_eq!(Http::of(&mut inline).get("/healthz").0, 401);
}

#[test]
fn slow_large_and_many_requests_meet_their_limits() {
    let (_scratch, vate, http) = appliance("");
    assert!(matches!(
        http.send(&format!("GET / HTTP/1.1\r\nX: {}\r\n\r\n", "x".repeat(20_000))).0,
        0 | 431
    ));
    assert_eq!(http.send("GET / HTTP/1.1\r\nContent-Length: 999999999\r\n\r\n").0, 413);
    assert_eq!(http.send("GET /metrics HTTP/1.1\r\nHost: rebound.example\r\n\r\n").0, 403);
    let mut idle: Vec<_> = (0..300).map(|_| TcpStream::connect(&http.address).unwrap()).collect();
    idle[299].write_all(b"GET / HT").unwrap();
    assert_eq!(http.get("/healthz").0, 200);
    assert!(std::fs::read_dir(format!("/proc/{}/fd", vate.pid())).unwrap().count() < 128 + 40);
    // The server hangs up on the one that never finishes.
    idle[299].read_to_end(&mut Vec::new()).unwrap();
}

#[test]
fn query_and_latency_print_what_the_appliance_knows() {
    let (scratch, vate, http) = appliance("");
    let ask = |line: &str| scratch.vate(&format!("{line} {}", http.option()));
    assert_eq!(ask("query 10.0.0.1 --format jsonl").ok().rows().len(), 2);
    assert!(ask("query 10.0.0.1").ok().out.contains("95 % INTERVAL"));
    ask("query 192.0.2.1").ends(0, "does not count 192.0.2.1: it is not in network.inside");
    ask("query 10.0.0.0/24").ends(1, "no measure has 10.0.0.0/24 as a host");
    assert_eq!(ask("top --top 1 --format jsonl").ok().rows().len(), 2);
    assert!(ask("top --min 1000000 --format jsonl").ok().rows().is_empty());
    let table = ask("latency --recent").ok().out;
    assert!(
        ["forward", "queue", "scan", "estimate", "preserve", "report", "█"]
            .iter()
            .all(|word| table.contains(word))
    );

    let hgrm = ask("latency forward --hgrm").ok().out;
    let numbers = |line: &str| {
        line.split_whitespace().map(|word| word.parse().ok()).collect::<Option<Vec<f64>>>()
    };
    let steps: Vec<Vec<f64>> = hgrm.lines().skip(2).filter_map(numbers).collect();
    assert!(
        hgrm.starts_with("       Value     Percentile TotalCount 1/(1-Percentile)\n\n")
            && hgrm.contains("SubBuckets     =          256]"),
        "{hgrm}"
    );
    assert!(steps.is_sorted() && steps[0][1] == 0.0 && steps.last().unwrap()[1] == 1.0, "{hgrm}");
    drop(vate);
    ask("latency").ends(1, "no appliance answers at");
}
