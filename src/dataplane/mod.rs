//! What a source does with each frame: parse it, decide whether it counts, measure it, and send
//! the result to the worker. [`Meter`] is the way in. A [`Limiter`] says which frames an alert's
//! limit holds back.
//!
//! Packets wait in a chunk, and then pass together through a few short loops. One finds their
//! zones and one sorts them by direction, for all measures at once; then each measure hashes the
//! directions that it counts. No loop branches on what traffic decides at random, such as a
//! packet's direction or its hash.

mod addresses;
mod chunk;
mod classifier;
mod directions;
mod limiter;
mod measure;
mod meter;
mod parameters;
mod recorder;
mod sighter;
mod updates;
mod zones;

pub use limiter::{Allowance, Limit, LimitLeases, Limiter};
pub use meter::Meter;
pub use parameters::{Contents, Counted, Measure, Network, Parameters, Side};
pub use updates::{ClassifierReceiver, ClassifierUpdates};
