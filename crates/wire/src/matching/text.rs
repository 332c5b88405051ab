//! Reads a match from the configuration's TOML, and writes it as TOML or as text.

use std::fmt;
use std::ops::RangeInclusive;

use toml::{Table, Value};

use super::{Alternative, Fields, Match, Numbers};
use crate::packet::mark;
use crate::packet::protocol::*;

/// The most entries in a list. There is a limit because a filter takes one pass over the packets
/// for each range.
const MAX_ENTRIES: usize = 64;

const KEYS: &str = "protocol, source_port, destination_port, flags, fragment and length";
/// The protocols that have names. "icmp" stands for the ICMP of both versions of IP.
const PROTOCOLS: [(&str, &[u8]); 7] = [
    ("icmp", &[ICMP, ICMPV6]),
    ("icmpv6", &[ICMPV6]),
    ("tcp", &[TCP]),
    ("udp", &[UDP]),
    ("gre", &[GRE]),
    ("esp", &[ESP]),
    ("sctp", &[SCTP]),
];
const FLAGS: [(&str, u8); 4] =
    [("syn", mark::SYN), ("ack", mark::ACK), ("rst", mark::RST), ("fin", mark::FIN)];
const NO_FLAGS: &str = "none";

impl TryFrom<Value> for Match {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let entries = entries("it", &value)?.iter();
        let mut alternatives = entries.map(alternative).collect::<Result<Vec<_>, _>>()?;
        alternatives.sort();
        alternatives.dedup();
        Ok(Self(alternatives))
    }
}

/// Returns the entries of a list, or a single value as a list of one. An error calls the value
/// `name`.
fn entries<'a>(name: &str, value: &'a Value) -> Result<&'a [Value], String> {
    match value.as_array() {
        None => Ok(std::slice::from_ref(value)),
        Some(list) if (1..=MAX_ENTRIES).contains(&list.len()) => Ok(list),
        Some(_) => Err(format!("{name} must have from 1 to {MAX_ENTRIES} entries")),
    }
}

/// Returns a string trimmed and in lower case, or `None` for a value of another type.
fn word(value: &Value) -> Option<String> {
    Some(value.as_str()?.trim().to_ascii_lowercase())
}

fn alternative(value: &Value) -> Result<Alternative, String> {
    match (word(value).as_deref(), value.as_table()) {
        (Some("requests"), _) => Ok(Alternative::Requests),
        (Some("replies"), _) => Ok(Alternative::Replies),
        (_, Some(table)) => fields(table).map(Alternative::Fields),
        _ => Err(r#"it must be "requests", "replies", a table such as { protocol = "udp", source_port = 53 }, or a list of these"#.into()),
    }
}

/// Parses one table of a match.
fn fields(table: &Table) -> Result<Fields, String> {
    const RANGE: &str = r#"a number up to 65535, or a range such as "1024-2047""#;
    let mut fields = Fields::default();
    for (key, value) in table {
        let set = |usage: &str, read: fn(&Value) -> Option<Vec<RangeInclusive<u16>>>| {
            let ranges: Option<Vec<_>> = entries(key, value)?.iter().map(read).collect();
            let ranges = ranges.ok_or(format!("its {key} must be {usage}, or a list of these"))?;
            Ok::<_, String>(Some(Numbers::of(ranges.concat())))
        };
        match key.as_str() {
            "protocol" => {
                let names = PROTOCOLS.map(|(name, _)| format!("{name:?}")).join(", ");
                fields.protocol = set(&format!("{names} or a number up to 255"), protocol)?;
            }
            "source_port" => fields.source_port = set(RANGE, range)?,
            "destination_port" => fields.destination_port = set(RANGE, range)?,
            "length" => fields.length = set(RANGE, range)?,
            "flags" => {
                let usage = r#"some of syn, ack, rst and fin, as in "syn,ack"; or "none""#;
                fields.flags = set(usage, flags)?;
            }
            "fragment" => {
                fields.fragment =
                    Some(value.as_bool().ok_or("its fragment must be true or false")?);
            }
            _ => return Err(format!("it has {key:?}, and its keys are {KEYS}")),
        }
    }
    require_possible(&fields)?;
    Ok(fields)
}

/// Refuses a table that would match everything or nothing.
fn require_possible(fields: &Fields) -> Result<(), String> {
    let allows = |protocols: &[u8]| {
        let named = fields.protocol.as_ref();
        named.is_none_or(|named| protocols.iter().any(|&one| named.contains(one.into())))
    };
    let has_ports = fields.source_port.is_some() || fields.destination_port.is_some();
    if *fields == Fields::default() {
        Err(format!("it has an empty table; give some of {KEYS}"))
    } else if fields.flags.is_some() && !allows(&[TCP]) {
        Err("it has flags, which only TCP has; leave out them or the protocol".into())
    } else if has_ports && !allows(&WITH_PORTS) {
        Err("it has a port, and its protocol has none; leave out one of the two".into())
    } else {
        Ok(())
    }
}

/// Parses a number, or a range such as "1024-2047". The result is a list of one range, so that this
/// has the same signature as [`protocol`].
fn range(value: &Value) -> Option<Vec<RangeInclusive<u16>>> {
    let text = value.as_integer().map(|number| number.to_string()).or_else(|| word(value))?;
    let (first, last) = text.split_once('-').unwrap_or((&text, &text));
    let range = first.trim().parse().ok()?..=last.trim().parse().ok()?;
    (!range.is_empty()).then(|| vec![range])
}

/// Parses a protocol's name, or a number or range up to 255.
fn protocol(value: &Value) -> Option<Vec<RangeInclusive<u16>>> {
    match PROTOCOLS.iter().find(|(name, _)| word(value).as_deref() == Some(name)) {
        Some((_, numbers)) => Some(numbers.iter().map(|&one| one.into()..=one.into()).collect()),
        None => range(value).filter(|ranges| *ranges[0].end() <= u8::MAX.into()),
    }
}

/// Parses one combination of TCP flags, such as "syn,ack", into a range that holds only its bits.
fn flags(value: &Value) -> Option<Vec<RangeInclusive<u16>>> {
    let text = word(value)?;
    let mut set = 0;
    for name in text.split(',').map(str::trim).filter(|name| !["", NO_FLAGS].contains(name)) {
        set |= u16::from(FLAGS.iter().find(|(known, _)| *known == name)?.1);
    }
    Some(vec![set..=set])
}

impl From<Match> for Value {
    fn from(matching: Match) -> Self {
        let value = |alternative: &Alternative| match alternative {
            Alternative::Requests => "requests".into(),
            Alternative::Replies => "replies".into(),
            Alternative::Fields(fields) => fields.clone().into(),
        };
        one_or_list(matching.0.iter().map(value).collect())
    }
}

impl TryFrom<Value> for Fields {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        fields(value.as_table().ok_or("it must be a table")?)
    }
}

impl From<Fields> for Value {
    fn from(fields: Fields) -> Self {
        Value::Table(fields.entries().map(|(key, value)| (key.to_string(), value)).collect())
    }
}

/// Writes the table for people to read, as in "udp, source port 123".
impl fmt::Display for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = |(key, value): (&str, Value)| {
            let text = value.to_string().replace('"', "");
            match (key, value) {
                ("protocol", Value::String(name)) => name,
                ("fragment", Value::Boolean(true)) => "fragments".into(),
                ("fragment", _) => "no fragments".into(),
                _ => format!("{} {text}", key.replace('_', " ")),
            }
        };
        f.write_str(&self.entries().map(words).collect::<Vec<_>>().join(", "))
    }
}

impl Fields {
    /// Returns the keys that are set, each with its value in TOML.
    fn entries(&self) -> impl Iterator<Item = (&'static str, Value)> {
        let all = [
            ("protocol", self.protocol.as_ref().map(protocol_value)),
            ("source_port", self.source_port.as_ref().map(ranges_value)),
            ("destination_port", self.destination_port.as_ref().map(ranges_value)),
            ("flags", self.flags.as_ref().map(flags_value)),
            ("fragment", self.fragment.map(Value::from)),
            ("length", self.length.as_ref().map(ranges_value)),
        ];
        all.into_iter().filter_map(|(key, value)| Some((key, value?)))
    }
}

/// Returns a single value as itself, and any other number of values as an array.
fn one_or_list(mut values: Vec<Value>) -> Value {
    if values.len() == 1 { values.remove(0) } else { Value::Array(values) }
}

fn range_value(&(first, last): &(u16, u16)) -> Value {
    if first == last { i64::from(first).into() } else { format!("{first}-{last}").into() }
}

fn ranges_value(numbers: &Numbers) -> Value {
    one_or_list(numbers.ranges().iter().map(range_value).collect())
}

/// Returns the protocols as TOML. A protocol is written by name unless it is part of a range, where
/// a name would make the list longer.
fn protocol_value(numbers: &Numbers) -> Value {
    let mut left = numbers.ranges().to_vec();
    let mut values = Vec::new();
    for (name, protocols) in PROTOCOLS {
        let own: Vec<(u16, u16)> = protocols.iter().map(|&one| (one.into(), one.into())).collect();
        if own.iter().all(|range| left.contains(range)) {
            left.retain(|range| !own.contains(range));
            values.push(name.into());
        }
    }
    values.extend(left.iter().map(range_value));
    one_or_list(values)
}

fn flags_value(sets: &Numbers) -> Value {
    let text = |set: u16| {
        let names = FLAGS.iter().filter(|(_, flag)| set & u16::from(*flag) != 0);
        let names: Vec<&str> = names.map(|(name, _)| *name).collect();
        if names.is_empty() { NO_FLAGS.into() } else { names.join(",").into() }
    };
    one_or_list(sets.each().map(text).collect())
}

/// **This text is part of a format**: see `format_settings`. Equal matches give equal text, however
/// they were written. It is made of numbers, so that new names change nothing.
impl fmt::Display for Match {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let texts: Vec<String> = self.0.iter().map(describe).collect();
        f.write_str(&texts.join(" or "))
    }
}

/// Returns one alternative's part of the text of a [`Match`], which is part of a format.
fn describe(alternative: &Alternative) -> String {
    let fields = match alternative {
        Alternative::Requests => return "requests".into(),
        Alternative::Replies => return "replies".into(),
        Alternative::Fields(fields) => fields,
    };
    let fragment = fields.fragment.map(Numbers::one);
    let sets = [
        ("protocol", &fields.protocol),
        ("source_port", &fields.source_port),
        ("destination_port", &fields.destination_port),
        ("flags", &fields.flags),
        ("fragment", &fragment),
        ("length", &fields.length),
    ];
    let range = |&(first, last): &(u16, u16)| match first == last {
        true => first.to_string(),
        false => format!("{first}-{last}"),
    };
    let mut texts = Vec::new();
    for (key, set) in sets {
        let ranges = set.as_ref().map(|set| set.ranges().iter().map(range).collect::<Vec<_>>());
        texts.extend(ranges.map(|ranges| format!("{key} {}", ranges.join(","))));
    }
    texts.join(" and ")
}
