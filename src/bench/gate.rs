//! The gate on forged SYNs, each from an address of its own. Looped SYNs would pass as second tries.

use std::sync::Arc;

use anyhow::{Result, ensure};
use sketch::simd::with_simd;
use wire::packet::{BURST, End, Headers, Parser};

use super::baselines::RandomAccess;
use super::{Comparison, defaults, median_round, nanos};
use crate::dataplane::{GatePlan, LimitLeases};
use crate::gate::{Gate, GateMemory, GateState, Services};
use crate::source::generator::TrafficPair;
use crate::stats::Stats;
use crate::support::time::{Slice, Time};

const HOST: [u8; 4] = [10, 0, 0, 1];
const SYNS_IN_ROUND: u32 = 1 << 22;
/// The gate's clock sees a flood of 10 Mpps, so that tries are pushed out as they would be.
const NANOS_BETWEEN_SYNS: u64 = 100;
/// Where a generated frame has its source address.
const SOURCE: std::ops::Range<usize> = 26..30;

/// Times an lcore's steps of parsing and judging.
pub fn run() -> Result<Vec<Comparison>> {
    let resolved = defaults(&[])?;
    let slice_length = resolved.report.slice_length;
    let memory = Arc::new(GateMemory::new(resolved.report.alerts.gate, 1, slice_length)?);
    let host = std::net::IpAddr::from(HOST).into();
    let state = Arc::new(GateState::new(1, 100));
    let gate = Gate {
        host,
        id: memory.id_of(host),
        host_end: End::Destination,
        is_dry_run: false,
        bounds: None,
        learned_before: 0,
        services: Services::default(),
        distinct: Vec::new(),
        shares: Vec::new(),
        state: state.clone(),
    };
    let plan = GatePlan {
        memory,
        gates: vec![gate],
        host_prefixes: Vec::new(),
        alerted: vec![host],
        released: Vec::new(),
    };
    let mut leases = LimitLeases::default();
    let mut limiter = leases.limiter(slice_length, &Stats::default());
    leases.replace_gates(Some(plan), &resolved.dataplane.network);
    leases.renew(Slice(1), Time::now());
    limiter.wait_for(Slice(1));

    let parser = Parser::new(&[]);
    let mut headers = Headers::new();
    let mut frames =
        [TrafficPair { host: u32::from_be_bytes(HOST), peer: 0, is_inbound: true }.frame(); BURST];
    let mut sent = 0u32;
    let mut stores = RandomAccess::stores(1 << 26)?;
    let costs = median_round(9, || {
        let ours = nanos(|| {
            for _ in (0..SYNS_IN_ROUND).step_by(BURST) {
                for frame in &mut frames {
                    sent += 1;
                    frame[SOURCE].copy_from_slice(&sent.to_le_bytes());
                }
                let now = u64::from(sent) * NANOS_BETWEEN_SYNS;
                let burst = frames.iter().map(|frame| &frame[..]);
                let depth = limiter.depth(now);
                with_simd!(|_| parser.parse_burst(burst, depth, 0, &mut headers, |_, _| {}));
                limiter.judge(&headers, now);
            }
            Ok(())
        })?;
        Ok([ours / f64::from(SYNS_IN_ROUND), stores.nanos_each()])
    })?;
    ensure!(state.counts().held > u64::from(sent) / 100 * 99, "the gate let the flood in");
    let case = "fresh SYNs, parsed and judged on one core".into();
    Ok(vec![
        Comparison::of_costs("gate", case, "random stores", costs, "ns")
            .into_rate("M/s")
            .with_goal(0.4),
    ])
}
