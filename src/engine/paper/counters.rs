//! The paper's three counters, written to be read beside it and in its letters.

use std::ops::Range;

use super::packed::Packed;
use crate::engine::Blocks;

/// A kind of counter, with the clock that its pool keeps. `i` is a counter's place in the pool.
pub trait PaperCounter {
    /// Returns the bits that one counter takes.
    fn bits(&self) -> u32;
    /// Returns the value of an inactive counter.
    fn init(&self) -> u64;
    /// Returns the value that counter `i` has if it was set `distance` slices ago. The paper's
    /// SetAT is this at a distance of 0.
    fn set_at(&self, i: usize, distance: u64) -> u64;
    /// Returns the slices since counter `i`, which holds `value`, was set, or `None` if it is
    /// inactive. A counter is active in a window of k' slices if its distance is less than k'.
    fn distance(&self, i: usize, value: u64) -> Option<u64>;
    /// Starts the next slice.
    fn preserve(&mut self, pool: &mut Packed);
}

/// Returns the bits needed for the values from 0 to `largest`.
fn bits_for(largest: u64) -> u32 {
    largest.ilog2() + 1
}

/// The asynchronous timestamp of VATE.
pub struct At {
    k: u64,
    /// Counters in the pool.
    size: u64,
    blocks: Blocks,
    /// The clock of block 0.
    bact0: u64,
}

impl At {
    pub fn new(k: u32, size: usize, blocks: Blocks) -> Self {
        Self { k: k.into(), size: size as u64, blocks, bact0: 0 }
    }

    /// Returns the block that holds counter `i`.
    fn block_of(&self, i: u64) -> u64 {
        let blocks = 2 * self.k;
        match self.blocks {
            // In a small pool the quotient can pass the last block.
            Blocks::Remainder => i
                .checked_div(self.size / (blocks - 1))
                .map_or(blocks - 1, |block| block.min(blocks - 1)),
            Blocks::Even => {
                let a = self.size / blocks;
                let b = self.size % blocks;
                if i < a * (blocks - b + 1) { i / a } else { (i + blocks - b) / (a + 1) }
            }
        }
    }

    /// Returns the range of counters that make up `block`.
    fn block(&self, block: u64) -> Range<usize> {
        let blocks = 2 * self.k;
        let start = |block: u64| match self.blocks {
            _ if block == blocks => self.size,
            // Every block but the last has the paper's a = size / (2k − 1) counters, and the last
            // has the rest.
            Blocks::Remainder => block * (self.size / (blocks - 1)),
            // The last b' blocks have one counter more than the others.
            Blocks::Even => {
                block * (self.size / blocks) + block.saturating_sub(blocks - self.size % blocks)
            }
        };
        start(block) as usize..start(block + 1) as usize
    }

    /// Returns the clock of the block that holds counter `i`.
    fn act(&self, i: usize) -> u64 {
        (self.bact0 + self.block_of(i as u64)) % (2 * self.k)
    }
}

impl PaperCounter for At {
    fn bits(&self) -> u32 {
        bits_for(2 * self.k)
    }

    fn init(&self) -> u64 {
        2 * self.k
    }

    fn set_at(&self, i: usize, distance: u64) -> u64 {
        (self.act(i) + 2 * self.k - distance) % (2 * self.k)
    }

    fn distance(&self, i: usize, value: u64) -> Option<u64> {
        (value != 2 * self.k).then(|| (self.act(i) + 2 * self.k - value) % (2 * self.k))
    }

    /// Runs the paper's faster preserveAT on the two blocks whose clocks are 0 and k.
    fn preserve(&mut self, pool: &mut Packed) {
        let k = self.k;
        self.bact0 = (self.bact0 + 1) % (2 * k);
        for act in [0, k] {
            for i in self.block((act + 2 * k - self.bact0) % (2 * k)) {
                let value = pool.get(i);
                let is_stale =
                    if act == 0 { value <= k } else { (k..2 * k).contains(&value) || value == 0 };
                if is_stale {
                    pool.set(i, 2 * k);
                }
            }
        }
    }
}

/// The distance recorder of VDRE. It takes one bit less than an AT, but every counter must be aged
/// in every slice.
pub struct Dr {
    pub k: u64,
}

impl PaperCounter for Dr {
    fn bits(&self) -> u32 {
        bits_for(self.k)
    }

    fn init(&self) -> u64 {
        self.k
    }

    fn set_at(&self, _: usize, distance: u64) -> u64 {
        distance
    }

    fn distance(&self, _: usize, value: u64) -> Option<u64> {
        (value < self.k).then_some(value)
    }

    fn preserve(&mut self, pool: &mut Packed) {
        for i in 0..pool.len() {
            let value = pool.get(i);
            if value < self.k {
                pool.set(i, value + 1);
            }
        }
    }
}

/// The plain timestamp. It needs no preserving, but takes 64 bits a counter.
pub struct Ts {
    /// The number of the current slice. It starts at k or more, so that `t − distance` is never
    /// negative.
    pub t: u64,
}

impl PaperCounter for Ts {
    fn bits(&self) -> u32 {
        u64::BITS
    }

    fn init(&self) -> u64 {
        u64::MAX
    }

    fn set_at(&self, _: usize, distance: u64) -> u64 {
        self.t - distance
    }

    fn distance(&self, _: usize, value: u64) -> Option<u64> {
        self.t.checked_sub(value)
    }

    fn preserve(&mut self, _: &mut Packed) {
        self.t += 1;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn counters_have_the_papers_widths() {
        let at = At::new(300, 1 << 20, Blocks::Even);
        assert_eq!([at.bits(), Dr { k: 300 }.bits(), Ts { t: 300 }.bits()], [10, 9, 64]);
    }

    proptest! {
        #![proptest_config(properties::seeded(100))]

        #[test]
        fn a_packed_at_agrees_with_a_plain_timestamp(k in 1..200u32, size in 8..600usize, is_even: bool, seed: u64) {
            let mut at = At::new(k, size, if is_even { Blocks::Even } else { Blocks::Remainder });
            let mut pool = Packed::new(size, at.bits(), at.init()).unwrap();
            let mut plain = vec![None; size];
            let mut rng = fastrand::Rng::with_seed(seed);
            for t in 0..8 * u64::from(k) {
                for i in (0..rng.usize(..=size / k as usize + 1)).map(|_| rng.usize(..size)) {
                    pool.set(i, at.set_at(i, 0));
                    plain[i] = Some(t);
                }
                let window = rng.u64(1..=k.into());
                for (i, set) in plain.iter().enumerate() {
                    let within = |distance: Option<u64>| distance.filter(|&distance| distance < window);
                    prop_assert_eq!(within(at.distance(i, pool.get(i))), within(set.map(|set| t - set)));
                }
                at.preserve(&mut pool);
            }
        }
    }
}
