//! Watches the ports' links. With `dpdk.follow_link`, takes a port's link down while its partner's
//! is down.

use std::time::{Duration, Instant};

use super::parameters::partner_of;
use super::port::Port;
use crate::stats::LinkState;

/// A link takes seconds to come up. It does not count as down until it has been up, or until this
/// time has passed.
const TIME_TO_COME_UP: Duration = Duration::from_secs(10);

/// What a port's link says about its cable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    /// The link says nothing yet: the port was started or released at the given time.
    ComingUp(Instant),
    /// The link is up just if the cable works.
    Free,
    /// The link says nothing, because vate holds it down.
    HeldDown,
}

/// Decides which ports to hold down, from the role of each port. It never holds down both ports of
/// a pair.
struct Following(Vec<Role>);

impl Following {
    /// Takes whether each port's link is up. Returns the ports whose link is to change, each with
    /// `true` to bring it up or `false` to take it down.
    fn step(&mut self, is_up: &[bool], now: Instant) -> Vec<(usize, bool)> {
        for (role, &is_up) in self.0.iter_mut().zip(is_up) {
            if matches!(*role, Role::ComingUp(since) if is_up || now - since > TIME_TO_COME_UP) {
                *role = Role::Free;
            }
        }
        let mut changes = Vec::new();
        for port in 0..self.0.len() {
            let partner = partner_of(port);
            let partner_is_cut = self.0[partner] == Role::Free && !is_up[partner];
            match self.0[port] {
                Role::HeldDown if !partner_is_cut => {
                    self.0[port] = Role::ComingUp(now);
                    changes.push((port, true));
                }
                Role::ComingUp(_) | Role::Free if partner_is_cut => {
                    self.0[port] = Role::HeldDown;
                    changes.push((port, false));
                }
                _ => {}
            }
        }
        changes
    }
}

/// The control thread's watch over the links of all ports.
pub struct LinkWatch {
    /// `None` unless ports follow their partners' links.
    following: Option<Following>,
}

impl LinkWatch {
    pub fn new(ports: usize, follows: bool) -> Self {
        let coming_up = || Following(vec![Role::ComingUp(Instant::now()); ports]);
        Self { following: follows.then(coming_up) }
    }

    /// Reads every port's link, records and logs any change, and makes ports follow their partners.
    pub fn look(&mut self, ports: &[Port]) {
        let links: Vec<dpdk::Link> = ports.iter().map(Port::link).collect();
        for (number, (port, link)) in ports.iter().zip(&links).enumerate() {
            let is_held = self.following.as_ref().is_some_and(|f| f.0[number] == Role::HeldDown);
            let state = match (link.is_up, is_held) {
                (true, _) => LinkState::Up { megabits: link.megabits },
                (false, true) => LinkState::FollowsPartner,
                (false, false) => LinkState::Down,
            };
            if port.counters.set_link(state) {
                let level = if link.is_up { log::Level::Info } else { log::Level::Warn };
                log::log!(level, "port {}: the link is {state}", port.name());
            }
        }

        let Some(following) = &mut self.following else { return };
        let is_up: Vec<bool> = links.iter().map(|link| link.is_up).collect();
        for (number, up) in following.step(&is_up, Instant::now()) {
            let port = &ports[number];
            // Where a link could not be taken down, there is nothing to bring up.
            if let Err(error) = port.set_link(up)
                && !(up && is_up[number])
            {
                log::warn!("port {} cannot follow its partner: {error}", port.name());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Simulates two ports whose links take three seconds to come up. Each phase lasts a minute,
    /// and says which cables are plugged in. Returns which links are up after each phase.
    fn links_after(phases: &[[bool; 2]]) -> Vec<[bool; 2]> {
        let start = Instant::now();
        let mut following = Following(vec![Role::ComingUp(start); 2]);
        let mut enabled = [true; 2];
        let mut good_for = [0; 2];
        let mut now = start;
        let mut after = |cables: &[bool; 2]| {
            let mut is_up = [false; 2];
            for second in 0..60 {
                now += Duration::from_secs(1);
                for port in 0..2 {
                    good_for[port] =
                        if cables[port] && enabled[port] { good_for[port] + 1 } else { 0 };
                    is_up[port] = good_for[port] > 3;
                }
                for (port, up) in following.step(&is_up, now) {
                    assert!(second < 30, "it flaps");
                    enabled[port] = up;
                }
            }
            is_up
        };
        phases.iter().map(&mut after).collect()
    }

    #[test]
    fn whatever_the_order_of_the_cables_both_links_are_up_just_when_both_are_plugged_in() {
        let cables = [[true, true], [true, false], [false, true], [false, false]];
        for order in 0..4 * 4 * 4 * 4 {
            let phases = [0, 2, 4, 6].map(|shift| cables[order >> shift & 3]);
            let expected = phases.map(|[first, second]| [first && second; 2]);
            assert_eq!(links_after(&phases), expected, "{phases:?}");
        }
    }
}
