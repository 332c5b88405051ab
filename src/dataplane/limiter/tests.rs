use std::net::IpAddr;

use etherparse::{IpNumber, PacketBuilder, VlanId};
use ipnet::IpNet;
use proptest::prelude::*;
use wire::matching::Fields;
use wire::packet::{End, LinkType, Parser};

use super::*;
use crate::channel::{self, BatchSize, WhenFull};
use crate::config::Config;
use crate::dataplane::ClassifierUpdates;

const VECTORS: [&str; 4] = [
    "{protocol='udp',source_port=53}",
    "{protocol='tcp',flags='syn'}",
    "{source_port=[53,123]}",
    "{protocol='icmp'}",
];
/// Each changes how frames are parsed or judged.
const SETTINGS: [&str; 4] = [
    "network.protect=[]",
    "network.protect=['10.0.1.1','2001:db8:1::1']",
    "measure.0.match='requests'",
    "network.decapsulate=['gre']",
];

/// One of a few in each family, so that packets and limits meet.
fn address(is_v6: bool, rng: &mut fastrand::Rng) -> IpAddr {
    let [network, host] = [rng.u8(..3), rng.u8(..3)];
    match is_v6 {
        true => [0x2001, 0xDB8, network.into(), 0, 0, 0, 0, host.into()].into(),
        false => [10, 0, network, host].into(),
    }
}

fn frame(is_untagged_ipv4: bool, rng: &mut fastrand::Rng) -> Vec<u8> {
    let is_v6 = !is_untagged_ipv4 && rng.bool();
    let ends = [address(is_v6, rng), address(is_v6, rng)];
    let link = PacketBuilder::ethernet2([2; 6], [4; 6]);
    macro_rules! ip {
        ($link:expr) => {
            match ends {
                [IpAddr::V4(from), IpAddr::V4(to)] => $link.ipv4(from.octets(), to.octets(), 64),
                [IpAddr::V6(from), IpAddr::V6(to)] => $link.ipv6(from.octets(), to.octets(), 64),
                _ => unreachable!(),
            }
        };
    }
    let vlan = VlanId::try_new(7).unwrap();
    let packet = match if is_untagged_ipv4 { 0 } else { rng.u8(..3) } {
        0 => ip!(link),
        1 => ip!(link.single_vlan(vlan)),
        _ => ip!(link.double_vlan(vlan, vlan)),
    };
    let mut frame = Vec::new();
    let payload = vec![0; rng.usize(..20)];
    match rng.u8(..6) {
        0 if !is_v6 => packet.icmpv4_echo_request(1, 1).write(&mut frame, &payload),
        1 => packet.tcp(1024, 80, 1, 1).syn().write(&mut frame, &payload),
        2 => packet.tcp(1024, 80, 1, 1).ack(1).write(&mut frame, &payload),
        3 if !is_v6 => {
            // GRE, with a packet of the same few addresses in it.
            let inner = self::frame(true, rng);
            packet.write(&mut frame, IpNumber(47), &[&[0, 0, 8, 0], &inner[14..]].concat())
        }
        _ => packet.udp([53, 123, 500][rng.usize(..3)], 1024).write(&mut frame, &payload),
    }
    .unwrap();
    if !is_untagged_ipv4 && rng.u8(..8) == 0 {
        let place = rng.usize(12..frame.len());
        frame[place] = rng.u8(..);
    }
    frame
}

fn limit(rng: &mut fastrand::Rng) -> Limit {
    let is_v6 = rng.bool();
    let length = [[32, 24], [128, 48]][usize::from(is_v6)][rng.usize(..2)];
    let vector = |text: &str| text.parse::<toml::Value>().unwrap().try_into::<Fields>().unwrap();
    Limit {
        host: IpNet::new_assert(address(is_v6, rng), length).trunc(),
        host_end: if rng.bool() { End::Source } else { End::Destination },
        vectors: rng.choose_multiple(VECTORS, 2).into_iter().map(vector).collect(),
        packets_a_second: 0,
        is_dry_run: rng.u8(..3) == 0,
        allowance: Arc::default(),
    }
}

/// By the whole parser, and a look at every limit.
fn is_over(frame: &[u8], limits: &[&Limit], network: &Network) -> bool {
    let parser = Parser::new(&network.decapsulate);
    let Ok(packet) = parser.parse(LinkType::ETHERNET, frame) else { return false };
    let ends = packet.ends();
    let is_protected = |end: &IpAddr| network.protect.iter().any(|prefix| prefix.0.contains(end));
    let applies = |limit: &&Limit| {
        limit.host.contains(&ends[limit.host_end as usize])
            && limit.vectors.iter().any(|vector| vector.holds(packet.transport()))
    };
    !ends.iter().any(is_protected) && limits.iter().any(applies)
}

proptest! {
    #![proptest_config(properties::seeded(200))]

    #[test]
    fn a_burst_is_held_back_as_a_plain_search_of_the_limits_says(
        setting in prop::sample::select(&SETTINGS), count in 4..20usize, seed: u64,
    ) {
        let resolved = Config::with(&[setting]).unwrap().resolve();
        let network = &resolved.dataplane.network;
        let stats = Arc::new(Stats::default());
        let size = BatchSize::new(4096, resolved.dataplane.pairs_at_once(), resolved.sketch.tiers);
        let (sender, _receiver) = channel::open("test", size, 2, WhenFull::Lose, &stats).unwrap();
        let mut meter = ClassifierUpdates::new(&resolved.dataplane, resolved.sketch).meter(sender, &stats);

        let limits = || {
            let mut rng = fastrand::Rng::with_seed(seed);
            (0..count).map(|_| limit(&mut rng)).collect::<Vec<_>>()
        };
        let mut leases = LimitLeases::default();
        let mut limiter = leases.limiter(resolved.report.slice_length, &stats);
        // As just after a reload, the table was made before any tunnel was listed.
        leases.replace(limits(), &Network { decapsulate: Vec::new(), ..network.clone() });
        leases.renew(Slice(1), Time::now());
        limiter.follow_lease(1);

        let limits = limits();
        let all: Vec<&Limit> = limits.iter().collect();
        let real: Vec<&Limit> = limits.iter().filter(|limit| !limit.is_dry_run).collect();
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut all_held = 0;
        for _ in 0..60 {
            let plain = if rng.bool() { 32 } else { rng.usize(..8) };
            let length = if rng.bool() { 32 } else { rng.usize(1..32) };
            let frames: Vec<Vec<u8>> = (0..length).map(|place| frame(place < plain, &mut rng)).collect();
            let mut headers = Headers::new();
            let depth = meter.depth().max(limiter.depth(2));
            meter.parse(frames.iter().map(Vec::as_slice), depth, 0, &mut headers);
            let over = |limits| frames.iter().rfold(0, |bits, frame| bits << 1 | u32::from(is_over(frame, limits, network)));
            let expected = Verdicts { limited: over(&all), held_back: over(&real) };
            prop_assert_eq!(limiter.judge(&headers, 2), expected);
            all_held += u64::from(expected.limited.count_ones());
        }
        prop_assert!(all_held > 0);
        prop_assert_eq!(stats.totals().limited, all_held);
    }
}
