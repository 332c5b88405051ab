//! Where packets come from. Each source feeds a lane of the same pipeline.

pub mod captures;
pub mod collector;
pub mod generator;
pub mod ports;
