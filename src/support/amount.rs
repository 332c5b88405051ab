//! Numbers as people write them, and as they read them.

use indicatif::HumanCount;
use serde::{Deserialize, Serialize};

/// A whole number. It may be written with k, M or G for a power of 1,000, as in `"2.5G"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "toml::Value", into = "u64")]
pub struct Amount(pub u64);

pub const USAGE: &str = r#"it must be a whole number, 0 or more, such as 5000, "5k" or "2.5G""#;

impl std::str::FromStr for Amount {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().to_ascii_lowercase();
        let (number, zeros) = [("k", 3), ("m", 6), ("g", 9)]
            .into_iter()
            .find_map(|(suffix, zeros)| Some((text.strip_suffix(suffix)?, zeros)))
            .unwrap_or((&text, 0));
        let (whole, fraction) =
            number.trim_end().split_once('.').unwrap_or((number.trim_end(), ""));
        let fraction = fraction.trim_end_matches('0');
        if whole.is_empty() || fraction.len() > zeros {
            return Err(USAGE);
        }
        // Moving the point in the text keeps the number exact. TOML has no larger one than an i64.
        let number: i64 = format!("{whole}{fraction:0<zeros$}").parse().map_err(|_| USAGE)?;
        number.try_into().map(Self).map_err(|_| USAGE)
    }
}

impl TryFrom<toml::Value> for Amount {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        match value {
            toml::Value::Integer(number) => number.try_into().map(Self).map_err(|_| USAGE),
            toml::Value::String(text) => text.parse(),
            _ => Err(USAGE),
        }
    }
}

impl From<Amount> for u64 {
    fn from(amount: Amount) -> Self {
        amount.0
    }
}

/// What a measure's counts are numbers of. The names are a public format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    /// Distinct peers, flows or ports.
    #[default]
    Distinct,
    PacketsPerSecond,
    BitsPerSecond,
}

impl Unit {
    pub fn is_distinct(&self) -> bool {
        *self == Self::Distinct
    }

    pub fn is_rate(self) -> bool {
        !self.is_distinct()
    }

    /// Writes a count for people: "48,211", "48.2 kpps" or "2.50 Gb/s".
    pub fn show(self, count: u64) -> String {
        let unit = match self {
            Self::Distinct => return HumanCount(count).to_string(),
            Self::PacketsPerSecond => "pps",
            Self::BitsPerSecond => "b/s",
        };
        let mut value = count as f64;
        let mut prefixes = ["k", "M", "G", "T", "P", "E"].into_iter();
        let mut prefix = "";
        while value >= 999.5 {
            value /= 1000.0;
            prefix = prefixes.next().unwrap_or(prefix);
        }
        let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
        format!("{value:.*} {prefix}{unit}", if prefix.is_empty() { 0 } else { decimals })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_are_read_exactly_or_refused() {
        let read = |text: &str| text.parse::<Amount>().ok().map(u64::from);
        assert_eq!(read("2.5G"), Some(2_500_000_000));
        assert_eq!(["1.10k", " 10 M", "0.001K", "7"].map(read), [1100, 10_000_000, 1, 7].map(Some));
        for wrong in ["", "k", "1.5", "1.0001k", "-1k", "1.-5k", "1T", "1e3", "99999999999G"] {
            assert_eq!(read(wrong), None, "{wrong}");
        }
    }

    #[test]
    fn rates_are_shown_to_three_digits_with_their_unit() {
        let shown = [5, 999, 9_996, 999_600, 2_500_000_000].map(|n| Unit::BitsPerSecond.show(n));
        assert_eq!(shown, ["5 b/s", "999 b/s", "10.0 kb/s", "1.00 Mb/s", "2.50 Gb/s"]);
        assert_eq!(Unit::PacketsPerSecond.show(48_211), "48.2 kpps");
    }
}
