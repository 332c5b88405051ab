//! The `[upstream]` table.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};

use crate::support::values::table;

table! {
    /// What a blackhole route carries.
    Upstream {
        /// The default is BLACKHOLE, of RFC 7999.
        community: Vec<Community> = vec![Community::Standard(65535, 666)],
        next_hop: NextHop = NextHop::default(),
    }
}

table! {
    /// A next hop for each family. The defaults are those that routers commonly discard.
    NextHop {
        v4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1),
        v6: Ipv6Addr = Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, 1),
    }
}

/// A BGP community of RFC 1997, or a large one of RFC 8092.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Community {
    Standard(u16, u16),
    Large(u32, u32, u32),
}

impl TryFrom<String> for Community {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let parse = || {
            Some(match text.trim().split(':').collect::<Vec<_>>()[..] {
                [system, value] => Self::Standard(system.parse().ok()?, value.parse().ok()?),
                [system, one, other] => {
                    Self::Large(system.parse().ok()?, one.parse().ok()?, other.parse().ok()?)
                }
                _ => return None,
            })
        };
        parse().ok_or(r#"it must be two numbers up to 65535, as in "65535:666", or three for a large community"#)
    }
}

impl From<Community> for String {
    fn from(community: Community) -> Self {
        community.to_string()
    }
}

impl fmt::Display for Community {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Standard(system, value) => write!(f, "{system}:{value}"),
            Self::Large(system, one, other) => write!(f, "{system}:{one}:{other}"),
        }
    }
}
