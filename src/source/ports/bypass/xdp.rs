//! What DPDK's driver net_af_xdp needs of an interface.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::sync::OnceLock;

use anyhow::Result;
use dpdk::Interface;
use rustix::fs::{MemfdFlags, memfd_create};

use super::iproute::Link;
use crate::support::words::quoted;

pub const PROGRAM_NAME: &str = "vate_to_socket";
const PROGRAM: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/to_socket.o"));
/// A frame must fit in one page, with DPDK's headers, XDP's headroom and two tags.
const LARGEST_MTU: u32 = 3498;

/// Returns a path from which the driver can load the XDP program, for as long as the process lives.
pub fn path_of_program() -> Result<String> {
    static FILE: OnceLock<File> = OnceLock::new();
    let mut file = File::from(memfd_create(PROGRAM_NAME, MemfdFlags::CLOEXEC)?);
    file.write_all(PROGRAM)?;
    Ok(format!("/proc/self/fd/{}", FILE.get_or_init(|| file).as_raw_fd()))
}

/// Returns how many sockets the interface needs: one for each of its receive queues.
pub fn queues_of(name: &str) -> u16 {
    Interface::find(name).map_or(1, |interface| interface.queues().combined.max(1))
}

/// Returns why the interface cannot run on AF_XDP, or `None` if it can.
pub fn lack_for_xdp(name: &str) -> Result<Option<String>> {
    let link = Link::read(name)?;
    let queues = Interface::find(name)?.queues();
    let word = quoted(name);
    Ok(if link.mtu > LARGEST_MTU {
        Some(format!(
            "the interface {name} has an MTU of {}, and AF_XDP takes at most {LARGEST_MTU}; lower it on the whole link, or do without dpdk.bypass",
            link.mtu
        ))
    } else if queues.receiving_only + queues.combined > queues.combined.max(1) {
        let combined = u16::from(queues.combined > 0);
        Some(format!(
            "the interface {name} has queues that only receive, and DPDK gives a socket to one of those at most; run: ethtool -L {word} rx {}",
            1 - combined
        ))
    } else {
        let foreign = link.program().flatten().filter(|&program| program != PROGRAM_NAME);
        foreign.map(|program| {
            format!("the interface {name} has the XDP program {program}, and can have only one")
        })
    })
}
