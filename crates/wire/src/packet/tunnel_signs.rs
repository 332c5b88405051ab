//! Tells at a glance that a packet is in no listed tunnel, so that it can stay on the fast path.

use super::numbers::protocol::*;
use super::{Tunnel, TunnelKind};

const WORD: usize = u64::BITS as usize;

/// The protocols and the UDP ports that the listed tunnels use.
pub struct TunnelSigns {
    /// By an IP header's protocol, whether it may lead to a tunnel whatever the ports are.
    protocols: [bool; 256],
    /// A bit for each UDP port.
    ports: [u64; (1 << u16::BITS) / WORD],
}

impl TunnelSigns {
    /// Returns `None` if no tunnel is listed.
    pub fn of(listed: &[Tunnel]) -> Option<Box<Self>> {
        if listed.is_empty() {
            return None;
        }
        let mut signs = Box::new(Self { protocols: [false; _], ports: [0; _] });
        // Any tunnel can lie behind an extension header.
        let mut protocols =
            vec![AUTHENTICATION, HOP_BY_HOP, ROUTING, FRAGMENT, DESTINATION_OPTIONS];
        for tunnel in listed {
            match tunnel.kind {
                TunnelKind::Gre | TunnelKind::Erspan => protocols.push(GRE),
                TunnelKind::IpIp => protocols.extend([IPV4, IPV6, ETHERNET]),
                _ => {}
            }
            for &port in tunnel.kind.usual_ports().iter().chain(&tunnel.port) {
                signs.ports[usize::from(port) / WORD] |= 1 << (usize::from(port) % WORD);
            }
        }
        for protocol in protocols {
            signs.protocols[usize::from(protocol)] = true;
        }
        Some(signs)
    }

    /// Returns whether a packet may be in a listed tunnel. `ports` are the first four bytes behind its
    /// IP header. The source port counts too, since it alone is GTP's towards a station behind NAT.
    #[inline(always)]
    pub fn are_in(&self, protocol: u8, ports: [u16; 2]) -> bool {
        let bit =
            |port: u16| self.ports[usize::from(port) / WORD] >> (usize::from(port) % WORD) & 1;
        // The ports come first, since TCP and UDP come mixed at random, and listed ports seldom.
        self.protocols[usize::from(protocol)]
            || bit(ports[0]) | bit(ports[1]) == 1 && protocol == UDP
    }
}
