//! The binary, driven as a user drives it.

mod accuracy;
mod captures;
mod commands;
mod cuda;
mod forwarding;
mod replay;
mod support;
