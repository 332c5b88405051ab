use std::io::{Cursor, Write};

use proptest::prelude::*;

use super::*;

/// A frame's time, link type and bytes.
type Read = (u64, u16, Vec<u8>);

/// Returns the frames of a capture, and the fault that ended it, if any.
fn read(bytes: &[u8]) -> (Vec<Read>, Option<Fault>) {
    let mut frames = Vec::new();
    let result =
        CaptureReader::new(Box::new(Cursor::new(bytes.to_vec()))).and_then(|mut reader| {
            reader.read(|frame| {
                frames.push((frame.time, frame.link.0, frame.bytes.to_vec()));
                true
            })
        });
    (frames, result.err())
}

/// Encodes numbers, each given with its width in bytes, as big-endian or little-endian.
fn fields(is_big: bool, numbers: &[(u64, usize)]) -> Vec<u8> {
    let bytes = |&(number, width): &(u64, usize)| match is_big {
        true => number.to_be_bytes()[8 - width..].to_vec(),
        false => number.to_le_bytes()[..width].to_vec(),
    };
    numbers.iter().flat_map(bytes).collect()
}

fn pcap(is_big: bool, magic: u64) -> Vec<u8> {
    let header = fields(is_big, &[(magic, 4), (2, 2), (4, 2), (0, 8), (96, 4), (0x1400_0065, 4)]);
    let record = [fields(is_big, &[(7, 4), (5, 4), (3, 4), (60, 4)]), b"abc".into()].concat();
    [header, record.repeat(2)].concat()
}

fn pcapng_section(is_big: bool) -> Vec<u8> {
    let block = |kind, numbers: &[(u64, usize)], data: &[u8]| {
        let body = [&fields(is_big, numbers), data].concat();
        let size = fields(is_big, &[(body.len() as u64 + 12, 4)]);
        [fields(is_big, &[(kind, 4)]), size.clone(), body, size].concat()
    };
    // Ticks of 2^-10 s, counted from 100 s.
    let options = [(9, 2), (1, 2), (0x8A, 1), (0, 3), (14, 2), (8, 2), (100, 8), (0, 4)];
    [
        block(0x0A0D_0D0A, &[(0x1A2B_3C4D, 4), (1, 2), (0, 2), (u64::MAX, 8)], b""),
        block(1, &[(1, 2), (0, 2), (2, 4)], b""),
        block(1, &[&[(101, 2), (0, 2), (0, 4)], &options[..]].concat(), b""),
        block(0xBAD, &[(0, 4)], b""),
        block(6, &[(0, 4), (0, 4), (5, 4), (3, 4), (3, 4)], b"abc\0"),
        block(6, &[(1, 4), (0, 4), (512, 4), (4, 4), (4, 4)], b"defg"),
        block(2, &[(1, 2), (9, 2), (0, 4), (0, 4), (1, 4), (1, 4)], b"h\0\0\0"),
        block(3, &[(9, 4)], b"ij\0\0"),
    ]
    .concat()
}

fn erf() -> Vec<u8> {
    let record = |kind: u8, body: &[u8]| {
        [
            &fields(false, &[(7 << 32 | 1 << 31, 8)])[..],
            &[kind, 0, 0, 16 + body.len() as u8, 0, 0, 0, 60],
            body,
        ]
        .concat()
    };
    [record(27, b"meta"), record(2, b"..abc"), record(0x80 | 22, b"\x81-------\x01-------de")]
        .concat()
}

#[test]
fn pcap_is_read_in_both_byte_orders_and_resolutions() {
    for is_big in [false, true] {
        for (magic, time) in [(0xA1B2_C3D4, 7_000_005_000), (0xA1B2_3C4D, 7_000_000_005)] {
            assert_eq!(read(&pcap(is_big, magic)).0, vec![(time, 101, b"abc".to_vec()); 2]);
        }
    }
}

#[test]
fn each_section_of_a_pcapng_has_its_own_order_and_interfaces() {
    let section: [Read; 4] = [
        (5_000, 1, b"abc".into()),
        (100_500_000_000, 101, b"defg".into()),
        (100_000_000_000, 101, b"h".into()),
        (0, 1, b"ij".into()),
    ];
    let (frames, fault) = read(&[pcapng_section(true), pcapng_section(false)].concat());
    assert_eq!((frames, fault.is_none()), ([section.clone(), section].concat(), true));
}

#[test]
fn erf_passes_metadata_and_extension_headers() {
    assert_eq!(
        read(&erf()).0,
        [(7_500_000_000, 1, b"abc".into()), (7_500_000_000, 101, b"de".into())]
    );
}

#[test]
fn erf_is_recognised_though_one_of_its_first_stamps_is_stray() {
    let mut bytes = erf().repeat(10);
    // The top byte of the second record's seconds.
    bytes[20 + 7] = 1;
    assert_eq!(read(&bytes).0.len(), 20);
}

#[test]
fn a_record_that_claims_4_gb_is_refused_at_once() {
    let mut bytes = pcap(false, 0xA1B2_C3D4);
    bytes[24 + 19 + 8..][..4].fill(0xFF);
    let (frames, fault) = read(&bytes);
    assert!(
        frames.len() == 1 && matches!(fault, Some(Fault::TooLarge(0x1_0000_000F))),
        "{fault:?}"
    );
}

#[test]
fn text_and_noise_are_not_captures() {
    let mut rng = fastrand::Rng::with_seed(1);
    let noise = (0..500).map(|_| std::iter::repeat_with(|| rng.u8(..)).take(70_000).collect());
    let texts = [
        "",
        "x",
        "12345678\n1234567890\n",
        &"12345678\nsome text\n".repeat(9999),
        "\n\r\r\n\n\n\n\n\n\n\n\n",
    ];
    for bytes in noise.chain(texts.map(Vec::from)).chain([vec![0; 4096]]) {
        assert!(matches!(read(&bytes).1, Some(Fault::NotACapture(_))), "{:?}", &bytes[..16]);
    }
}

/// Returns a small valid capture of each format, and three compressed ones.
fn samples() -> Vec<Vec<u8>> {
    let plain = [
        pcap(false, 0xA1B2_C3D4),
        pcap(true, 0xA1B2_3C4D),
        pcapng_section(true),
        pcapng_section(false),
        erf(),
    ];
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(&plain[2]).unwrap();
    let packed =
        [gzip.finish(), zstd::encode_all(&plain[0][..], 1), liblzma::encode_all(&plain[4][..], 0)];
    plain.into_iter().chain(packed.map(Result::unwrap)).collect()
}

#[test]
fn a_capture_cut_anywhere_gives_every_whole_record_before_the_cut() {
    for bytes in samples() {
        let whole = read(&bytes).0;
        assert!(!whole.is_empty());
        for cut in 0..bytes.len() {
            assert!(whole.starts_with(&read(&bytes[..cut]).0), "cut at {cut}");
        }
    }
    // Where each packet's record ends, worked out from the lengths in this file.
    let plain = [
        (pcap(false, 0xA1B2_C3D4), vec![43, 62]),
        (pcapng_section(true), vec![144, 180, 216, 236]),
        (erf(), vec![41, 75]),
    ];
    for (bytes, ends) in plain {
        assert_eq!(ends.last(), Some(&bytes.len()));
        for cut in 0..bytes.len() {
            let (frames, fault) = read(&bytes[..cut]);
            assert_eq!(
                frames.len(),
                ends.iter().filter(|&&end| end <= cut).count(),
                "cut at {cut}"
            );
            assert!(cut < ends[0] || fault.is_some() != ends.contains(&cut), "cut at {cut}");
        }
    }
}

proptest! {
    #![proptest_config(properties::seeded(20_000))]

    #[test]
    fn a_damaged_capture_yields_no_more_than_it_holds(bytes in properties::damaged(samples())) {
        prop_assert!(read(&bytes).0.iter().map(|frame| frame.2.len()).sum::<usize>() <= 1024);
    }
}
