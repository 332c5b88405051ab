//! Where packets come from. Each source feeds a lane of the same pipeline.

pub mod capture;
pub mod generator;
pub mod ports;
