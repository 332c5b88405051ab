//! What `dpdk.bypass` lacks: of the kernel, of the unit's sandbox, and of each interface.

use dpdk::Interface;
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

use super::Subject;
use crate::source::ports::PortSpec;
use crate::source::ports::bypass::{lack_for_xdp, require_free, warning_of_earlier_rules};

/// Before this, AF_XDP cannot poll a NIC without putting the lcore to sleep.
const OLDEST_KERNEL: [u32; 2] = [5, 11];
/// What conf/af-xdp.conf adds to the unit.
const ALLOWANCES: [(&str, &str); 3] = [
    ("CapabilityBoundingSet", "CAP_BPF"),
    ("RestrictAddressFamilies", "AF_XDP"),
    ("SystemCallFilter", "bpf"),
];
const ALLOW_AF_XDP: &str = "install -D -m 644 -t /etc/systemd/system/vate.service.d \
    /usr/share/doc/vate/conf/af-xdp.conf && systemctl daemon-reload";

impl Subject<'_> {
    pub(super) fn lacks_of_bypass(&self, ports: &[PortSpec]) -> Vec<String> {
        if !self.resolved.ports.bypass {
            return Vec::new();
        }
        let mut lacks: Vec<String> = self.lack_of_kernel().into_iter().collect();
        if self
            .unit
            .as_ref()
            .is_some_and(|unit| !ALLOWANCES.iter().all(|(key, word)| unit.has(key, word)))
        {
            lacks.push(format!("the unit's sandbox forbids AF_XDP; run: {ALLOW_AF_XDP}"));
        }
        // An interface that is missing has been named as a lack already.
        for name in ports
            .iter()
            .filter_map(PortSpec::interface)
            .filter(|name| Interface::find(name).is_ok())
        {
            lacks.extend(require_free(name).err().map(|error| format!("{error:#}")));
            lacks.extend(lack_for_xdp(name).ok().flatten());
            // Such a rule may be harmless, so it is no lack.
            if let Some(warning) = warning_of_earlier_rules(name) {
                log::warn!("{warning}");
            }
        }
        lacks
    }

    fn lack_of_kernel(&self) -> Option<String> {
        let release = self.machine.read("/proc/sys/kernel/osrelease").unwrap_or_default();
        let version: Vec<u32> =
            release.split(['.', '-']).map_while(|part| part.parse().ok()).collect();
        if version.len() >= 2 && version[..] < OLDEST_KERNEL[..] {
            return Some(format!("dpdk.bypass needs Linux 5.11 or later, and this is {release}"));
        }
        let socket = socket_with(AddressFamily::XDP, SocketType::RAW, SocketFlags::CLOEXEC, None);
        (socket.err() == Some(Errno::AFNOSUPPORT)).then(|| {
            "dpdk.bypass needs AF_XDP, and this kernel was built without CONFIG_XDP_SOCKETS".into()
        })
    }
}
