//! Compiles the shim and generates the bindings, both with the flags that libdpdk asks for.

use std::{env, path::PathBuf, process::Command};

const FUNCTIONS: &str = "shim_.*|rte_eal_(init|cleanup|remote_launch|wait_lcore)|rte_strerror\
    |rte_get_tsc_hz|rte_pktmbuf_(pool_create|free_bulk)|rte_eth_promiscuous_enable\
    |rte_eth_stats_get|rte_eth_[rt]x_queue_setup\
    |rte_eth_dev_(get_port_by_name|info_get|socket_id|configure|adjust_nb_rx_tx_desc|start|stop|close)";

/// The pkg-config crate drops `-march` and `-include`, which DPDK's headers need.
fn pkg_config(what: &str) -> Vec<String> {
    let output = Command::new("pkg-config").args([what, "libdpdk"]).output();
    let output = output.ok().filter(|output| output.status.success());
    let output = output.expect("pkg-config cannot find libdpdk; run scripts/setup");
    String::from_utf8_lossy(&output.stdout).split_whitespace().map(String::from).collect()
}

fn main() {
    println!("cargo::rerun-if-changed=src/shim.c");
    println!("cargo::rerun-if-changed=src/shim.h");
    println!("cargo::rerun-if-env-changed=PKG_CONFIG_PATH");
    let flags = pkg_config("--cflags");

    cc::Build::new().file("src/shim.c").flags(&flags).opt_level(3).compile("dpdk_shim");
    for flag in pkg_config("--libs-only-L") {
        println!("cargo::rustc-link-search=native={}", flag.trim_start_matches("-L"));
    }
    for library in ["rte_ethdev", "rte_mbuf", "rte_mempool", "rte_eal"] {
        println!("cargo::rustc-link-lib={library}");
    }

    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    bindgen::builder()
        .header("src/shim.h")
        .clang_args(&flags)
        .allowlist_function(FUNCTIONS)
        .allowlist_var("SHIM_.*")
        .opaque_type("rte_mbuf|rte_mempool|rte_device")
        .derive_default(true)
        .generate_comments(false)
        .generate()
        .expect("bindgen cannot read DPDK's headers")
        .write_to_file(out.join("bindings.rs"))
        .expect("cannot write the bindings");
}
