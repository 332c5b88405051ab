//! cust's build scripts call this to find a toolkit and link `libcuda`. vate loads the driver at
//! run time instead, in src/engine/cuda/driver.rs.

/// Links nothing.
pub fn include_cuda() {}
