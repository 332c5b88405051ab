//! Finds out why frames do not count as the operator may expect, so that the log can give a hint.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use wire::flow::Datagram;
use wire::packet::{LinkType, Parser, Skip, inner_link, last_ether_type};

use crate::stats::PacketCounters;

/// The first 509 frames that are offered for a spot check get one, and then one in 509 does. The
/// number is a prime, so that traffic in a pattern cannot evade the checks.
const SPOT_CHECK_EVERY: u64 = 509;

pub struct Inspector {
    counters: Arc<CachePadded<PacketCounters>>,
    /// How many more frames are offered until one is checked.
    until_spot_check: u64,
}

impl Inspector {
    pub fn new(counters: Arc<CachePadded<PacketCounters>>) -> Self {
        Self { counters, until_spot_check: 1 }
    }

    /// Counts a frame that has no IP header to count, and notes its link type or its EtherType.
    #[inline(never)]
    pub fn note_skipped(&self, skip: Skip, link: LinkType, frame: &[u8]) {
        let counters = &self.counters;
        counters.packets.add(1);
        counters.skipped[skip as usize].add(1);
        if skip == Skip::UnknownLink {
            counters.unknown_links.add(inner_link(link, frame).0.into(), 1);
        } else if skip == Skip::NotIp
            && let Some(number) = last_ether_type(link, frame)
        {
            counters.other_ether_types.add(number.into(), 1);
        }
    }

    /// Now and then, looks whether the frame is flow export, or is in a tunnel that is not listed. Both
    /// count by their outer header, which is seldom what the operator wants.
    #[inline(always)]
    pub fn spot_check(&mut self, parser: &Parser, link: LinkType, frame: &[u8]) {
        self.until_spot_check -= 1;
        if self.until_spot_check == 0 {
            self.look_inside(parser, link, frame);
        }
    }

    #[cold]
    fn look_inside(&mut self, parser: &Parser, link: LinkType, frame: &[u8]) {
        let counters = &self.counters;
        let interval =
            || if counters.spot_checked.get() < SPOT_CHECK_EVERY { 1 } else { SPOT_CHECK_EVERY };
        let stands_for = interval();
        counters.spot_checked.add(stands_for);
        if let Some(tunnel) = parser.unlisted_tunnel(link, frame) {
            counters.unlisted_tunnels.add(tunnel.to_number(), stands_for);
        }
        let datagram = parser.udp(link, frame).and_then(|part| part.whole());
        if datagram.is_some_and(|(_, payload)| Datagram::parse(payload).is_ok()) {
            counters.exports.add(stands_for);
        }
        self.until_spot_check = interval();
    }
}
