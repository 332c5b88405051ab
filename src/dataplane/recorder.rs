//! Turns one measure's pairs into items and samples. A *sample* here is a pair that is picked by its hash to
//! name its host to the candidates; it has nothing to do with the packets that `sampler` looks at.
//!
//! Every pair is hashed with SIMD instructions. The few that are sampled, or that reach the upper tiers, are
//! then picked out and seen to one by one.

use sketch::candidates::{SampledPair, bucket_of};
use sketch::hash::{Address, Hasher, Pair, Peer};
use sketch::item::SLOT_BITS;
use sketch::simd::{Plain, Simd, WIDTH, prefetch_to_write};

use super::chunk::{CHUNK, Chunk, Family};
use super::directions::Directions;
use super::measure::CompiledMeasure;
use crate::channel::Batch;

/// Two ends of each packet, and room for a whole SIMD register behind the last.
const ROOM: usize = 2 * CHUNK + WIDTH;
/// How many samples are remembered, so that their repeats can be left out.
const RECENT_SAMPLES: usize = 4096;

/// How much of a pair's work is done.
#[derive(Clone, Copy)]
pub struct Effort {
    /// Tier 0's slots from this one on are sampled.
    pub sampled_from: u32,
    /// Whether the items of tier 0 are left out.
    pub is_shed: bool,
}

/// Scratch space for the pairs of one chunk under one measure.
#[repr(C, align(64))]
pub struct Recorder {
    /// Each pair's host and peer, if both are IPv4 addresses and so their own digests.
    v4_host: [u32; ROOM],
    v4_peer: [u32; ROOM],
    /// The two digests of any other pair, and its host if that is IPv6.
    host_digest: [u64; ROOM],
    peer_digest: [u64; ROOM],
    v6_host: [u128; ROOM],
    /// Each pair's hash: the halves of its item, low first, and its *draw*, the further bits that pick its
    /// tiers and the bucket of its sample.
    item: [[u32; ROOM]; 2],
    draw: [u32; ROOM],
    /// Which pairs are sampled, and which reach tier 1.
    sampled: [u32; ROOM],
    climbing: [u32; ROOM],
    /// The fingerprints of some of this slice's samples. A flood gives the same samples over and over, one
    /// for each of its host's buckets, and each would cost the engine as much as two items.
    recent_samples: [u32; RECENT_SAMPLES],
    length: usize,
}

impl Default for Recorder {
    fn default() -> Self {
        Self {
            v4_host: [0; ROOM],
            v4_peer: [0; ROOM],
            host_digest: [0; ROOM],
            peer_digest: [0; ROOM],
            v6_host: [0; ROOM],
            item: [[0; ROOM]; 2],
            draw: [0; ROOM],
            sampled: [0; ROOM],
            climbing: [0; ROOM],
            recent_samples: [0; RECENT_SAMPLES],
            length: 0,
        }
    }
}

impl Recorder {
    /// Lets repeated samples through again. Each slice needs its own samples, or a host would age out of the candidates.
    pub fn forget_samples(&mut self) {
        self.recent_samples.fill(0);
    }

    /// Adds a chunk's items and samples under one measure to a batch that has room for them.
    #[inline(always)]
    pub(super) fn record<A: Family>(
        &mut self,
        simd: impl Simd,
        measure: &CompiledMeasure,
        chunk: &Chunk<A>,
        directions: &Directions,
        effort: Effort,
        batch: &mut Batch,
    ) {
        if A::IS_V6 || measure.wants_ports() {
            self.digest(measure, chunk, directions);
            self.hash(
                measure.hasher,
                batch,
                #[inline(always)]
                |own, first| {
                    let words = |digests: &[u64]| {
                        let (low, high) =
                            simd.halves(digests[first..].first_chunk().expect("ROOM has room"));
                        [low, high]
                    };
                    [words(&own.host_digest), words(&own.peer_digest)]
                },
            );
        } else {
            self.copy_v4_addresses(simd, measure, directions);
            self.hash(
                measure.hasher,
                batch,
                #[inline(always)]
                |own, first| {
                    let zero = simd.splat(0);
                    [[simd.read(&own.v4_host, first), zero], [simd.read(&own.v4_peer, first), zero]]
                },
            );
        }
        if !effort.is_shed {
            batch.items.grow(self.length);
        }
        let (sampled, climbing) = self.pick_out(simd, effort.sampled_from);
        let sampled = self.drop_repeated_samples(sampled);
        self.write_samples::<A>(measure.number, sampled, batch);
        self.write_upper_items(&measure.hasher, climbing, batch);
    }

    /// Lists the measure's pairs as digests of 64 bits, one pair at a time.
    #[inline(always)]
    fn digest<A: Family>(
        &mut self,
        measure: &CompiledMeasure,
        chunk: &Chunk<A>,
        directions: &Directions,
    ) {
        let hasher = measure.hasher;
        let mut pair = 0;
        measure.for_each_pair(
            chunk,
            directions,
            #[inline(always)]
            |host, peer| {
                self.host_digest[pair] = hasher.digest(Peer::Address(host));
                self.peer_digest[pair] = hasher.digest(peer);
                if A::IS_V6 {
                    self.v6_host[pair] = host.into();
                } else {
                    self.v4_host[pair] = host.into() as u32;
                }
                pair += 1;
            },
        );
        self.length = pair;
    }

    /// Lists the measure's pairs where host and peer are IPv4 addresses, eight pairs at a time.
    #[inline(always)]
    fn copy_v4_addresses(
        &mut self,
        simd: impl Simd,
        measure: &CompiledMeasure,
        directions: &Directions,
    ) {
        let host_mask: u32 = measure.host_mask.of();
        let peer_mask: u32 = measure.peer_mask.of();
        let mut length = 0;
        for &(direction, end) in &measure.hosts {
            let list = directions.list(direction);
            let hosts = &list.v4_addresses[end as usize];
            let peers = &list.v4_addresses[end.other() as usize];
            for first in (0..list.length).step_by(WIDTH) {
                simd.read(hosts, first).and(host_mask).write(&mut self.v4_host, length + first);
                simd.read(peers, first).and(peer_mask).write(&mut self.v4_peer, length + first);
            }
            length += list.length;
        }
        self.length = length;
    }

    /// Writes every pair's item of tier 0 to the batch's room, where it does not count yet.
    /// `words` returns the words of the hosts' and the peers' digests, from a given pair on.
    #[inline(always)]
    fn hash<V: Simd>(
        &mut self,
        hasher: Hasher,
        batch: &mut Batch,
        words: impl Fn(&Self, usize) -> [[V; 2]; 2],
    ) {
        let length = self.length.min(2 * CHUNK).next_multiple_of(WIDTH);
        let items: &mut [u64] = bytemuck::cast_slice_mut(&mut batch.items.room()[..length]);
        for first in (0..length).step_by(WIDTH) {
            // The worker had these lines last; the next chunk will want them.
            prefetch_to_write(items, first + CHUNK);
            let [host, peer] = words(self, first);
            let Pair { item: [low, high], draw } = hasher.pair(host, peer);
            items[first..first + WIDTH].copy_from_slice(&low.join(high));
            low.write(&mut self.item[0], first);
            high.write(&mut self.item[1], first);
            draw.write(&mut self.draw, first);
        }
    }

    /// Lists the pairs that are sampled and those that climb, and returns the two lengths.
    ///
    /// It is a loop of its own because where its stores go depends on the hashes. A CPU that may
    /// not load ahead of a store with an unknown address would hash only eight pairs at a time.
    #[inline(always)]
    fn pick_out(&mut self, simd: impl Simd, sampled_from: u32) -> (usize, usize) {
        let mut sampled = 0;
        let mut climbing = 0;
        for first in (0..self.length.min(2 * CHUNK)).step_by(WIDTH) {
            let pair = simd.numbered().add(first as u32);
            let is_real = pair.at_most(self.length as u32 - 1);
            let slot = simd.read(&self.item[0], first).and(SLOT_BITS);
            let is_sampled = simd.splat(sampled_from).at_most(slot);
            let climbs = Hasher::climbs(simd.read(&self.draw, first));
            sampled = pair.append(is_sampled.and(is_real), &mut self.sampled, sampled);
            climbing = pair.append(climbs.and(is_real), &mut self.climbing, climbing);
        }
        (sampled, climbing)
    }

    #[inline(always)]
    fn pair(&self, pair: usize) -> Pair<Plain<1>> {
        Pair {
            item: [Plain::one(self.item[0][pair]), Plain::one(self.item[1][pair])],
            draw: Plain::one(self.draw[pair]),
        }
    }

    /// Takes the pairs whose sample has been sent lately off the list of sampled pairs, and returns its
    /// new length.
    #[inline(always)]
    fn drop_repeated_samples(&mut self, sampled: usize) -> usize {
        let mut kept = 0;
        for index in 0..sampled {
            let pair = self.sampled[index];
            // With a sum, a host's buckets lie side by side and do not evict each other.
            let bucket = bucket_of(self.draw[pair as usize]);
            let fingerprint = self.item[1][pair as usize].wrapping_add(bucket);
            let recent = &mut self.recent_samples[fingerprint as usize % RECENT_SAMPLES];
            self.sampled[kept] = pair;
            kept += usize::from(std::mem::replace(recent, fingerprint) != fingerprint);
        }
        kept
    }

    /// Adds a sample to the batch for each of the first `sampled` listed pairs.
    #[inline(always)]
    fn write_samples<A: Address>(&self, measure: u8, sampled: usize, batch: &mut Batch) {
        let samples = &mut batch.samples.room()[..sampled];
        for (index, &pair) in self.sampled[..sampled].iter().enumerate() {
            let pair = pair as usize;
            let host = A::pick(self.v4_host[pair], self.v6_host[pair]);
            let key = self.pair(pair).item().host_key();
            prefetch_to_write(samples, index + CHUNK / 4);
            samples[index] = SampledPair::new(key, measure, host, self.draw[pair]);
        }
        batch.samples.grow(sampled);
    }

    /// Adds the items of tier 1 and above, for each of the first `climbing` listed pairs.
    #[inline(always)]
    fn write_upper_items(&self, hasher: &Hasher, climbing: usize, batch: &mut Batch) {
        let items = batch.items.room();
        let mut written = 0;
        for &pair in &self.climbing[..climbing] {
            hasher.upper_items(
                &self.pair(pair as usize),
                #[inline(always)]
                |item| {
                    items[written] = item;
                    written += 1;
                },
            );
        }
        batch.items.grow(written);
    }
}
