//! Compiles the kernels to PTX with clang, which needs no CUDA toolkit for that.

use std::{env, path::PathBuf, process::Command};

const FLAGS: &str = "-x cuda --cuda-device-only --cuda-gpu-arch=sm_70 -nocudainc -nocudalib \
    -std=c++17 -O3 -Wall -Wextra -S -include kernels/clang_prelude.cuh";

fn main() {
    println!("cargo::rerun-if-changed=kernels");
    println!("cargo::rerun-if-env-changed=CLANG");
    if env::var_os("CARGO_FEATURE_APPLIANCE").is_none() {
        return;
    }
    let clang = env::var_os("CLANG").unwrap_or_else(|| "clang".into());
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    for kernel in ["scan", "estimate", "preserve"] {
        let status = Command::new(&clang)
            .args(FLAGS.split_whitespace())
            // An installed toolkit would raise the PTX version, and with it the driver needed.
            .arg(format!("--cuda-path={}", out.display()))
            .arg(format!("kernels/{kernel}.cu"))
            .arg("-o")
            .arg(out.join(format!("{kernel}.ptx")))
            .status()
            .expect("cannot run clang; run scripts/setup, or name another in CLANG");
        assert!(status.success(), "clang cannot compile kernels/{kernel}.cu");
    }
}
