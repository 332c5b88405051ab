//! What switches, mirrors and capture tools put around a packet.

use nix::sys::signal::Signal;

use crate::forwarding::{LOOPED, RUN};
use crate::support::traffic::{fan_in, ip, pcap, pcap_on_link, udp_between};
use crate::support::{Scratch, counts, error, tshark};

const REPLAY: &str = "replay a.pcap --exact --min 1 --inside 192.0.2.7 --format jsonl";
const MACS: [u8; 12] = [2; 12];

/// 200 sources to 192.0.2.7, each frame changed by `wrap`.
fn crowd(link: u32, wrap: impl Fn(&[u8]) -> Vec<u8>) -> Scratch {
    let scratch = Scratch::new();
    let frames = fan_in(0, "192.0.2.7", "198.51.100.1", 200);
    scratch.write(
        "a.pcap",
        pcap_on_link(link, frames.iter().map(|(second, frame)| (*second, wrap(frame)))),
    );
    scratch
}

#[track_caller]
fn expect_200(scratch: &Scratch, options: &str, name: &str) {
    let rows = scratch.vate(&format!("{REPLAY} {options}")).ok().rows();
    assert_eq!(counts(&rows).get("192.0.2.7"), Some(&200), "{name}");
}

#[track_caller]
fn expect_tshark_to_see_200(scratch: &Scratch, name: &str) {
    let truth = tshark::truth(&tshark::packets(&scratch.path("a.pcap")), 300, true);
    assert_eq!(
        truth.get(&("2026-01-01T00:00:01Z".into(), "192.0.2.7".into())),
        Some(&200),
        "{name}"
    );
}

/// Each with how many of the frame's first bytes it leaves out: none, the addresses, or the
/// EtherType too.
const SWITCHES: [(&str, &[u8], usize); 11] = [
    ("VN-Tag", &[0x89, 0x26, 0, 0, 0, 5], 12),
    ("E-Tag", &[0x89, 0x3F, 0, 0, 0, 5, 0, 0], 12),
    ("FabricPath", &[0x89, 0x03, 0, 0x60], 0),
    ("PBB", &[0x88, 0xA8, 0, 5, 0x88, 0xE7, 0, 0, 1, 0], 0),
    ("Arista, 64 bits", &[0xD2, 0x8B, 0, 1, 0, 0x10, 1, 2, 3, 4, 0, 0, 0, 0], 12),
    ("Arista, 48 bits", &[0xD2, 0x8B, 0, 1, 1, 0x20, 3, 4, 0, 0, 0, 0], 12),
    ("SGT", &[0x81, 0, 0, 5, 0x89, 0x09, 1, 1, 0, 1, 0, 7], 12),
    ("NSH", &[0x89, 0x4F, 0x0F, 0xC2, 2, 1, 0, 0, 1, 255], 14),
    ("NSH around a frame", &[0x89, 0x4F, 0x0F, 0xC3, 2, 3, 0, 0, 1, 255, 0, 1, 1, 0], 0),
    ("MACsec", &[0x88, 0xE5, 0, 0, 0, 0, 0, 1], 12),
    ("MACsec with a channel", &[0x88, 0xE5, 0x20, 0, 0, 0, 0, 1, 2, 2, 2, 2, 2, 2, 0, 1], 12),
];

fn behind(header: &[u8], left_out: usize, frame: &[u8]) -> Vec<u8> {
    // The trailer is MACsec's checksum, and to the others padding.
    [&MACS, header, &frame[left_out..], &[0; 40]].concat()
}

#[test]
fn the_headers_of_switches_are_passed_in_files_and_on_ports() {
    for (name, header, left_out) in SWITCHES {
        let scratch = crowd(1, |frame| behind(header, left_out, frame));
        expect_200(&scratch, "", name);
        expect_tshark_to_see_200(&scratch, name);
    }
    let scratch = Scratch::new();
    let frames = fan_in(0, "10.0.0.1", "1.0.0.0", 1100).into_iter().zip(SWITCHES.iter().cycle());
    scratch.write(
        "a.pcap",
        pcap(
            frames
                .map(|((_, frame), (_, header, left_out))| (0, behind(header, *left_out, &frame))),
        ),
    );
    let mut vate = scratch.start(&format!("{RUN} {LOOPED}"));
    vate.until_row(|row| error(row.count, 1100) < 0.05);
    vate.stop(Signal::SIGINT).ok();
    assert_eq!(scratch.json("s.json")["skipped"], serde_json::json!({}));
}

#[test]
fn skipped_frames_are_told_by_their_commonest_ether_type_or_link_type() {
    let encrypted = [0x81, 0, 0, 5, 0x88, 0xE5, 0x0C, 0, 0, 0, 0, 1];
    let mostly = |frame: &[u8]| {
        behind(if frame[29].is_multiple_of(4) { &[0x08, 0x06] } else { &encrypted }, 12, frame)
    };
    crowd(1, mostly).vate(REPLAY).ends(0, "(not_ip); their commonest EtherType is 0x88e5");

    let wireless = |frame: &[u8]| {
        [&[0, 0, 8, 0, if frame[29].is_multiple_of(4) { 1 } else { 105 }, 0, 0, 0], frame].concat()
    };
    crowd(192, wireless).vate(REPLAY).ends(0, "(unknown_link); their commonest is link type 105");
}

#[test]
fn a_mirror_counts_once_its_tunnel_is_listed_and_until_then_a_hint_names_it() {
    let vxlan: &[u8] = &[8, 0, 0, 0, 0, 0, 1, 0];
    for (name, port, header, left_out) in [
        ("tzsp", 37008, &[1, 0, 0, 1, 1][..], 0),
        ("mpls", 6635, &[0, 1, 1, 64], 14),
        ("vxlan", 4789, vxlan, 0),
        ("vxlan:10800", 10800, vxlan, 0),
    ] {
        let ends = [(ip("203.0.113.1"), 40_000), (ip("203.0.113.2"), port)];
        let scratch =
            crowd(1, |frame| udp_between(ends[0], ends[1], &[header, &frame[left_out..]].concat()));
        let hint = format!("add \"{name}\" to network.decapsulate");
        let outer =
            scratch.vate("replay a.pcap --exact --min 1 --format jsonl").ends(0, &hint).rows();
        assert_eq!(counts(&outer).into_values().collect::<Vec<_>>(), [1, 1]);

        let listed = format!("--set network.decapsulate=['{name}']");
        expect_200(&scratch, &listed, name);
        assert!(!scratch.vate(&format!("{REPLAY} {listed}")).err.contains("warning"));
        if port == 10800 {
            let sources =
                "tshark -r a.pcap -d udp.port==10800,vxlan -T fields -e ip.src | sort -u | wc -l";
            assert_eq!(scratch.shell(sources).out, "200\n");
            scratch.start(&format!("{RUN} {LOOPED}")).until_logged(&hint);
        } else {
            expect_tshark_to_see_200(&scratch, name);
        }
    }
    Scratch::new().vate("check --set network.decapsulate=['ipip:9']").ends(2, "not carried in UDP");
}

#[test]
fn the_links_of_routers_firewalls_and_laptops_are_read() {
    let padded = |start: &[u8], length: usize| [start, &vec![0; length - start.len()]].concat();
    let pktap = |link| padded(&[108, 0, 0, 0, 1, 0, 0, 0, link], 108);
    for (name, link, header, left_out) in [
        ("pflog", 117, padded(&[61, 2, 1, 0], 64), 14),
        ("OpenBSD's pflog", 117, padded(&[100, 2, 1, 0], 100), 14),
        ("Juniper", 178, b"MGC\x81\0\x03\x03\x01\x01".into(), 0),
        ("Juniper without a link", 178, b"MGC\x03\x02\0\0\0".into(), 14),
        ("Juniper's PPP", 179, b"MGC\x01\xFF\x03\0\x21".into(), 14),
        ("Juniper's HDLC", 181, b"MGC\x01\x0F\0".into(), 12),
        ("PPI", 192, vec![0, 0, 8, 0, 1, 0, 0, 0], 0),
        ("PKTAP", 258, pktap(1), 0),
        ("PKTAP as macOS writes it", 149, pktap(1), 0),
    ] {
        let scratch = crowd(link, |frame| [&header, &frame[left_out..]].concat());
        expect_200(&scratch, "", name);
        expect_tshark_to_see_200(&scratch, name);
    }
}

#[test]
fn bzip2_is_read_and_the_command_given_for_any_other_format_works() {
    let scratch = crowd(1, <[u8]>::to_vec);
    scratch.shell(
        "mv a.pcap plain; (head -c 999 plain | bzip2; tail -c +1000 plain | bzip2) > a.pcap",
    );
    expect_200(&scratch, "", "bzip2");

    for (making, name) in [
        ("editcap -F snoop plain 'a b'", "Sun's snoop"),
        ("editcap -F netmon2 plain 'a b'", "Network Monitor"),
        ("editcap -F ngsniffer plain 'a b'", "Sniffer"),
        ("editcap -F ngwsniffer_2_0 plain 'a b'", "NetXRay"),
        ("editcap -F visual plain 'a b'", "Visual Networks"),
        ("editcap -F 5views plain 'a b'", "5View"),
        ("editcap -F nettl plain 'a b'", "nettl"),
        ("tar -czf 'a b' plain", "a tar archive"),
    ] {
        scratch.shell(making);
        let log = scratch.spawn(scratch.command("replay").arg("a b")).wait().ends(1, name).err;
        let command = log.split_once("; run: ").unwrap().1.trim().replace("vate", "$VATE");
        let rows =
            scratch.shell(&format!("{command} --exact --inside 192.0.2.7 --format jsonl")).rows();
        assert_eq!(rows[0].count, 200, "{name}");
    }
}
