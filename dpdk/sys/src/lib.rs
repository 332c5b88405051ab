//! Raw bindings to the part of libdpdk that the `dpdk` crate wraps.

// Generated code keeps C's names and bindgen's style.
#![allow(non_camel_case_types, non_snake_case, non_upper_case_globals)]
#![allow(unnecessary_transmutes, unsafe_op_in_unsafe_fn, clippy::all)]

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
