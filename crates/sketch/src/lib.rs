//! The algorithm, on its own [`Parameters`] and with no I/O. docs/algorithm.md explains it.
//!
//! [`hash`] turns a host and a peer into items. [`placement`] gives an item its cell, and
//! [`layout`] says what the item writes there. [`survey`] turns a host's cells into loads, and
//! [`load`] says which tiers can be read; from both the [`estimator`] makes a count. [`candidates`]
//! and the [`sieve`] decide which hosts are worth reading, and [`counting`] reads them from a pool
//! such as [`cpu`]'s. [`threads`] shares that work out, [`simd`] wraps the SIMD instructions, and
//! [`huge_array`] provides the memory.
//!
//! Other programs get [`Sketch`], [`Count`] and [`Error`] from the `vate` crate. All else here is
//! public only for the appliance, and may change in any release.

#![deny(unsafe_code)]

pub mod candidates;
pub mod counting;
pub mod cpu;
mod embed;
pub mod estimator;
pub mod hash;
pub mod huge_array;
pub mod item;
pub mod layout;
pub mod load;
mod parameters;
pub mod placement;
pub mod sieve;
pub mod simd;
pub mod survey;
pub mod threads;

use std::net::IpAddr;

pub use embed::{Error, Sketch};
pub use parameters::{MAX_MEASURES, MAX_TIERS, MAX_WINDOWS, Parameters};

/// An address or a prefix whose peers are counted, under one of the measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Host {
    /// The measure's index among the `[[measure]]` tables.
    pub measure: u8,
    /// The host's address, or the first address of its prefix.
    pub address: IpAddr,
}

/// A number of distinct peers, with its 95 % interval.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Count {
    /// The estimate.
    pub count: u64,
    /// The interval's lower end.
    pub low: u64,
    /// The interval's upper end, or `None` if the sketch can give only a lower bound.
    pub high: Option<u64>,
}

/// Returns a count that is certain: its interval has no width.
pub fn exact_count(count: u64) -> Count {
    Count { count, low: count, high: Some(count) }
}
