//! The routes that the upstream should have: FlowSpec rules, and blackholes.
//!
//! The appliance works out what its open alerts call for (`wanted`). `vate exabgp` asks for that, and
//! keeps ExaBGP's routes equal to it (`announcer`). No event is involved, so none can be missed.

mod announcer;
mod exabgp;
mod parameters;
mod route;
mod wanted;

pub use announcer::Announcer;
pub use parameters::Upstream;
pub use wanted::Wanted;
