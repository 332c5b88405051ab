//! What a source does with a burst of frames. The frames are parsed once, into
//! [`Headers`](wire::packet::Headers), and every later step reads only those:
//!
//! | step | by | what it is for |
//! |---|---|---|
//! | parse | [`Meter::parse`] | finds the IP header that counts in each frame |
//! | judge | [`Limiter::judge`] | says which frames an alert's limit holds back |
//! | count | [`Meter::count`] | turns every packet into writes to the sketch |
//! | sample | [`Meter::sample`] | tells the worker about some packets, for rates and the evidence of alerts; [`Limiter::learn`] notes their peers for the gate |
//!
//! To be counted, packets wait in a `chunk`, and then pass together through a few short loops. The
//! `classifier` finds their `zones` and sorts them by `directions`, for all measures at once. Then the
//! `recorder` hashes the directions that each `measure` counts. No loop branches on what traffic
//! decides at random, such as a packet's direction or its hash.

mod chunk;
mod classifier;
mod counter;
mod directions;
mod inspector;
mod limiter;
mod measure;
mod meter;
mod parameters;
mod recorder;
mod sampler;
mod updates;
mod zones;

pub use limiter::{Allowance, GatePlan, Limit, LimitLeases, Limiter};
pub use meter::Meter;
pub use parameters::{Contents, Counted, Measure, Network, Parameters, Side, Sighted};
pub use sampler::{Extent, SpreadFlows};
pub use updates::ClassifierUpdates;
