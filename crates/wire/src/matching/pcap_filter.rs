//! Writes tables of a match as an expression of pcap-filter(7).
//!
//! pcap's words for TCP's flags and for fragments work only for IPv4, so the expression for IPv6
//! names bytes by their offsets. The offsets are fixed, so such an expression does not match a
//! packet with other extension headers.

use ipnet::IpNet;

use super::{Fields, Numbers};
use crate::packet::protocol::{FRAGMENT, ICMP, ICMPV6, SCTP, TCP, UDP};
use crate::packet::{End, mark};

const V6_HEADER: u16 = 40;
const FRAGMENT_HEADER: u16 = 8;

/// Returns an expression for the packets that have `host` at the given `end`, and match any of the
/// `tables`.
pub fn pcap_filter<'a>(host: IpNet, end: End, tables: impl Iterator<Item = &'a Fields>) -> String {
    let side = if end == End::Source { "src" } else { "dst" };
    let is_one_address = host.prefix_len() == host.max_prefix_len();
    let target =
        if is_one_address { format!("host {}", host.addr()) } else { format!("net {host}") };
    let conditions = if host.addr().is_ipv4() { of_v4 } else { of_v6 };
    let alternatives = tables.map(|fields| conditions(fields).join(" and "));
    format!("{side} {target} and {}", any_of(alternatives.collect()))
}

/// Joins the alternatives with `or`. In pcap `and` and `or` bind equally, so both the whole and any
/// alternative with an `and` need brackets.
fn any_of(alternatives: Vec<String>) -> String {
    if alternatives.len() == 1 {
        return alternatives.concat();
    }
    let bracket = |text: String| if text.contains(" and ") { format!("({text})") } else { text };
    format!("({})", alternatives.into_iter().map(bracket).collect::<Vec<_>>().join(" or "))
}

/// Returns the conditions that an IPv4 packet must all meet to match the table.
fn of_v4(fields: &Fields) -> Vec<String> {
    let mut conditions = protocol_and_ports(fields, false);
    conditions.extend(fields.flags.as_ref().map(|sets| flags("tcp[13]", sets)));
    let comparison = |is_fragment| if is_fragment { "!=" } else { "=" };
    conditions.extend(fields.fragment.map(|is| format!("ip[6:2] & 0x3fff {} 0", comparison(is))));
    conditions.extend(fields.length.as_ref().map(|lengths| among("ip[2:2]", lengths, 0)));
    conditions
}

/// Returns the conditions that an IPv6 packet must all meet to match the table.
fn of_v6(fields: &Fields) -> Vec<String> {
    let mut conditions = Vec::new();
    let mut transport_at = V6_HEADER;
    if fields.fragment == Some(true) {
        transport_at += FRAGMENT_HEADER;
        conditions.push(format!("ip6[6] = {FRAGMENT}"));
        let sets = [
            (format!("ip6[{V6_HEADER}]"), &fields.protocol),
            (format!("ip6[{transport_at}:2]"), &fields.source_port),
            (format!("ip6[{}:2]", transport_at + 2), &fields.destination_port),
        ];
        conditions.extend(sets.iter().filter_map(|(at, set)| Some(among(at, set.as_ref()?, 0))));
    } else {
        conditions.extend(protocol_and_ports(fields, true));
        if fields.flags.is_some() {
            conditions.push(format!("ip6[6] = {TCP}"));
        } else if fields.fragment == Some(false) {
            conditions.push(format!("ip6[6] != {FRAGMENT}"));
        }
    }
    let flags_byte = format!("ip6[{}]", transport_at + 13);
    conditions.extend(fields.flags.as_ref().map(|sets| flags(&flags_byte, sets)));
    conditions.extend(fields.length.as_ref().map(|lengths| among("ip6[4:2]", lengths, V6_HEADER)));
    conditions
}

/// Returns the conditions on the protocol and the ports as people write them: "udp src port 123".
fn protocol_and_ports(fields: &Fields, is_v6: bool) -> Vec<String> {
    let name = |number: u16| match (number as u8, is_v6) {
        (TCP, _) => Some("tcp".into()),
        (UDP, _) => Some("udp".into()),
        (ICMP, false) => Some("icmp".into()),
        (ICMPV6, true) => Some("icmp6".into()),
        // A match's "icmp" stands for both versions, so leave out that of the other family.
        (ICMP | ICMPV6, _) if fields.protocol.as_ref()?.only().is_none() => None,
        _ => Some(format!("proto {number}")),
    };
    let protocol =
        fields.protocol.as_ref().map(|set| any_of(set.each().filter_map(name).collect()));
    let prefix = match protocol.as_deref() {
        Some(name @ ("tcp" | "udp")) => format!("{name} "),
        _ => String::new(),
    };
    let ports = |side: &str, set: &Numbers| {
        if !knows_ports_of(fields.protocol.as_ref()) {
            return ports_by_offset(if side == "src" { 0 } else { 2 }, set, is_v6);
        }
        let range = |&(first, last): &(u16, u16)| match first == last {
            true => format!("{prefix}{side} port {first}"),
            false => format!("{prefix}{side} portrange {first}-{last}"),
        };
        any_of(set.ranges().iter().map(range).collect())
    };
    let sides = [("src", &fields.source_port), ("dst", &fields.destination_port)];
    let ports: Vec<String> =
        sides.iter().filter_map(|(side, set)| Some(ports(side, set.as_ref()?))).collect();
    let ports_name_it = !prefix.is_empty() && !ports.is_empty();
    protocol.filter(|_| !ports_name_it).into_iter().chain(ports).collect()
}

/// Returns whether pcap's word `port` covers all these protocols. It knows neither DCCP nor
/// UDP-Lite.
fn knows_ports_of(protocols: Option<&Numbers>) -> bool {
    let is_known = |number: u16| [TCP, UDP, SCTP].contains(&(number as u8));
    protocols.is_none_or(|set| set.each().all(is_known))
}

/// Returns the condition that the port at `offset` in the transport header is one of the `ports`.
fn ports_by_offset(offset: u16, ports: &Numbers, is_v6: bool) -> String {
    if is_v6 {
        return among(&format!("ip6[{}:2]", V6_HEADER + offset), ports, 0);
    }
    let port = format!("ip[(ip[0] & 0xf) * 4 + {offset}:2]");
    // Only the first fragment has the ports.
    format!("ip[6:2] & 0x1fff = 0 and {}", among(&port, ports, 0))
}

/// Returns the condition that the TCP flags in the expression `byte` are exactly one of the `sets`.
fn flags(byte: &str, sets: &Numbers) -> String {
    any_of(sets.each().map(|set| format!("{byte} & {:#04x} = {set:#04x}", mark::FLAGS)).collect())
}

/// Returns the condition that the expression `field`, plus `less`, is one of the `numbers`. `less`
/// serves IPv6's payload length, which leaves out the header that a match's length includes.
fn among(field: &str, numbers: &Numbers, less: u16) -> String {
    let range = |&(first, last): &(u16, u16)| {
        let [low, high] = [first, last].map(|number| number.saturating_sub(less));
        match (low, last) {
            _ if first == last => format!("{field} = {low}"),
            (0, _) => format!("{field} <= {high}"),
            (_, u16::MAX) => format!("{field} >= {low}"),
            _ => format!("{field} >= {low} and {field} <= {high}"),
        }
    };
    any_of(numbers.ranges().iter().map(range).collect())
}
