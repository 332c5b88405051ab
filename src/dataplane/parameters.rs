//! Which packets count, and what is counted of them.

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use wire::matching::Match;
use wire::packet::{End, Tunnel};

use super::chunk::CHUNK;
use crate::support::amount::{Amount, Unit};
use crate::support::values::{Lengths, Prefix, choice, table};

#[derive(Clone, Debug)]
pub struct Parameters {
    pub network: Network,
    pub measures: Vec<Measure>,
    /// How many of tier 0's slots are sampled. It follows from the lowest threshold.
    pub sampled_slots: u32,
    pub contents: Contents,
    /// For each measure, which of its packets the evidence wants.
    pub sighted: Vec<Sighted>,
}

/// Which of a measure's sampled packets go to the worker, for the evidence of alerts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sighted {
    /// The measure has no alert.
    Nothing,
    /// Those of the peers whose draw is at most this.
    Peers { most_draw: u32 },
    /// On average, one for each time that a host has this many packets or bits.
    Traffic { amount_each: f64 },
}

/// What goes into a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    /// Items and samples, for the sketch.
    Items,
    /// Every pair with its addresses, for the exact engine.
    Pairs,
}

impl Parameters {
    /// Returns the most pairs that a meter adds to a batch before it looks whether the batch is full.
    pub fn pairs_at_once(&self) -> usize {
        CHUNK * 2 * self.measures.len()
    }
}

table! {
    /// Which packets count.
    Network {
        /// Our addresses.
        inside: Vec<Prefix> = Prefix::everything(),
        /// A packet from or to one of these never counts.
        ignore: Vec<Prefix> = Vec::new(),
        /// Tunnels whose inner header counts in place of the outer one.
        decapsulate: Vec<Tunnel> = Vec::new(),
        /// No limit holds back a packet from or to one of these.
        protect: Vec<Prefix> = Vec::new(),
    }
}

table! {
    /// One question to ask of the traffic.
    Measure {
        /// What rows call it. Unset, the value of `count`.
        name: String = String::new(),
        count: Counted = Counted::Peers,
        /// Unset, every packet counts.
        #[serde(rename = "match")]
        matching: Option<Match> = None,
        /// The side whose addresses are the hosts.
        hosts: Side = Side::Inside,
        /// Addresses that share this many bits are one host.
        host_prefix: Lengths = Lengths::default(),
        /// Addresses that share this many bits are one peer.
        peer_prefix: Lengths = Lengths::default(),
        /// Hosts with at least this count are reported. Unset, `report.min`, or a default for a rate.
        min: Option<Amount> = None,
    }
}

choice!(Counted {
    Peers = "peers",
    Sources = "sources",
    Destinations = "destinations",
    Flows = "flows",
    Ports = "ports",
    PacketsReceived = "packets_received",
    PacketsSent = "packets_sent",
    BitsReceived = "bits_received",
    BitsSent = "bits_sent"
});

impl Counted {
    pub fn unit(self) -> Unit {
        match self {
            Self::PacketsReceived | Self::PacketsSent => Unit::PacketsPerSecond,
            Self::BitsReceived | Self::BitsSent => Unit::BitsPerSecond,
            _ => Unit::Distinct,
        }
    }

    /// Returns the ends of a packet at which a host counts it.
    pub fn host_ends(self) -> &'static [End] {
        match self {
            Self::Peers | Self::Flows => &End::BOTH,
            Self::Sources | Self::PacketsReceived | Self::BitsReceived => &[End::Destination],
            Self::Destinations | Self::Ports | Self::PacketsSent | Self::BitsSent => &[End::Source],
        }
    }
}

choice!(Side { Inside = "inside", Outside = "outside" });

impl Network {
    /// Returns whether all of `prefix` is inside.
    pub fn is_inside(&self, prefix: IpNet) -> bool {
        let inside = IpNet::aggregate(&self.inside.iter().map(|own| own.0).collect());
        inside.iter().any(|own| own.contains(&prefix))
    }
}
