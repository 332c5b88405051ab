//! Bytes in, fields out: the parsers of frames and of capture files. They know nothing of counting.

pub mod capture;
pub mod flow;
pub mod packet;
