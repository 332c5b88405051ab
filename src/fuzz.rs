//! Every parser of ours behind one entry, for `scripts/fuzz`. The first byte chooses the parser.

use std::io::Cursor;
use std::sync::LazyLock;
use std::time::Duration;

use crate::cluster::message::Decoder;
use crate::config::{Config, Override};
use crate::time::SliceLength;
use crate::wire::capture::CaptureReader;
use crate::wire::packet::{Fields, LinkType, Parser, check_against_parser};
use crate::{config, sketch};

static TUNNELS: LazyLock<Config> = LazyLock::new(|| {
    let all = "network.decapsulate=['gre','erspan','vxlan','geneve','gtp','ipip']";
    Config::with(&[all]).expect("the setting is valid")
});

/// Panics only if a parser has a fault.
pub fn feed(input: &[u8]) {
    let Some((kind, bytes)) = input.split_first() else { return };
    match (kind % 5, bytes) {
        (0, [low, high, frame @ ..]) => packet(LinkType(u16::from_le_bytes([*low, *high])), frame),
        (1, _) => capture(bytes),
        (2, _) => accepted(config::from_bytes(bytes, &[]).ok()),
        (3, _) => {
            let setting = Override::set(&String::from_utf8_lossy(bytes));
            accepted(setting.and_then(|setting| config::from_bytes(b"", &[setting])).ok());
        }
        _ => drop(decoder().decode(bytes)),
    }
}

/// Of messages whose digest is 0, in a cluster with one partition.
fn decoder() -> Decoder {
    Decoder::new(&sketch::Parameters::USUAL, SliceLength(Duration::from_secs(1)), 0, 0, 1)
}

fn packet(link: LinkType, frame: &[u8]) {
    let _ = Parser::new(&TUNNELS.network.decapsulate, Fields::AddressesAndPorts).parse(link, frame);
    check_against_parser(frame);
}

fn capture(bytes: &[u8]) {
    let Ok(mut reader) = CaptureReader::new(Box::new(Cursor::new(bytes.to_vec()))) else { return };
    let _ = reader.read(|frame| {
        packet(frame.link, frame.bytes);
        true
    });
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
    use std::fs;

    #[test]
    fn the_fuzzers_seeds_and_finds_pass_its_checks() {
        let files = |folder| {
            fs::read_dir(folder)
                .into_iter()
                .flatten()
                .map(|file| fs::read(file.unwrap().path()).unwrap())
        };
        let seeds: Vec<_> = files("conf").map(|text| [&[2], &text[..]].concat()).collect();
        assert!(seeds.len() >= 5);
        seeds.into_iter().chain(files("tests/fixtures/fuzz")).for_each(|input| super::feed(&input));
    }
}
