//! Compiles the shim and generates the bindings, both with the flags that libdpdk asks for.

use std::{env, path::PathBuf, process::Command};

const FUNCTIONS: &str = "shim_.*|rte_eal_(init|cleanup|remote_launch|wait_lcore)|rte_strerror|rte_dev_probe|rte_eal_hotplug_remove\
    |rte_get_tsc_hz|rte_pktmbuf_(pool_create|free_bulk)|rte_mempool_free\
    |rte_eth_(promiscuous_enable|stats_get|xstats_get_(id_by_name|by_id))\
    |rte_eth_[rt]x_(queue_setup|burst_mode_get)\
    |rte_eth_dev_(get_port_by_name|info_get|socket_id|configure|adjust_nb_rx_tx_desc)\
    |rte_eth_dev_(start|stop|close|set_mtu|set_link_(up|down))";

/// The pkg-config crate drops `-march` and `-include`, which DPDK's headers need.
fn pkg_config(what: &str) -> Vec<String> {
    let output = Command::new("pkg-config").args([what, "libdpdk"]).output();
    let output = output.ok().filter(|output| output.status.success());
    let output = output.expect("pkg-config cannot find libdpdk; run scripts/setup");
    String::from_utf8_lossy(&output.stdout).split_whitespace().map(String::from).collect()
}

fn main() {
    println!("cargo::rerun-if-changed=src");
    println!("cargo::rerun-if-env-changed=PKG_CONFIG_PATH");
    let flags = pkg_config("--cflags");

    let sources = ["src/shim.c", "src/interface.c"];
    cc::Build::new().files(sources).flags(&flags).opt_level(3).compile("dpdk_shim");
    for flag in pkg_config("--libs-only-L") {
        println!("cargo::rustc-link-search=native={}", flag.trim_start_matches("-L"));
    }
    for library in ["rte_ethdev", "rte_mbuf", "rte_mempool", "rte_eal"] {
        println!("cargo::rustc-link-lib={library}");
    }

    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    bindgen::builder()
        .headers(["src/shim.h", "src/interface.h"])
        .clang_args(&flags)
        .allowlist_function(FUNCTIONS)
        .allowlist_var("SHIM_.*|RTE_EAL_PMD_PATH")
        .opaque_type("rte_mbuf|rte_mempool|rte_device")
        .derive_default(true)
        .generate_comments(false)
        .generate()
        .expect("bindgen cannot read DPDK's headers")
        .write_to_file(out.join("bindings.rs"))
        .expect("cannot write the bindings");
}
