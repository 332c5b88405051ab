//! Whether a vector is *distinct*: whether the host's customers send no such packets.
//!
//! A gate gives a distinct vector's strangers no second try. So when in doubt, a vector is not distinct.

use wire::matching::{Fields, Numbers, is_service_port};
use wire::packet::protocol::{TCP, UDP};

use super::sample::{PeerSet, count_peers};

/// What this many of the sampled earlier peers did is what customers do.
const CUSTOMERS: usize = 8;

/// `earlier` is the peers that the host had before the attack, if those are known.
pub fn is_distinct(vector: &Fields, earlier: Option<&PeerSet>) -> bool {
    let only = |set: &Option<Numbers>| set.as_ref()?.only();
    let is_of = |protocol: u8| only(&vector.protocol) == Some(protocol.into());
    if vector.fragment == Some(true) || !is_of(TCP) && !is_of(UDP) {
        return true;
    }
    let source_port = only(&vector.source_port);
    let Some(earlier) = earlier else { return source_port.is_some_and(is_service_port) };
    let had = |fields: &Fields| {
        count_peers(earlier.packets.iter().filter(|packet| packet.may_match(fields)))
    };
    let at_any_length = had(&Fields { length: None, ..vector.clone() });
    let has_odd_source = source_port.is_some() && at_any_length < CUSTOMERS;
    // A length is odd only beside enough others.
    let has_odd_length = vector.length.is_some() && at_any_length >= CUSTOMERS && had(vector) == 0;
    let is_to_unserved_port =
        is_of(UDP) && only(&vector.destination_port).is_some() && at_any_length < CUSTOMERS;
    has_odd_source || has_odd_length || is_to_unserved_port
}

/// Returns whether the vector names only a UDP port, at which the host answers most of the `new` peers. That
/// is a new service, so the vector is not distinct, whatever the host had before.
pub fn is_of_new_service(vector: &Fields, new: &PeerSet) -> bool {
    let names_only_a_port = vector.protocol == Some(Numbers::one(UDP))
        && vector.destination_port.is_some()
        && vector.source_port.is_none()
        && vector.length.is_none();
    let members = || new.packets.iter().filter(|packet| vector.holds(packet.transport));
    names_only_a_port
        && 2 * count_peers(members().filter(|packet| packet.is_answered)) > count_peers(members())
}

#[cfg(test)]
mod tests {
    use wire::packet::mark;

    use super::super::sample::PacketKind;
    use super::*;

    #[test]
    fn a_port_that_answers_is_a_new_service() {
        let vector = "{protocol='udp',destination_port=9}"
            .parse::<toml::Value>()
            .unwrap()
            .try_into()
            .unwrap();
        let packet = PacketKind::lone(UDP, [40_000, 9], 0, 0);
        let is_service = |is_answered| {
            is_of_new_service(
                &vector,
                &PeerSet::with_one_each([PacketKind { is_answered, ..packet }; 9]),
            )
        };
        assert!(is_service(true) && !is_service(false));
    }

    #[test]
    fn only_what_the_earlier_peers_lacked_is_distinct() {
        let syn = PacketKind::lone(TCP, [40_000, 443], mark::SYN, 0);
        let earlier = PeerSet::with_one_each(
            [syn, PacketKind::lone(UDP, [500, 500], 0, 0)].repeat(CUSTOMERS),
        );
        for (vector, with_past, without) in [
            ("{protocol='udp',source_port=123}", true, true),
            ("{protocol='udp',source_port=47808}", true, false),
            ("{protocol='udp',source_port=500}", false, true),
            ("{protocol='udp',destination_port=9}", true, false),
            ("{protocol='udp',destination_port=500}", false, false),
            ("{protocol='udp'}", false, false),
            ("{protocol='udp',fragment=true}", true, true),
            ("{protocol='icmp'}", true, true),
            ("{protocol='tcp',flags='syn',destination_port=443}", false, false),
            ("{protocol='tcp',flags='syn',destination_port=443,length=40}", true, false),
            ("{protocol='tcp',flags='syn',destination_port=8443,length=40}", false, false),
        ] {
            let fields: Fields = vector.parse::<toml::Value>().unwrap().try_into().unwrap();
            let found = [Some(&earlier), None].map(|earlier| is_distinct(&fields, earlier));
            assert_eq!(found, [with_past, without], "{vector}");
        }
    }
}
