//! Parses frames into [`Headers`]. A usual frame takes the fast path, and any other the general parser.

use super::fast_path::{RawTransport, RawTransports, UsualIp};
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
    /// Fills `headers` from a burst of up to [`BURST`] Ethernet frames. `on_skip` is told of each frame
    /// that has no IP header to count.
    #[inline(always)]
    pub fn parse_burst<'a>(
        &self,
        frames: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        depth: Depth,
        headers: &mut Headers,
        mut on_skip: impl FnMut(Skip, &[u8]),
    ) {
        headers.clear();
        headers.frames = frames.len().min(BURST);
        let unusual = match depth {
            Depth::Addresses if self.tunnels.is_empty() => {
                take_addresses(frames.clone(), headers, |_, _| {})
            }
            Depth::Addresses | Depth::Transport => {
                self.take_transports(frames.clone(), depth, headers)
            }
            Depth::Whole => headers.all_frames(),
        };
        if unusual == 0 {
            return;
        }
        for (place, frame) in (0..BURST).zip(frames) {
            if unusual >> place & 1 == 1
                && let Err(skip) = self.take_any(LinkType::ETHERNET, frame, place, depth, headers)
            {
                on_skip(skip, frame);
            }
        }
    }

    /// Adds one frame to `headers`, which must not be full. This serves a capture, whose reader lends
    /// its frames one at a time.
    #[inline(always)]
    pub fn parse_next(
        &self,
        link: LinkType,
        frame: &[u8],
        depth: Depth,
        headers: &mut Headers,
    ) -> Result<(), Skip> {
        let place = headers.frames % BURST;
        headers.frames = place + 1;
        match self.try_fast_path(link, frame, place, depth, headers) {
            true => Ok(()),
            false => self.take_any(link, frame, place, depth, headers),
        }
    }

    /// Takes one frame by the fast path, and returns whether it could.
    #[inline(always)]
    fn try_fast_path(
        &self,
        link: LinkType,
        frame: &[u8],
        place: usize,
        depth: Depth,
        headers: &mut Headers,
    ) -> bool {
        if link != LinkType::ETHERNET || depth == Depth::Whole {
            return false;
        }
        let Some(ip) = UsualIp::find(frame) else { return false };
        ip.copy_addresses(headers, place);
        headers.v6 |= u32::from(ip.is_v6) << place;
        if depth == Depth::Addresses && self.tunnels.is_empty() {
            return true;
        }
        let (transport, is_whole) = RawTransport::of(&ip).decode();
        headers.transports[place] = transport;
        (is_whole || depth == Depth::Addresses) && self.tunnel_signs.find_in(&[transport]) == 0
    }

    /// Takes a burst's addresses and transports by the fast path, and returns the frames that it could
    /// not take. The transports also show which frames may be in a listed tunnel.
    #[inline(always)]
    fn take_transports<'a>(
        &self,
        frames: impl Iterator<Item = &'a [u8]>,
        depth: Depth,
        headers: &mut Headers,
    ) -> u32 {
        let mut raw = RawTransports::default();
        let mut unusual = take_addresses(
            frames,
            headers,
            #[inline(always)]
            |place, ip| raw.set(place, RawTransport::of(ip)),
        );
        let not_whole = raw.decode(&mut headers.transports);
        if depth == Depth::Transport {
            unusual |= not_whole;
        }
        (unusual | self.tunnel_signs.find_in(&headers.transports)) & headers.all_frames()
    }

    /// Takes the frame at `place` by the general parser.
    #[inline(never)]
    fn take_any(
        &self,
        link: LinkType,
        frame: &[u8],
        place: usize,
        depth: Depth,
        headers: &mut Headers,
    ) -> Result<(), Skip> {
        let found = Self::outer_header(link, frame)
            .and_then(|outer| Ok((outer, self.inner_header(outer)?)));
        let (outer, inner) = found.inspect_err(|_| headers.set(place, None))?;
        if inner.is_some() {
            headers.in_tunnel |= 1 << place;
            headers.outer_ends[place] = outer.ends();
        }
        let ip = inner.unwrap_or(outer);
        if depth == Depth::Whole {
            headers.first_bytes[place] = ip.first_bytes();
        }
        headers.set(place, Some(ip.packet()));
        Ok(())
    }

    /// Panics if this Ethernet frame, alone or in a burst and at any depth, is parsed otherwise than by
    /// [`Self::parse`]. Returns at how many depths it takes the fast path. Tests and the fuzzer call it.
    pub fn check_fast_path(&self, frame: &[u8]) -> usize {
        const DEPTHS: [Depth; 3] = [Depth::Addresses, Depth::Transport, Depth::Whole];
        let link = LinkType::ETHERNET;
        let expected = self.parse(link, frame);
        let mut headers = Headers::new();
        for depth in DEPTHS {
            let mut skipped = None;
            self.parse_burst([frame].into_iter(), depth, &mut headers, |skip, _| {
                skipped = Some(skip)
            });
            assert_eq!(skipped, expected.err());
            assert_eq!(self.parse_next(link, frame, depth, &mut headers).err(), expected.err());
            assert_eq!(headers.packets().count(), 2 * usize::from(expected.is_ok()));
            for (_, packet) in headers.packets() {
                assert_eq!(Ok(packet.ends()), expected.map(|packet| packet.ends()));
                assert!(depth == Depth::Addresses || Ok(packet) == expected);
            }
        }
        let is_fast = |&depth: &Depth| self.try_fast_path(link, frame, 0, depth, &mut headers);
        DEPTHS.into_iter().filter(is_fast).count()
    }
}

/// Takes a burst's addresses by the fast path, and calls `with_each` for each frame that it takes.
/// Returns the frames that it could not take.
#[inline(always)]
fn take_addresses<'a>(
    frames: impl Iterator<Item = &'a [u8]>,
    headers: &mut Headers,
    mut with_each: impl FnMut(usize, &UsualIp),
) -> u32 {
    let mut unusual = 0;
    let mut v6 = 0;
    for (place, frame) in frames.take(BURST).enumerate() {
        let place = place % BURST;
        match UsualIp::find(frame) {
            Some(ip) => {
                ip.copy_addresses(headers, place);
                v6 |= u32::from(ip.is_v6) << place;
                with_each(place, &ip);
            }
            None => unusual |= 1 << place,
        }
    }
    headers.v6 = v6;
    unusual
}
