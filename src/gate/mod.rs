//! The gate, which is what an alert's `limit` puts before a host of ours. docs/gate.md explains it.
//!
//! It judges peers, not the shapes of packets: a forged source never comes back, and a customer does.
//! `policy` has the rules. They draw on the `known` peers, on the `ports` that the host serves, on the
//! strangers' `tries` and on the peers that those have `admitted`. Those four are [`GateMemory`], which
//! has a fixed size, and which all lcores and all gates share. What is left unproven passes by a
//! `bucket` in the gate's `state`. Under an alert on a rate, the others have a fair `share`, which goes by
//! their `demands`.

mod admitted;
mod bucket;
mod clock;
mod demands;
mod keys;
mod known;
mod memory;
mod policy;
mod ports;
mod sets;
mod share;
mod state;
#[cfg(test)]
mod tests;
mod tries;

pub use clock::{NANOS_IN_SECOND, Now};
pub use keys::{HostId, number_of};
pub use known::LEARNING_SECONDS;
pub use memory::{GateMemory, GateSizes};
pub use policy::{Contact, Gate, Prepared, Verdict};
pub use ports::Services;
pub use share::{DemandTotals, Share, ShareState};
pub use state::{GateCounts, GateState, TryTotals};
