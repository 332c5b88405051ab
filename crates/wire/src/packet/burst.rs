//! Parses a burst of frames into [`Headers`], each frame once.

use super::fast_path::parse_usual;
use super::{BURST, Headers, LinkType, Parser, Skip};

/// How much of each frame a parse reads. Each depth includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    /// The source and the destination.
    Addresses,
    /// The protocol, the ports, TCP's flags and the length.
    Transport,
    /// A copy of the packet's first bytes. No frame takes the fast path at this depth.
    Whole,
}

impl Parser {
    /// Adds frames to `headers`, which must have room for them. `on_skip` is told of each frame that
    /// has no IP header to count.
    #[inline(always)]
    pub fn parse_burst<'a>(
        &self,
        link: LinkType,
        mut frames: impl Iterator<Item = &'a [u8]>,
        depth: Depth,
        headers: &mut Headers,
        mut on_skip: impl FnMut(Skip, &[u8]),
    ) {
        loop {
            let unusual = match (link, depth) {
                (LinkType::ETHERNET, Depth::Addresses) => {
                    self.take_usual::<false>(&mut frames, headers)
                }
                (LinkType::ETHERNET, Depth::Transport) => {
                    self.take_usual::<true>(&mut frames, headers)
                }
                _ => frames.next(),
            };
            let Some(frame) = unusual else { return };
            if let Err(skip) = self.take_any(link, frame, depth, headers) {
                headers.push(None);
                on_skip(skip, frame);
            }
        }
    }

    /// Takes frames by the fast path, and returns the first one that needs the general parser.
    ///
    /// IPv4 and IPv6 come mixed at random, so a branch on the version would often go the wrong way.
    /// Each packet is written to the end of both lists instead, and only its own list grows.
    #[inline(always)]
    fn take_usual<'a, const WANTS_TRANSPORT: bool>(
        &self,
        frames: &mut impl Iterator<Item = &'a [u8]>,
        headers: &mut Headers,
    ) -> Option<&'a [u8]> {
        let Headers { v4, v6, .. } = headers;
        let tunnel_signs = self.tunnel_signs.as_deref();
        // As locals, the three counts stay in registers.
        let mut place = headers.frames;
        let mut v4_length = v4.length;
        let mut v6_length = v6.length;
        let unusual = loop {
            let Some(frame) = frames.next() else { break None };
            let Some(ip) = parse_usual::<WANTS_TRANSPORT>(frame, tunnel_signs) else {
                break Some(frame);
            };
            // The remainders change nothing, and spare the checks of the bounds.
            let v4_end = v4_length % BURST;
            let v6_end = v6_length % BURST;
            v4.addresses[v4_end] = *ip.v4_addresses;
            v6.addresses[v6_end] = *ip.v6_addresses;
            if WANTS_TRANSPORT {
                v4.transports[v4_end] = ip.transport;
                v6.transports[v6_end] = ip.transport;
                v4.places[v4_end] = place as u8;
                v6.places[v6_end] = place as u8;
            }
            v4_length += 1 - usize::from(ip.is_v6);
            v6_length += usize::from(ip.is_v6);
            place += 1;
        };
        v4.length = v4_length;
        v6.length = v6_length;
        headers.frames = place;
        unusual
    }

    /// Takes one frame by the general parser.
    #[inline(never)]
    fn take_any(
        &self,
        link: LinkType,
        frame: &[u8],
        depth: Depth,
        headers: &mut Headers,
    ) -> Result<(), Skip> {
        let outer = Self::outer_header(link, frame)?;
        let inner = self.inner_header(outer)?;
        let place = headers.frames;
        if inner.is_some() {
            headers.in_tunnel |= 1 << place;
            headers.outer_ends[place] = outer.ends();
        }
        let ip = inner.unwrap_or(outer);
        if depth == Depth::Whole {
            headers.first_bytes[place] = ip.first_bytes();
        }
        headers.push(Some(ip.packet()));
        Ok(())
    }

    /// Panics if a burst's parse of this Ethernet frame, at any depth, disagrees with [`Self::parse`].
    /// Returns at how many depths the frame takes the fast path. Tests and the fuzzer call it.
    pub fn check_fast_path(&self, frame: &[u8]) -> usize {
        let expected = self.parse(LinkType::ETHERNET, frame);
        for depth in [Depth::Addresses, Depth::Transport, Depth::Whole] {
            let mut headers = Headers::new();
            let mut skipped = None;
            let note_skip = |skip, _: &[u8]| skipped = Some(skip);
            self.parse_burst(
                LinkType::ETHERNET,
                [frame].into_iter(),
                depth,
                &mut headers,
                note_skip,
            );
            let found = headers.packets().next().map(|(_, packet)| packet);
            assert_eq!(skipped, expected.err());
            if depth == Depth::Addresses {
                assert_eq!(
                    found.map(|packet| packet.ends()),
                    expected.ok().map(|packet| packet.ends())
                );
            } else {
                assert_eq!(found, expected.ok());
            }
        }
        let signs = self.tunnel_signs.as_deref();
        let is_fast = [parse_usual::<false>(frame, signs), parse_usual::<true>(frame, signs)];
        is_fast.iter().flatten().count()
    }
}
