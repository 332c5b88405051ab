//! Where to cut a host's time into what it had before and what is new.

use std::ops::RangeInclusive;

use wire::packet::End;

use super::peers::{HostPeers, SampledPeer};
use super::sample::PeerSet;
use crate::support::time::Slice;

/// A host that was first seen at least this number of slices after sampling began had no traffic
/// before.
const SLICES_OF_QUIET: u64 = 10;
/// The slices that a host's ordinary peers mostly take to show themselves.
const FIRST_SLICES: u64 = 2;
/// The most slices by which a cut may precede the window.
const FURTHEST_BACK: u64 = 60;
/// The fewest earlier peers that a cut before the window must leave.
const FEWEST_FAR_BACK: usize = 8;

/// A host's past, cut off where an attack may have begun.
pub struct Past {
    /// The cut: peers that were first seen in this slice or later are new.
    pub onset: Slice,
    /// The peers from before `onset`, indexed by the host's end. `None` if they are not known.
    pub earlier: Option<[PeerSet; 2]>,
}

impl Past {
    fn before(onset: Slice, peers: &HostPeers) -> Self {
        let of_end = |end| {
            PeerSet::of(peers.all().filter(|peer| peer.first < onset), end, |packet| {
                packet.first < onset
            })
        };
        Self { onset, earlier: Some(End::BOTH.map(of_end)) }
    }

    /// Returns the possible pasts for a window, most trusted first. There is at least one.
    ///
    /// If the host has been known for long, the first cut is the window's start. Otherwise the
    /// first quarter of the host's time is its past. If an attack had begun by then, nothing stands
    /// out, and the caller tries the other cuts.
    pub fn all(peers: &HostPeers, window: RangeInclusive<Slice>, watched_from: Slice) -> Vec<Self> {
        let (first_of_window, now) = window.into_inner();
        let first_quarter_ends = peers.first.plus((now.since(peers.first) / 4).max(1));
        let first_cut = first_quarter_ends.max(first_of_window);
        let mut cuts = Vec::new();
        let mut slices_left = now.next().since(first_cut);
        while slices_left > 0 {
            cuts.push(now.next().minus(slices_left));
            slices_left /= 2;
        }

        // An attack may have been building for longer than the window.
        let further_back = [FURTHEST_BACK / 4, FURTHEST_BACK / 2, FURTHEST_BACK]
            .map(|slices| first_of_window.minus(slices));
        let has_past =
            |cut: &Slice| peers.all().filter(|peer| peer.first < *cut).count() >= FEWEST_FAR_BACK;
        cuts.extend(
            further_back.into_iter().filter(|cut| *cut >= first_quarter_ends && has_past(cut)),
        );
        let arrived = peers.first.plus(FIRST_SLICES);
        let came_in_window = arrived.next() >= first_of_window;
        if came_in_window && arrived < first_cut {
            cuts.push(arrived);
        }

        let mut pasts: Vec<Self> =
            cuts.into_iter().map(|onset| Self::before(onset, peers)).collect();
        if pasts.is_empty() || came_in_window && !had_steady_peers(peers, first_cut, now) {
            let was_quiet = peers.first.since(watched_from) >= SLICES_OF_QUIET;
            pasts.push(Self { onset: peers.first, earlier: was_quiet.then(Default::default) });
        }
        pasts
    }
}

/// Returns whether the host had peers that stayed, and then few new ones for a while. If not, all
/// its peers may be one attack.
fn had_steady_peers(peers: &HostPeers, first_cut: Slice, now: Slice) -> bool {
    let known_for = now.since(peers.first);
    let middle = first_cut..now.minus(known_for / 4);
    let came_meanwhile = peers.least.iter().filter(|peer| middle.contains(&peer.first)).count();
    let early: Vec<&SampledPeer> = peers.all().filter(|peer| peer.first < first_cut).collect();
    let stayed = early.iter().filter(|peer| peer.last > peer.first).count();
    known_for > FIRST_SLICES + 1
        && 4 * came_meanwhile < peers.least.len()
        && 2 * stayed > early.len()
}
