//! Flow export: from datagrams to rows, and a sender for scripts/bench-flows.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::harness::{Harness, LOAD};
use super::whole::nanos_for_each_frame;
use super::{Comparison, defaults, median_round, nanos};
use crate::source::flows::{Exporters, Flows};
use crate::source::generator::export::{
    RECORDS_IN_DATAGRAM, data_datagrams, set_sequence, template_datagram,
};
use crate::source::generator::{FramesInMemory, Mix, TrafficPair, Workload};
use crate::support::time::Slice;

/// A slice is closed after this many records: a second of the rate that is aimed for.
const RECORDS_A_SLICE: usize = 10_000_000;

pub fn run() -> Result<Vec<Comparison>> {
    let resolved = defaults(&[])?;
    let pairs: Vec<TrafficPair> = Workload::backbone(1).pairs().take(RECORDS_A_SLICE).collect();
    let datagrams: Vec<Vec<u8>> = data_datagrams(&pairs).collect();
    let frames = FramesInMemory::new(Workload::backbone(1).pairs(), Mix::Ipv4)?;

    // The harness has the decoder and the engine on this one thread.
    let mut harness = Harness::new(resolved.clone())?;
    let mut exporters =
        Exporters::new(Flows::default(), resolved.report.slice_length, resolved.sketch.slices);
    let router = SocketAddr::from((Ipv4Addr::LOCALHOST, 2055));
    exporters.take(router, &template_datagram(), &mut harness.meter);
    let mut one_slice = || {
        for part in datagrams.chunks(LOAD / 16 / RECORDS_IN_DATAGRAM) {
            part.iter().for_each(|datagram| exporters.take(router, datagram, &mut harness.meter));
            harness.scan_what_has_come()?;
        }
        exporters.begin_slice(Slice(0), &mut harness.meter);
        harness.scan_what_has_come()?;
        ensure!(!harness.rows()?.is_empty(), "no record has counted");
        harness.engine.preserve()
    };
    let costs = median_round(3, || {
        Ok([nanos(&mut one_slice)? / pairs.len() as f64, nanos_for_each_frame(&resolved, &frames)?])
    })?;
    let case = "the backbone as IPFIX, from datagrams to rows on one core".into();
    Ok(vec![
        Comparison::of_costs("flows", case, "pipeline", costs, "ns")
            .into_rate("M/s")
            .with_goal(0.1),
    ])
}

/// Sends IPFIX to a port on loopback, at a given rate of records. Returns how many it has sent, which is
/// fewer if it could not keep up.
pub fn send_export(port: u16, records_a_second: u64, length: Duration) -> Result<u64> {
    const RECORDS: usize = 2_100_000;
    let pairs: Vec<TrafficPair> = Workload::backbone(1).pairs().take(RECORDS).collect();
    let mut datagrams: Vec<Vec<u8>> = data_datagrams(&pairs).collect();
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    socket.connect((Ipv4Addr::LOCALHOST, port))?;
    socket.send(&template_datagram())?;

    let started = Instant::now();
    let mut sent = 0;
    while started.elapsed() < length {
        if sent as f64 > started.elapsed().as_secs_f64() * records_a_second as f64 {
            std::thread::sleep(Duration::from_micros(200));
            continue;
        }
        let datagram = &mut datagrams[sent as usize % RECORDS / RECORDS_IN_DATAGRAM];
        set_sequence(datagram, sent as u32);
        socket.send(datagram)?;
        sent += RECORDS_IN_DATAGRAM as u64;
    }
    Ok(sent)
}
