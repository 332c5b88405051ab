//! Seeing what a limit would do: `dry_run`, and `vate replay --passed` and `--held`.

use nix::sys::signal::Signal;

use crate::evidence::{ATTACK_AT, FAMILIES, clients, reflection};
use crate::support::appliance::{Http, LOOPING, RUN_FILE};
use crate::support::traffic::{frames_of, nth, pcap, pcap_on_link};
use crate::support::{Scratch, eventually};

const REPLAY: &str = "replay --set sketch.pool_bits=22 --set sketch.seed=7 --summary s.json \
    --set alert=[{name='a',above=500,window=10,limit=0}]";

/// Has a.pcap, with a host's clients and six seconds of a reflection.
fn attacked(family @ [host, _, first]: [&str; 3]) -> Scratch {
    let scratch = Scratch::new();
    let mut frames = clients(family, 100, 0..ATTACK_AT + 6);
    for second in ATTACK_AT..ATTACK_AT + 6 {
        frames.extend((0..1024).map(|n| (second, reflection(nth(first, n), 123, host))));
    }
    frames.sort_by_key(|(second, _)| *second);
    scratch.write("a.pcap", pcap(frames));
    scratch
}

/// Has tshark list the stamp, the lengths and a hash of each frame that passes `filter`.
fn listed(scratch: &Scratch, file: &str, filter: &str) -> String {
    let fields = "-e frame.time_epoch -e frame.len -e frame.cap_len -e frame.md5_hash";
    let options = "-o frame.generate_md5_hash:TRUE -T fields";
    scratch.shell(&format!("tshark -r {file} -Y '{filter}' {options} {fields}")).out
}

#[test]
fn each_frame_goes_to_one_of_the_files_unchanged_and_in_order() {
    for (family, format) in FAMILIES.into_iter().zip(["nsecpcap", "pcapng"]) {
        let scratch = attacked(family);
        // With stamps that need nanoseconds, and frames that are cut short.
        scratch.shell("editcap -F nsecpcap a.pcap b.pcap");
        scratch.shell(&format!("editcap -F {format} -t 0.000000123 -s 80 b.pcap in"));
        scratch.write("held", vec![7; 1 << 20]);
        scratch.vate(&format!("{REPLAY} in --passed passed --held held")).ok();
        let late_flood = format!("udp.srcport == 123 && frame.time_relative > {ATTACK_AT}.5");
        let held = listed(&scratch, "held", "frame");
        assert_eq!(held.lines().count(), 5 * 1024);
        assert_eq!(scratch.json("s.json")["limited"], 5 * 1024);
        assert!(held == listed(&scratch, "in", &late_flood));
        assert!(
            listed(&scratch, "passed", "frame")
                == listed(&scratch, "in", &format!("!({late_flood})"))
        );

        scratch.vate(&format!("{REPLAY} in --held again --set alert.0.dry_run=true")).ok();
        assert!(scratch.read("again") == scratch.read("held"));
    }
}

#[test]
fn several_captures_are_merged_by_time_within_a_slice_too() {
    let scratch = Scratch::new();
    let [host, _, first] = FAMILIES[0];
    let frame = |n: u32| reflection(nth(first, n), 123, host);
    scratch.write("even", pcap((0..10).map(|n| (u64::from(2 * n), frame(2 * n)))));
    scratch.write("odd", pcap((0..10).map(|n| (u64::from(2 * n + 1), frame(2 * n + 1)))));
    let log = scratch.vate("replay odd even --set window.slice=1m --passed passed").ok().err;
    assert!(log.contains("no alert has a limit"), "{log}");
    assert!(frames_of(&scratch.read("passed")) == (0..20).map(frame).collect::<Vec<_>>());
}

#[test]
fn a_file_that_will_not_do_is_named_and_no_input_is_lost() {
    let scratch = attacked(FAMILIES[0]);
    let input = scratch.read("a.pcap");
    scratch.write("raw.pcap", pcap_on_link(101, [(1, vec![0x45; 20])]));
    scratch.write("old", "old");
    scratch.shell("ln a.pcap linked");
    for (options, status, cause) in [
        ("--passed old --held ./linked", 2, "--held ./linked is one of the inputs"),
        ("--passed old --held old", 2, "--held old is the file of --passed too"),
        ("--passed s.json", 2, "is the summary's file"),
        ("--passed old --held -", 2, "--held needs a file"),
        ("--passed old --flows", 2, "cannot be used with"),
        ("--passed old --held no/such/folder", 1, "cannot write no/such/folder"),
        ("--passed old missing.pcap", 1, "missing.pcap"),
        ("--passed /dev/full", 1, "cannot write /dev/full: No space left"),
        ("--held new raw.pcap", 1, "the input has link types 1 and 101"),
    ] {
        scratch.vate(&format!("{REPLAY} a.pcap {options}")).ends(status, cause);
        assert!(scratch.read("a.pcap") == input && scratch.read("old") == b"old", "{options}");
    }
    scratch.vate("replay a.pcap --summary linked").ends(2, "--summary linked is one of the inputs");
    assert!(scratch.read("a.pcap") == input);
}

#[test]
fn a_dry_run_counts_inline_and_drops_nothing_until_a_reload_makes_it_real() {
    let scratch = Scratch::new();
    let [host, _, first] = FAMILIES[0];
    scratch.write("a.pcap", pcap((0..1000).map(|n| (0, reflection(nth(first, n), 123, host)))));
    let real = format!("{LOOPING}[[alert]]\nname = 'a'\nabove = 500\nwindow = 2\nlimit = 0\n");
    scratch.write("a.toml", format!("{real}dry_run = true"));
    let mut vate = scratch.start(RUN_FILE);
    let http = Http::of(&mut vate);
    let now = || http.json("/api/v1/alerts")[0]["now"].clone();
    eventually("packets over the limit", || (now()["limited"].as_u64() > Some(0)).then_some(()));
    assert!(now()["dry_run"] == true && now()["limit"] == 0);
    assert!(http.total("vate_packets_limited_total") > 0);
    assert_eq!(http.total("vate_port_dropped_total"), 0);

    scratch.write("a.toml", real);
    vate.signal(Signal::SIGHUP);
    eventually("drops", || (http.total("vate_port_dropped_total") > 0).then_some(()));
    eventually("the API to follow", || now().get("dry_run").is_none().then_some(()));
    vate.stop(Signal::SIGTERM).ok();
}
