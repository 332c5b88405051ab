//! The evidence of an alert: which kinds of packet an attack is made of.
//!
//! Sources sample each host's peers, with a few packets of each, and `store` keeps those. When an
//! alert starts, `past` splits the host's peers into those that it had before and the new ones, and
//! `vectors` finds what the new ones have in common and the earlier ones lack, in the attack's
//! `direction`, unless they are a `crowd`. What looks like the earlier ones can still be among the `suspects`.

mod case;
mod crowd;
mod direction;
mod distinct;
mod folder;
mod names;
mod narrowing;
mod past;
mod peers;
mod sample;
mod store;
mod suspects;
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

/// What an alert says of the packets that raised it. The fields are a public format, and part of
/// the state file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Evidence {
    pub packets_per_second: u64,
    pub bits_per_second: u64,
    /// The addresses of a few of the new peers.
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
    /// The share of the new peers that sent such a packet, from 0 to 1.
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

/// Returns the highest draw that sources are to sample. A draw is the hash of a pair. A host with
/// `threshold` peers then has two sampled peers for each bucket on average, which fills most
/// buckets.
pub fn most_sighted_draw(threshold: u64) -> u32 {
    let draws = ((2 * PEER_BUCKETS as u64) << u32::BITS) / threshold.max(1);
    draws.try_into().unwrap_or(u32::MAX)
}
