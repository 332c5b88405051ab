//! What an attack is.
//!
//! Sources sample each host's peers, with a few packets of each, and `store` keeps those. When an alert
//! starts, `past` splits the host's peers into those that it had before and the new ones, and
//! `vectors` finds what the new ones have in common and the earlier ones lack.

mod case;
mod folder;
mod names;
mod narrowing;
mod past;
mod peers;
mod sample;
mod store;
mod vectors;

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use wire::matching::Fields;
use wire::packet::End;

use crate::channel::PEER_BUCKETS;
pub use case::{Case, Subject};
pub use folder::{EvidenceFolder, EvidencePcap, EvidenceTable};
pub use store::PeerStore;

/// Its fields are a public format, and part of the state.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Evidence {
    pub packets_per_second: u64,
    pub bits_per_second: u64,
    pub peers: Vec<IpAddr>,
    /// Largest first. With none, nothing stands out.
    pub vectors: Vec<Vector>,
    /// Which end of the vectors' packets the host is.
    pub host_is: End,
    pub filter: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pcap: Option<PathBuf>,
}

/// One kind of packet that an attack is made of.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Vector {
    pub name: Option<String>,
    /// Of the new peers.
    pub share: f64,
    #[serde(rename = "match")]
    pub matching: Fields,
}

/// The vectors, in words.
impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = |Vector { name, share, matching }: &Vector| {
            let percent = 100.0 * share;
            match name {
                Some(name) => format!("{percent:.0} % {name} ({matching})"),
                None => format!("{percent:.0} % {matching}"),
            }
        };
        match self.vectors.is_empty() {
            true => f.write_str("nothing stands out"),
            false => f.write_str(&self.vectors.iter().map(words).collect::<Vec<_>>().join("; ")),
        }
    }
}

/// Up to which draw pairs are sampled, so that a host at this threshold fills most of its buckets.
pub fn most_sighted_draw(threshold: u64) -> u32 {
    let draws = ((2 * PEER_BUCKETS as u64) << u32::BITS) / threshold.max(1);
    draws.try_into().unwrap_or(u32::MAX)
}
