//! Picks the packets that the worker needs for its samples of each host.
//!
//! A host's sample has one entry in each bucket: that with the least *draw*. So only a packet whose draw
//! is the least of its bucket so far is worth sending, and a flood of millions gives a few hundred.

use foldhash::HashMap;

use super::volumes::hash_of;
use crate::channel::{PEER_BUCKETS, PackedHost, peer_bucket};

/// The most packets of one sampled peer that are sent in a slice: enough for a handshake, or for a
/// datagram's fragments.
const PACKETS_OF_A_PEER: u8 = 4;
/// The table is emptied when it has this many buckets, and so never allocates.
const MOST_BUCKETS: usize = 28_000;
// These bits set the buckets of packets that the measure does not count apart from the others.
const OF_SAMPLED_PEERS: u64 = PEER_BUCKETS as u64;
const OF_OTHER_PEERS: u64 = 2 * PEER_BUCKETS as u64;

pub struct SightingPicker {
    /// For each bucket of a host: the least draw of this slice, and the packets that were sent with it.
    least: HashMap<u64, (u32, u8)>,
    random: fastrand::Rng,
}

impl SightingPicker {
    pub fn new(seed: u64) -> Self {
        let least = HashMap::with_capacity_and_hasher(MOST_BUCKETS, Default::default());
        Self { least, random: fastrand::Rng::with_seed(seed) }
    }

    pub fn clear(&mut self) {
        self.least.clear();
    }

    /// Returns whether a packet is worth sending: it has the least draw of its bucket so far, and few
    /// packets have been sent with that draw. Packets that the measure does not count have buckets of
    /// their own, so that they keep no counted peer out of the sample. A sampled peer's have yet another, or
    /// any peer with a lower draw that only the host sends to would hide them.
    pub fn is_wanted(&mut self, host: PackedHost, draw: u32, is_counted: bool) -> bool {
        let bucket = hash_of(host) ^ peer_bucket(draw) as u64;
        if is_counted {
            return self.is_least(bucket, draw);
        }
        let is_of_sampled_peer = self.least.get(&bucket).is_some_and(|&(least, _)| least == draw);
        let kind = if is_of_sampled_peer { OF_SAMPLED_PEERS } else { OF_OTHER_PEERS };
        self.is_least(bucket ^ kind, draw)
    }

    fn is_least(&mut self, bucket: u64, draw: u32) -> bool {
        if self.least.len() == MOST_BUCKETS {
            self.least.clear();
        }
        let (least, sent) = self.least.entry(bucket).or_insert((draw, 0));
        if draw < *least {
            *least = draw;
            *sent = 0;
        }
        let is_wanted = draw == *least && *sent < PACKETS_OF_A_PEER;
        *sent += u8::from(is_wanted);
        is_wanted
    }

    /// Draws for traffic of this `weight`, and calls `send` with each draw that is worth sending. A weight
    /// of 1 has one draw on average, and twice the weight is twice as likely to have a bucket's least.
    ///
    /// A flow record of many `packets` has several draws. With one, the heaviest record could take only
    /// one place in the sample.
    pub fn draw_by_weight(
        &mut self,
        host: PackedHost,
        weight: f64,
        packets: u64,
        mut send: impl FnMut(u32),
    ) {
        const BUCKETS: u32 = PEER_BUCKETS as u32;
        let draws = (weight as u64).min(packets).clamp(1, BUCKETS.into()) as u32;
        let first_bucket = self.random.u32(..BUCKETS);
        for bucket in first_bucket..first_bucket + draws {
            let fraction = self.random.f64() * f64::from(draws) / weight;
            if fraction < 1.0 {
                let draw = (fraction * f64::from(u32::MAX / BUCKETS)) as u32 * BUCKETS;
                let draw = draw + bucket % BUCKETS;
                if self.is_wanted(host, draw, true) {
                    send(draw);
                }
            }
        }
    }
}
