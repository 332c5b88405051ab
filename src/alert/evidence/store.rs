//! The sampled peers of all hosts, in bounded memory.

use foldhash::{HashMap, HashSet};
use sketch::{Host, MAX_MEASURES};

use super::peers::{HostPeers, Retention};
use crate::alert::Rule;
use crate::channel::{HostVolume, Sightings};
use crate::support::time::Slice;

/// The most peers that are kept, not counting those of hosts with an open alert. Beyond this, the
/// hosts with the fewest peers are dropped.
const MOST_PEERS: usize = 1 << 18;
/// The slices between two sweeps for peers that have long been silent.
const SLICES_BETWEEN_SWEEPS: u64 = 64;

/// The sampled peers of each host whose measure has an alert rule.
#[derive(Default)]
pub struct PeerStore {
    hosts: HashMap<Host, HostPeers>,
    /// The number of peers at the last full count, adjusted for the sightings since. It decides
    /// when to make room.
    peers: usize,
    /// What to keep for each measure. `None` for a measure without an alert rule.
    retentions: [Option<Retention>; MAX_MEASURES],
    /// The slice in which each measure's sampling began.
    watched_from: [Option<Slice>; MAX_MEASURES],
    swept_at: Slice,
}

impl PeerStore {
    /// The most bytes that the store takes without open alerts, when each peer is its host's only
    /// one.
    pub const MEMORY: u64 = MOST_PEERS as u64 * 768;

    /// Sets what is kept for each measure under these rules. `keeps_bytes` says whether pcaps are
    /// wanted.
    pub fn follow(&mut self, rules: &[Rule], keeps_bytes: bool) {
        for (measure, retention) in (0..).zip(&mut self.retentions) {
            let longest =
                rules.iter().filter(|rule| rule.measure == measure).max_by_key(|rule| rule.window);
            *retention = longest.map(|rule| Retention {
                window: rule.window.into(),
                unit: rule.unit(),
                keeps_bytes,
            });
            if retention.is_none() {
                self.watched_from[usize::from(measure)] = None;
            }
        }
    }

    /// Adds a batch's sightings. `open` returns the hosts with an open alert, which are never
    /// dropped to make room.
    pub fn take(&mut self, sightings: &Sightings, slice: Slice, open: impl FnOnce() -> Vec<Host>) {
        for sighting in &sightings.packets {
            let Some(retention) = self.retentions[usize::from(sighting.host.measure)] else {
                continue;
            };
            let peers = self.hosts.entry(sighting.host).or_insert_with(|| HostPeers::new(slice));
            self.peers -= peers.len().min(self.peers);
            peers.note(sighting, slice, retention);
            self.peers += peers.len();
        }
        for HostVolume { host, volume } in &sightings.volumes {
            if let Some(retention) = self.retentions[usize::from(host.measure())]
                && let Some(peers) = self.hosts.get_mut(&host.get())
            {
                peers.traffic.add(*volume, slice, retention.unit, retention.window);
            }
        }
        if self.peers > MOST_PEERS {
            self.make_room(open().into_iter().collect());
        }
    }

    /// Drops the hosts with the fewest peers until half of the room is free. The `open` hosts stay,
    /// and are not counted.
    fn make_room(&mut self, open: HashSet<Host>) {
        let others = self.hosts.iter().filter(|(host, _)| !open.contains(host));
        let mut sizes: Vec<(usize, Host)> =
            others.map(|(&host, peers)| (peers.len(), host)).collect();
        sizes.sort_unstable();
        self.peers = sizes.iter().map(|(size, _)| size).sum();
        for (size, host) in sizes {
            if self.peers <= MOST_PEERS / 2 {
                break;
            }
            self.hosts.remove(&host);
            self.peers -= size;
        }
    }

    /// Notes when sampling began, and now and then forgets silent peers. Call this at the end of
    /// each slice. The `open` hosts stay without peers too, since a long flow's volume goes on.
    pub fn close_slice(&mut self, slice: Slice, open: impl FnOnce() -> Vec<Host>) {
        for (watched_from, retention) in self.watched_from.iter_mut().zip(self.retentions) {
            *watched_from = retention.and(watched_from.or(Some(slice)));
        }
        if slice.since(self.swept_at) < SLICES_BETWEEN_SWEEPS {
            return;
        }
        self.swept_at = slice;
        let open: HashSet<Host> = open().into_iter().collect();
        self.hosts.retain(|host, peers| {
            let memory = self.retentions[usize::from(host.measure)].map_or(0, Retention::memory);
            peers.forget(|peer| slice.since(peer.last) >= memory);
            peers.len() > 0 || open.contains(host)
        });
        self.peers = self.hosts.values().map(HostPeers::len).sum();
    }

    /// Returns the first slice in which the host's measure was sampled, or `None` if no such slice
    /// has ended yet.
    pub(super) fn watched_from(&self, host: Host) -> Option<Slice> {
        self.watched_from[usize::from(host.measure)]
    }

    pub(super) fn peers_of(&mut self, host: Host) -> Option<&mut HostPeers> {
        self.hosts.get_mut(&host)
    }
}
