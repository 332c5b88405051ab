//! Tells at a glance that a packet is in no listed tunnel, so that it can stay on the fast path.

use super::numbers::protocol::*;
use super::{Headers, Transport, Tunnel, TunnelKind};

/// The protocols and the UDP ports that the listed tunnels use. There are none if no tunnel is listed.
pub struct TunnelSigns {
    /// By protocol, whether it may lead to a tunnel whatever the ports are. TCP and UDP never do.
    protocols: [bool; 256],
    ports: Vec<u16>,
}

impl TunnelSigns {
    pub fn of(listed: &[Tunnel]) -> Self {
        let mut protocols = Vec::new();
        let mut ports = Vec::new();
        if !listed.is_empty() {
            // Any tunnel can lie behind an extension header.
            protocols = vec![AUTHENTICATION, HOP_BY_HOP, ROUTING, FRAGMENT, DESTINATION_OPTIONS];
        }
        for tunnel in listed {
            match tunnel.kind {
                TunnelKind::Gre | TunnelKind::Erspan => protocols.push(GRE),
                TunnelKind::IpIp => protocols.extend([IPV4, IPV6, ETHERNET]),
                _ => {}
            }
            match tunnel.port {
                Some(port) => ports.push(port),
                None => ports.extend(tunnel.kind.usual_ports()),
            }
        }
        Self { protocols: std::array::from_fn(|number| protocols.contains(&(number as u8))), ports }
    }

    /// Returns whether a packet may be in a listed tunnel. The source port counts too, since it alone is
    /// GTP's towards a station behind NAT.
    #[inline(always)]
    pub fn may_be_tunnel(&self, packet: Transport) -> bool {
        // The ports come first, since TCP and UDP come mixed at random, and listed ports seldom.
        self.has_any_of(&packet.ports) && packet.protocol == UDP
            || self.protocols[usize::from(packet.protocol)]
    }

    /// Returns the frames that may be in a listed tunnel. Of their transports it reads only the protocol
    /// and the ports.
    #[inline(always)]
    pub fn possible_tunnels(&self, headers: &Headers) -> u32 {
        // Most bursts are all TCP and UDP, with no tunnel's port, and a few SIMD instructions show that.
        let [ports, rests] = &headers.transports;
        let has_other_protocol = rests.iter().fold(false, |found, &rest| {
            let protocol = Transport::from_words([0, rest]).protocol;
            found | (protocol != TCP) & (protocol != UDP)
        });
        if !has_other_protocol && !self.has_any_of(bytemuck::cast_slice(ports)) {
            return 0;
        }
        let bit_of = |place| u32::from(self.may_be_tunnel(headers.transport(place))) << place;
        (0..headers.frames).map(bit_of).sum()
    }

    /// Returns whether any of these ports is a listed tunnel's. The inner loop has no branch, and
    /// becomes SIMD instructions.
    #[inline(always)]
    fn has_any_of(&self, ports: &[u16]) -> bool {
        self.ports
            .iter()
            .any(|&listed| ports.iter().fold(false, |found, &port| found | (port == listed)))
    }
}
