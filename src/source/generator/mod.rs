//! Seeded traffic whose counts are known: a backbone, floods and scans.
//!
//! Hosts are in 10.0.0.0/8 and peers in 128.0.0.0/2. Each pair is one packet, and the packets of
//! all hosts are mixed evenly over time.

pub mod demo;
pub mod export;
mod frames;
mod looped;

use std::io::{self, Write};
use std::time::Duration;

use fastrand::Rng;
use wire::capture::{pcap_header, pcap_record_header};
use wire::packet::LinkType;

pub use frames::Mix;
pub use looped::{FramesInMemory, LoopedFrames};

/// The most peers of one host, and the most hosts of a backbone.
pub const MAX_PEERS: u32 = 1 << 30;
pub const MAX_HOSTS: u32 = 0x00FD_0000;

const FIRST_HOST: u32 = 0x0A00_0001;
const FIRST_SCANNER: u32 = 0x0AFE_0001;
const FIRST_VICTIM: u32 = 0x0AFF_0001;
/// The time at which generated traffic starts: 2026-01-01T00:00:00Z.
const START: Duration = Duration::from_secs(1_767_225_600);

/// A description of traffic. The same workload always gives the same packets.
#[derive(Clone, Debug, Default)]
pub struct Workload {
    pub seed: u64,
    /// The number of hosts in the backbone. Their numbers of peers have a Pareto tail.
    pub hosts: u32,
    /// The number of sources of each flood.
    pub floods: Vec<u32>,
    /// The number of targets of each scan.
    pub scans: Vec<u32>,
}

/// One packet between a host and a peer, both given as IPv4 addresses.
#[derive(Clone, Copy)]
pub struct TrafficPair {
    pub host: u32,
    pub peer: u32,
    /// Whether the peer sends the packet to the host.
    pub is_inbound: bool,
}

impl Workload {
    /// Returns a backbone whose tail is fitted to the paper's 40 Gb/s trace, with twelve floods:
    /// some 17.5 million pairs in all.
    pub fn backbone(seed: u64) -> Self {
        let floods = [[100_000; 6].as_slice(), &[1_000_000; 5], &[5_000_000]].concat();
        Self { seed, hosts: 1_130_000, floods, scans: Vec::new() }
    }

    /// Returns every host's address with its true number of peers: first the backbone, then the
    /// victims, then the scanners.
    pub fn truth(&self) -> Vec<(u32, u32)> {
        let mut rng = Rng::with_seed(self.seed);
        let tail =
            (0..self.hosts).map(|_| (1.0 - rng.f64()).powf(-1.0 / 1.134).min(60_000.0) as u32);
        let victims = (FIRST_VICTIM..).zip(self.floods.iter().copied());
        let scanners = (FIRST_SCANNER..).zip(self.scans.iter().copied());
        (FIRST_HOST..).zip(tail).chain(victims).chain(scanners).collect()
    }

    /// Returns every pair once, in a random order that the seed decides.
    pub fn pairs(&self) -> impl ExactSizeIterator<Item = TrafficPair> + use<> {
        let truth = self.truth();
        let mut rng = Rng::with_seed(!self.seed);
        let (tail, attacks) = truth.split_at(self.hosts as usize);
        let mut backbone: Vec<TrafficPair> = Vec::new();
        for &(host, peers) in tail {
            let first = rng.u32(..);
            let pair = |n| TrafficPair {
                host,
                peer: outside(first.wrapping_add(n)),
                is_inbound: rng.bool(),
            };
            backbone.extend((0..peers).map(pair));
        }
        rng.shuffle(&mut backbone);
        // Attacks may be far larger than memory, so they are drawn as they go.
        let mut attacks: Vec<_> =
            attacks.iter().map(|&(host, left)| (host, left, rng.u32(..))).collect();
        let total = backbone.len() + attacks.iter().map(|attack| attack.1 as usize).sum::<usize>();
        (0..total).map(move |sent| {
            let mut pick = rng.usize(..total - sent);
            for (host, left, first) in &mut attacks {
                if pick < *left as usize {
                    *left -= 1;
                    let peer = outside(first.wrapping_add(*left));
                    return TrafficPair { host: *host, peer, is_inbound: *host >= FIRST_VICTIM };
                }
                pick -= *left as usize;
            }
            backbone.pop().expect("what is left of the total is the backbone's")
        })
    }

    /// Writes the workload as a pcap file, with its packets spread evenly over `length`.
    pub fn write_pcap(&self, length: Duration, mix: Mix, mut out: impl Write) -> io::Result<()> {
        out.write_all(&pcap_header(LinkType::ETHERNET))?;
        let pairs = self.pairs();
        let total = pairs.len() as u128;
        for (index, pair) in pairs.enumerate() {
            let time =
                START + Duration::from_micros((length.as_micros() * index as u128 / total) as u64);
            let frame = pair.frame_in(mix);
            out.write_all(&pcap_record_header(time, frame.len(), frame.len()))?;
            out.write_all(&frame)?;
        }
        out.flush()
    }
}

/// Returns the address of the peer with this number. Consecutive numbers are scattered over
/// 128.0.0.0/2, and any [`MAX_PEERS`] of them in a row get different addresses.
fn outside(number: u32) -> u32 {
    let low = |bits: u32| bits % MAX_PEERS;
    let bits = low(number.wrapping_mul(0x2545_F491));
    0x8000_0000 | low((bits ^ bits >> 15).wrapping_mul(0x1B87_3593))
}
