//! Compiles the CUDA kernels to PTX and the XDP program to BPF. clang needs no toolkit for either.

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
    // libbpf reads the map's layout from the debugging information.
    let status = Command::new(&clang)
        .args(["-target", "bpf", "-O2", "-g", "-fdebug-compilation-dir=.", "-Wall", "-c"])
        .args(["kernels/to_socket.bpf.c", "-o"])
        .arg(out.join("to_socket.o"))
        .status();
    assert!(status.is_ok_and(|own| own.success()), "clang cannot compile kernels/to_socket.bpf.c");
}
