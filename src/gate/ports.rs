//! Which ports a host serves.
//!
//! A port is served if it has at least 8 of the host's peers, and a 64th of them all. That is the same
//! as having 8 in a sample of 512. So for each host, direction and protocol there is a *run* of 512 cells,
//! and each peer at each port is hashed to one of them. Runs of different hosts overlap, as in the
//! sketch, and a tag tells their cells apart.
//!
//! A cell's first comer keeps it for a while. So a flood takes only the cells that customers have left
//! free, and its stamps show that it came with the attack.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Result;
use sketch::simd::SharedWords;
use wire::matching::is_service_port;
use wire::packet::End;
use wire::packet::protocol::{TCP, UDP};

use super::clock::Seconds;
use super::keys::{HostId, mix};
use super::known::{KEPT_SECONDS, is_live};
use super::sets::FREE;

const RUN: usize = 512;
const PEERS_OF_A_SERVICE: usize = 8;
/// The most ports of one gate that have a bucket of their own.
pub const MOST_PORTS: usize = 64;
/// Answers show which ports are served now, so older ones than this do not count.
const ANSWERS_KEPT_SECONDS: u64 = 60;

// A cell, from the top: the client's port, the served port, 10 bits of tag, and a stamp of `Seconds`.
const TAG: u64 = 0xFFFF_FFFF & !Seconds::MASK;

/// One run: the conversations of one protocol that begin with the host at `host_end`.
#[derive(Clone, Copy)]
pub struct Run {
    pub host: HostId,
    pub host_end: End,
    pub protocol: u8,
}

impl Run {
    #[inline(always)]
    fn hash(self) -> u64 {
        mix(self.host.0, (self.host_end as u64) << 8 | u64::from(self.protocol))
    }
}

/// A sample of every host's peers, with the ports of each.
pub struct PortSamples {
    pub cells: SharedWords,
    /// For how many seconds a first comer keeps the first cell of a run, and the last. The others lie
    /// in between, so that a run holds both recent peers and earlier ones.
    tenure: [u64; 2],
    kept_seconds: u64,
}

impl PortSamples {
    /// Returns a table for the packets that peers send to a port.
    pub fn of_requests(cells: usize) -> Result<Self> {
        Ok(Self { cells: SharedWords::new(cells)?, tenure: [60, 1080], kept_seconds: KEPT_SECONDS })
    }

    /// Returns a table for the packets that come back from a port.
    pub fn of_answers(cells: usize) -> Result<Self> {
        Ok(Self {
            cells: SharedWords::new(cells)?,
            tenure: [2, 10],
            kept_seconds: ANSWERS_KEPT_SECONDS,
        })
    }

    /// Returns a run's cells, and the tag that marks them as its own.
    #[inline(always)]
    fn cells_of(&self, run: Run) -> (&[AtomicU64], u64) {
        let hash = run.hash();
        let cells = self.cells.get();
        let first = ((u128::from(hash) * (cells.len() - RUN) as u128) >> 64) as usize;
        (&cells[first..][..RUN], hash & TAG)
    }

    /// Notes that the peer with this hash is at the port `ports[1]`, from its own port `ports[0]`.
    #[inline]
    pub fn note(&self, run: Run, peer: u64, ports: [u16; 2], second: u64) {
        let (cells, tag) = self.cells_of(run);
        let place = (mix(peer, ports[1].into()) >> 32) % RUN as u64;
        let [shortest, longest] = self.tenure;
        let tenure = shortest + (longest - shortest) * place / RUN as u64;
        let cell = &cells[place as usize];
        let value = cell.load(Relaxed);
        if value == FREE || Seconds::age(value, second) >= tenure {
            let ports = u64::from(ports[0]) << 48 | u64::from(ports[1]) << 32;
            cell.store(Seconds::stamped(ports | tag, second), Relaxed);
        }
    }

    /// Returns the served port and the client's port of each of a run's peers that is at least
    /// `least_age` seconds old, in order.
    fn read(&self, run: Run, least_age: u64, second: u64) -> Vec<(u16, u16)> {
        let (cells, tag) = self.cells_of(run);
        let counts = |value: &u64| {
            let is_own = *value != FREE && value & TAG == tag;
            is_own && (least_age..=self.kept_seconds).contains(&Seconds::age(*value, second))
        };
        let values = cells.iter().map(|cell| cell.load(Relaxed)).filter(counts);
        let mut ports: Vec<_> =
            values.map(|value| ((value >> 32) as u16, (value >> 48) as u16)).collect();
        ports.sort_unstable();
        ports
    }

    /// Forgets the peers that a run has got in these `seconds`.
    pub fn forget(&self, run: Run, seconds: &RangeInclusive<u64>, second: u64) {
        let (cells, tag) = self.cells_of(run);
        for cell in cells {
            let value = cell.load(Relaxed);
            if value & TAG == tag
                && seconds.contains(&second.saturating_sub(Seconds::age(value, second)))
            {
                cell.store(FREE, Relaxed);
            }
        }
    }

    /// Takes back a saved cell.
    pub fn restore(&self, number: u64, value: u64, second: u64) {
        if let Some(cell) = self.cells.get().get(number as usize).filter(|_| is_live(value, second))
        {
            cell.store(value, Relaxed);
        }
    }
}

/// What a host serves in one direction. A gate only ever adds to it, so a port keeps its place.
#[derive(Clone, Default)]
pub struct Services {
    /// Each served port with its protocol. Its place is the number of its bucket.
    ports: Vec<(u8, u16)>,
    /// The UDP source and destination ports of customers that send from a service's port, as those of
    /// NTP and IPsec do.
    usual_sources: BTreeSet<[u16; 2]>,
}

impl Services {
    /// Returns the place of a port among the served ones.
    #[inline(always)]
    pub fn place_of(&self, protocol: u8, port: u16) -> Option<usize> {
        self.ports.iter().position(|&served| served == (protocol, port))
    }

    /// Returns whether customers send UDP between these ports, of which the first is a service's.
    #[inline(always)]
    pub fn is_usual_source(&self, ports: [u16; 2]) -> bool {
        !self.usual_sources.is_empty() && self.usual_sources.contains(&ports)
    }

    /// Adds the ports that enough of the host's sampled peers are at, and returns whether any is new.
    /// Only peers that are at least `least_age` seconds old count.
    pub(super) fn add(
        &mut self,
        samples: &PortSamples,
        host: HostId,
        host_end: End,
        least_age: u64,
        second: u64,
    ) -> bool {
        let before = self.ports.len();
        for protocol in [TCP, UDP] {
            let sample = samples.read(Run { host, host_end, protocol }, least_age, second);
            for at_port in sample.chunk_by(|one, next| one.0 == next.0) {
                let port = at_port[0].0;
                let is_new =
                    self.place_of(protocol, port).is_none() && self.ports.len() < MOST_PORTS;
                // A port's customers are noted only now. Later answers may be those to a reflection.
                if at_port.len() >= PEERS_OF_A_SERVICE && is_new {
                    self.ports.push((protocol, port));
                    self.add_usual_sources(protocol, at_port);
                }
            }
        }
        self.ports.len() > before
    }

    fn add_usual_sources(&mut self, protocol: u8, at_port: &[(u16, u16)]) {
        for alike in at_port.chunk_by(|one, next| one == next) {
            let (port, source) = alike[0];
            if protocol == UDP && alike.len() >= PEERS_OF_A_SERVICE && is_service_port(source) {
                self.usual_sources.insert([source, port]);
            }
        }
    }
}
