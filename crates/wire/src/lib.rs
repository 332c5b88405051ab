//! Bytes in, fields out: the parsers of frames, of capture files and of flow export, and the match
//! on a packet's fields. They know nothing of counting.
//!
//! This crate is public only for the appliance, and may change in any release.

#![forbid(unsafe_code)]

pub mod capture;
pub mod flow;
pub mod matching;
pub mod packet;
