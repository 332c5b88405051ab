//! `vate check`, `vate gen`, and the files that come with them.

use std::path::Path;

use crate::support::{Scratch, counts, tshark};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn check_prints_a_configuration_that_reads_back_the_same() {
    let scratch = Scratch::new();
    for file in Path::new(ROOT).join("conf").read_dir().unwrap().map(|entry| entry.unwrap().path())
    {
        if file.extension().is_some_and(|extension| extension == "toml") {
            let first =
                scratch.vate(&format!("check -c {}", file.display())).ends(0, "memory needed");
            scratch.write("again.toml", &first.out);
            assert_eq!(scratch.vate("check -c again.toml").ok().out, first.out);
        }
    }
}

#[test]
fn wrong_arguments_and_configuration_exit_with_2() {
    let scratch = Scratch::new();
    scratch.write("box.toml", "[window]\nslices = 0\n");
    scratch
        .vate("check -c box.toml")
        .ends(2, "box.toml:2: window.slices is 0; it must be from 1 to 32767");
    for (setting, range) in [
        ("window.slices=many", "from 1 to 32767"),
        ("dpdk.mtu=70000", "from 1280 to 16000"),
        ("measure.0.host_prefix.v4=-1", "from 0 to 32"),
        ("report.windows=[1.5]", "from 1 to 300"),
        ("engine.buffers=true", "from 2 to 16384"),
    ] {
        scratch
            .vate(&format!("check --set {setting}"))
            .ends(2, &format!("a whole number {range}\n"));
    }
    scratch.vate("check -c none.toml").ends(2, "none.toml: cannot read it");
    scratch.vate("replay a.pcap --inside 10.0.0/8").ends(2, "--inside: network.inside.0");
    scratch.vate("run").ends(2, "dpdk.ports is empty");
    scratch
        .vate("run --set dpdk.ports=['net_null0','net_null1'] --set dpdk.lcores=[999]")
        .ends(2, "dpdk.lcores has 999");
    scratch.vate("frobnicate").ends(2, "Usage");
}

#[test]
fn check_warns_of_settings_that_cost_accuracy() {
    let log = Scratch::new()
        .vate("check --set window.slices=30000")
        .ends(0, "network.inside is unset")
        .err;
    assert!(log.contains("few bits for tags") && log.contains("distinct pairs"), "{log}");
}

#[test]
fn the_manual_explains_every_key() {
    let manual = std::fs::read_to_string(Path::new(ROOT).join("docs/configuration.md")).unwrap();
    let source = Scratch::new()
        .shell(&format!(
            "cd {ROOT}/src; cat config/mod.rs */parameters.rs */*/parameters.rs alert/thresholds.rs"
        ))
        .out;
    let declared = source.lines().filter(|line| line.contains(" = ") && line.ends_with(','));
    let keys: Vec<_> = declared.filter_map(|line| Some(line.trim().split_once(": ")?.0)).collect();
    assert!(keys.len() > 50);
    for key in keys {
        let is_named = |form: String| manual.contains(&form);
        let key = key.replace("matching", "match");
        let table = key.trim_end_matches('s');
        assert!(
            is_named(format!("`{key}`"))
                || is_named(format!("[{key}]"))
                || is_named(format!("[[{table}]]")),
            "{key}"
        );
    }
}

#[test]
fn gen_repeats_itself_and_tshark_sees_what_was_asked_for() {
    let scratch = Scratch::new();
    for (name, seed) in [("a", 5), ("b", 5), ("c", 6)] {
        scratch
            .vate(&format!(
                "gen --hosts 300 --flood 700 --scan 400 --duration 2s --seed {seed} -o {name}"
            ))
            .ok();
    }
    assert!(scratch.read("a") == scratch.read("b") && scratch.read("a") != scratch.read("c"));
    let truth = tshark::truth(&tshark::packets(&scratch.path("a")), 300, false);
    let at_the_end = |host: &str| truth[&("2026-01-01T00:00:02Z".into(), host.into())];
    assert_eq!((at_the_end("10.255.0.1"), at_the_end("10.254.0.1")), (700, 400));
    assert_eq!(
        counts(&scratch.rows("replay a --exact --last --min 1 --inside 10.0.0.0/8")).len(),
        302
    );
    let checked = "tshark -r a -o ip.check_checksum:TRUE -o tcp.check_checksum:TRUE -T fields -e ip.checksum.status -e tcp.checksum.status";
    assert_eq!(scratch.shell(&format!("{checked} | sort -u")).out, "1\t1\n");
}

#[test]
fn bench_gives_a_ratio_to_a_named_baseline() {
    let out = Scratch::new().vate("bench scan --format jsonl").ok().out;
    let line: serde_json::Value = serde_json::from_str(out.lines().next().unwrap()).unwrap();
    assert_eq!([&line["name"], &line["baseline"]], ["scan", "random stores"]);
    let [ratio, ours, theirs] = ["ratio", "ours", "theirs"].map(|key| line[key].as_f64().unwrap());
    assert!((ratio * theirs / ours - 1.0).abs() < 1e-9);
}

#[test]
fn a_lack_fails_check_only_if_it_is_strict() {
    let scratch = Scratch::new();
    let ports =
        "--set dpdk.ports=['net_null0','net_null1'] --set http.listen= --set sketch.pool_bits=20";
    // Whatever else this machine lacks, it is the same in each of these.
    let lacks = |more: &str| {
        scratch.vate(&format!("check {ports} {more}")).ok();
        let strict = scratch.vate(&format!("check --strict {ports} {more}"));
        let count = strict
            .err
            .split("this machine lacks ")
            .nth(1)
            .map_or(0, |rest| rest[..1].parse().unwrap());
        assert_eq!(strict.status, Some(i32::from(count > 0)));
        count
    };
    for fault in [
        "dpdk.ports=[]",
        "dpdk.ports=['net_null0','0000:ff:1f.7']",
        "dpdk.ports=['net_null0','nowhere0']",
        "state.file=nowhere/state",
        "alert=[{name='a',above=1,exec=['no-such-program']}]",
    ] {
        assert!(lacks(&format!("--set {fault}")) > lacks(""), "{fault}");
    }
}

#[test]
fn the_unit_for_nvidia_makes_the_nodes_of_the_driver_of_each_gpu_and_of_unified_memory() {
    let scratch = Scratch::new();
    let unit = include_str!("../../conf/vate-nvidia.service");
    let lines: Vec<&str> =
        unit.lines().filter_map(|line| line.strip_prefix("ExecStart=-")).collect();
    let script = lines
        .join("\n")
        .replace("/usr/bin/nvidia-modprobe", "./told")
        .replace("/proc/driver/nvidia/", "");
    scratch.shell(
        r#"printf '#!/bin/sh\necho "$@"\n' > told; chmod +x told
        for n in 0 2; do mkdir -p gpus/$n; printf 'Model: x\nDevice Minor: \t %s\n' $n > gpus/$n/information; done"#,
    );
    assert_eq!(scratch.shell(&script).out, "-c 255\n-c 0\n-c 2\n-u -c 0\n");
}
