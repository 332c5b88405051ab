//! The binary, driven as a user drives it.

mod accuracy;
mod alerts;
mod attack;
mod captures;
mod clocks;
mod cluster;
mod commands;
mod cuda;
mod delivery;
mod evidence;
mod forwarding;
mod headers;
mod inline;
mod input;
mod interfaces;
mod limits;
mod matching;
mod nats;
mod questions;
mod released;
mod replay;
mod restart;
mod screens;
mod support;
mod watch;
