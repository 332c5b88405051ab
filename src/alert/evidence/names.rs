//! What operators call a vector.

use wire::matching::{Fields, Numbers, is_service_port};
use wire::packet::protocol::{GRE, ICMP, TCP, UDP};
use wire::packet::{End, mark};

use crate::dataplane::Counted;

/// The UDP services that are known as reflectors, by their ports.
const REFLECTORS: [(u16, &str); 26] = [
    (7, "echo"),
    (17, "QOTD"),
    (19, "chargen"),
    (53, "DNS"),
    (69, "TFTP"),
    (111, "portmap"),
    (123, "NTP"),
    (137, "NetBIOS"),
    (161, "SNMP"),
    (389, "CLDAP"),
    (427, "SLP"),
    (500, "IKE"),
    (520, "RIP"),
    (1194, "OpenVPN"),
    (1434, "MSSQL"),
    (1900, "SSDP"),
    (3283, "ARMS"),
    (3389, "RDP"),
    (3478, "STUN"),
    (3702, "WS-Discovery"),
    (5060, "SIP"),
    (5351, "NAT-PMP"),
    (5353, "mDNS"),
    (5683, "CoAP"),
    (11211, "memcached"),
    (27015, "Steam"),
];

/// Returns a vector's common name, if it has one. `counted` is what the alert's measure counts.
pub fn name_of(fields: &Fields, host_end: End, counted: Counted) -> Option<String> {
    let only = |set: &Option<Numbers>| set.as_ref()?.only();
    let protocol = fields.protocol.as_ref()?.each().next()? as u8;
    let service = only(&fields.source_port).filter(|&port| is_service_port(port));
    let flags = only(&fields.flags).map(|flags| flags as u8);
    let is_syn = flags == Some(mark::SYN);
    if fields.fragment == Some(true) && service.is_none() {
        return Some("fragments".into());
    }
    // What a host sends to many peers is a scan, and what it sends at a high rate is a flood.
    if host_end == End::Source && counted.unit().is_distinct() {
        return match only(&fields.destination_port) {
            _ if counted == Counted::Ports => Some("port scan".into()),
            // Packets from a service's port are its answers, and no scan.
            _ if service.is_some() && !is_syn => None,
            Some(port) => Some(format!("scan of port {port}")),
            None if protocol == ICMP => Some("ICMP scan".into()),
            None => is_syn.then(|| "SYN scan".into()),
        };
    }
    let name = match (protocol, service, flags) {
        (UDP, Some(port), _) => {
            let known = REFLECTORS.iter().find(|(known, _)| *known == port);
            let of_port = || format!("reflection from port {port}");
            return Some(known.map_or_else(of_port, |(_, name)| format!("{name} reflection")));
        }
        (UDP, None, _) => "UDP flood",
        (TCP, _, Some(mark::SYN)) => "SYN flood",
        (TCP, _, Some(flags)) if flags == mark::SYN | mark::ACK => "SYN-ACK reflection",
        (TCP, _, Some(mark::ACK)) => "ACK flood",
        (TCP, _, Some(flags)) if flags & mark::RST != 0 => "RST flood",
        (ICMP, ..) => "ICMP flood",
        (GRE, ..) => "GRE flood",
        _ => return None,
    };
    Some(name.into())
}
