//! Frames and capture files, written without the product's help.

use std::net::{IpAddr, Ipv4Addr};

use etherparse::PacketBuilder;

/// 2026-01-01T00:00:00Z.
pub const START: u64 = 1_767_225_600;

pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// The address so many after `first`.
pub fn nth(first: &str, n: u32) -> IpAddr {
    match ip(first) {
        IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits() + n).into(),
        IpAddr::V6(first) => std::net::Ipv6Addr::from_bits(first.to_bits() + u128::from(n)).into(),
    }
}

pub fn udp_between(from: (IpAddr, u16), to: (IpAddr, u16), payload: &[u8]) -> Vec<u8> {
    let link = PacketBuilder::ethernet2([2; 6], [4; 6]);
    let packet = match (from.0, to.0) {
        (IpAddr::V4(from), IpAddr::V4(to)) => link.ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => link.ipv6(from.octets(), to.octets(), 64),
        _ => panic!("two families"),
    };
    let mut frame = Vec::new();
    packet.udp(from.1, to.1).write(&mut frame, payload).unwrap();
    frame
}

pub fn udp(from: IpAddr, to: IpAddr) -> Vec<u8> {
    udp_between((from, 1024), (to, 53), b"")
}

/// So many peers, from the `first` on, each send one packet to `host` in the given second.
pub fn fan_in(second: u64, host: &str, first: &str, peers: u32) -> Vec<(u64, Vec<u8>)> {
    (0..peers).map(|n| (second, udp(nth(first, n), ip(host)))).collect()
}

/// Ethernet frames, each with its second after [`START`].
pub fn pcap(frames: impl IntoIterator<Item = (u64, Vec<u8>)>) -> Vec<u8> {
    let mut file = [0xA1B2_C3D4, 0x0004_0002, 0, 0, 65535, 1].map(u32::to_le_bytes).concat();
    for (second, frame) in frames {
        file.extend(record(second, &frame));
    }
    file
}

pub fn record(second: u64, frame: &[u8]) -> Vec<u8> {
    let length = frame.len() as u32;
    [[(START + second) as u32, 0, length, length].map(u32::to_le_bytes).as_flattened(), frame]
        .concat()
}

/// The frames of a little-endian pcap file.
pub fn frames_of(file: &[u8]) -> Vec<Vec<u8>> {
    let (mut frames, mut rest) = (Vec::new(), &file[24..]);
    while !rest.is_empty() {
        let length = u32::from_le_bytes(rest[8..12].try_into().unwrap()) as usize;
        frames.push(rest[16..16 + length].to_vec());
        rest = &rest[16 + length..];
    }
    frames
}
