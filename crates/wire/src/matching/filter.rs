//! Runs a match on many packets at once.
//!
//! Each test is one short loop over a column of 16-bit numbers, without a branch, which the compiler
//! turns into SIMD instructions.

use super::{Alternative, Fields, Match, Numbers, service_ports};
use crate::packet::mark;
use crate::packet::protocol::UDP;

/// For each packet, all ones if it is selected, and else zero.
pub type Selection<const N: usize> = [u16; N];

/// The transports of `N` packets, field by field.
#[repr(C, align(32))]
pub struct Columns<const N: usize> {
    source_port: [u16; N],
    destination_port: [u16; N],
    length: [u16; N],
    protocol: [u16; N],
    /// The bits of [`mark`].
    pub marks: [u16; N],
}

impl<const N: usize> Default for Columns<N> {
    fn default() -> Self {
        let zeros = [0; N];
        Self {
            source_port: zeros,
            destination_port: zeros,
            length: zeros,
            protocol: zeros,
            marks: zeros,
        }
    }
}

impl<const N: usize> Columns<N> {
    /// Takes the packets' transports, each as the two words of [`Transport::from_words`](crate::packet::Transport::from_words).
    #[inline(always)]
    pub fn fill(&mut self, [ports, rest]: &[[u32; N]; 2]) {
        for place in 0..N {
            self.source_port[place] = ports[place] as u16;
            self.destination_port[place] = (ports[place] >> 16) as u16;
            self.length[place] = rest[place] as u16;
            self.protocol[place] = (rest[place] >> 16) as u16 & 0xFF;
            self.marks[place] = (rest[place] >> 24) as u16;
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    SourcePort,
    DestinationPort,
    Length,
    Protocol,
    /// The marks, of which only these bits are looked at.
    Marks(u8),
}

#[derive(Clone, PartialEq, Eq)]
struct Test {
    field: Field,
    numbers: Numbers,
    /// Whether the field must be none of the numbers.
    is_negated: bool,
}

/// A match, made ready to be run on many packets. A packet passes if it passes all tests of one of the lists.
#[derive(Clone, PartialEq, Eq)]
pub struct Filter(Vec<Vec<Test>>);

impl Filter {
    /// Turns a match into lists of tests.
    pub fn new(matching: &Match) -> Self {
        let marked = |looked_at: u8, set: u8| Test::of(Field::Marks(looked_at), Numbers::one(set));
        let udp_from = |is_service: bool| {
            vec![
                Test::of(Field::Protocol, Numbers::one(UDP)),
                marked(mark::HAS_PORTS, mark::HAS_PORTS),
                Test {
                    field: Field::SourcePort,
                    numbers: service_ports(),
                    is_negated: !is_service,
                },
            ]
        };
        let opening = mark::SYN | mark::ACK;
        let lists = |alternative: &Alternative| match alternative {
            Alternative::Requests => vec![vec![marked(opening, mark::SYN)], udp_from(false)],
            Alternative::Replies => vec![
                vec![marked(opening, opening)],
                vec![marked(mark::RST, mark::RST)],
                udp_from(true),
            ],
            Alternative::Fields(fields) => vec![tests_of(fields)],
        };
        Self(matching.0.iter().flat_map(lists).collect())
    }

    /// Returns which of the packets pass.
    #[inline(always)]
    pub fn select<const N: usize>(&self, columns: &Columns<N>) -> Selection<N> {
        let mut selected = [0; N];
        for tests in &self.0 {
            let mut passed = [u16::MAX; N];
            for test in tests {
                if !test.narrow(columns, &mut passed) {
                    break;
                }
            }
            for place in 0..N {
                selected[place] |= passed[place];
            }
        }
        selected
    }
}

fn tests_of(fields: &Fields) -> Vec<Test> {
    let mut looked_at = 0;
    let mut needed = 0;
    if fields.source_port.is_some() || fields.destination_port.is_some() {
        needed |= mark::HAS_PORTS;
    }
    if fields.flags.is_some() {
        needed |= mark::HAS_FLAGS;
    }
    if let Some(is_fragment) = fields.fragment {
        looked_at |= mark::FRAGMENT;
        needed |= if is_fragment { mark::FRAGMENT } else { 0 };
    }
    looked_at |= needed;
    let sets = [
        (Field::Marks(looked_at), (looked_at != 0).then(|| Numbers::one(needed))),
        (Field::Protocol, fields.protocol.clone()),
        (Field::Marks(mark::FLAGS), fields.flags.clone()),
        (Field::SourcePort, fields.source_port.clone()),
        (Field::DestinationPort, fields.destination_port.clone()),
        (Field::Length, fields.length.clone()),
    ];
    sets.into_iter().filter_map(|(field, numbers)| Some(Test::of(field, numbers?))).collect()
}

impl Test {
    fn of(field: Field, numbers: Numbers) -> Self {
        Self { field, numbers, is_negated: false }
    }

    /// Leaves in `passed` only the packets that pass this test too. Returns whether any is left.
    #[inline(always)]
    fn narrow<const N: usize>(&self, columns: &Columns<N>, passed: &mut Selection<N>) -> bool {
        let (column, bits) = match self.field {
            Field::SourcePort => (&columns.source_port, u16::MAX),
            Field::DestinationPort => (&columns.destination_port, u16::MAX),
            Field::Length => (&columns.length, u16::MAX),
            Field::Protocol => (&columns.protocol, u16::MAX),
            Field::Marks(bits) => (&columns.marks, bits.into()),
        };
        let mut is_among: Selection<N> = [0; N];
        for &(first, last) in self.numbers.ranges() {
            for place in 0..N {
                let is_within = (column[place] & bits).wrapping_sub(first) <= last - first;
                is_among[place] |= u16::from(is_within).wrapping_neg();
            }
        }
        let negation = u16::from(self.is_negated).wrapping_neg();
        let mut any = 0;
        for place in 0..N {
            passed[place] &= is_among[place] ^ negation;
            any |= passed[place];
        }
        any != 0
    }
}
