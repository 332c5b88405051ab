//! The whole pipeline on an emulated CPU without AVX2, against the same on this machine's CPU.

use nix::sys::signal::Signal;

use crate::support::Scratch;
use crate::support::appliance::Http;

/// Takes every loop that has a SIMD form: both families, a match, ports, tunnels, limits and threads.
const SETTINGS: &str = r#"
network = { inside = ["10.0.0.0/8", "2001:db8::/32"], decapsulate = ["vxlan"] }
sketch = { pool_bits = 22, seed = 7 }
engine = { kind = "cpu", threads = 2, buffers = 32 }
report.min = 20
http.listen = "127.0.0.1:0"
measure = [
    { count = "sources" },
    { count = "flows" },
    { name = "scanners", count = "destinations", hosts = "outside", match = "requests" },
]
alert = [{ name = "flood", measure = "sources", above = 1000, window = 2, limit = 10 }]
"#;

fn mixed_traffic() -> Scratch {
    let scratch = Scratch::new();
    scratch.vate("gen --mixed --hosts 3000 --flood 30000 --duration 6s -o a.pcap").ok();
    scratch.write("a.toml", SETTINGS);
    scratch
}

#[test]
fn a_replay_gives_the_same_rows_events_and_limits() {
    let scratch = mixed_traffic();
    let line = "replay -c a.toml a.pcap --format jsonl --summary s.json";
    let [native, plain] =
        [scratch.command(line), scratch.command_without_avx2(line)].map(|mut command| {
            let out = scratch.spawn(&mut command).wait().ok().out;
            (out, scratch.json("s.json")["limited"].as_u64().unwrap())
        });
    assert!(native.0.lines().count() > 300 && native.0.contains("SYN flood") && native.1 > 10_000);
    assert!(native == plain);
}

#[test]
fn the_appliance_forwards_every_frame_and_gives_the_same_rows() {
    let scratch = mixed_traffic();
    let frames = scratch.shell("capinfos -cMrT a.pcap | cut -f 2").out.trim().parse().unwrap();
    // With slices of a day, all of the capture falls in one, however fast it is read.
    let line = "run -c a.toml --duration 3m --format jsonl --summary s.json --set window.slice=1d \
        --set dpdk.ports=['net_pcap0,rx_pcap=a.pcap','net_null1,no-rx=1']";
    let [native, plain] =
        [scratch.command(line), scratch.command_without_avx2(line)].map(|mut command| {
            let mut vate = scratch.spawn(&mut command);
            Http::of(&mut vate).until_received(frames);
            let rows = vate.stop(Signal::SIGTERM).ok().rows();
            assert_eq!(scratch.json("s.json")["forwarded"], frames);
            rows
        });
    assert!(native.len() > 50 && native == plain);
}
