//! The evidence of an alert: which kinds of packet an attack is made of.
//!
//! Sources sample each host's peers, with a few packets of each, and `store` keeps those. When an
//! alert starts, `past` splits the host's peers into those that it had before and the new ones, and
//! `vectors` finds what the new ones have in common and the earlier ones lack, in the attack's
//! `direction`, unless they are a `crowd`. What looks like the earlier ones can still be among the `suspects`.
//! Under an alert on a rate the sample is of packets, and `heavy` has the rules that differ then.

mod case;
mod crowd;
mod direction;
mod distinct;
mod folder;
mod heavy;
mod names;
mod narrowing;
mod past;
mod peers;
mod sample;
mod saved_past;
mod store;
mod subject;
mod suspects;
mod traffic;
mod vectors;

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use wire::matching::Fields;
use wire::packet::End;

use crate::channel::PEER_BUCKETS;
use crate::dataplane::Sighted;
use crate::support::amount::Unit;
use crate::support::time::SliceLength;
pub use case::Case;
pub use folder::{EvidenceFolder, EvidencePcap, EvidenceTable};
pub use saved_past::SavedPast;
pub use store::PeerStore;
pub use subject::Subject;
pub use suspects::may_be_crowd;

/// What an alert says of the packets that raised it. The fields are a public format, and part of
/// the state file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Evidence {
    pub packets_per_second: u64,
    pub bits_per_second: u64,
    /// The addresses of a few of the new peers, or under a rate of the heaviest.
    pub peers: Vec<IpAddr>,
    /// The vectors, largest first. The list is empty if nothing stands out.
    pub vectors: Vec<Vector>,
    /// Floods that look like a served port's customers. They are in neither `vectors` nor `filter`, since
    /// users' scripts discard all that those match.
    #[serde(default)]
    pub suspects: Vec<Vector>,
    /// Which end of the attack's packets the host is.
    pub host_is: End,
    /// All the vectors as a pcap filter. `None` if there is no vector.
    pub filter: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pcap: Option<PathBuf>,
}

/// One kind of packet that an attack is made of.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Vector {
    /// What operators call the vector, such as "SYN flood", if it has a name.
    pub name: Option<String>,
    /// The share of the new peers that sent such a packet, from 0 to 1. Under a rate it is the share of
    /// the new packets or bits.
    pub share: f64,
    /// Whether the host's customers send no such packets, as far as the sample shows.
    #[serde(default)]
    pub distinct: bool,
    #[serde(rename = "match")]
    pub matching: Fields,
}

/// Describes the vectors and the suspects in words.
impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = |Vector { name, share, matching, .. }: &Vector| {
            let percent = 100.0 * share;
            match name {
                Some(name) => format!("{percent:.0} % {name} ({matching})"),
                None => format!("{percent:.0} % {matching}"),
            }
        };
        let suspects = self.suspects.iter().map(|suspect| format!("suspected {}", words(suspect)));
        let all: Vec<String> = self.vectors.iter().map(words).chain(suspects).collect();
        f.write_str(&if all.is_empty() { "nothing stands out".into() } else { all.join("; ") })
    }
}

/// Returns which packets the sources are to send of a measure whose lowest threshold is this. A host at the
/// threshold then has two draws for each bucket on average, which fills most buckets: in its window for a
/// distinct count, and in each slice for a rate.
pub fn sighted_for(threshold: u64, unit: Unit, slice_length: SliceLength) -> Sighted {
    const DRAWS: u64 = 2 * PEER_BUCKETS as u64;
    let threshold = threshold.max(1);
    if unit.is_rate() {
        let in_slice = threshold as f64 * slice_length.0.as_secs_f64();
        return Sighted::Traffic { amount_each: in_slice / DRAWS as f64 };
    }
    Sighted::Peers { most_draw: ((DRAWS << u32::BITS) / threshold).try_into().unwrap_or(u32::MAX) }
}
