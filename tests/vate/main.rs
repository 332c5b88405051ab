//! The binary, driven as a user drives it.

mod accuracy;
mod alerts;
mod attack;
mod captures;
mod cluster;
mod commands;
mod cuda;
mod forwarding;
mod input;
mod questions;
mod released;
mod replay;
mod restart;
mod support;
mod watch;
