//! Captures whose stamps are wrong, or that record their own losses.

use crate::support::traffic::{START, fan_in, ip, nth, pcap, pcapng, pcapng_block, udp};
use crate::support::{Outcome, Scratch, tshark};

const REPLAY: &str = "replay a --exact --min 1 --inside 192.0.2.7 --format jsonl --summary s.json";
/// So that stamps can lie before the first packet's.
const NOON: u64 = 43_200;

/// One new peer a second, for twenty minutes.
fn calm(first_peer: &str) -> Vec<(u64, Vec<u8>)> {
    (0..1200).map(|n| (NOON + u64::from(n), udp(nth(first_peer, n), ip("192.0.2.7")))).collect()
}

fn replay(capture: Vec<u8>) -> (Scratch, Outcome) {
    let scratch = Scratch::new();
    scratch.write("a", capture);
    let outcome = scratch.vate(REPLAY).ok();
    (scratch, outcome)
}

fn peak(outcome: &Outcome) -> u64 {
    outcome.rows().iter().map(|row| row.count).max().unwrap()
}

#[track_caller]
fn expect_one_warning(outcome: &Outcome, words: &[&str]) {
    let warnings: Vec<&str> =
        outcome.err.lines().filter(|line| line.starts_with("warning")).collect();
    assert!(
        warnings.len() == 1 && words.iter().all(|word| warnings[0].contains(word)),
        "{warnings:?}"
    );
}

#[test]
fn a_stamp_a_day_ahead_moves_no_clock_even_if_it_is_the_first() {
    for place in [10, 0] {
        let mut frames = calm("1.0.0.0");
        frames[place].0 += 86_400;
        let (scratch, outcome) = replay(pcap(frames));
        assert_eq!(
            tshark::packets(&scratch.path("a"))[place].second,
            START + NOON + 86_400 + place as u64
        );
        let last = outcome.rows().pop().unwrap();
        assert_eq!((last.time.as_str(), last.count), ("2026-01-01T12:20:00Z", 300));
        // The first is counted with the second, and so stays a second longer.
        assert_eq!(peak(&outcome), if place == 0 { 301 } else { 300 });
        assert!(outcome.rows().iter().all(|row| !row.partial));
        expect_one_warning(
            &outcome,
            &[&format!("a: at offset {} ", 24 + 58 * place), "reordercap"],
        );
    }
}

#[test]
fn after_a_step_back_time_goes_on() {
    let mut frames = calm("1.0.0.0");
    frames[10..].iter_mut().for_each(|(second, _)| *second -= 3600);
    let (_, outcome) = replay(pcap(frames));
    assert!((300..=301).contains(&peak(&outcome)) && outcome.rows().len() == 1199);
    expect_one_warning(&outcome, &["a: at offset 604 the clock steps back by 59m 59s"]);
}

#[test]
fn two_captures_of_one_time_that_were_joined_are_told_apart() {
    let section = |first| pcapng(calm(first).into_iter().map(|(second, frame)| (second, frame, 0)));
    let (scratch, outcome) = replay([section("1.0.0.0"), section("2.0.0.0")].concat());
    assert!(peak(&outcome) <= 600);
    expect_one_warning(&outcome, &["give them as two files, or sort"]);
    scratch.shell("reordercap a sorted && mv sorted a");
    assert_eq!(peak(&scratch.vate(REPLAY).ok()), 600);
}

#[test]
fn packets_that_are_more_than_two_slices_late_make_their_windows_partial() {
    for (late_by, is_partial) in [(1, false), (2, false), (3, true), (30, true), (4000, true)] {
        let mut frames = calm("1.0.0.0");
        frames.splice(101..101, fan_in(NOON + 100 - late_by, "192.0.2.7", "2.0.0.0", 50));
        let (_, outcome) = replay(pcap(frames));
        let rows = outcome.rows();
        assert_eq!((rows.len(), rows[99].count, rows[100].count), (1200, 100, 151));
        let partial: Vec<usize> = (0..1200).filter(|&slice| rows[slice].partial).collect();
        assert_eq!(partial, Vec::from_iter((100..400).filter(|_| is_partial)), "{late_by}");
        assert_eq!(outcome.err.contains("in windows that are partial"), is_partial);
    }
}

#[test]
fn the_drops_that_a_pcapng_records_are_missed_once() {
    let crowd = fan_in(0, "192.0.2.7", "1.0.0.0", 200);
    let with_drops =
        |drops| pcapng(crowd.iter().map(|(second, frame)| (*second, frame.clone(), drops)));
    let (scratch, outcome) = replay(with_drops(1000));
    let by_tshark = scratch.shell("tshark -r a -T fields -e frame.drop_count").out;
    assert_eq!(by_tshark.lines().map(|drops| drops.parse::<u64>().unwrap()).sum::<u64>(), 200_000);
    assert!(scratch.json("s.json")["missed"] == 200_000 && outcome.rows()[0].partial);

    // The interface has dropped 200,003 in all, and the kernel 4.
    let totals = pcapng_block(5, &[0, 0, 0, 0x0008_0005, 200_003, 0, 0x0008_0007, 4, 0, 0], b"");
    for drops in [1000, 0] {
        let (scratch, outcome) =
            replay([with_drops(drops), totals.clone(), totals.clone()].concat());
        assert!(scratch.json("s.json")["missed"] == 200_007 && outcome.rows()[0].partial);
    }
    let (scratch, outcome) = replay(with_drops(0));
    assert!(scratch.json("s.json")["missed"] == 0 && !outcome.rows()[0].partial);
}

#[test]
fn erfs_loss_counter_is_missed_unless_the_field_is_a_colour() {
    for (kind, missed) in [(2, 7), (11, 0)] {
        let record = |(second, frame): (u64, Vec<u8>)| {
            let losses = if second == NOON + 500 { 7 } else { 0 };
            let fields =
                [kind, 4, 0, 18 + frame.len() as u8, 0, losses, 0, frame.len() as u8, 0, 0];
            [&((START + second) << 32).to_le_bytes()[..], &fields, &frame].concat()
        };
        let (scratch, outcome) = replay(calm("1.0.0.0").into_iter().flat_map(record).collect());
        let by_tshark = scratch.shell("tshark -r a -T fields -e erf.lctr").out;
        assert_eq!(by_tshark.lines().filter_map(|n| n.parse::<u64>().ok()).sum::<u64>(), missed);
        assert_eq!(scratch.json("s.json")["missed"], missed);
        assert_eq!(outcome.rows().iter().position(|row| row.partial), (missed > 0).then_some(500));
    }
}

#[test]
fn blocks_that_two_queues_wrote_in_turn_count_together_or_are_partial() {
    let queues = [calm("1.0.0.0"), calm("2.0.0.0")];
    let blocks = queues[0].chunks(8).zip(queues[1].chunks(8));
    let frames = blocks.flat_map(|(one, other)| [one, other].concat());
    let (scratch, outcome) = replay(pcap(frames.flat_map(|frame| [frame.clone(), frame])));
    assert!(outcome.rows().last().unwrap().partial);
    let longer = scratch.vate(&format!("{REPLAY} --set window={{slice='40s',slices=10}}")).ok();
    assert_eq!((peak(&longer), longer.rows().len()), (800, 30));
}

#[test]
fn statistics_between_two_captures_are_about_the_first() {
    let section = |second| pcapng([(second, udp(ip("1.0.0.1"), ip("192.0.2.7")), 0)]);
    let totals = pcapng_block(5, &[0, 0, 0, 0x0008_0005, 500, 0, 0], b"");
    let (scratch, outcome) = replay([section(0), totals, section(950)].concat());
    assert!(outcome.rows()[0].partial && scratch.json("s.json")["missed"] == 500);
    assert!(outcome.err.contains("earlier windows may lack them too"));
}

#[test]
fn a_gap_of_27_hours_does_not_crowd_the_candidates() {
    let scratch = Scratch::new();
    let busy = |second: u64, net: u32| {
        let host = move |n| crate::support::traffic::nth("10.0.0.0", net << 16 | n).to_string();
        (0..200).flat_map(move |n| fan_in(second, &host(n), "1.0.0.0", 30))
    };
    scratch.write("a.pcap", pcap((0..4).flat_map(|n| busy(u64::from(n) * 27 * 3600, n))));
    let outcome =
        scratch.vate("replay a.pcap --min 20 --set sketch.candidates=1024 --set sketch.pool_bits=20 --format jsonl").ok();
    assert!(!outcome.err.contains("candidates"), "{}", outcome.err);
}
