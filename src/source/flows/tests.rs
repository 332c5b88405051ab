//! The bounds on what exporters can make us keep.

use std::net::SocketAddr;
use std::sync::Arc;

use super::*;
use crate::channel::{self, WhenFull};
use crate::config::Config;
use crate::dataplane::{ClassifierUpdates, Meter};
use crate::source::generator::TrafficPair;
use crate::source::generator::export::{data_datagrams, template_datagram};
use crate::support::time::Slice;

fn exporters() -> (Exporters, Meter) {
    let resolved = Config::with(&[]).unwrap().resolve();
    let stats = Arc::default();
    let (sender, _) =
        channel::open("a test", resolved.engine.batch, 0, WhenFull::Lose, &stats).unwrap();
    let meter = ClassifierUpdates::new(&resolved.dataplane, resolved.sketch).meter(sender, &stats);
    (Exporters::new(Flows::default(), resolved.report.slice_length, 300), meter)
}

fn router(number: u32) -> SocketAddr {
    (std::net::Ipv4Addr::from_bits(0x0A00_0000 + number), 2055).into()
}

/// Returns a datagram of 21 records, without their template.
fn data() -> Vec<u8> {
    data_datagrams(&[TrafficPair { host: 1, peer: 2, is_inbound: true }; 21]).next().unwrap()
}

/// Moves an IPFIX datagram to another observation domain.
fn in_domain(mut datagram: Vec<u8>, domain: u32) -> Vec<u8> {
    datagram[12..16].copy_from_slice(&domain.to_be_bytes());
    datagram
}

#[test]
fn an_exporter_that_sends_data_without_end_and_no_template_pushes_out_only_its_own() {
    let (mut exporters, mut meter) = exporters();
    exporters.take(router(0), &data(), &mut meter);
    for domain in 0..100_000 {
        exporters.take(router(1), &in_domain(data(), domain), &mut meter);
    }
    exporters.take(router(0), &template_datagram(), &mut meter);
    let [modest, greedy] = &exporters.totals().exporters[..] else { panic!() };
    assert!(modest.records == 21 && modest.skipped.is_empty() && modest.held_bytes == 0);
    assert!(
        (50 << 20..=64 << 20).contains(&greedy.held_bytes)
            && greedy.skipped["no_template"] > 50_000
    );
}

#[test]
fn templates_are_bounded_for_each_exporter_and_for_all_and_the_largest_give_way() {
    let (mut exporters, mut meter) = exporters();
    exporters.take(router(0), &template_datagram(), &mut meter);
    let templates = |exporters: &Exporters| {
        exporters.totals().exporters.iter().map(|own| own.templates).collect::<Vec<_>>()
    };
    for number in 1..150 {
        (0..1100).for_each(|domain| {
            exporters.take(router(number), &in_domain(template_datagram(), domain), &mut meter)
        });
        assert!(number > 1 || templates(&exporters) == [1, 1024]);
    }
    let all = templates(&exporters);
    // Each takes about 650 bytes of the 32 MiB.
    assert!(all[0] == 1 && (45_000..60_000).contains(&all.iter().sum::<usize>()), "{all:?}");
}

#[test]
fn beyond_the_most_exporters_a_new_one_is_refused_until_others_have_long_been_silent() {
    let (mut exporters, mut meter) = exporters();
    (0..5000).for_each(|number| exporters.take(router(number), &template_datagram(), &mut meter));
    let totals = exporters.totals();
    assert_eq!((totals.exporters.len(), totals.refused["too_many_exporters"]), (4096, 904));
    exporters.begin_slice(Slice(4000), &mut meter);
    exporters.take(router(9999), &template_datagram(), &mut meter);
    assert_eq!(exporters.totals().exporters.len(), 1);
}
