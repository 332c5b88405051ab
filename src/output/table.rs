//! Text for people: aligned columns, numbers with commas, and names that stay text.

use std::borrow::Cow;
use std::fmt::Write;

use indicatif::HumanCount;

use crate::report::Row;

/// A name from the configuration, with whatever a terminal would act on spelled out.
pub fn plain(name: &str) -> Cow<'_, str> {
    let acts =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !name.contains(acts) {
        return name.into();
    }
    name.chars()
        .map(|c| if acts(c) { c.escape_default().collect() } else { c.to_string() })
        .collect()
}

pub fn number(value: u64) -> String {
    HumanCount(value).to_string()
}

/// To three digits, in the unit that suits it.
pub fn nanos(nanos: u64) -> String {
    let (value, unit) = match nanos {
        ..1_000 => return format!("{nanos} ns"),
        1_000..1_000_000 => (nanos as f64 / 1e3, "µs"),
        1_000_000..1_000_000_000 => (nanos as f64 / 1e6, "ms"),
        _ => (nanos as f64 / 1e9, "s"),
    };
    format!("{value:.*} {unit}", usize::from(value < 100.0) + usize::from(value < 10.0))
}

pub fn interval(row: &Row) -> String {
    match row.high {
        Some(high) => format!("{} – {}", number(row.low), number(high)),
        None => format!("{} or more", number(row.low)),
    }
}

pub fn partial(row: &Row) -> String {
    if row.partial { "partial" } else { "" }.into()
}

/// Lines of aligned columns. A heading that starts with `>` has its column set to the right.
pub fn columns<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let top = headings.map(|heading| heading.trim_start_matches('>').to_string());
    let rows: Vec<_> = [top].into_iter().chain(rows).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let mut text = String::new();
    for row in &rows {
        for ((cell, heading), width) in row.iter().zip(headings).zip(widths) {
            let _ = match heading.starts_with('>') {
                true => write!(text, "{cell:>width$}  "),
                false => write!(text, "{cell:<width$}  "),
            };
        }
        text.truncate(text.trim_end_matches(' ').len());
        text.push('\n');
    }
    text
}
