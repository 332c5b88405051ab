//! Whether there are huge pages enough, where the ports need them.

use std::collections::BTreeMap;

use super::Subject;
use crate::source::ports::Mbufs;

const MIB: u64 = 1 << 20;
/// The bytes allowed on each NUMA node for the drivers' rings and tables.
const BESIDE_MBUFS: u64 = 128 * MIB;
/// The sizes of huge pages, in KiB as sysfs names them.
const SMALL_PAGE: u64 = 2048;
const LARGE_PAGE: u64 = 1 << 20;

/// Bytes that the ports of one NUMA node need.
#[derive(Clone, Copy)]
struct Need {
    /// The need if each jumbo frame fits in one mbuf.
    whole: u64,
    /// The need if jumbo frames are chained over several smaller mbufs.
    chained: u64,
}

impl Subject<'_> {
    /// Returns a lack for each NUMA node that is short of huge pages, and one if transparent huge
    /// pages are off.
    pub(super) fn lacks_of_huge_pages(&self, mbufs: Mbufs) -> Vec<String> {
        let mut needs = BTreeMap::new();
        let is_turned_off = mbufs.dpdk.eal.iter().any(|word| word == "--no-huge");
        if mbufs.specs.iter().any(|port| !port.is_virtual) && !is_turned_off {
            for port in mbufs.specs {
                let least = Need { whole: BESIDE_MBUFS, chained: BESIDE_MBUFS };
                let need = needs.entry(self.machine.node_of(port)).or_insert(least);
                need.whole += mbufs.memory_of(port);
                need.chained += mbufs.chained().memory_of(port);
            }
        }
        let mut lacks: Vec<String> =
            needs.into_iter().filter_map(|(node, need)| self.lack_on(node, need)).collect();

        let modes = "/sys/kernel/mm/transparent_hugepage/enabled";
        if self.machine.read(modes).is_some_and(|modes| modes.contains("[never]")) {
            lacks.push(format!(
                "transparent huge pages are off, which slows the CPU engine; run: {}",
                set_for_good(modes, "madvise", "transparent")
            ));
        }
        lacks
    }

    /// Returns a lack if `node` has too few free huge pages for `need`. `None` as the node means
    /// the whole machine.
    fn lack_on(&self, node: Option<u32>, need: Need) -> Option<String> {
        let folder = match node {
            Some(node) => format!("/sys/devices/system/node/node{node}/hugepages"),
            None => "/sys/kernel/mm/hugepages".into(),
        };
        let file = |kib: u64, which: &str| format!("{folder}/hugepages-{kib}kB/{which}_hugepages");
        let pages = |kib, which| -> u64 {
            self.machine.read(&file(kib, which)).and_then(|text| text.parse().ok()).unwrap_or(0)
        };
        let bytes = |which| -> u64 {
            [SMALL_PAGE, LARGE_PAGE].into_iter().map(|kib| pages(kib, which) * (kib << 10)).sum()
        };
        let held_by_us = self.running.as_ref().map_or(0, |running| running.huge_pages);
        // A restart frees what the running process holds, but no more than this node has in use.
        let in_use = bytes("nr").saturating_sub(bytes("free"));
        let free = bytes("free") + held_by_us.min(in_use);

        let missing = need.whole.checked_sub(free).filter(|&missing| missing > 0)?;
        let total = pages(SMALL_PAGE, "nr") + missing.div_ceil(SMALL_PAGE << 10);
        let outcome = match free >= need.chained {
            true => ", so jumbo frames would be chained, off the NICs' fast path",
            false => "",
        };
        let name = node.map_or("huge-pages".into(), |node| format!("huge-pages-{node}"));
        Some(format!(
            "the ports need {} MiB of huge pages, and {} MiB are free{outcome}; run: {}",
            need.whole.div_ceil(MIB),
            free / MIB,
            set_for_good(&file(SMALL_PAGE, "nr"), &total.to_string(), &name)
        ))
    }
}

/// Returns a command that writes `value` to a sysfs `file` now, and has systemd-tmpfiles write it
/// at every boot. `name` goes into the name of the tmpfiles entry.
fn set_for_good(file: &str, value: &str, name: &str) -> String {
    format!(
        "echo {value} > {file} && echo 'w {file} - - - - {value}' > /etc/tmpfiles.d/vate-{name}.conf"
    )
}
