//! What is known of one port: its frames, its losses and its link.

use std::fmt;
use std::sync::{Arc, Mutex};

use crossbeam_utils::CachePadded;
use serde::{Deserialize, Serialize};

use super::Counter;
use crate::support::sync::lock;

/// What one lcore did with the frames of one port.
#[derive(Default)]
pub struct Traffic {
    pub received: Counter,
    pub forwarded: Counter,
    pub dropped: Counter,
}

/// The live counters of one port, and the state of its link.
#[derive(Default)]
pub struct PortCounters {
    pub name: String,
    pub lcores: Vec<Arc<CachePadded<Traffic>>>,
    /// `missed`, `refused`, `mbufs_lacking` and `send_errors` are copies of the NIC's own counters:
    /// see [`dpdk::Losses`].
    pub missed: Counter,
    pub refused: Counter,
    pub mbufs_lacking: Counter,
    pub send_errors: Counter,
    /// The link's state. `None` until the port has started.
    link: Mutex<Option<LinkState>>,
}

/// The counters of one port at one moment.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PortTotals {
    pub name: String,
    pub received: u64,
    pub forwarded: u64,
    pub dropped: u64,
    pub missed: u64,
    pub refused: u64,
    pub mbufs_lacking: u64,
    pub send_errors: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    Up {
        megabits: Option<u32>,
    },
    Down,
    /// The link is held down, because the partner port's link is down.
    FollowsPartner,
}

impl PortCounters {
    /// Makes the counters of a port, with one [`Traffic`] for each of the `lcores` that poll it.
    pub fn new(name: &str, lcores: usize) -> Self {
        let lcores = (0..lcores).map(|_| Arc::default()).collect();
        Self { name: name.into(), lcores, ..Self::default() }
    }

    pub fn totals(&self) -> PortTotals {
        let sum = |of: fn(&Traffic) -> &Counter| self.lcores.iter().map(|t| of(t).get()).sum();
        PortTotals {
            name: self.name.clone(),
            received: sum(|traffic| &traffic.received),
            forwarded: sum(|traffic| &traffic.forwarded),
            dropped: sum(|traffic| &traffic.dropped),
            missed: self.missed.get(),
            refused: self.refused.get(),
            mbufs_lacking: self.mbufs_lacking.get(),
            send_errors: self.send_errors.get(),
        }
    }

    pub fn link(&self) -> LinkState {
        lock(&self.link).unwrap_or(LinkState::Down)
    }

    /// Records the link's state, and returns whether the state has changed.
    pub fn set_link(&self, state: LinkState) -> bool {
        lock(&self.link).replace(state) != Some(state)
    }
}

impl LinkState {
    pub fn is_up(self) -> bool {
        matches!(self, Self::Up { .. })
    }

    pub fn megabits(self) -> Option<u32> {
        match self {
            Self::Up { megabits } => megabits,
            Self::Down | Self::FollowsPartner => None,
        }
    }
}

impl fmt::Display for LinkState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Up { megabits: None } => f.write_str("up"),
            Self::Up { megabits: Some(megabits @ ..1000) } => write!(f, "up at {megabits} Mb/s"),
            Self::Up { megabits: Some(megabits) } => {
                write!(f, "up at {} Gb/s", f64::from(megabits) / 1e3)
            }
            Self::Down => f.write_str("down"),
            Self::FollowsPartner => f.write_str("down, following its partner"),
        }
    }
}
