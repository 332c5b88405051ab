//! The alert and the host that evidence is wanted for, and what follows from those alone.

use sketch::Host;
use wire::packet::End;

use super::peers::{HostPeers, SampledPeer};
use super::{PeerStore, direction};
use crate::alert::Rule;
use crate::channel::Volume;
use crate::dataplane::Sighted;
use crate::support::time::{Slice, SliceLength};
use crate::support::values::HostName;

/// A peer is recent if it was seen within this number of slices, or since the last update.
pub const RECENT_SLICES: u64 = 3;

/// The alert and host that evidence is wanted for, at the end of a slice.
pub struct Subject<'a> {
    pub rule: &'a Rule,
    pub host: HostName,
    pub threshold: u64,
    pub slice: Slice,
    pub slice_length: SliceLength,
}

impl Subject<'_> {
    pub(super) fn counted_host(&self) -> Host {
        Host { measure: self.rule.measure, address: self.host.0.addr() }
    }

    pub(super) fn is_on_rate(&self) -> bool {
        self.rule.unit().is_rate()
    }

    /// Returns the packets and the bits a second of traffic that lasted for a slice.
    pub(super) fn rates_of(&self, volume: Volume) -> (u64, u64) {
        let a_second = |amount: f64| (amount / self.slice_length.0.as_secs_f64()).round() as u64;
        (a_second(volume.packets), a_second(8.0 * volume.bytes))
    }

    /// Returns the host's packets and bits a second in this slice.
    pub fn rates(&self, store: &mut PeerStore) -> (u64, u64) {
        let volume = store.peers_of(self.counted_host()).map(|peers| self.volume_of(peers));
        self.rates_of(volume.unwrap_or_default())
    }

    /// Returns the host's traffic in this slice.
    pub(super) fn volume_of(&self, peers: &HostPeers) -> Volume {
        peers.traffic.in_slice(self.slice, self.rule.unit())
    }

    /// Returns how many of the host's sampled peers it takes to stand for the threshold.
    pub(super) fn threshold_in_sample(&self, peers: &HostPeers) -> f64 {
        let threshold = self.threshold as f64;
        match self.rule.sighted {
            Sighted::Nothing => threshold,
            Sighted::Peers { most_draw } => threshold / peers.weight_of_each(most_draw),
            Sighted::Traffic { amount_each } => {
                let seconds = (self.slice_length.0 * self.rule.window).as_secs_f64();
                threshold * seconds / amount_each / peers.weight_of_each(u32::MAX)
            }
        }
    }

    pub(super) fn first_of_window(&self) -> Slice {
        self.slice.next().minus(self.rule.window.into())
    }

    /// Returns the window's sampled peers that were first seen in `onset` or later.
    pub(super) fn new_peers<'a>(
        &self,
        peers: &'a HostPeers,
        onset: Slice,
    ) -> impl Iterator<Item = &'a SampledPeer> + use<'a> {
        let first_of_window = self.first_of_window();
        peers.least.iter().filter(move |peer| peer.first >= onset && peer.last >= first_of_window)
    }

    /// Returns the host's end of the attack's packets, and whether enough peers have shown that.
    pub(super) fn direction(&self, peers: &HostPeers) -> (End, bool) {
        // The answers to a scan can raise a count of sources, but are no reason to leave the host's side open.
        let counted_ends = self.rule.counted.host_ends();
        if self.is_on_rate() || counted_ends == [End::Destination] {
            return (counted_ends[0], true);
        }
        let in_window: Vec<&SampledPeer> = self.new_peers(peers, Slice(0)).collect();
        let host_end = direction::host_end(&in_window, self.slice.next().minus(RECENT_SLICES));
        (host_end, in_window.len() >= direction::FEWEST_PEERS)
    }

    /// Returns whether the peers that came to the host by themselves, from the slice `onset` on, are over
    /// the threshold and over two thirds of the new peers. Only a count of both directions shows that.
    pub(super) fn is_flooded(&self, peers: &HostPeers, onset: Slice) -> bool {
        let new = || self.new_peers(peers, onset);
        let uncalled = new().filter(|peer| !peer.is_called).count();
        self.rule.counted.host_ends() == End::BOTH
            && uncalled as f64 > self.threshold_in_sample(peers)
            && 3 * uncalled > 2 * new().count()
    }
}
