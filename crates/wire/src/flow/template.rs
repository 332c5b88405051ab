//! A template of NetFlow v9 or IPFIX, reduced to the positions of the few fields that vate reads.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::bytes::Reader;
use super::clock::Clock;
use super::fixed::FixedPlaces;
use super::role::{NUMBERS, RATE_ROLES, Role, TIMES};
use super::{Fault, Flow, Record, Translation};
use crate::packet::LinkType;
use crate::packet::protocol::{ICMP, ICMPV6};

/// The bit of an IPFIX element's ID which says that an enterprise number follows.
pub(super) const ENTERPRISE_BIT: u16 = 0x8000;
/// The length in a template which says that each record gives the field's length itself.
const VARIABLE_LENGTH: u16 = u16::MAX;
/// The longest template that is accepted, which is about 500 fields. The longest that devices are
/// known to send have about 100.
const MOST_SPECIFIER_BYTES: usize = 2048;

/// A template as the exporter sent it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Definition<'a> {
    /// Whether the template is of IPFIX rather than NetFlow v9.
    pub is_ipfix: bool,
    /// Whether the template's records describe the exporter rather than a flow.
    pub is_options: bool,
    /// How many of an options template's first fields are scopes, which say what part of the
    /// exporter a record describes.
    pub scopes: u16,
    /// The field specifiers. Each is an element's ID, a length and perhaps an enterprise number.
    pub specifiers: &'a [u8],
}

/// One step through a record: skip `gap` bytes, and then take a field of `length` bytes.
#[derive(Clone, Copy)]
struct Step {
    gap: u16,
    length: u16,
    /// What the field is read as. A field without a role is skipped.
    role: Option<Role>,
    /// Whether an earlier field has the same role. If so, this field counts only where the earlier
    /// ones are 0.
    is_repeat: bool,
}

/// A template, compiled into the steps that decode its records.
pub struct Template {
    steps: Box<[Step]>,
    /// A faster way to the values that `steps` would give, if the template allows one.
    fixed: Option<FixedPlaces>,
    /// The length of the shortest possible record. Fewer bytes at the end of a set are padding.
    least_length: usize,
    /// The [`Role::bit`] of each role that the template has.
    roles: u64,
    /// The roles that give its flows' starts and ends, if it has any.
    times: Option<(Clock, [Role; 2])>,
    /// Whether the template has an IPv6 source address before any IPv4 one.
    has_v6_first: bool,
    /// Whether the template's records describe the exporter rather than a flow.
    pub is_options: bool,
}

/// The raw fields of one record. `numbers` is indexed by [`Role`], and `v6` holds the source,
/// the destination, and the destination after NAT.
struct Values<'a> {
    numbers: [u64; NUMBERS],
    v6: [u128; 3],
    frame: Option<(LinkType, &'a [u8])>,
}

impl Template {
    /// Compiles a definition. Fails with [`Fault::BadTemplate`] if it is too long, or if its
    /// records would be empty or have more unread bytes in a row than a datagram can hold.
    pub fn new(definition: Definition) -> Result<Self, Fault> {
        let mut template = Self {
            steps: Box::default(),
            fixed: None,
            least_length: 0,
            roles: 0,
            times: None,
            has_v6_first: false,
            is_options: definition.is_options,
        };
        let mut steps = Vec::new();
        let mut gap = 0;
        let mut specifiers = Reader::new(definition.specifiers);
        // NetFlow v9 numbers its scope fields separately, so their IDs must not be taken for
        // elements.
        let mut v9_scopes = if definition.is_ipfix { 0 } else { definition.scopes };
        while !specifiers.rest().is_empty() {
            let element = specifiers.u16()?;
            let length = specifiers.u16()?;
            let role = match definition.is_ipfix && element & ENTERPRISE_BIT != 0 {
                true => Role::of(specifiers.u32()?, element & !ENTERPRISE_BIT),
                false => Role::of(0, element).filter(|_| v9_scopes == 0),
            };
            v9_scopes = v9_scopes.saturating_sub(1);
            let is_first_scope = definition.scopes > 0 && template.least_length == 0;
            let role =
                role.or(is_first_scope.then_some(Role::Scope)).filter(|role| role.can_have(length));
            let is_repeat = role.is_some_and(|role| template.has(role));
            let role = role.filter(|role| !is_repeat || role.may_repeat());
            template.roles |= role.map_or(0, Role::bit);
            template.has_v6_first |= role == Some(Role::SourceV6) && !template.has(Role::SourceV4);
            template.least_length += if length == VARIABLE_LENGTH { 1 } else { length.into() };
            if role.is_some() || length == VARIABLE_LENGTH {
                steps.push(Step { gap: std::mem::take(&mut gap), length, role, is_repeat });
            } else {
                gap = gap.checked_add(length).ok_or(Fault::BadTemplate)?;
            }
        }
        if template.least_length == 0 || definition.specifiers.len() > MOST_SPECIFIER_BYTES {
            return Err(Fault::BadTemplate);
        }
        // The last step skips the fields behind the last one that is read.
        steps.push(Step { gap, length: 0, role: None, is_repeat: false });
        let fixed = fixed_places(&steps, template.least_length);
        let times =
            TIMES.into_iter().find(|(_, roles)| roles.iter().all(|&role| template.has(role)));
        Ok(Self { steps: steps.into(), fixed, times, ..template })
    }

    /// Returns the bytes that the template takes on the heap.
    pub fn memory(&self) -> usize {
        size_of_val(&*self.steps) + self.fixed.as_ref().map_or(0, FixedPlaces::memory)
    }

    fn has(&self, role: Role) -> bool {
        self.roles & role.bit() != 0
    }

    /// Calls `each` for every record of a data set. Fails at a record that is cut short, when
    /// `each` has already seen the records before it.
    #[inline]
    pub fn for_each<'a>(
        &self,
        set: &'a [u8],
        mut each: impl FnMut(&Record<'a>),
    ) -> Result<(), Fault> {
        let mut reader = Reader::new(set);
        let mut values = Values { numbers: [0; NUMBERS], v6: [0; 3], frame: None };
        let mut record = Record::default();
        while reader.rest().len() >= self.least_length {
            match &self.fixed {
                Some(places) => places.read(
                    reader.take(self.least_length)?,
                    &mut values.numbers,
                    &mut values.v6,
                ),
                None => self.read(&mut reader, &mut values)?,
            }
            self.interpret(&values, &mut record);
            each(&record);
        }
        Ok(())
    }

    /// Reads the next record into `values` by following the steps.
    #[inline(always)]
    fn read<'a>(&self, reader: &mut Reader<'a>, values: &mut Values<'a>) -> Result<(), Fault> {
        for step in &self.steps {
            reader.take(step.gap.into())?;
            // A variable length is one byte, or 255 and then two bytes (RFC 7011, section 7).
            let length = match step.length {
                VARIABLE_LENGTH => match reader.u8()? {
                    u8::MAX => reader.u16()?,
                    short => short.into(),
                },
                fixed => fixed,
            };
            let bytes = reader.take(length.into())?;
            let v6 = || bytes.try_into().map_or(0, u128::from_be_bytes);
            match step.role {
                None => {}
                Some(Role::SourceV6) => values.v6[0] = v6(),
                Some(Role::DestinationV6) => values.v6[1] = v6(),
                Some(Role::TranslatedV6) => values.v6[2] = v6(),
                Some(Role::EthernetFrame) => values.frame = Some((LinkType::ETHERNET, bytes)),
                Some(Role::IpPacket) => values.frame = Some((LinkType::RAW_IP, bytes)),
                Some(role) if step.is_repeat && values.numbers[role as usize % NUMBERS] != 0 => {}
                Some(role) => values.numbers[role as usize % NUMBERS] = number(bytes),
            }
        }
        Ok(())
    }

    /// Turns a record's raw values into a [`Record`]. Overwrites every field of `record`, which is
    /// reused because it is too large to be made anew each time.
    #[inline(always)]
    fn interpret<'a>(&self, values: &Values<'a>, record: &mut Record<'a>) {
        let value = |role: Role| values.numbers[role as usize];
        let known = |role: Role| self.has(role).then(|| value(role));
        let either =
            |role: Role, other: Role| if value(role) > 0 { value(role) } else { value(other) };
        let has_ports = self.has(Role::DestinationPort) || value(Role::SourcePort) != 0;
        let icmp_type =
            known(Role::IcmpTypeAndCode).map(|both| both >> 8).or(known(Role::IcmpType));
        // Where a template has ports as well, a type of 0 is how it says that a flow is not ICMP.
        let is_icmp = icmp_type.is_some_and(|kind| kind != 0 || !has_ports);
        let flow = |source: IpAddr, destination: IpAddr| Flow {
            source,
            destination,
            protocol: known(Role::Protocol)
                .map(|number| number as u8)
                .or(is_icmp.then_some(if source.is_ipv4() { ICMP } else { ICMPV6 })),
            ports: has_ports
                .then(|| [value(Role::SourcePort) as u16, value(Role::DestinationPort) as u16]),
            tcp_flags: value(Role::TcpFlags) as u8,
            icmp_type: icmp_type.map(|kind| kind as u8),
            packets: either(Role::Packets, Role::OtherPackets),
            bytes: either(Role::Bytes, Role::OtherBytes),
        };
        let translation = |address: IpAddr| {
            let port = Some(value(Role::TranslatedPort) as u16).filter(|&port| port != 0);
            (!address.is_unspecified()).then_some(Translation { address, port })
        };

        // The first pair of addresses that is not all zeros counts. If a tunnel gives a record two
        // pairs, that is the outer one.
        let has_pair = |one: Role, other: Role| self.has(one) && self.has(other);
        let has_v4 = has_pair(Role::SourceV4, Role::DestinationV4)
            && value(Role::SourceV4) | value(Role::DestinationV4) != 0;
        let has_v6 =
            has_pair(Role::SourceV6, Role::DestinationV6) && values.v6[0] | values.v6[1] != 0;
        record.frame = None;
        if has_v6 && (self.has_v6_first || !has_v4) {
            let address = |end: usize| Ipv6Addr::from_bits(values.v6[end]).into();
            record.flow = Some(flow(address(0), address(1)));
            record.translation = translation(address(2));
        } else if has_v4 {
            let address = |role: Role| Ipv4Addr::from_bits(value(role) as u32).into();
            record.flow = Some(flow(address(Role::SourceV4), address(Role::DestinationV4)));
            record.translation = translation(address(Role::TranslatedV4));
        } else {
            record.flow = None;
            record.translation = None;
            record.frame = values.frame;
        }

        record.reverse = None;
        if value(Role::ReversePackets) | value(Role::ReverseBytes) != 0 {
            add_reverse(record, values);
        }
        record.millis = match self.times {
            Some((clock, [start, end])) => clock.millis_between(value(start), value(end)),
            None => value(Role::Millis).max(value(Role::Micros) / 1000),
        };
        record.sampling = self.sampling(values);
        record.sampler = known(Role::Sampler).unwrap_or(value(Role::Scope));
    }

    /// Returns n if the record says that one packet in n is sampled, or `None` if it states no
    /// rate.
    #[inline(always)]
    fn sampling(&self, values: &Values) -> Option<u32> {
        let value = |role: Role| values.numbers[role as usize];
        if self.roles & RATE_ROLES == 0 {
            return None;
        }
        let ratio = |of: u64, to: u64| (to > 0).then(|| of as f64 / to as f64);
        let taken = value(Role::PacketsTaken);
        // Some exporters give several forms, and fill those that they do not mean with 1.
        let forms = [
            ratio(value(Role::OneIn), 1),
            match self.has(Role::PacketsPassedOver) {
                true => ratio(taken.saturating_add(value(Role::PacketsPassedOver)), taken),
                false => ratio(taken, 1),
            },
            ratio(value(Role::Population), value(Role::SampleSize)),
            Some(f64::from_bits(value(Role::Probability)).recip()).filter(|rate| rate.is_finite()),
        ];
        let one_in = forms.into_iter().flatten().reduce(f64::max).filter(|&rate| rate > 0.0)?;
        // A rate just above 1 must not be rounded to 1, which would mean no sampling.
        let least = if one_in > 1.0 { 2 } else { 1 };
        Some((one_in.round() as u32).max(least))
    }
}

/// Sets `record.reverse`, for a record whose reverse direction has a counter above 0.
///
/// The forward direction is then kept only if it has a counter above 0 too. A record with no
/// counter at all does not come here: it is an event, such as a firewall's, and counts even so.
#[inline(never)]
fn add_reverse(record: &mut Record, values: &Values) {
    let value = |role: Role| values.numbers[role as usize];
    record.reverse = record.flow.map(|flow| Flow {
        source: flow.destination,
        destination: flow.source,
        ports: flow
            .ports
            .filter(|_| flow.icmp_type.is_none_or(|kind| kind == 0))
            .map(|[from, to]| [to, from]),
        tcp_flags: value(Role::ReverseTcpFlags) as u8,
        icmp_type: None,
        packets: value(Role::ReversePackets),
        bytes: value(Role::ReverseBytes),
        ..flow
    });
    record.flow = record.flow.filter(|flow| flow.packets | flow.bytes != 0);
}

/// Returns the offsets of the fields that the steps read. Returns `None` unless every field has a
/// fixed length, every field that is read is an address or a number that comes once, and
/// [`FixedPlaces::new`] accepts the record's length.
fn fixed_places(steps: &[Step], record_length: usize) -> Option<FixedPlaces> {
    let mut places = FixedPlaces::new(record_length)?;
    let mut offset = 0;
    for step in steps {
        if step.length == VARIABLE_LENGTH || step.is_repeat {
            return None;
        }
        offset += usize::from(step.gap);
        match step.role {
            None => {}
            Some(Role::EthernetFrame | Role::IpPacket) => return None,
            Some(Role::SourceV6) => places.add_v6_address(offset, 0),
            Some(Role::DestinationV6) => places.add_v6_address(offset, 1),
            Some(Role::TranslatedV6) => places.add_v6_address(offset, 2),
            Some(role) => places.add_number(offset, step.length.into(), role as u8),
        }
        offset += usize::from(step.length);
    }
    Some(places)
}

/// Reads a big-endian number of up to eight bytes. An exporter may send a number in fewer bytes
/// than its type has (RFC 7011, section 6.2).
#[inline(always)]
fn number(bytes: &[u8]) -> u64 {
    match *bytes {
        [a, b] => u16::from_be_bytes([a, b]).into(),
        [a, b, c, d] => u32::from_be_bytes([a, b, c, d]).into(),
        [a, b, c, d, e, f, g, h] => u64::from_be_bytes([a, b, c, d, e, f, g, h]),
        _ => bytes.iter().fold(0, |high, &low| high << 8 | u64::from(low)),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::subsequence;

    use super::*;

    /// Generates a template's elements with their lengths: addresses of both families, counters of
    /// every width, and some fields that are not read.
    fn any_fields() -> impl Strategy<Value = Vec<[u16; 2]>> {
        (1..=8u16, 1..=8u16, 1..40u16).prop_flat_map(|(packets, bytes, unread)| {
            let addresses = [[8, 4], [12, 4], [27, 16], [28, 16]];
            let numbers =
                [[4, 1], [7, 2], [11, 2], [6, 1], [32, 2], [2, packets], [1, bytes], [34, 4]];
            let all = [&addresses[..], &numbers, &[[82, unread], [10, 4]]].concat();
            subsequence(all, 8..=14).prop_shuffle()
        })
    }

    proptest! {
        #![proptest_config(properties::seeded(1000))]

        #[test]
        fn fixed_places_give_what_the_steps_give(
            fields in any_fields(), set in prop::collection::vec(any::<u8>(), 300),
        ) {
            let specifiers: Vec<u8> = fields.as_flattened().iter().flat_map(|number| number.to_be_bytes()).collect();
            let definition = Definition { is_ipfix: true, is_options: false, scopes: 0, specifiers: &specifiers };
            let by_places = Template::new(definition).unwrap();
            let by_steps = Template { fixed: None, ..Template::new(definition).unwrap() };
            let records = |template: &Template| {
                let mut records = Vec::new();
                template.for_each(&set, |record| records.push((record.flow, record.sampling))).unwrap();
                records
            };
            prop_assert!(by_places.fixed.is_some());
            prop_assert_eq!(records(&by_places), records(&by_steps));
        }
    }
}
