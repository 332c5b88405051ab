//! One route, and the bounds within which any route must stay.

use std::fmt;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use wire::matching::Fields;

use crate::dataplane::Network;
use crate::support::values::HostName;

/// The widest prefixes of a FlowSpec rule.
const WIDEST_V4: u8 = 24;
const WIDEST_V6: u8 = 48;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Route {
    /// Discards the packets to the host that match.
    Flowspec(HostName, Fields),
    /// Discards all packets to the host.
    Blackhole(HostName),
}

impl Route {
    pub fn host(&self) -> IpNet {
        let (Self::Flowspec(host, _) | Self::Blackhole(host)) = self;
        host.0
    }

    /// Returns why the route must not be announced from this network, or `None` if it may be.
    pub fn objection(&self, network: &Network) -> Option<&'static str> {
        let host = self.host();
        let widest = if host.addr().is_ipv4() { WIDEST_V4 } else { WIDEST_V6 };
        if matches!(self, Self::Blackhole(_)) && host.prefix_len() < host.max_prefix_len() {
            Some("only a single address is blackholed")
        } else if host.prefix_len() < widest {
            Some("it is wider than a /24 or a /48")
        } else if !network.is_inside(host) {
            Some("it is not in network.inside")
        } else if network.protect.iter().any(|protected| overlap(protected.0, host)) {
            Some("it covers an address in network.protect")
        } else {
            None
        }
    }
}

pub fn overlap(one: IpNet, other: IpNet) -> bool {
    one.contains(&other) || other.contains(&one)
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flowspec(host, matching) => write!(f, "the rule for {host} ({matching})"),
            Self::Blackhole(host) => write!(f, "the blackhole of {host}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn no_route_is_wide_or_foreign_or_covers_a_protected_address() {
        let settings =
            ["network.inside=['10.0.0.0/8','2001:db8::/32']", "network.protect=['10.0.0.53']"];
        let network = Config::with(&settings).unwrap().network;
        for (host, may_have_rule, may_be_blackholed) in [
            ("10.0.0.1/32", true, true),
            ("10.0.1.0/24", true, false),
            ("2001:db8::1/128", true, true),
            ("2001:db8::/48", true, false),
            ("10.0.0.53/32", false, false),
            ("10.0.0.0/24", false, false),
            ("10.2.0.0/23", false, false),
            ("2001:db8::/47", false, false),
            ("0.0.0.0/0", false, false),
            ("192.0.2.1/32", false, false),
        ] {
            let host = HostName(host.parse().unwrap());
            let routes = [Route::Flowspec(host, Fields::default()), Route::Blackhole(host)];
            let allowed = routes.map(|route| route.objection(&network).is_none());
            assert_eq!(allowed, [may_have_rule, may_be_blackholed], "{host}");
        }
    }
}
