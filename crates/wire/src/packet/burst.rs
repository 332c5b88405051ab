//! Parses frames into [`Headers`]. A usual frame takes the fast path, and any other the general parser.
//!
//! A burst goes through these in order, and each leaves the next only the frames that it could not take:
//!
//! 1. `take_addresses` or `take_usual`, by the depth, is the fast path for the whole burst.
//! 2. `take_unusual` tries the fast path behind stacked tags, for one frame, with `take_one`.
//! 3. `take_any` is the general parser. The few sampled frames come here too, for their first bytes.

use super::fast_path::{FetchedBurst, PossibleIp, signs_in_untagged_ipv4, untagged_ipv4};
use super::numbers::protocol::UDP;
use super::{BURST, Headers, LinkType, Parser, Skip, Transport};

/// How much of each frame a parse reads. Each depth includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    /// The source and the destination.
    Addresses,
    /// The protocol, the ports, TCP's flags and the length.
    Transport,
    /// The [`Detail`](super::Detail) that a gate needs.
    Detail,
    /// A copy of the packet's first bytes. No frame takes the fast path at this depth.
    FirstBytes,
}

impl Parser {
    /// Fills `headers` from a burst of up to [`BURST`] Ethernet frames. The set of `sampled` frames is
    /// parsed to [`Depth::FirstBytes`]. `on_skip` is told of each frame that has no IP header to count.
    #[inline(always)]
    pub fn parse_burst<'a>(
        &self,
        frames: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        depth: Depth,
        sampled: u32,
        headers: &mut Headers,
        mut on_skip: impl FnMut(Skip, &[u8]),
    ) {
        headers.clear();
        headers.frames = frames.len().min(BURST);
        let mut unusual = match depth {
            _ if depth == Depth::FirstBytes || sampled == headers.all_frames() => u32::MAX,
            Depth::Addresses if self.tunnels.is_empty() => {
                take_addresses::<false>(frames.clone(), headers)
            }
            Depth::Addresses => take_addresses::<true>(frames.clone(), headers),
            _ => take_usual::<true>(frames.clone(), headers),
        };
        if !self.tunnels.is_empty() {
            unusual |= self.tunnel_signs.possible_tunnels(headers);
        }
        if depth == Depth::Detail {
            for (frame, detail) in frames.clone().zip(&mut headers.details) {
                *detail =
                    PossibleIp::in_usual_place(frame).map(|ip| ip.detail()).unwrap_or_default();
            }
        }
        let mut left = (unusual | sampled) & headers.all_frames();
        while left != 0 {
            let place = left.trailing_zeros() as usize;
            left &= left - 1;
            let Some(frame) = frames.clone().nth(place) else { break };
            let depth = if sampled >> place & 1 == 1 { Depth::FirstBytes } else { depth };
            if let Err(skip) = self.take_unusual(LinkType::ETHERNET, frame, place, depth, headers) {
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
        // With no burst to decode it with, a frame pays for every check of the fast path. This shortcut
        // makes `replay` a tenth faster on an AMD EPYC (Zen 4).
        if link == LinkType::ETHERNET
            && depth == Depth::Addresses
            && let Some(addresses) = untagged_ipv4(frame)
            && self.shows_no_tunnel(|| signs_in_untagged_ipv4(frame))
        {
            headers.v4_addresses[place] = *addresses;
            return Ok(());
        }
        match self.take_one(link, PossibleIp::in_usual_place(frame), place, depth, headers) {
            true => Ok(()),
            false => self.take_unusual(link, frame, place, depth, headers),
        }
    }

    /// Returns whether a frame is surely in no listed tunnel. `signs` is called only if any is listed.
    #[inline(always)]
    fn shows_no_tunnel(&self, signs: impl FnOnce() -> Option<[u32; 2]>) -> bool {
        let is_clear = |words| !self.tunnel_signs.may_be_tunnel(Transport::from_words(words));
        self.tunnels.is_empty() || signs().is_some_and(is_clear)
    }

    /// Takes one frame by the fast path, and returns whether it could.
    #[inline(always)]
    fn take_one(
        &self,
        link: LinkType,
        possible_ip: Option<PossibleIp>,
        place: usize,
        depth: Depth,
        headers: &mut Headers,
    ) -> bool {
        let Some(possible_ip) = possible_ip.filter(|_| link == LinkType::ETHERNET) else {
            return false;
        };
        if depth == Depth::Addresses {
            let fetched = possible_ip.fetch::<false>(headers, place);
            headers.v6 |= u32::from(fetched.is_v6()) << place;
            return fetched.is_usual_ip()
                && self.shows_no_tunnel(|| Some(possible_ip.signs_of_tunnel()));
        } else if depth == Depth::FirstBytes {
            return false;
        }
        if depth == Depth::Detail {
            headers.details[place] = possible_ip.detail();
        }
        let fetched = possible_ip.fetch::<true>(headers, place);
        let (transport, is_transport_valid) = fetched.transport();
        headers.v6 |= u32::from(fetched.is_v6()) << place;
        headers.set_transport(place, transport);
        fetched.is_usual_ip() && is_transport_valid && self.shows_no_tunnel(|| Some(transport))
    }

    /// Takes a frame that the first try has left. It tries the fast path behind stacked tags, and then
    /// the general parser.
    #[inline(never)]
    fn take_unusual(
        &self,
        link: LinkType,
        frame: &[u8],
        place: usize,
        depth: Depth,
        headers: &mut Headers,
    ) -> Result<(), Skip> {
        headers.v6 &= !(1 << place);
        match self.take_one(link, PossibleIp::behind_stacked_tags(frame), place, depth, headers) {
            true => Ok(()),
            false => self.take_any(link, frame, place, depth, headers),
        }
    }

    /// Takes the frame at `place` by the general parser.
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
        if depth >= Depth::Detail {
            headers.details[place] = ip.detail();
        }
        if depth == Depth::FirstBytes {
            headers.first_bytes[place] = ip.first_bytes();
        }
        headers.set(place, Some(ip.packet()));
        Ok(())
    }

    /// Panics if this Ethernet frame, alone or in a burst and at any depth, is parsed otherwise than by
    /// [`Self::parse`]. Returns at how many depths it takes the fast path. Tests and the fuzzer call it.
    pub fn check_fast_path(&self, frame: &[u8]) -> usize {
        const DEPTHS: [Depth; 4] =
            [Depth::Addresses, Depth::Transport, Depth::Detail, Depth::FirstBytes];
        let link = LinkType::ETHERNET;
        let expected = self.parse(link, frame);
        let mut headers = Headers::new();
        for depth in DEPTHS {
            let mut skipped = None;
            self.parse_burst([frame].into_iter(), depth, 0, &mut headers, |skip, _| {
                skipped = Some(skip)
            });
            assert_eq!(skipped, expected.err());
            assert_eq!(self.parse_next(link, frame, depth, &mut headers).err(), expected.err());
            assert_eq!(headers.packets().count(), 2 * usize::from(expected.is_ok()));
            for (place, packet) in headers.packets() {
                assert_eq!(Ok(packet.ends()), expected.map(|packet| packet.ends()));
                assert!(depth == Depth::Addresses || Ok(packet) == expected);
                if depth >= Depth::Detail && packet.transport().protocol != UDP {
                    let ip = self.header_that_counts(link, frame);
                    assert_eq!(Ok(headers.details[place]), ip.map(|ip| ip.detail()));
                }
            }
        }
        let is_fast = |&depth: &Depth| {
            let tries = [PossibleIp::in_usual_place(frame), PossibleIp::behind_stacked_tags(frame)];
            tries
                .into_iter()
                .any(|possible_ip| self.take_one(link, possible_ip, 0, depth, &mut headers))
        };
        DEPTHS.into_iter().filter(is_fast).count()
    }
}

/// Takes a burst's addresses by the fast path, and returns the frames that it could not take.
/// `WITH_SIGNS` also reads each frame's *signs* of a tunnel, which are its protocol and its ports. They go where
/// its transport would be.
#[inline(always)]
fn take_addresses<'a, const WITH_SIGNS: bool>(
    frames: impl Iterator<Item = &'a [u8]> + Clone,
    headers: &mut Headers,
) -> u32 {
    if take_all_as_untagged_ipv4::<WITH_SIGNS>(frames.clone(), headers) {
        return 0;
    }
    if WITH_SIGNS {
        for (place, frame) in (0..BURST).zip(frames.clone()) {
            let signs = PossibleIp::in_usual_place(frame).map(|ip| ip.signs_of_tunnel());
            headers.set_transport(place, signs.unwrap_or_default());
        }
    }
    take_usual::<false>(frames, headers)
}

/// Copies the addresses of a burst that is all untagged IPv4, and returns whether it is. Mixed traffic
/// leaves the loop within a few frames. This forwards plain IPv4 8 % faster on an AMD EPYC (Zen 4).
#[inline(always)]
fn take_all_as_untagged_ipv4<'a, const WITH_SIGNS: bool>(
    frames: impl Iterator<Item = &'a [u8]>,
    headers: &mut Headers,
) -> bool {
    for (place, frame) in (0..BURST).zip(frames) {
        if WITH_SIGNS {
            let Some(signs) = signs_in_untagged_ipv4(frame) else { return false };
            headers.set_transport(place, signs);
        }
        let Some(addresses) = untagged_ipv4(frame) else { return false };
        headers.v4_addresses[place] = *addresses;
    }
    true
}

/// Takes a burst by the fast path, and returns the frames that it could not take.
#[inline(always)]
fn take_usual<'a, const WITH_TRANSPORT: bool>(
    frames: impl Iterator<Item = &'a [u8]>,
    headers: &mut Headers,
) -> u32 {
    // A frame that is too short keeps words of 0, which are not those of IP.
    let mut fetched = FetchedBurst::default();
    for (place, frame) in (0..BURST).zip(frames) {
        if let Some(possible_ip) = PossibleIp::in_usual_place(frame) {
            fetched
                .set::<WITH_TRANSPORT>(place, possible_ip.fetch::<WITH_TRANSPORT>(headers, place));
        }
    }

    let mut v6 = 0;
    let mut unusual = 0;
    for place in 0..BURST {
        let own = fetched.get(place);
        v6 |= u32::from(own.is_v6()) << place;
        unusual |= u32::from(!own.is_usual_ip()) << place;
        if WITH_TRANSPORT {
            let (transport, is_transport_valid) = own.transport();
            headers.set_transport(place, transport);
            unusual |= u32::from(!is_transport_valid) << place;
        }
    }
    headers.v6 = v6;
    unusual
}
