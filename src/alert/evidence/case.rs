//! The evidence of one alert, from its start to its end.

use std::sync::Arc;
use std::time::Duration;

use sketch::Host;
use wire::matching::{Fields, pcap_filter};
use wire::packet::End;

use super::direction;
use super::distinct::{is_distinct, is_of_new_service};
use super::folder::EvidencePcap;
use super::names::name_of;
use super::past::Past;
use super::peers::{HostPeers, SampledPeer};
use super::sample::PeerSet;
use super::subject::{RECENT_SLICES, Subject};
use super::vectors::Search;
use super::{Evidence, PeerStore, SavedPast, Vector, heavy, suspects};
use crate::channel::Volume;
use crate::support::time::Slice;

/// The most peers whose addresses the evidence lists.
const PEERS_NAMED: usize = 8;
/// A vector is present if at least this share of the recent peers sent its packets.
const PRESENT_SHARE: f64 = 0.05;
/// A vector is dropped when it has been absent for longer than this, while another is present.
const ABSENT_FOR: Duration = Duration::from_secs(10);
/// A vector that comes after the start needs this share of the threshold in peers.
const LATER_VECTOR_SHARE: f64 = 0.125;

/// An open alert's evidence, and what it takes to keep that up to date.
pub struct Case {
    pub evidence: Arc<Evidence>,
    /// What the host had before the attack, and what is saved of that. The latter is `None` if the earlier
    /// peers are not known.
    past: Arc<Past>,
    pub saved_past: Option<Arc<SavedPast>>,
    /// The alert's vectors. `evidence` holds a copy of them for its readers.
    tracked: Vec<TrackedVector>,
    /// Whether the direction is settled. It is not if the sample was too small at the start.
    has_direction: bool,
    /// The slice in which the evidence was last brought up to date.
    looked_at: Slice,
}

/// A vector, and when the attack last had it.
struct TrackedVector {
    vector: Vector,
    /// The last slice in which the vector was present. After a restart this is `None` until some
    /// vector is present, and an absence is timed from then.
    seen_at: Option<Slice>,
}

impl TrackedVector {
    fn all_of(evidence: &Evidence, seen_at: Option<Slice>) -> Vec<Self> {
        evidence.vectors.iter().map(|vector| Self { vector: vector.clone(), seen_at }).collect()
    }
}

impl Case {
    /// Finds the evidence at an alert's start. Returns the case, and a pcap of the new peers that
    /// is empty unless the store keeps packets' bytes.
    ///
    /// `ongoing` is the case of another open alert on the same host and measure. That case knows
    /// when the attack began, so its past is tried first.
    pub fn open(
        store: &mut PeerStore,
        subject: &Subject,
        ongoing: Option<&Self>,
    ) -> (Self, EvidencePcap) {
        let watched_from = store.watched_from(subject.counted_host()).unwrap_or(subject.slice);
        let mut none = HostPeers::new(subject.slice);
        let peers = store.peers_of(subject.counted_host()).unwrap_or(&mut none);
        direction::note_who_began(peers);

        let mut pasts: Vec<Arc<Past>> = ongoing
            .map(|case| case.past.clone())
            .filter(|past| past.earlier.is_some())
            .into_iter()
            .collect();
        pasts.extend(
            Past::all(peers, subject.first_of_window()..=subject.slice, watched_from)
                .into_iter()
                .map(Arc::new),
        );
        let (host_end, has_direction) = subject.direction(peers);
        let finds = pasts.iter().map(|past| first_vectors(peers, host_end, past, subject, 0));
        let (place, mut vectors) =
            finds.enumerate().find(|(_, found)| !found.is_empty()).unwrap_or_default();
        let past = pasts.swap_remove(place);

        let new: Vec<&SampledPeer> = subject.new_peers(peers, past.onset).collect();
        let sample = PeerSet::of(new.iter().copied(), host_end, |_| true);
        vectors.iter_mut().for_each(|vector| vector.share = sample.share_of(&vector.matching));
        vectors.sort_by(|one, other| other.share.total_cmp(&one.share));
        let attackers = new.iter().filter(|peer| sent_any_of(peer, host_end, &vectors));
        let began = attackers.map(|peer| peer.first).min().unwrap_or(past.onset);
        let volume =
            peers.traffic.highest(began.max(subject.first_of_window()), subject.rule.unit());
        // The heaviest peers need not be new.
        let listed_from = if subject.is_on_rate() { Slice(0) } else { past.onset };
        let listed: Vec<&SampledPeer> = subject.new_peers(peers, listed_from).collect();
        let mut evidence = evidence_of(subject, host_end, vectors, &listed, volume);
        evidence.suspects = suspects_of(&evidence, peers, &sample, &past, subject);
        let tracked = TrackedVector::all_of(&evidence, Some(subject.slice));
        let case = Self {
            evidence: Arc::new(evidence),
            saved_past: SavedPast::of(&past).map(Arc::new),
            past,
            tracked,
            has_direction,
            looked_at: subject.slice,
        };
        (case, EvidencePcap::of(&new, subject.slice_length))
    }

    /// Resumes a case from what was saved before a restart.
    pub fn restored(evidence: Arc<Evidence>, saved_past: Option<Arc<SavedPast>>) -> Self {
        let unknown = Past { onset: Slice(0), earlier: None };
        Self {
            tracked: TrackedVector::all_of(&evidence, None),
            evidence,
            past: Arc::new(saved_past.as_ref().map_or(unknown, |saved| saved.restored())),
            saved_past,
            has_direction: true,
            looked_at: Slice(0),
        }
    }

    /// Brings the evidence up to date, at most once a second. Returns whether a vector was added or
    /// dropped, or the direction has changed.
    pub fn follow(&mut self, store: &mut PeerStore, subject: &Subject) -> bool {
        let Subject { slice, slice_length, .. } = *subject;
        if slice.since(self.looked_at) < slice_length.slices_in(Duration::from_secs(1)) {
            return false;
        }
        let recent_from = self.looked_at.next().min(slice.next().minus(RECENT_SLICES));
        self.looked_at = slice;
        let mut none = HostPeers::new(slice);
        let peers = store.peers_of(subject.counted_host()).unwrap_or(&mut none);
        // A wave that is over must make room in the sample for the next, which may be far smaller.
        peers.forget(|peer| peer.last < recent_from && self.is_attacker(peer));

        direction::note_who_began(peers);
        let mut host_end = self.evidence.host_is;
        if !self.has_direction && self.tracked.is_empty() {
            (host_end, self.has_direction) = subject.direction(peers);
        } else if host_end == End::Source && subject.is_flooded(peers, self.past.onset) {
            // An alert on what the host sends must not keep a later flood from getting its gate.
            host_end = End::Destination;
            self.tracked.clear();
        }
        let found = self.search_further(peers, host_end, subject);
        let mut has_changed = !found.is_empty() || host_end != self.evidence.host_is;
        self.tracked
            .extend(found.into_iter().map(|vector| TrackedVector { vector, seen_at: Some(slice) }));

        let onset = self.past.onset;
        let recent: Vec<&SampledPeer> =
            subject.new_peers(peers, onset).filter(|peer| peer.last >= recent_from).collect();
        let sample =
            PeerSet::of(recent.iter().copied(), host_end, |packet| packet.last >= recent_from);
        let is_present = |vector: &Vector| sample.share_of(&vector.matching) >= PRESENT_SHARE;
        // In a lull the vectors stay as they were, ready for the next pulse.
        if self.tracked.iter().any(|tracked| is_present(&tracked.vector)) {
            for TrackedVector { vector, seen_at } in &mut self.tracked {
                if is_present(vector) || seen_at.is_none_or(|seen| seen > slice) {
                    *seen_at = Some(slice);
                }
                vector.share = sample.share_of(&vector.matching);
                vector.distinct &= !is_of_new_service(&vector.matching, &sample);
            }
            let before = self.tracked.len();
            let is_recent = |seen: Slice| slice.since(seen) <= slice_length.slices_in(ABSENT_FOR);
            self.tracked.retain(|tracked| tracked.seen_at.is_none_or(is_recent));
            has_changed |= self.tracked.len() < before;
            self.tracked.sort_by(|one, other| other.vector.share.total_cmp(&one.vector.share));
        }

        let vectors = self.tracked.iter().map(|tracked| tracked.vector.clone()).collect();
        let mut evidence =
            evidence_of(subject, host_end, vectors, &recent, subject.volume_of(peers));
        if evidence.peers.is_empty() {
            evidence.peers = self.evidence.peers.clone();
        }
        evidence.suspects = suspects_of(&evidence, peers, &sample, &self.past, subject);
        evidence.pcap = self.evidence.pcap.clone();
        self.evidence = Arc::new(evidence);
        has_changed
    }

    /// Searches for vectors that are not yet known.
    fn search_further(&self, peers: &HostPeers, host_end: End, subject: &Subject) -> Vec<Vector> {
        let past = &self.past;
        let fewest_peers = (LATER_VECTOR_SHARE * subject.threshold_in_sample(peers)) as usize;
        let known: Vec<&Fields> =
            self.tracked.iter().map(|tracked| &tracked.vector.matching).collect();
        if known.is_empty() {
            return first_vectors(peers, host_end, past, subject, fewest_peers);
        }
        let recent_from = subject.slice.minus(subject.slice_length.slices_in(ABSENT_FOR));
        let new = PeerSet::of(subject.new_peers(peers, past.onset), host_end, |packet| {
            packet.last >= recent_from
        });
        vectors_of(&search(&new, host_end, past, subject, fewest_peers), &known, subject)
    }

    /// Returns whether the peer came with the attack and sent a packet of one of its vectors.
    fn is_attacker(&self, peer: &SampledPeer) -> bool {
        let is_new = peer.first >= self.past.onset;
        is_new && sent_any_of(peer, self.evidence.host_is, &self.evidence.vectors)
    }

    /// Forgets the attackers at the alert's end, so that the next alert does not take this attack
    /// for the host's ordinary traffic.
    pub fn close(&self, store: &mut PeerStore, host: Host) {
        if let Some(peers) = store.peers_of(host) {
            peers.forget(|peer| self.is_attacker(peer));
        }
    }
}

/// Sets up a search that compares the `new` peers with those of `past`, in one direction.
fn search<'a>(
    new: &'a PeerSet,
    host_end: End,
    past: &'a Past,
    subject: &'a Subject,
    fewest_peers: usize,
) -> Search<'a> {
    let earlier = past.earlier.as_ref().map(|by_end| &by_end[host_end as usize]);
    let gone_before = past.onset.minus(subject.rule.window.into());
    Search {
        host_end,
        new,
        earlier,
        gone_before,
        matching: subject.rule.matching.as_ref(),
        fewest_peers,
        is_of_packets: subject.is_on_rate(),
    }
}

/// Returns the vectors of all the new peers' packets, while none is known.
fn first_vectors(
    peers: &HostPeers,
    host_end: End,
    past: &Past,
    subject: &Subject,
    fewest_peers: usize,
) -> Vec<Vector> {
    let new = PeerSet::of(subject.new_peers(peers, past.onset), host_end, |_| true);
    vectors_of(&search(&new, host_end, past, subject, fewest_peers), &[], subject)
}

/// Runs a search, and returns named vectors whose shares are yet to be filled in.
fn vectors_of(search: &Search, known: &[&Fields], subject: &Subject) -> Vec<Vector> {
    let vector = |matching: Fields| Vector {
        name: name_of(&matching, search.host_end, subject.rule.counted),
        share: 0.0,
        distinct: is_distinct(&matching, search.earlier)
            && !is_of_new_service(&matching, search.new),
        matching,
    };
    search.run(known).into_iter().map(vector).collect()
}

/// Returns the suspects among those of the host's `peers` that are `new`, beside the vectors of `evidence`.
fn suspects_of(
    evidence: &Evidence,
    peers: &HostPeers,
    new: &PeerSet,
    past: &Past,
    subject: &Subject,
) -> Vec<Vector> {
    match (&past.earlier, evidence.host_is) {
        (Some([_, to_host]), End::Destination) if subject.is_on_rate() => {
            heavy::suspects(new, to_host, &evidence.vectors)
        }
        (Some([_, to_host]), End::Destination) => {
            // All peers come in a sample's first slices, as after a restart, and that is not sudden.
            let lately =
                subject.slice.next().minus(RECENT_SLICES).max(peers.first.plus(RECENT_SLICES));
            suspects::find(new, to_host, &evidence.vectors, lately)
        }
        _ => Vec::new(),
    }
}

fn sent_any_of(peer: &SampledPeer, host_end: End, vectors: &[Vector]) -> bool {
    let mut packets =
        peer.packets.iter().filter(|packet| packet.is_counted && packet.host_end == host_end);
    packets.any(|packet| vectors.iter().any(|vector| vector.matching.holds(packet.transport)))
}

/// Puts the evidence together, without a pcap. `volume` is the host's traffic in one slice.
fn evidence_of(
    subject: &Subject,
    host_end: End,
    vectors: Vec<Vector>,
    peers: &[&SampledPeer],
    volume: Volume,
) -> Evidence {
    let is_named = |peer: &&&SampledPeer| {
        subject.is_on_rate() || vectors.is_empty() || sent_any_of(peer, host_end, &vectors)
    };
    let mut named = heavy::heaviest(peers.iter().filter(is_named).map(|peer| peer.address));
    named.truncate(PEERS_NAMED);
    let (packets_per_second, bits_per_second) = subject.rates_of(volume);
    let tables = vectors.iter().map(|vector| &vector.matching);
    Evidence {
        packets_per_second,
        bits_per_second,
        peers: named,
        filter: (!vectors.is_empty()).then(|| pcap_filter(subject.host.0, host_end, tables)),
        vectors,
        suspects: Vec::new(),
        host_is: host_end,
        pcap: None,
    }
}
