//! Captures as tools write them, captures that are damaged, and output that goes wrong.

use std::process::Stdio;

use crate::forwarding::{LOOPED, RUN, summary};
use crate::support::traffic::{fan_in, pcap};
use crate::support::{Scratch, eventually};

const EXACT: &str = "--exact --min 1 --inside 10.0.0.0/8 --format jsonl";

fn generated() -> Scratch {
    let scratch = Scratch::new();
    scratch.vate("gen --hosts 400 --flood 3000 --duration 9s -o a.pcap").ok();
    scratch
}

#[test]
fn a_capture_reads_the_same_in_every_format_and_compression() {
    let scratch = generated();
    let expected = scratch.vate(&format!("replay a.pcap {EXACT}")).ok().out;
    let erf_record = |record: &[u8]| {
        let field = |at| u64::from(u32::from_le_bytes(record[at..at + 4].try_into().unwrap()));
        let time = (field(0) << 32) + (field(4) << 32) / 1_000_000;
        [&time.to_le_bytes()[..], &[2, 4, 0, 80, 0, 0, 0, 64, 0, 0], &record[16..], &[0; 2]]
            .concat()
    };
    scratch.write(
        "a.erf",
        scratch.read("a.pcap")[24..].chunks(76).flat_map(erf_record).collect::<Vec<_>>(),
    );
    for make in [
        "editcap -F nsecpcap a.pcap -",
        "editcap -F modpcap a.pcap -",
        "editcap -F pcapng a.pcap -",
        "cat a.erf",
        "editcap -F pcapng a.erf -",
        "editcap -F pcap a.erf -",
        "editcap -s 34 a.pcap -",
        "editcap -C 14 -T rawip a.pcap -",
        "editcap -F pcap -c 1000 a.pcap part.pcap; cat part_*",
        "gzip < a.pcap",
        "(head -c 999 a.pcap | gzip; tail -c +1000 a.pcap | gzip)",
        "zstd --long=27 < a.pcap",
        "pzstd -c a.pcap",
        "xz < a.erf",
        "(head -c 3 a.pcap | xz; tail -c +4 a.pcap | xz)",
    ] {
        let script = format!(
            "{make} > made; $VATE replay made {EXACT}; cat made | $VATE replay - {EXACT}; $VATE replay <(cat made) {EXACT}"
        );
        let outcome = scratch.shell(&script);
        assert!(
            outcome.out == expected.repeat(3) && !outcome.err.contains("warning"),
            "{make}: {}",
            outcome.err
        );
    }
}

#[test]
fn hundreds_of_rotated_and_overlapping_files_merge_by_time() {
    let scratch = generated();
    let expected = scratch.vate(&format!("replay a.pcap {EXACT}")).ok().out;
    let rotated = format!(
        "editcap -c 10 a.pcap part.pcap; gzip part_001*; touch part_new
        ulimit -n 32; $VATE replay $(ls -r part_*) {EXACT}"
    );
    assert!(scratch.shell(&rotated).out == expected);
    let split = format!(
        "for end in src dst; do tshark -r a.pcap -Y ip.$end==10.0.0.0/8 -w $end; done; $VATE replay src - a.pcap {EXACT} < dst"
    );
    assert!(scratch.shell(&split).out == expected);
}

#[test]
fn all_before_the_damage_is_reported_with_file_and_offset() {
    let scratch = Scratch::new();
    let whole = pcap(fan_in(0, "10.0.0.1", "1.0.0.0", 50));
    let offset = 24 + 30 * 58;
    let mut huge = whole.clone();
    huge[offset + 8..][..4].fill(0xFF);
    let zeroed = [&whole[..offset], &[0; 4096]].concat();
    for (bytes, cause) in [
        (&whole[..offset + 5], "cut short"),
        (&whole[..offset + 40], "cut short"),
        (&huge, "the limit is 16 MiB"),
        (&zeroed, "zeros"),
    ] {
        scratch.write("bad.pcap", bytes);
        let outcome = scratch
            .vate(&format!("replay bad.pcap {EXACT}"))
            .ends(0, &format!("bad.pcap: damaged at offset {offset}: "));
        assert!(
            outcome.err.contains(cause)
                && outcome.rows()[0].count == 30
                && outcome.rows()[0].partial
        );
    }
    scratch.vate("gen --flood 90000 -o a.pcap").ok();
    for packer in ["gzip", "zstd", "xz -0"] {
        let outcome = scratch.shell(&format!("{packer} < a.pcap > packed; head -c 400000 packed > cut; $VATE replay cut --last {EXACT}"));
        assert!(
            outcome.err.contains("cut: damaged at offset") && outcome.rows()[0].count > 10_000,
            "{packer}"
        );
    }
}

#[test]
fn what_is_no_capture_or_has_no_known_link_is_an_error() {
    let scratch = generated();
    scratch.write("notes.txt", "nothing to see here, in several words\n");
    scratch.write("empty", "");
    scratch.shell("editcap -T usb-linux a.pcap usb.pcap");
    scratch
        .vate("replay a.pcap notes.txt")
        .ends(1, "notes.txt: not a capture: it is neither pcap, pcapng nor ERF");
    scratch.vate("replay empty").ends(1, "empty: not a capture: it is empty");
    scratch.vate("replay missing").ends(1, "cannot read missing: No such file");
    scratch.vate("replay .").ends(1, "Is a directory");
    scratch
        .vate("replay usb.pcap")
        .ends(1, "no packet is on a link type that vate knows; most are on link type 189");
    scratch
        .vate("replay a.pcap --inside 192.0.2.0/24")
        .ends(0, "have neither end in network.inside");
}

#[test]
fn a_pool_larger_than_memory_is_refused_before_it_is_allocated() {
    let script = "ulimit -v 2000000; $VATE replay a.pcap --set sketch.pool_bits=32 || echo $?";
    let outcome = generated().shell(script);
    assert!(
        outcome.out == "1\n" && outcome.err.contains("is available; lower sketch.pool_bits"),
        "{}",
        outcome.err
    );
}

#[test]
fn a_closed_pipe_ends_a_replay_quietly_and_a_full_disk_is_an_error() {
    let scratch = generated();
    assert_eq!(scratch.shell(&format!("$VATE replay a.pcap {EXACT} | head -n 1")).err, "");
    assert_eq!(scratch.shell("$VATE gen --flood 100000 | head -c 1 > /dev/null").err, "");
    for output in ["> /dev/full", "--format csv > /dev/full", "--summary /dev/full"] {
        let outcome =
            scratch.shell(&format!("$VATE replay a.pcap --exact {output} || echo status $? >&2"));
        assert!(
            outcome.err.contains("No space left on device") && outcome.err.ends_with("status 1\n"),
            "{output}"
        );
    }
}

#[test]
fn no_reader_and_no_disk_can_stall_the_appliance() {
    let scratch = generated();
    let line = format!("{RUN} {LOOPED} --min 1 --set window.slice=20ms --set sketch.slots=64 --set report.max_hosts=1000").replace("5m", "3s");
    for (output, status) in [("unread", 0), ("closed", 0), ("full", 1)] {
        let (reader, writer) = std::io::pipe().unwrap();
        let _reader = (output == "unread").then_some(reader);
        let sink = || match output {
            "full" => Stdio::from(std::fs::File::create("/dev/full").unwrap()),
            _ => writer.try_clone().unwrap().into(),
        };
        let mut child = scratch.command(&line).stdout(sink()).stderr(sink()).spawn().unwrap();
        assert_eq!(
            eventually("the end", || child.try_wait().unwrap()).code(),
            Some(status),
            "{output}"
        );
        let summary = summary(&scratch);
        assert!(
            summary["latency"]["preserve"]["count"].as_u64() > Some(140),
            "{output}: {summary}"
        );
    }
}

#[test]
fn a_name_stays_text_in_csv_and_on_a_terminal() {
    let scratch = generated();
    scratch.write("a.toml", "[[measure]]\nname = \"=1+1,\\\"\\u001b[2J\\n\"");
    let out = |format| {
        scratch
            .vate(&format!("replay a.pcap -c a.toml --exact --last --top 1 --format {format}"))
            .ok()
    };
    assert!(out("csv").out.contains(r#"Z,"'=1+1,""\u{1b}[2J\n",300,"#), "{}", out("csv").out);
    assert!(out("table").out.contains(r#"Z  =1+1,"\u{1b}[2J\n over 5m"#));
    assert_eq!(out("jsonl").rows()[0].measure, "=1+1,\"\u{1b}[2J\n");
}
