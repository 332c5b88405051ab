//! A route in the words of ExaBGP 4.2's text API.

use ipnet::IpNet;
use wire::matching::{Fields, Numbers};
use wire::packet::mark;
use wire::packet::protocol::{ICMP, ICMPV6};

use super::Upstream;
use super::parameters::Community;
use super::route::Route;

/// Returns what follows `announce` or `withdraw`.
pub fn words_for(route: &Route, upstream: &Upstream) -> String {
    match route {
        Route::Flowspec(host, matching) => {
            format!(
                "flow route {{ match {{ {}; }} then {{ discard; }} }}",
                conditions(host.0, matching).join("; ")
            )
        }
        Route::Blackhole(host) => blackhole(host.0, upstream),
    }
}

fn blackhole(host: IpNet, Upstream { community, next_hop }: &Upstream) -> String {
    let mut words = match host {
        IpNet::V4(_) => format!("route {host} next-hop {}", next_hop.v4),
        IpNet::V6(_) => format!("route {host} next-hop {}", next_hop.v6),
    };
    let (large, standard): (Vec<&Community>, _) =
        community.iter().partition(|own| matches!(own, Community::Large(..)));
    for (key, communities) in [("community", standard), ("large-community", large)] {
        if !communities.is_empty() {
            words += &format!(" {}", any_of(key, communities.iter().map(ToString::to_string)));
        }
    }
    words
}

/// Returns the conditions of a FlowSpec rule (RFC 8955 and RFC 8956).
fn conditions(host: IpNet, matching: &Fields) -> Vec<String> {
    let is_v4 = host.addr().is_ipv4();
    // An IPv6 prefix has an offset too.
    let mut conditions = vec![format!("destination {host}{}", if is_v4 { "" } else { "/0" })];
    if let Some(protocols) = &matching.protocol {
        // A match's "icmp" stands for both versions.
        let foreign_icmp = u16::from(if is_v4 { ICMPV6 } else { ICMP });
        let own =
            protocols.each().filter(|&number| number != foreign_icmp || protocols.only().is_some());
        let key = if is_v4 { "protocol" } else { "next-header" };
        conditions.push(any_of(key, own.map(|number| format!("={number}"))));
    }
    for (key, numbers) in [
        ("source-port", &matching.source_port),
        ("destination-port", &matching.destination_port),
        ("packet-length", &matching.length),
    ] {
        conditions.extend(numbers.as_ref().map(|numbers| among(key, numbers)));
    }
    conditions
        .extend(matching.flags.as_ref().map(|sets| any_of("tcp-flags", sets.each().map(exactly))));
    conditions.extend(matching.fragment.map(|is_fragment| match is_fragment {
        true => "fragment [ is-fragment first-fragment ]".into(),
        false => "fragment [ !is-fragment&!first-fragment ]".into(),
    }));
    conditions
}

fn any_of(key: &str, alternatives: impl Iterator<Item = String>) -> String {
    format!("{key} [ {} ]", alternatives.collect::<Vec<_>>().join(" "))
}

fn among(key: &str, numbers: &Numbers) -> String {
    let range = |&(first, last): &(u16, u16)| match last {
        _ if first == last => format!("={first}"),
        u16::MAX => format!(">={first}"),
        _ => format!(">={first}&<={last}"),
    };
    any_of(key, numbers.ranges().iter().map(range))
}

/// Returns the condition that a segment has these of [`mark::FLAGS`], and no other of them.
fn exactly(flags: u16) -> String {
    let names = [(mark::SYN, "syn"), (mark::ACK, "ack"), (mark::RST, "rst"), (mark::FIN, "fin")];
    let word = |(flag, name): (u8, &str)| {
        if flags as u8 & flag == 0 { format!("!{name}") } else { name.into() }
    };
    names.map(word).join("&")
}
