//! Tells at a glance that a packet is in no listed tunnel, so that it can stay on the fast path.

use super::numbers::protocol::*;
use super::{Transport, Tunnel, TunnelKind};

/// The protocols and the UDP ports that the listed tunnels use. There are none if no tunnel is listed.
#[derive(Default)]
pub struct TunnelSigns {
    /// The protocols that may lead to a tunnel. TCP and UDP are never among them.
    protocols: Vec<u8>,
    ports: Vec<u16>,
}

impl TunnelSigns {
    pub fn of(listed: &[Tunnel]) -> Self {
        let mut signs = Self::default();
        if !listed.is_empty() {
            // Any tunnel can lie behind an extension header.
            signs.protocols =
                vec![AUTHENTICATION, HOP_BY_HOP, ROUTING, FRAGMENT, DESTINATION_OPTIONS];
        }
        for tunnel in listed {
            match tunnel.kind {
                TunnelKind::Gre | TunnelKind::Erspan => signs.protocols.push(GRE),
                TunnelKind::IpIp => signs.protocols.extend([IPV4, IPV6, ETHERNET]),
                _ => {}
            }
            match tunnel.port {
                Some(port) => signs.ports.push(port),
                None => signs.ports.extend(tunnel.kind.usual_ports()),
            }
        }
        signs
    }

    /// Returns a bit for each of these packets that may be in a listed tunnel. The source port counts
    /// too, since it alone is GTP's towards a station behind NAT.
    ///
    /// The inner loops have no branch, and become SIMD instructions.
    #[inline(always)]
    pub fn find_in<const N: usize>(&self, packets: &[Transport; N]) -> u32 {
        if self.protocols.is_empty() {
            return 0;
        }
        // Each packet's two ports in one word, and its protocol in the third byte of another.
        let words: &[[u32; 2]] = bytemuck::cast_slice(packets);
        let mut ports = [0; N];
        let mut protocols = [0; N];
        for place in 0..N {
            protocols[place] = words[place][1] >> 16 & 0xFF;
            ports[place] = if protocols[place] == UDP.into() { words[place][0] } else { 0 };
        }
        let mut has_sign = [0; N];
        for &protocol in &self.protocols {
            for place in 0..N {
                has_sign[place] |= u32::from(protocols[place] == protocol.into());
            }
        }
        for port in self.ports.iter().map(|&port| u32::from(port)) {
            for place in 0..N {
                has_sign[place] |=
                    u32::from((ports[place] & 0xFFFF == port) | (ports[place] >> 16 == port));
            }
        }
        (0..N).fold(0, |found, place| found | has_sign[place] << place)
    }
}
