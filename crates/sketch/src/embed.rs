//! The sketch on its own, for programs that bring their own packets.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use crate::counting::{Counting, Target};
use crate::cpu::CpuPool;
use crate::hash::Hasher;
use crate::item::Item;
use crate::layout::Layout;
use crate::threads::Threads;
use crate::{Count, Host, MAX_MEASURES, Parameters};

/// How many items are gathered and then written together, so that their cache misses overlap.
const BATCH: usize = 1024;

/// The error of a [`Sketch`]: an argument is out of range, or there is too little memory.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    fn from_any(error: impl Into<anyhow::Error>) -> Self {
        Self(format!("{:#}", error.into()))
    }
}

/// Estimates the distinct peers of any number of hosts over a sliding window of slices. All the
/// work is done on the calling thread.
///
/// ```
/// # use vate_sketch as vate;
/// use std::net::{IpAddr, Ipv4Addr};
///
/// let mut sketch = vate::Sketch::new(20, 60, 7)?;
/// let host: IpAddr = "192.0.2.7".parse()?;
/// for peer in 0..5000 {
///     sketch.insert(host, Ipv4Addr::from_bits(peer).into());
/// }
/// sketch.advance();
/// assert!(sketch.count(host, 60)?.count.abs_diff(5000) < 200);
/// assert_eq!(sketch.count(host, 1)?.count, 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Sketch {
    pool: CpuPool,
    parameters: Parameters,
    hashers: [Hasher; MAX_MEASURES],
    /// Items that have been inserted, but not yet written to the pool.
    unwritten: Vec<Item>,
}

impl Sketch {
    /// Creates a sketch with a pool of 2^`pool_bits` two-byte cells, for windows of up to `slices`
    /// slices. `pool_bits` must be from 15 to 32, and `slices` from 1 to 32767.
    ///
    /// `seed` is the key of the hashes. Whoever knows it can choose peers that go uncounted.
    pub fn new(pool_bits: u32, slices: u32, seed: u64) -> Result<Self, Error> {
        let usual = Parameters::USUAL;
        let least_pool_bits = Parameters::least_pool_bits(usual.slots);
        check("pool_bits", pool_bits, least_pool_bits..=*Parameters::POOL_BITS.end())?;
        check("slices", slices, Parameters::SLICES)?;
        let tags = Parameters::tags_for(slices);
        let parameters = Parameters { pool_bits, slices, tags, key: seed, ..usual };
        let pool = CpuPool::new(Layout::best_for(&parameters), Threads::ONE);
        Ok(Self {
            pool: pool.map_err(Error::from_any)?,
            parameters,
            hashers: Hasher::all(&parameters),
            unwritten: Vec::new(),
        })
    }

    /// Records that `host` has `peer` in the current slice.
    pub fn insert(&mut self, host: IpAddr, peer: IpAddr) {
        let hasher = &self.hashers[0];
        let pair = hasher.one_pair(hasher.digest_ip(host), hasher.digest_ip(peer));
        self.unwritten.push(pair.item());
        hasher.upper_items(&pair, |item| self.unwritten.push(item));
        if self.unwritten.len() >= BATCH {
            self.write();
        }
    }

    /// Starts the next slice.
    pub fn advance(&mut self) {
        self.write();
        self.pool.preserve();
    }

    /// Returns the number of distinct peers of `host` in the current slice and the `window` − 1
    /// slices before it. Fails if `window` is 0 or longer than the sketch's `slices`.
    pub fn count(&mut self, host: IpAddr, window: u32) -> Result<Count, Error> {
        check("the window", window, 1..=self.parameters.slices)?;
        self.write();
        let key = Hasher::key_of(&self.hashers, Host { measure: 0, address: host });
        let tiers = self.parameters.tiers;
        let counting = Counting::new(&mut self.pool, tiers, &[window], None, Threads::ONE)
            .map_err(Error::from_any)?;
        let target = Target { key, threshold: 0 };
        let counts = counting.count(&mut self.pool, &[target]).map_err(Error::from_any)?;
        Ok(counts[0].expect("no count is below a threshold of 0"))
    }

    fn write(&mut self) {
        self.pool.write(&self.unwritten);
        self.unwritten.clear();
    }
}

/// Fails, with a message that names the argument, if `value` is outside `range`.
fn check(name: &str, value: u32, range: RangeInclusive<u32>) -> Result<(), Error> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(Error(format!("{name} is {value}; it must be from {} to {}", range.start(), range.end())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_argument_out_of_range_is_named_with_its_range() {
        let refusal =
            |pool_bits, slices| Sketch::new(pool_bits, slices, 0).err().unwrap().to_string();
        assert_eq!(refusal(14, 10), "pool_bits is 14; it must be from 15 to 32");
        assert_eq!(refusal(15, 0), "slices is 0; it must be from 1 to 32767");
        let too_long = Sketch::new(15, 10, 0).unwrap().count([0; 4].into(), 11);
        assert_eq!(too_long.unwrap_err().to_string(), "the window is 11; it must be from 1 to 10");
    }
}
