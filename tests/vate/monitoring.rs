//! The files of conf/ for Prometheus and Grafana, against a real Prometheus, and the manual's list of metrics.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::appliance::{Http, LOOPING, RUN_FILE};
use crate::support::nats::Cluster;
use crate::support::traffic::{fan_in, pcap};
use crate::support::{Running, Scratch, eventually};

const RULES: &str = include_str!("../../conf/prometheus-rules.yml");
const MEASURES: &str =
    "measure = [{}, { count = 'packets_received' }, { count = 'bits_received', min = 1 }]\n";

/// An appliance with ports, flow export and every unit.
fn appliance(scratch: &Scratch) -> (Running, Http) {
    scratch.write("a.pcap", pcap(fan_in(0, "10.0.0.1", "1.0.0.0", 500)));
    scratch.write(
        "box.toml",
        format!("{LOOPING}{MEASURES}flows.listen = ['127.0.0.1:0']\nwindow.slices = 5"),
    );
    let mut vate = scratch.start(&RUN_FILE.replace("a.toml", "box.toml"));
    let http = Http::of(&mut vate);
    vate.until_row(|_| true);
    (vate, http)
}

fn metrics_in(text: &str) -> BTreeSet<String> {
    let words = text.split(|letter: char| !letter.is_ascii_lowercase() && letter != '_');
    words.filter(|word| word.starts_with("vate_") && word.len() > 5).map(String::from).collect()
}

#[test]
fn the_manual_lists_every_metric_and_the_rules_use_no_other() {
    let cluster = Cluster::new("", "cluster.edges = ['a']\n");
    let (_vate, of_box) = appliance(&cluster.scratch);
    let mut collector = cluster.scratch.start(crate::cluster::COLLECT);
    let of_collector = Http::of(&mut collector);
    let offered = eventually("the collector's metrics", || {
        let text = of_box.get("/metrics").1 + &of_collector.get("/metrics").1;
        let types: Vec<&str> = text.lines().filter(|line| line.starts_with("# TYPE")).collect();
        Some(metrics_in(&types.join(" "))).filter(|all| all.contains("vate_edge_items_total"))
    });
    assert_eq!(offered, metrics_in(include_str!("../../docs/metrics.md")));
    assert!(metrics_in(RULES).is_subset(&offered));
}

#[test]
fn a_real_prometheus_takes_the_rules_and_has_data_for_every_query_of_the_dashboard() {
    let scratch = Scratch::new();
    let (vate, http) = appliance(&scratch);
    scratch.write("rules.yml", RULES);
    let job =
        format!("{{ job_name: vate, static_configs: [{{ targets: ['{}'] }}] }}", http.address);
    let timing = "global: { scrape_interval: 1s, evaluation_interval: 1s }";
    scratch.write(
        "prometheus.yml",
        format!("{timing}\nrule_files: [rules.yml]\nscrape_configs: [{job}]"),
    );
    let mut command = std::process::Command::new("prometheus");
    let options =
        "--config.file prometheus.yml --storage.tsdb.path data --web.listen-address 127.0.0.1:0";
    let mut prometheus =
        scratch.spawn(command.args(options.split(' ')).current_dir(scratch.path("")));
    let address = prometheus.until("its port", |so_far| {
        let line = so_far.err.lines().find(|line| line.contains("Listening on"))?;
        Some(line.split_once("address=")?.1.split(' ').next()?.to_string())
    });
    prometheus.until_logged("Server is ready");
    let curl = format!("curl --silent --noproxy '*' {address}");
    let until_data_for = |query: &str| {
        scratch.write("query", query);
        let ask = format!("{curl}/api/v1/query --get --data-urlencode query@query; echo");
        let answer = || serde_json::from_str::<Value>(&scratch.shell(&ask).out).ok();
        eventually(query, || answer()?["data"]["result"].get(0).cloned());
    };

    let dashboard: Value =
        serde_json::from_str(include_str!("../../conf/grafana-dashboard.json")).unwrap();
    for target in dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap())
    {
        let query = target["expr"]
            .as_str()
            .unwrap()
            .replace("$instance", ".*")
            .replace("$__rate_interval", "1m");
        until_data_for(&query);
    }
    drop(vate);
    until_data_for("ALERTS{alertname='VateDown'}");
    let own = scratch.shell(&format!("{curl}/metrics")).out;
    let value = |name: &str| {
        own.lines().find(|line| line.starts_with(name))?.rsplit(' ').next()?.parse().ok()
    };
    assert_eq!(value("prometheus_rule_group_rules"), Some(RULES.matches("- alert:").count()));
    assert_eq!(value("prometheus_rule_evaluation_failures_total"), Some(0));
}
