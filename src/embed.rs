//! The sketch on its own, for programs that bring their own packets.

use std::net::IpAddr;

use crate::config::{Config, MAX_MEASURES};
use crate::engine::cpu::CpuPool;
use crate::engine::{Counting, Target, Threads};
use crate::sketch::hash::Hasher;
use crate::sketch::layout::Layout;
use crate::sketch::{Count, Host, Parameters};

/// Items that are written together, so that their cache misses overlap.
const BATCH: usize = 1024;

/// An argument out of range, or too little memory.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    fn from_any(error: impl Into<anyhow::Error>) -> Self {
        Self(format!("{:#}", error.into()))
    }
}

/// Distinct peers of any number of hosts, over the last slices, on the calling thread.
///
/// ```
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
    unwritten: Vec<u64>,
}

impl Sketch {
    /// A pool of 2^`pool_bits` two-byte cells (15 to 32), for windows of up to `slices` (1 to
    /// 32767). Whoever knows `seed` can choose peers that go uncounted.
    pub fn new(pool_bits: u32, slices: u32, seed: u64) -> Result<Self, Error> {
        let settings = [format!("sketch.pool_bits={pool_bits}"), format!("window.slices={slices}")];
        let mut config = Config::with(&[&settings[0], &settings[1]])
            .map_err(|error| Error(error.0.trim_start_matches("--set: ").into()))?;
        config.sketch.seed = Some(seed);
        let parameters = config.sketch_parameters();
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

    /// The peers of `host` in the current slice and the `window` − 1 before it.
    pub fn count(&mut self, host: IpAddr, window: u32) -> Result<Count, Error> {
        if !(1..=self.parameters.slices).contains(&window) {
            return Err(Error(format!(
                "the window is {window}; it must be from 1 to {}",
                self.parameters.slices
            )));
        }
        self.write();
        let key = Hasher::key_of(&self.hashers, Host { measure: 0, address: host });
        let counts = Counting::new(&mut self.pool, self.parameters.tiers, &[window], None)
            .and_then(|counting| counting.count(&mut self.pool, &[Target { key, threshold: 0 }]))
            .map_err(Error::from_any)?;
        Ok(counts[0].expect("no count is below a threshold of 0"))
    }

    fn write(&mut self) {
        self.pool.write(&self.unwritten);
        self.unwritten.clear();
    }
}
