//! How the worker starts, and what a failure at the start does.

use std::time::Duration;

use anyhow::Result;
use crossbeam_channel::{Receiver, RecvTimeoutError};

use crate::channel::BatchReceiver;
use crate::engine::Engine;
use crate::state::RestoredState;
use crate::stats::{EngineState, Health};

/// The time between attempts to build an engine.
const RETRY: Duration = Duration::from_secs(5);

/// Which comes first at the start: a working engine, or the forwarding of packets.
#[expect(clippy::large_enum_variant, reason = "a run has one")]
pub enum Start {
    /// The source waits until the engine has this state, and a failure ends the command.
    MeasuringFirst(RestoredState),
    /// The source starts without the engine, because its link is down until it runs. The worker
    /// reads the state file only once the source feeds it, and what fails is logged and tried
    /// again. `expects_window` says whether there should be a saved window to restore.
    ForwardingFirst { expects_window: bool },
}

impl Start {
    pub fn forwards_first(&self) -> bool {
        matches!(self, Self::ForwardingFirst { .. })
    }

    /// Returns the saved state, if it has been read already.
    pub fn restored(&self) -> Option<&RestoredState> {
        match self {
            Self::MeasuringFirst(restored) => Some(restored),
            Self::ForwardingFirst { .. } => None,
        }
    }
}

/// Tells `engine` where the batches lie, and returns it. If that fails, another engine may take
/// over, and at this point nothing is lost by that.
pub(super) fn registered(
    mut engine: Box<dyn Engine>,
    receivers: &[BatchReceiver],
) -> Result<Box<dyn Engine>> {
    if let Err(error) = receivers.iter().try_for_each(|own| engine.register(&own.memory)) {
        engine.recover(error)?;
    }
    Ok(engine)
}

/// Calls `build` until it succeeds, and calls `on_failure` after each failure. Returns the last
/// error once `is_wanted` disconnects.
pub(super) fn keep_trying(
    build: impl Fn() -> Result<Box<dyn Engine>>,
    on_failure: impl Fn(),
    is_wanted: &Receiver<()>,
    health: &Health,
) -> Result<Box<dyn Engine>> {
    loop {
        let error = match build() {
            Ok(engine) => return Ok(engine),
            Err(error) => error,
        };
        let state = EngineState::Failed(format!("{error:#}"));
        if health.engine() != state {
            log::error!("packets are forwarded unmeasured until the engine can start: {error:#}");
            health.set_engine(state);
        }
        on_failure();
        if is_wanted.recv_timeout(RETRY) != Err(RecvTimeoutError::Timeout) {
            return Err(error);
        }
    }
}
