//! Writes rows as JSON lines, byte for byte as serde would, but faster.
//!
//! A replay can have a million rows. With serde, `replay-every-slice` takes 5 % longer on an AMD EPYC
//! (Zen 4).

use std::io::{self, Write};
use std::net::IpAddr;

use crate::report::Row;

pub fn write(out: &mut impl Write, rows: &[Row]) -> io::Result<()> {
    let mut line = Vec::new();
    // The time is the slowest field to write, and a report's rows share it.
    for of_one_time in rows.chunk_by(|one, next| one.time == next.time) {
        line.clear();
        line.extend(br#"{"time":"#);
        serde_json::to_writer(&mut line, &of_one_time[0].time)?;
        let shared = line.len();
        for row in of_one_time {
            line.truncate(shared);
            add_own_fields(&mut line, row)?;
            out.write_all(&line)?;
        }
    }
    Ok(())
}

fn add_own_fields(line: &mut Vec<u8>, row: &Row) -> io::Result<()> {
    // A new field must not be forgotten here, so all are named.
    let &Row { time: _, ref measure, window, host, count, low, high, partial } = row;
    line.extend(br#","measure":"#);
    serde_json::to_writer(&mut *line, measure)?;
    line.extend(br#","window":"#);
    add_number(line, window.into());
    line.extend(br#","host":""#);
    match host.0.addr() {
        IpAddr::V4(address) if host.0.prefix_len() == 32 => {
            for octet in address.octets() {
                add_number(line, octet.into());
                line.push(b'.');
            }
            line.pop();
        }
        _ => write!(line, "{host}")?,
    }
    line.extend(br#"","count":"#);
    add_number(line, count);
    line.extend(br#","low":"#);
    add_number(line, low);
    line.extend(br#","high":"#);
    match high {
        Some(high) => add_number(line, high),
        None => line.extend(b"null"),
    }
    line.extend(br#","partial":"#);
    line.extend(if partial { &b"true}\n"[..] } else { b"false}\n" });
    Ok(())
}

fn add_number(line: &mut Vec<u8>, number: u64) {
    line.extend(itoa::Buffer::new().format(number).as_bytes());
}

#[cfg(test)]
mod tests {
    use ipnet::IpNet;
    use proptest::prelude::*;

    use super::*;
    use crate::support::time::Time;
    use crate::support::values::HostName;

    fn any_row() -> impl Strategy<Value = Row> {
        let shared = (0..2u64, prop_oneof!["peers", "a\"\\\\\u{1}é"], 299..301u32);
        let host = (any::<IpAddr>(), 0..2u8).prop_map(|(address, shorter)| {
            let whole = IpNet::from(address);
            HostName(IpNet::new_assert(address, whole.prefix_len() - 8 * shorter).trunc())
        });
        (shared, host, any::<(u64, u16, Option<u64>, bool)>()).prop_map(
            |((step, measure, window), host, (count, low, high, partial))| Row {
                time: Time { unix_millis: 1_700_000_000_000 + step * 250 },
                measure: measure.into(),
                window,
                host,
                count,
                low: low.into(),
                high,
                partial,
            },
        )
    }

    proptest! {
        #![proptest_config(properties::seeded(300))]

        #[test]
        fn the_lines_are_those_of_serde(rows in prop::collection::vec(any_row(), 0..30)) {
            let mut written = Vec::new();
            write(&mut written, &rows).unwrap();
            let expected = crate::output::stdout::json_lines(&rows).unwrap();
            prop_assert_eq!(String::from_utf8(written).unwrap(), expected);
        }
    }
}
