use etherparse::{LaxNetSlice, LaxSlicedPacket, PacketBuilder, TransportSlice};
use proptest::prelude::*;

use super::*;

use TunnelKind as Kind;

const ALL: [Kind; 8] = Kind::ALL;
const OUTER: u8 = 1;
const INNER: u8 = 2;

/// From 0.0.0.`id`.
fn v4(id: u8, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low] = (20 + payload.len() as u16).to_be_bytes();
    [&[0x45, 0, high, low, 0, 0, 0, 0, 64, protocol, 0, 0, 0, 0, 0, id, 9, 9, 9, 9], payload]
        .concat()
}

/// From ::`id`.
fn v6(id: u8, next: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low] = (payload.len() as u16).to_be_bytes();
    [&[0x60, 0, 0, 0, high, low, next, 64], &u128::from(id).to_be_bytes()[..], &[9; 16], payload]
        .concat()
}

fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    [&[0, 7], &port.to_be_bytes()[..], &[0; 4], payload].concat()
}

fn ethernet(behind_addresses: &[u8], payload: &[u8]) -> Vec<u8> {
    [&[2; 12], behind_addresses, payload].concat()
}

fn source(kinds: &[Kind], link: u16, frame: &[u8]) -> Result<u8, Skip> {
    source_under(&kinds.iter().copied().map(Tunnel::usual).collect::<Vec<_>>(), link, frame)
}

fn source_under(tunnels: &[Tunnel], link: u16, frame: &[u8]) -> Result<u8, Skip> {
    Parser::new(tunnels).parse(LinkType(link), frame).map(|packet| match packet {
        Packet::V4(header) => header.source as u8,
        Packet::V6(header) => header.source as u8,
    })
}

fn links() -> Vec<(u16, Vec<u8>)> {
    let four = v4(INNER, 17, &udp(53, b""));
    let six = v6(INNER, 17, &udp(53, b""));
    let plain = ethernet(&[8, 0], &four);
    let before = |link, header: &[u8], packet: &[u8]| (link, [header, packet].concat());
    let typed = |header: &[u8], packet: &[u8]| (1, ethernet(header, packet));
    vec![
        typed(&[8, 0], &four),
        typed(&[0x86, 0xDD], &six),
        typed(&[0x88, 0xA8, 0, 1, 0x81, 0, 0, 2, 8, 0], &four),
        typed(&[0, 36, 0xAA, 0xAA, 3, 0, 0, 0, 8, 0], &four),
        typed(&[0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64], &six),
        typed(&[0x88, 0x47, 0, 1, 1, 64, 0, 0, 0, 0], &plain),
        typed(&[0x88, 0x47, 0, 1, 1, 64], &plain),
        // Pseudowires without a control word, whose MAC addresses look like one, and like IP.
        typed(&[0x88, 0x47, 0, 1, 1, 64, 0], &plain[1..]),
        typed(&[0x88, 0x47, 0, 1, 1, 64, 0x45], &plain[1..]),
        typed(&[0x88, 0x47, 0, 1, 1, 64, 0x60], &plain[1..]),
        typed(&[0x81, 0, 0, 1, 0x88, 0x64, 0x11, 0, 0, 1, 0, 50, 0, 0x57], &six),
        typed(
            &[
                0x89, 0x26, 0, 0, 0, 5, 0x89, 0x3F, 0, 0, 0, 1, 0, 0, 0x89, 9, 1, 1, 0, 1, 0, 7, 8,
                0,
            ],
            &four,
        ),
        typed(&[0x89, 3, 0, 0x60], &ethernet(&[0x88, 0xE7, 0, 0, 1, 0], &plain)),
        typed(
            &[0xD2, 0x8B, 0, 1, 1, 0x20, 1, 2, 3, 4, 5, 6, 0x88, 0xE5, 0, 0, 0, 0, 0, 1, 8, 0],
            &four,
        ),
        typed(&[0x89, 0x4F, 0x0F, 0xC2, 2, 3, 0, 0, 1, 255], &plain),
        before(117, &[5, 2, 0, 0, 0, 0, 0, 0], &four),
        before(178, b"MGC\x81\0\x03\x03\x01\x01", &plain),
        before(137, b"MGC\x02\x06\0\0\0", &six),
        before(192, &[0, 0, 8, 0, 1, 0, 0, 0], &plain),
        before(258, &[12, 0, 0, 0, 1, 0, 0, 0, 12, 0, 0, 0], &four),
        before(0, &[2, 0, 0, 0], &four),
        before(0, &[0x0F, 0, 8, 0], &four),
        before(108, &[0, 0, 0, 24], &six),
        before(9, &[0xFF, 3, 0, 0x21], &four),
        before(9, &[0x57], &six),
        before(50, &[0x0F, 0, 8, 0], &four),
        before(104, &[0x8F, 0, 0x86, 0xDD], &six),
        before(101, &[], &six),
        before(228, &[], &four),
        before(113, &[0, 0, 0, 1, 0, 6, 1, 2, 3, 4, 5, 6, 0, 0, 8, 0], &four),
        before(276, &[8, 0, 0, 0, 0, 0, 0, 1, 0, 1, 0, 6, 1, 2, 3, 4, 5, 6, 0, 0], &four),
        before(239, &[2, 0, 0, 0, 5, 0, 10, 0, 0, 0, 0, 0, 32, 0, 9, 0], &four),
        before(239, &[2, 0, 0, 0, 0, 8, 0, 1, 8, 0, 1, 0, 0, 32, 0, 9], &four),
    ]
}

fn tunnels() -> Vec<(Kind, Vec<u8>)> {
    let four = v4(INNER, 17, &udp(53, b""));
    let six = v6(INNER, 17, &udp(53, b""));
    let frame = ethernet(&[0x81, 0, 0, 1, 8, 0], &four);
    let gre = |header: &[u8], inner: &[u8]| v4(OUTER, 47, &[header, inner].concat());
    let on =
        |port, header: &[u8], inner: &[u8]| v6(OUTER, 17, &udp(port, &[header, inner].concat()));
    let erspan_3 =
        |flags: [u8; 2]| [&[0x10, 0, 0x22, 0xEB, 0, 0, 0, 1, 0x20], &[0; 9][..], &flags].concat();
    vec![
        (Kind::Gre, gre(&[0, 0, 8, 0], &four)),
        (Kind::Gre, gre(&[0xB0, 0, 0x86, 0xDD, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 2], &six)),
        (Kind::Gre, gre(&[0x20, 0, 0x65, 0x58, 0, 0, 1, 0], &frame)),
        (Kind::Gre, gre(&[0x30, 1, 0x88, 0x0B, 0, 0, 0, 1, 0, 0, 0, 2, 0x21], &four)),
        (Kind::Erspan, gre(&[0, 0, 0x88, 0xBE], &frame)),
        (Kind::Erspan, gre(&[0x10, 0, 0x88, 0xBE, 0, 0, 0, 1, 0x10, 0, 0, 0, 0, 0, 0, 0], &frame)),
        (Kind::Erspan, gre(&erspan_3([0, 0]), &frame)),
        (Kind::Erspan, gre(&[erspan_3([8, 1]), vec![0; 8]].concat(), &six)),
        (Kind::Vxlan, on(4789, &[8, 0, 0, 0, 0, 0, 1, 0], &frame)),
        (Kind::Vxlan, on(4790, &[12, 0, 0, 2, 0, 0, 1, 0], &six)),
        (Kind::Geneve, on(6081, &[1, 0, 0x65, 0x58, 0, 0, 1, 0, 1, 2, 3, 0], &frame)),
        (Kind::Gtp, on(2152, &[0x30, 255, 0, 0, 0, 0, 0, 1], &four)),
        (Kind::Gtp, on(2152, &[0x34, 255, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0x85, 1, 0, 9, 0], &six)),
        (Kind::Vxlan, on(4790, &[12, 0, 0, 4, 0, 0, 1, 0, 0x0F, 0xC2, 2, 1, 0, 0, 1, 255], &four)),
        (Kind::Tzsp, on(37008, &[1, 0, 0, 1, 0, 0x29, 2, 0, 60, 1], &frame)),
        (Kind::Mpls, on(6635, &[0, 1, 1, 64], &six)),
        (Kind::IpIp, v4(OUTER, 4, &four)),
        (Kind::IpIp, v4(OUTER, 41, &six)),
        (Kind::IpIp, v6(OUTER, 43, &[&[4, 2, 4, 0], &[0; 20][..], &four].concat())),
        (Kind::IpIp, v6(OUTER, 143, &frame)),
    ]
}

#[test]
fn every_link_leads_to_its_ip_header() {
    for (link, frame) in links() {
        assert_eq!(source(&[], link, &frame), Ok(INNER), "link {link}: {frame:02x?}");
    }
}

#[test]
fn ip_under_mpls_is_not_taken_for_a_pseudowire_whatever_its_source() {
    for network in 0..=u16::MAX {
        let [high, low] = network.to_be_bytes();
        let syn =
            PacketBuilder::ipv4([high, low, 0x45, 2], [0, 0, 0, 9], 64).tcp(1024, 443, 0, 1).syn();
        let mut packet = Vec::new();
        syn.write(&mut packet, &[]).unwrap();
        // The frame is padded, so its IP length does not tell.
        packet.resize(46, 0);
        let frame = ethernet(&[0x88, 0x47, 0, 1, 1, 64], &packet);
        assert_eq!(source(&[], 1, &frame), Ok(2), "{network:#x}");
    }
}

#[test]
fn a_tunnel_is_opened_only_if_it_is_listed() {
    for (tunnel, packet) in tunnels() {
        let others: Vec<Kind> = ALL.into_iter().filter(|&other| other != tunnel).collect();
        assert_eq!(source(&[tunnel], 101, &packet), Ok(INNER), "{tunnel}: {packet:02x?}");
        let ether_type = if packet[0] >> 4 == 4 { [0x08, 0x00] } else { [0x86, 0xDD] };
        let frame = [&ethernet(&ether_type, &packet)[..], &[0; 40]].concat();
        assert_eq!(Parser::new(&[Tunnel::usual(tunnel)]).check_fast_path(&frame), 0, "{tunnel}");
        assert_eq!(source(&others, 101, &packet), Ok(OUTER), "{tunnel}: {packet:02x?}");
        let hint = Parser::new(&[]).unlisted_tunnel(LinkType::RAW_IP, &packet);
        assert_eq!(hint, Some(Tunnel::usual(tunnel)));
    }
}

#[test]
fn a_tunnel_on_a_port_of_its_own_is_recognised_and_opened_only_there() {
    const DESTINATION_PORT: std::ops::Range<usize> = 42..44;
    let is_plain_udp = |(kind, packet): &(Kind, Vec<u8>)| {
        packet[6] == 17 && *kind != Kind::Mpls && packet[DESTINATION_PORT] != 4790u16.to_be_bytes()
    };
    for (kind, usual) in tunnels().into_iter().filter(is_plain_udp) {
        let mut moved = usual.clone();
        moved[DESTINATION_PORT].copy_from_slice(&10_800u16.to_be_bytes());
        let own = Tunnel::try_from(format!("{kind}:10800")).unwrap();
        let hint = Parser::new(&[]).unlisted_tunnel(LinkType::RAW_IP, &moved);
        assert_eq!(hint.map(Tunnel::to_number).and_then(Tunnel::from_number), Some(own));
        assert_eq!(source_under(&[own], 101, &moved), Ok(INNER));
        assert_eq!([source_under(&[own], 101, &usual), source(&ALL, 101, &moved)], [Ok(OUTER); 2]);
    }
}

#[test]
fn tunnels_nest_eight_deep() {
    let nested = |depth| (0..depth).fold(v4(INNER, 17, b""), |inner, _| v4(OUTER, 4, &inner));
    assert_eq!(source(&ALL, 101, &nested(8)), Ok(INNER));
    assert_eq!(source(&ALL, 101, &nested(9)), Err(Skip::TooDeep));
}

#[test]
fn a_later_fragment_of_a_listed_tunnel_is_skipped_where_that_can_be_told() {
    let later = |protocol| {
        let mut packet = v4(OUTER, protocol, &udp(4789, &[0; 60]));
        packet[7] = 185;
        packet
    };
    assert_eq!(source(&ALL, 101, &later(47)), Err(Skip::TunnelFragment));
    assert_eq!(
        source(&ALL, 101, &v6(OUTER, 44, &[41, 0, 5, 0xA8, 0, 0, 0, 1])),
        Err(Skip::TunnelFragment)
    );
    assert_eq!(source(&[Kind::Vxlan], 101, &later(47)), Ok(OUTER));
    assert_eq!(source(&ALL, 101, &later(17)), Ok(OUTER));
}

#[test]
fn a_tunnel_without_ip_inside_counts_as_its_outer_header() {
    assert_eq!(source(&ALL, 101, &v4(OUTER, 17, &udp(4789, b"junk"))), Ok(OUTER));
    let arp = [&[8, 0, 0, 0, 0, 0, 1, 0], &ethernet(&[8, 6], &[0; 28])[..]].concat();
    assert_eq!(source(&ALL, 101, &v4(OUTER, 17, &udp(4789, &arp))), Ok(OUTER));
    assert_eq!(source(&ALL, 101, &v4(OUTER, 4, &v4(INNER, 17, b""))[..30]), Ok(OUTER));
}

#[test]
fn a_header_quoted_by_icmp_never_counts() {
    let error =
        v4(OUTER, 1, &[&[3, 3, 0, 0, 0, 0, 0, 0], &v4(INNER, 17, &udp(53, b""))[..]].concat());
    assert_eq!(source(&ALL, 101, &error), Ok(OUTER));
}

#[test]
fn each_skip_has_its_reason() {
    let packet = v4(1, 17, b"");
    assert_eq!(source(&[], 1, &ethernet(&[8, 6], &[0; 28])), Err(Skip::NotIp));
    assert_eq!(source(&[], 1, &ethernet(&[8, 0], &packet[..19])), Err(Skip::Truncated));
    assert_eq!(source(&[], 1, &ethernet(&[8, 0, 0x44], &packet[1..])), Err(Skip::Malformed));
    assert_eq!(source(&[], 1, &ethernet(&[0x81, 0, 0, 1].repeat(40), &packet)), Err(Skip::TooDeep));
    assert_eq!(source(&[], 189, &packet), Err(Skip::UnknownLink));
}

#[test]
fn ports_are_found_behind_options_extensions_and_a_length_of_zero() {
    let ports = |packet: &[u8]| match Parser::new(&[]).parse(LinkType::RAW_IP, packet).unwrap() {
        Packet::V4(Header { transport, .. }) | Packet::V6(Header { transport, .. }) => {
            (transport.ports, transport.length, transport.marks)
        }
    };
    let mut offloaded = v4(1, 6, &[&[1; 4], &udp(80, b"")[..]].concat());
    offloaded[0] = 0x46;
    offloaded[3] = 0;
    assert_eq!(ports(&offloaded), ([7, 80], 32, mark::HAS_PORTS));
    let extensions = [[44, 0, 1, 4, 0, 0, 0, 0], [17, 0, 0, 1, 0, 0, 0, 1]].concat();
    assert_eq!(
        ports(&v6(1, 0, &[extensions, udp(80, b"")].concat())),
        ([7, 80], 64, mark::HAS_PORTS | mark::FRAGMENT)
    );
    assert_eq!(
        ports(&v6(1, 44, &[17, 0, 0, 8, 0, 0, 0, 1, 1, 2, 3, 4])),
        ([0, 0], 52, mark::FRAGMENT)
    );
    assert_eq!(
        ports(&[v4(1, 17, b""), vec![0; 26]].concat()),
        ([0, 0], 20, 0),
        "padding is no port"
    );
    assert_eq!(ports(&v4(1, 1, &[8; 8])), ([0, 0], 28, mark::NEEDS_NO_PORTS | mark::SYN));
}

proptest! {
    #![proptest_config(properties::seeded(20_000))]

    #[test]
    fn addresses_and_ports_agree_with_etherparse(ends: [u128; 2], ports: (u16, u16), is_v6: bool, vlan: bool) {
        let link = PacketBuilder::ethernet2([1; 6], [2; 6]);
        let [a, b] = ends.map(u128::to_be_bytes);
        let [c, d] = ends.map(|end| (end as u32).to_be_bytes());
        let ip = match (vlan, is_v6) {
            (false, false) => link.ipv4(c, d, 64),
            (false, true) => link.ipv6(a, b, 64),
            (true, false) => link.single_vlan(7.try_into().unwrap()).ipv4(c, d, 64),
            (true, true) => link.single_vlan(7.try_into().unwrap()).ipv6(a, b, 64),
        };
        let mut frame = Vec::new();
        ip.udp(ports.0, ports.1).write(&mut frame, b"data").unwrap();

        let theirs = LaxSlicedPacket::from_ethernet(&frame).unwrap();
        let Some(TransportSlice::Udp(udp)) = theirs.transport else { panic!("not UDP") };
        let transport = Transport { ports: [udp.source_port(), udp.destination_port()], length: if is_v6 { 52 } else { 32 }, protocol: 17, marks: mark::HAS_PORTS };
        let expected = match theirs.net.unwrap() {
            LaxNetSlice::Ipv4(ip) => Packet::V4(Header { source: ip.header().source_addr().into(), destination: ip.header().destination_addr().into(), transport }),
            LaxNetSlice::Ipv6(ip) => Packet::V6(Header { source: ip.header().source_addr().into(), destination: ip.header().destination_addr().into(), transport }),
            LaxNetSlice::Arp(_) => panic!("not IP"),
        };
        prop_assert_eq!(Parser::new(&[]).parse(LinkType::ETHERNET, &frame), Ok(expected));
    }

    #[test]
    fn a_damaged_frame_never_panics_and_the_short_way_agrees(
        frame in properties::damaged(
            links().into_iter().map(|(_, frame)| frame)
                .chain(tunnels().into_iter().map(|(_, packet)| ethernet(&[8, 0], &packet)))
                .collect(),
        ),
    ) {
        for link in [0, 1, 9, 101, 104, 113, 117, 137, 178, 192, 239, 258, 276] {
            let _ = Parser::new(&ALL.map(Tunnel::usual)).parse(LinkType(link), &frame);
        }
        Parser::new(&ALL.map(Tunnel::usual)).check_fast_path(&frame);
    }
}
