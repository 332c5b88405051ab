//! Every parser of ours behind one entry, for `scripts/fuzz`. The first byte chooses the parser.

use std::io::Cursor;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use wire::capture::{CaptureReader, Timeline};
use wire::packet::{LinkType, Parser, Reassembly, inner_link, last_ether_type};

use crate::channel;
use crate::channel::WhenFull;
use crate::cluster::message::Decoder;
use crate::config;
use crate::config::{Config, Override};
use crate::dataplane::{ClassifierUpdates, Meter};
use crate::source::flows::{Exporters, Flows};
use crate::support::sync::lock;
use crate::support::time::{Slice, SliceLength};

/// What an input's first byte, modulo `KINDS`, says that the rest is. A frame comes behind its link
/// type, in two bytes, and each datagram of flow export behind its length.
const FRAME: u8 = 0;
const CAPTURE: u8 = 1;
const CONFIGURATION: u8 = 2;
const SETTING: u8 = 3;
const MESSAGE: u8 = 4;
const KINDS: u8 = 6;

static TUNNELS: LazyLock<Config> = LazyLock::new(|| {
    let all = "network.decapsulate=['gre','erspan','vxlan','geneve','gtp','ipip','tzsp','mpls','vxlan:1']";
    Config::with(&[all]).expect("the setting is valid")
});

/// Panics only if a parser has a fault.
pub fn feed(input: &[u8]) {
    let Some((kind, bytes)) = input.split_first() else { return };
    match (kind % KINDS, bytes) {
        (FRAME, [low, high, frame @ ..]) => {
            packet(LinkType(u16::from_le_bytes([*low, *high])), frame)
        }
        (CAPTURE, _) => capture(bytes),
        (CONFIGURATION, _) => accepted(config::from_bytes(bytes, &[]).ok()),
        (SETTING, _) => {
            let setting = Override::set(&String::from_utf8_lossy(bytes));
            accepted(setting.and_then(|setting| config::from_bytes(b"", &[setting])).ok());
        }
        (MESSAGE, _) => drop(decoder().decode(bytes)),
        _ => export(bytes),
    }
}

/// Returns a decoder of messages whose digest is 0, in a cluster with one partition.
fn decoder() -> Decoder {
    Decoder::new(&sketch::Parameters::USUAL, SliceLength(Duration::from_secs(1)), 0, 0, 1)
}

fn packet(link: LinkType, frame: &[u8]) {
    static PARSERS: LazyLock<[Parser; 2]> =
        LazyLock::new(|| [Parser::new(&[]), Parser::new(&TUNNELS.network.decapsulate)]);
    for parser in &*PARSERS {
        let _ = parser.parse_whole(link, frame);
        let _ = parser.unlisted_tunnel(link, frame);
        parser.check_fast_path(frame);
    }
    let _ = (last_ether_type(link, frame), inner_link(link, frame));
}

fn capture(bytes: &[u8]) {
    let Ok(reader) = CaptureReader::new(Box::new(Cursor::new(bytes.to_vec()))) else { return };
    let mut reassembly = Reassembly::default();
    let mut datagrams = Vec::new();
    let _ = Timeline::new(reader, 0).read(|frame| {
        packet(frame.link, frame.bytes);
        let part = Parser::new(&[]).udp(frame.link, frame.bytes);
        datagrams.extend(part.and_then(|part| Some(reassembly.add(part)?.1.to_vec())));
        true
    });
    take_datagrams(datagrams.iter().map(Vec::as_slice));
}

fn export(mut bytes: &[u8]) {
    take_datagrams(std::iter::from_fn(|| {
        let (length, rest) = bytes.split_first_chunk()?;
        let (datagram, rest) =
            rest.split_at(usize::from(u16::from_be_bytes(*length)).min(rest.len()));
        bytes = rest;
        Some(datagram)
    }));
}

/// Takes datagrams as if they came from two ports of one exporter, a slice apart. No worker takes what the meter makes.
fn take_datagrams<'a>(datagrams: impl Iterator<Item = &'a [u8]>) {
    static METER: LazyLock<Mutex<Meter>> = LazyLock::new(|| {
        let settings = [
            "network.inside=['0.0.0.0/1','::/1']",
            "measure=[{count='sources'},{count='bits_received'}]",
            "alert=[{name='a',measure='sources',above=1},{name='b',measure='bits_received',above=1}]",
        ];
        let resolved = Config::with(&settings).expect("the settings are valid").resolve();
        let stats = Arc::default();
        let (sender, _) =
            channel::open("the fuzzer", resolved.engine.batch, 0, WhenFull::Lose, &stats)
                .expect("it has no batches");
        Mutex::new(
            ClassifierUpdates::new(&resolved.dataplane, resolved.sketch).meter(sender, &stats),
        )
    });
    let meter = &mut *lock(&METER);
    let mut exporters = Exporters::new(Flows::default(), SliceLength(Duration::from_secs(1)), 3);
    for (number, datagram) in (0..).zip(datagrams) {
        exporters.begin_slice(Slice(number), meter);
        exporters.take(([192, 0, 2, 1], (number / 4 % 2) as u16).into(), datagram, meter);
    }
    exporters.save().into_iter().for_each(|saved| exporters.restore(saved, meter));
    exporters.end_input(meter);
    assert!(exporters.totals().exporters.iter().all(|exporter| exporter.held_bytes == 0));
}

/// What `vate check` prints must read back the same.
fn accepted(config: Option<Config>) {
    let Some(config) = config else { return };
    let text = toml::to_string(&config).expect("a configuration can be printed");
    assert_eq!(config::from_bytes(text.as_bytes(), &[]).ok().as_ref(), Some(&config), "{text}");
    let _ = (config.advice(), config.resolve());
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::fs;

    use super::*;

    fn files_in(folder: &str) -> Vec<Vec<u8>> {
        let files = fs::read_dir(folder).unwrap();
        files.map(|file| fs::read(file.unwrap().path()).unwrap()).collect()
    }

    #[test]
    fn the_fuzzers_seeds_and_finds_pass_its_checks() {
        let mut inputs = files_in("tests/fixtures/fuzz");
        inputs.extend(files_in("conf").iter().map(|text| [&[CONFIGURATION], &text[..]].concat()));
        let kinds: BTreeSet<u8> = inputs.iter().map(|input| input[0] % KINDS).collect();
        assert_eq!(kinds.len(), usize::from(KINDS), "every parser must have a seed");
        for input in inputs {
            (0..=input.len().min(300)).for_each(|length| feed(&input[..length]));
            feed(&input);
        }
    }
}
