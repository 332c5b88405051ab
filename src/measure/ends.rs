//! The ends of a stage's packets that are hosts under one measure, on their way to being items.

use super::rule::Rule;
use super::{Batch, STAGE};
use crate::sketch::candidates::Sample;
use crate::sketch::hash::{Address, HOST_BITS, Hasher, Pair, words};
use crate::vector::{Plain, Vector, WIDTH, prefetch_to_write};

/// Two ends of each packet, and room for a whole vector behind the last.
const ROOM: usize = 2 * STAGE + WIDTH;

/// Scratch space, kept between stages only to spare clearing it.
pub struct Ends {
    length: usize,
    /// The words of each digest, low first. The high ones are in use only if `is_wide`.
    host: [[u32; ROOM]; 2],
    peer: [[u32; ROOM]; 2],
    is_wide: bool,
    /// The host itself, if `is_wide`.
    address: [u128; ROOM],
    /// Of each end's hash: its item's low half, and its draw.
    low: [u32; ROOM],
    draw: [u32; ROOM],
    /// Which ends are sampled, and which reach tier 1.
    sampled: [u32; ROOM],
    climbing: [u32; ROOM],
}

impl Default for Ends {
    fn default() -> Self {
        let blank = [0; ROOM];
        let (host, peer) = ([blank; 2], [blank; 2]);
        Self {
            length: 0,
            host,
            peer,
            is_wide: false,
            address: [0; ROOM],
            low: blank,
            draw: blank,
            sampled: blank,
            climbing: blank,
        }
    }
}

impl Ends {
    #[inline(always)]
    pub(super) fn clear(&mut self, is_wide: bool) {
        (self.length, self.is_wide) = (0, is_wide);
    }

    #[inline(always)]
    pub(super) fn push(&mut self, address: u128, host: u64, peer: u64) {
        let end = self.length;
        [self.host[0][end], self.host[1][end]] = words(host);
        [self.peer[0][end], self.peer[1][end]] = words(peer);
        (self.address[end], self.length) = (address, end + 1);
    }

    #[inline(always)]
    pub(super) fn push_v4<V: Vector>(&mut self, keep: V, host: V, peer: V) {
        host.append(keep, &mut self.host[0], self.length);
        self.length = peer.append(keep, &mut self.peer[0], self.length);
    }

    /// Hashes every end into its item of tier 0. The few that are sampled or that climb are then
    /// picked out, and seen to one by one.
    #[inline(always)]
    pub(super) fn record<A: Address>(
        &mut self,
        vector: impl Vector,
        rule: &Rule,
        sampled_from: u32,
        batch: &mut Batch,
    ) {
        let (hasher, items, samples) = (rule.hasher, batch.items.room(), batch.samples.room());
        let (mut sampled, mut climbing) = (0, 0);
        let high_bits = if self.is_wide { u32::MAX } else { 0 };
        for first in (0..self.length).step_by(WIDTH) {
            // The worker had these lines last; the next stage will want them.
            prefetch_to_write(items, first + STAGE);
            prefetch_to_write(samples, (first + STAGE) / 4);
            let host = [
                vector.read(&self.host[0], first),
                vector.read(&self.host[1], first).and(high_bits),
            ];
            let peer = [
                vector.read(&self.peer[0], first),
                vector.read(&self.peer[1], first).and(high_bits),
            ];
            let pair = hasher.pair(host, peer);
            items[first..first + WIDTH].copy_from_slice(&pair.item[0].join(pair.item[1]));
            self.draw[first..first + WIDTH].copy_from_slice(&pair.draw.to_array());
            self.low[first..first + WIDTH].copy_from_slice(&pair.item[0].to_array());
        }
        // A loop of its own: where these stores go depends on the hashes, and a CPU that may not
        // load ahead of a store with an unknown address would hash one vector at a time.
        for first in (0..self.length).step_by(WIDTH) {
            let (end, slot) = (
                vector.numbered().add(first as u32),
                vector.read(&self.low, first).and(!HOST_BITS as u32),
            );
            let is_real = end.at_most(self.length as u32 - 1);
            let (is_sampled, climbs) = (
                vector.splat(sampled_from).at_most(slot),
                Hasher::climbs(vector.read(&self.draw, first)),
            );
            sampled = end.append(is_sampled.and(is_real), &mut self.sampled, sampled);
            climbing = end.append(climbs.and(is_real), &mut self.climbing, climbing);
        }
        for (sample, &end) in samples.iter_mut().zip(&self.sampled[..sampled]) {
            let end = end as usize;
            let host = A::pick(self.host[0][end], self.address[end]);
            *sample = Sample::new(items[end] & HOST_BITS, rule.measure, host, self.draw[end]);
        }
        let mut written = self.length;
        for &end in &self.climbing[..climbing] {
            let pair = Pair {
                item: words(items[end as usize]).map(Plain::one),
                draw: Plain::one(self.draw[end as usize]),
            };
            hasher.upper_items(
                &pair,
                #[inline(always)]
                |item| {
                    items[written] = item;
                    written += 1;
                },
            );
        }
        batch.items.grow(written);
        batch.samples.grow(sampled);
    }
}
