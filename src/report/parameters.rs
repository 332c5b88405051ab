//! Which counts are wanted, and what rows call them. A reload replaces these.

use std::net::IpAddr;
use std::sync::Arc;

use sketch::Host;

use crate::alert;
use crate::dataplane::{Network, Side};
use crate::support::amount::Unit;
use crate::support::time::SliceLength;
use crate::support::values::{HostName, Lengths, Prefix};

#[derive(Clone, Debug)]
pub struct Parameters {
    pub slice_length: SliceLength,
    /// The number of slices in the longest window.
    pub slices: u32,
    pub measures: Vec<MeasureName>,
    pub network: Network,
    /// The windows that get rows, shortest first.
    pub reported_windows: Vec<u32>,
    /// The windows that get rows or have alerts, shortest first.
    pub counted_windows: Vec<u32>,
    /// The lowest [`MeasureName::lowest_threshold`] of the measures that the sketch counts.
    pub lowest_threshold: u64,
    /// The most rows for each measure and window. 0 means all rows.
    pub top: usize,
    /// The most hosts to count in a slice. `None` means as many as there is time for.
    pub max_hosts: Option<usize>,
    pub alerts: Arc<alert::Parameters>,
}

/// How rows write a measure and its hosts, and which of its counts are wanted.
#[derive(Clone, Debug)]
pub struct MeasureName {
    pub name: Arc<str>,
    pub host_prefix: Lengths,
    pub side: Side,
    pub unit: Unit,
    /// The least count that makes a row. It is never 0.
    pub min: u64,
    /// The least count that makes a row or an alert. It is never 0.
    pub lowest_threshold: u64,
}

impl Parameters {
    pub fn measure_of(&self, host: Host) -> &MeasureName {
        &self.measures[usize::from(host.measure)]
    }

    /// Returns the unit of the measure with this name.
    pub fn unit_of(&self, name: &str) -> Unit {
        let measure = self.measures.iter().find(|measure| *measure.name == *name);
        measure.map_or(Unit::Distinct, |measure| measure.unit)
    }

    /// Returns why `measure` never counts the host of `address`, whose count is then 0 whatever its
    /// traffic. Returns `None` if the host can be counted.
    pub fn why_not_counted(&self, measure: &MeasureName, address: IpAddr) -> Option<&'static str> {
        let host = HostName::of(address, measure.host_prefix).0;
        let holds_host = |prefix: &Prefix| prefix.0.contains(&host);
        let touches_host = |prefix: &Prefix| holds_host(prefix) || host.contains(&prefix.0);
        let Network { inside, ignore, .. } = &self.network;
        match measure.side {
            _ if ignore.iter().any(holds_host) => Some("it is in network.ignore"),
            Side::Inside if !inside.iter().any(touches_host) => Some("it is not in network.inside"),
            Side::Outside if inside.iter().any(holds_host) => {
                Some("it is in network.inside, and the measure's hosts are outside")
            }
            _ => None,
        }
    }

    /// Returns the host that `address` belongs to under each measure.
    pub fn hosts_of(&self, address: IpAddr) -> impl Iterator<Item = Host> {
        (0..).zip(&self.measures).map(move |(number, measure)| Host {
            measure: number,
            address: HostName::of(address, measure.host_prefix).0.addr(),
        })
    }
}
