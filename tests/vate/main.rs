//! The binary, driven as a user drives it.

mod accuracy;
mod alerts;
mod attack;
mod captures;
mod cluster;
mod commands;
mod cuda;
mod forwarding;
mod inline;
mod input;
mod interfaces;
mod nats;
mod questions;
mod released;
mod replay;
mod restart;
mod screens;
mod support;
mod watch;
