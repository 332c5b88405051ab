//! A UDP socket with a large buffer, and what the kernel drops from it.

use std::net::{SocketAddr, UdpSocket};

use anyhow::{Context, Result};
use rustix::net::{AddressFamily, SocketFlags, SocketType, sockopt};

/// The receive buffer to ask for, which is large because routers send their records in bursts. The
/// kernel doubles this, for its own overhead.
const BUFFER: usize = 32 << 20;
/// A smaller buffer than this gets a warning, since it loses a burst of a few thousand datagrams.
const LEAST_BUFFER: usize = 4 << 20;

/// A non-blocking UDP socket that receives flow export.
pub struct Socket {
    pub udp: UdpSocket,
    /// The bound address. If port 0 was asked for, this has the port that the kernel chose.
    pub address: SocketAddr,
    /// The inode number, by which the socket is found in /proc.
    inode: String,
    /// The kernel's count of drops when it was last read.
    dropped: u64,
}

impl Socket {
    /// Binds a socket to `address`. `all` is every address that vate listens on: `[::]` takes IPv4
    /// too, unless one of those is for IPv4 on the same port.
    pub fn open(address: SocketAddr, all: &[SocketAddr]) -> Result<Self> {
        let open = || {
            let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
            let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
            let socket = rustix::net::socket_with(family, SocketType::DGRAM, flags, None)?;
            if address.is_ipv6() {
                sockopt::set_ipv6_v6only(
                    &socket,
                    all.iter().any(|other| other.is_ipv4() && other.port() == address.port()),
                )?;
            }
            // Without CAP_NET_ADMIN the kernel keeps to net.core.rmem_max.
            sockopt::set_socket_recv_buffer_size_force(&socket, BUFFER)
                .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, BUFFER))?;
            rustix::net::bind(&socket, &address)?;
            let inode = rustix::fs::fstat(&socket)?.st_ino.to_string();
            let udp = UdpSocket::from(socket);
            anyhow::Ok(Self { address: udp.local_addr()?, udp, inode, dropped: 0 })
        };
        open()
            .with_context(|| format!("cannot listen on {address}; free it, or change flows.listen"))
    }

    /// Returns a warning for the user if the kernel granted less than [`LEAST_BUFFER`].
    pub fn lack_of_buffer(&self) -> Option<String> {
        let size = sockopt::socket_recv_buffer_size(&self.udp).ok()? / 2;
        (size < LEAST_BUFFER).then(|| {
            format!("the buffer of {} has only {} KiB, so bursts of flow export may be lost; run: sysctl -w net.core.rmem_max={BUFFER}", self.address, size >> 10)
        })
    }

    /// Returns how many datagrams the kernel has dropped since the last call.
    ///
    /// The count comes from /proc, because SO_RXQ_OVFL would tell of drops only with the next
    /// datagram, which may come much later.
    pub fn newly_dropped(&mut self) -> u64 {
        /// The columns of proc_net(5).
        const INODE: usize = 9;
        const DROPS: usize = 12;
        let table =
            if self.address.is_ipv4() { "/proc/self/net/udp" } else { "/proc/self/net/udp6" };
        let table = std::fs::read_to_string(table).unwrap_or_default();
        let mut lines = table.lines().map(str::split_whitespace);
        let own = lines.find(|line| line.clone().nth(INODE) == Some(&self.inode));
        let dropped =
            own.and_then(|mut line| line.nth(DROPS)?.parse::<u64>().ok()).unwrap_or(self.dropped);
        // The kernel's counter has 32 bits.
        u64::from(dropped.wrapping_sub(std::mem::replace(&mut self.dropped, dropped)) as u32)
    }
}
