//! Seeded traffic whose counts are known: a backbone, floods and scans.
//!
//! Hosts are in 10.0.0.0/8 and peers in 128.0.0.0/2. Each pair is one packet, and the packets of
//! all hosts are mixed evenly over time.

use std::io::{self, Write};
use std::ops::Deref;
use std::time::Duration;

use fastrand::Rng;

/// The most peers of one host, and the most hosts of a backbone.
pub const MAX_PEERS: u32 = 1 << 30;
pub const MAX_HOSTS: u32 = 0x00FD_0000;
/// A frame of 64 bytes, less its checksum.
pub const FRAME: usize = 60;

const MAC_ADDRESSES: [u8; 12] = [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2];
const FIRST_HOST: u32 = 0x0A00_0001;
const FIRST_SCANNER: u32 = 0x0AFE_0001;
const FIRST_VICTIM: u32 = 0x0AFF_0001;
/// 2026-01-01T00:00:00Z.
const START: Duration = Duration::from_secs(1_767_225_600);

#[derive(Clone, Debug, Default)]
pub struct Workload {
    pub seed: u64,
    /// Hosts of the backbone, whose numbers of peers have a Pareto tail.
    pub hosts: u32,
    /// For each flood its sources, and for each scan its targets.
    pub floods: Vec<u32>,
    pub scans: Vec<u32>,
}

/// What the frames are made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mix {
    Ipv4,
    /// By each pair's peer, a third is IPv4, a third IPv4 with a VLAN tag, and a third IPv6. So every
    /// host has an address in each family.
    Thirds,
}

#[derive(Clone, Copy)]
pub struct TrafficPair {
    pub host: u32,
    pub peer: u32,
    pub is_inbound: bool,
}

impl Workload {
    /// A tail fitted to the paper's 40 Gb/s trace, and twelve floods: some 17.5 million pairs.
    pub fn backbone(seed: u64) -> Self {
        let floods = [[100_000; 6].as_slice(), &[1_000_000; 5], &[5_000_000]].concat();
        Self { seed, hosts: 1_130_000, floods, scans: Vec::new() }
    }

    /// Every host with its number of peers: the backbone, then victims, then scanners.
    pub fn truth(&self) -> Vec<(u32, u32)> {
        let mut rng = Rng::with_seed(self.seed);
        let tail =
            (0..self.hosts).map(|_| (1.0 - rng.f64()).powf(-1.0 / 1.134).min(60_000.0) as u32);
        let victims = (FIRST_VICTIM..).zip(self.floods.iter().copied());
        let scanners = (FIRST_SCANNER..).zip(self.scans.iter().copied());
        (FIRST_HOST..).zip(tail).chain(victims).chain(scanners).collect()
    }

    pub fn pairs(&self) -> impl ExactSizeIterator<Item = TrafficPair> + use<> {
        let (truth, mut rng) = (self.truth(), Rng::with_seed(!self.seed));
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

    /// Writes it as a pcap file that spans `length`.
    pub fn write_pcap(&self, length: Duration, mix: Mix, mut out: impl Write) -> io::Result<()> {
        // Microseconds, version 2.4, no zone, a snap length of 65535, Ethernet.
        out.write_all(
            [0xA1B2_C3D4, 0x0004_0002, 0, 0, 65535, 1].map(u32::to_le_bytes).as_flattened(),
        )?;
        let pairs = self.pairs();
        let total = pairs.len() as u128;
        for (index, pair) in pairs.enumerate() {
            let time =
                START + Duration::from_micros((length.as_micros() * index as u128 / total) as u64);
            let frame = pair.frame_in(mix);
            let size = frame.len() as u32;
            let header = [time.as_secs() as u32, time.subsec_micros(), size, size];
            out.write_all(header.map(u32::to_le_bytes).as_flattened())?;
            out.write_all(&frame)?;
        }
        out.flush()
    }
}

/// Scatters consecutive numbers over 128.0.0.0/2, one to one.
fn outside(number: u32) -> u32 {
    let low = |bits: u32| bits % MAX_PEERS;
    let bits = low(number.wrapping_mul(0x2545_F491));
    0x8000_0000 | low((bits ^ bits >> 15).wrapping_mul(0x1B87_3593))
}

/// A frame of up to 64 bytes.
pub struct GeneratedFrame {
    bytes: [u8; 64],
    length: usize,
}

impl GeneratedFrame {
    fn of(parts: &[&[u8]]) -> Self {
        let mut frame = Self { bytes: [0; 64], length: 0 };
        for part in parts {
            frame.bytes[frame.length..][..part.len()].copy_from_slice(part);
            frame.length += part.len();
        }
        frame
    }
}

impl Deref for GeneratedFrame {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

impl TrafficPair {
    pub fn frame_in(self, mix: Mix) -> GeneratedFrame {
        const VLAN_7: [u8; 4] = [0x81, 0x00, 0, 7];
        match (mix, self.peer % 3) {
            (Mix::Ipv4, _) | (Mix::Thirds, 0) => GeneratedFrame::of(&[&self.frame()]),
            (Mix::Thirds, 1) => GeneratedFrame::of(&[&MAC_ADDRESSES, &VLAN_7, &self.frame()[12..]]),
            (Mix::Thirds, _) => self.ipv6_frame(),
        }
    }

    /// An empty UDP datagram to port 443. Hosts are in 2001:db8::/32 and peers in 3fff::/20.
    fn ipv6_frame(self) -> GeneratedFrame {
        const UDP: u8 = 17;
        const UDP_HEADER: u8 = 8;
        let host = 0x2001_0DB8 << 96 | u128::from(self.host << 8) << 64 | 1;
        let peer = 0x3FFF << 112 | u128::from(self.peer) << 64 | 1;
        let ends = if self.is_inbound { [peer, host] } else { [host, peer] };
        let mut frame = GeneratedFrame::of(&[
            &MAC_ADDRESSES,
            &[0x86, 0xDD, 0x60, 0, 0, 0, 0, UDP_HEADER, UDP, 64],
            ends.map(u128::to_be_bytes).as_flattened(),
            [self.peer as u16 | 0x8000, 443, UDP_HEADER.into(), 0]
                .map(u16::to_be_bytes)
                .as_flattened(),
        ]);
        // The pseudo-header is the addresses, the protocol and the length. A checksum of 0 is sent
        // as all ones (RFC 8200, section 8.1).
        let sum = checksum(&frame[22..], u32::from(UDP + UDP_HEADER));
        frame.bytes[60..62].copy_from_slice(&if sum == [0; 2] { [0xFF; 2] } else { sum });
        frame
    }

    /// A TCP SYN to port 443.
    pub fn frame(self) -> [u8; FRAME] {
        let ends = if self.is_inbound { [self.peer, self.host] } else { [self.host, self.peer] };
        let mut frame = [0; FRAME];
        frame[..12].copy_from_slice(&MAC_ADDRESSES);
        frame[12..14].copy_from_slice(&[0x08, 0x00]);
        frame[14..24].copy_from_slice(&[0x45, 0, 0, 40, 0, 0, 0x40, 0, 64, 6]);
        frame[26..34].copy_from_slice(ends.map(u32::to_be_bytes).as_flattened());
        frame[34..38]
            .copy_from_slice([self.peer as u16 | 0x8000, 443].map(u16::to_be_bytes).as_flattened());
        frame[46..50].copy_from_slice(&[0x50, 0x02, 0xFF, 0xFF]);
        // TCP's pseudo-header is the addresses, then its protocol number and its length.
        let (ip, tcp) = (checksum(&frame[14..34], 0), checksum(&frame[26..54], 6 + 20));
        frame[24..26].copy_from_slice(&ip);
        frame[50..52].copy_from_slice(&tcp);
        frame
    }
}

fn checksum(bytes: &[u8], start: u32) -> [u8; 2] {
    let words = bytes.as_chunks().0.iter().map(|&word| u32::from(u16::from_be_bytes(word)));
    let fold = |sum: u32| (sum & 0xFFFF) + (sum >> 16);
    (!fold(fold(start + words.sum::<u32>())) as u16).to_be_bytes()
}
