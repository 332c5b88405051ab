//! An alert's `above`: one number, or a number for each prefix.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use toml::Value;

use crate::support::amount::Amount;
use crate::support::values::{Lengths, Prefix};

/// An alert's thresholds by prefix. A single number is stored under the prefixes of length 0.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "BTreeMap<Prefix, u64>")]
pub struct Thresholds {
    by_prefix: BTreeMap<Prefix, u64>,
    /// The prefix lengths in use, longest first.
    lengths: Vec<u8>,
}

impl Thresholds {
    /// Returns the threshold of the longest prefix that holds all of `host`, or `None` if no prefix
    /// applies to it.
    pub fn of(&self, host: IpNet) -> Option<u64> {
        let possible = shortest_prefix_for(host)..=host.prefix_len();
        let mut lengths = self.lengths.iter().filter(|length| possible.contains(length));
        lengths.find_map(|&length| {
            self.by_prefix.get(&Prefix(IpNet::new_assert(host.addr(), length).trunc())).copied()
        })
    }

    pub fn lowest(&self) -> Option<u64> {
        self.by_prefix.values().copied().min()
    }

    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.by_prefix.keys().map(|prefix| prefix.0)
    }
}

/// Returns the length of the shortest prefix that may give `host` a threshold, which is 0 for an
/// ordinary host. A multicast, unspecified or broadcast address is no real host, so it takes a
/// threshold only from a prefix within its own range.
fn shortest_prefix_for(host: IpNet) -> u8 {
    /// The lengths of 224.0.0.0/4 and ff00::/8.
    const MULTICAST: Lengths = Lengths { v4: 4, v6: 8 };
    /// The /8 around the unspecified address and the limited broadcast is reserved too.
    const RESERVED: u8 = 8;
    let has_no_host = host.network().is_unspecified() || host.broadcast() == Ipv4Addr::BROADCAST;
    if host.addr().is_multicast() {
        MULTICAST.of(host.addr()).min(host.prefix_len())
    } else if has_no_host && host.prefix_len() >= RESERVED {
        host.prefix_len()
    } else {
        0
    }
}

impl TryFrom<Value> for Thresholds {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let number = |value: &Value| Amount::try_from(value.clone()).ok().map(u64::from);
        let usage = r#"it must be a number such as 5000 or "2.5G", or one for each prefix in quotes, as in { "192.0.2.0/24" = 5000 }"#;
        let mut by_prefix = BTreeMap::new();
        match value.as_table() {
            None => {
                let number = number(&value).ok_or(usage)?;
                by_prefix.extend(Prefix::everything().into_iter().map(|all| (all, number)));
            }
            Some(table) => {
                for (key, value) in table {
                    let number = number(value).ok_or(usage)?;
                    let prefix: Prefix =
                        key.parse().map_err(|why| format!("it has {key:?}, and {why}"))?;
                    if by_prefix.insert(prefix, number).is_some() {
                        return Err(format!("it has {} twice", prefix.0));
                    }
                }
            }
        }
        let lengths: std::collections::BTreeSet<u8> =
            by_prefix.keys().map(|prefix| prefix.0.prefix_len()).collect();
        Ok(Self { by_prefix, lengths: lengths.into_iter().rev().collect() })
    }
}

impl From<Thresholds> for BTreeMap<Prefix, u64> {
    fn from(thresholds: Thresholds) -> Self {
        thresholds.by_prefix
    }
}
