//! Text for people: aligned columns, numbers with commas, and names that stay text.

use std::borrow::Cow;

use comfy_table::{CellAlignment, Table, presets};
use indicatif::HumanCount;

use crate::report::Row;
use crate::support::amount::Unit;

/// Escapes the control and text-direction characters that a terminal would act on, as in a name
/// from the configuration.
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

/// Formats a number with commas between its thousands.
pub fn number(value: u64) -> String {
    HumanCount(value).to_string()
}

/// Formats nanoseconds to three digits, in the unit that suits them.
pub fn nanos(nanos: u64) -> String {
    let (value, unit) = match nanos {
        ..1_000 => return format!("{nanos} ns"),
        1_000..1_000_000 => (nanos as f64 / 1e3, "µs"),
        1_000_000..1_000_000_000 => (nanos as f64 / 1e6, "ms"),
        _ => (nanos as f64 / 1e9, "s"),
    };
    format!("{value:.*} {unit}", usize::from(value < 100.0) + usize::from(value < 10.0))
}

/// Formats a row's 95 % interval, in the unit of its measure.
pub fn interval(row: &Row, unit: Unit) -> String {
    match row.high {
        Some(high) => format!("{} – {}", unit.show(row.low), unit.show(high)),
        None => format!("{} or more", unit.show(row.low)),
    }
}

pub fn partial(row: &Row) -> String {
    if row.partial { "partial" } else { "" }.into()
}

/// Lays out rows in aligned columns. A heading that starts with `>` has its column aligned right.
pub fn columns<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    const GAP: u16 = 2;
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    table.set_header(headings.map(|heading| heading.trim_start_matches('>')));
    table.add_rows(rows);
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, GAP));
        if heading.starts_with('>') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt() + "\n"
}

/// Returns the row with its measure's name made safe for a spreadsheet.
pub fn for_spreadsheet(row: &Row) -> Row {
    Row { measure: spreadsheet_text(&row.measure).into(), ..row.clone() }
}

/// Puts an apostrophe before a name that a spreadsheet would run as a formula.
pub fn spreadsheet_text(name: &str) -> String {
    let name = plain(name);
    let mark = if name.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    format!("{mark}{name}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_are_two_spaces_apart_and_lines_end_with_their_last_word() {
        let rows =
            [["a", "1", ""], ["日本語", "12,345,678", "partial"]].map(|row| row.map(String::from));
        let expected = "HOST         COUNT\na                1\n日本語  12,345,678  partial\n";
        assert_eq!(columns(["HOST", ">COUNT", ""], rows), expected);
    }
}
