//! The tables that all gates share: their sizes, what a host without an alert teaches them, and what of
//! them is saved.

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};
use bytemuck::{Pod, Zeroable};
use indicatif::{HumanBytes, HumanCount};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use wire::packet::protocol::{TCP, UDP};
use wire::packet::{End, mark};

use super::admitted::{self, AdmittedPeers};
use super::demands::Demands;
use super::keys::neighbourhoods_in;
use super::known::{self, KEPT_SECONDS, KnownPeers, is_live};
use super::ports::{PortSamples, Run};
use super::sets::WAYS;
use super::tries::{SAFE_MILLIS, Tries};
use super::{Contact, HostId, Services};
use crate::support::time::SliceLength;
use crate::support::values::table;

/// However few peers are to be known, a table of ports has room for 128 whole runs.
const FEWEST_PORT_CELLS: usize = 1 << 16;
/// Expired peers are erased in this many steps, one each second.
const STEPS_TO_ERASE: usize = 600;
/// A saved record covers this many cells, which keeps it under the 16 MiB that a record may have.
const CELLS_IN_RECORD: usize = 1 << 19;

table! {
    /// The `[gate]` table. Its memory is taken only if an alert has a limit.
    #[derive(Copy)]
    GateSizes {
        /// How many known peers fit, of all hosts together. As many more can be admitted.
        known_peers: usize = 1 << 20,
        /// The size of the table of strangers' first tries.
        tries_mib: usize = 256,
    }
}

impl GateSizes {
    fn request_cells(self) -> usize {
        (2 * self.known_peers).max(FEWEST_PORT_CELLS)
    }

    fn answer_cells(self) -> usize {
        (self.known_peers / 4).max(FEWEST_PORT_CELLS)
    }

    /// Returns the bytes of all the tables.
    pub fn memory(self) -> u64 {
        // A peer also has one cell for its demand.
        let of_peers =
            self.known_peers * (known::CELLS_FOR_EACH_PEER + admitted::CELLS_FOR_EACH_PEER + 1);
        let cells = of_peers + self.request_cells() + self.answer_cells();
        (cells * size_of::<u64>() + (self.tries_mib << 20)) as u64
    }

    /// Returns the rate of first tries, in packets a second, at which 99 in 100 still find room.
    ///
    /// By Erlang's loss formula, a set of 8 cells turns one in 100 away when 3.1 are busy on average.
    pub fn tries_a_second(self) -> u64 {
        let sets = (self.tries_mib << 20) / size_of::<u64>() / WAYS;
        sets as u64 * 3100 / SAFE_MILLIS
    }
}

/// Says what fits.
impl std::fmt::Display for GateSizes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [peers, tries] = [self.known_peers as u64, self.tries_a_second()].map(HumanCount);
        let bytes = HumanBytes(self.memory());
        write!(
            f,
            "the gate takes {bytes}, for {peers} known peers and {tries} first tries a second"
        )
    }
}

pub struct GateMemory {
    /// The secret from which all hashes are drawn.
    key: u64,
    pub(super) known: KnownPeers,
    pub(super) admitted: AdmittedPeers,
    pub(super) tries: Tries,
    pub(super) demands: Demands,
    requests: PortSamples,
    answers: PortSamples,
}

impl GateMemory {
    pub fn new(sizes: GateSizes, key: u64, slice_length: SliceLength) -> Result<Self> {
        let allocate = || {
            anyhow::Ok(Self {
                key,
                known: KnownPeers::new(sizes.known_peers, slice_length.millis().div_ceil(1000))?,
                admitted: AdmittedPeers::new(sizes.known_peers)?,
                tries: Tries::new(sizes.tries_mib << 20)?,
                demands: Demands::new(sizes.known_peers)?,
                requests: PortSamples::of_requests(sizes.request_cells())?,
                answers: PortSamples::of_answers(sizes.answer_cells())?,
            })
        };
        allocate().context("gate.known_peers or gate.tries_mib is too large")
    }

    #[inline]
    pub fn id_of(&self, host: IpNet) -> HostId {
        HostId::new(self.key, host)
    }

    /// Learns from a sampled packet that has `host` at `host_end`. While an alert is open on either end,
    /// `is_calm` is false, and only answers count: they show a new service, and a flood cannot send them.
    #[inline]
    pub fn learn(
        &self,
        host: HostId,
        host_end: End,
        contact: &Contact,
        is_calm: bool,
        second: u64,
    ) {
        let packet = contact.transport;
        let peer = host.peer(contact.peer);
        if is_calm {
            self.known.learn(host, peer, second);
        }
        if !packet.has(mark::HAS_PORTS) || !matches!(packet.protocol, TCP | UDP) {
            return;
        }
        let run = Run { host, host_end, protocol: packet.protocol };
        if is_calm {
            self.requests.note(run, peer, packet.ports, second);
        }
        if packet.protocol == UDP || packet.marks & mark::FLAGS == mark::SYN | mark::ACK {
            let [served, client] = packet.ports;
            self.answers.note(
                Run { host_end: host_end.other(), ..run },
                peer,
                [client, served],
                second,
            );
        }
    }

    /// Returns the ports at which the host had its peers before the second `learned_before`.
    pub fn earlier_services(
        &self,
        host: HostId,
        host_end: End,
        learned_before: u64,
        second: u64,
    ) -> Services {
        let mut services = Services::default();
        services.add(
            &self.requests,
            host,
            host_end,
            second.saturating_sub(learned_before) + 1,
            second,
        );
        services
    }

    /// Adds the ports that answer now, and returns whether any is new.
    pub fn add_answering(
        &self,
        services: &mut Services,
        host: HostId,
        host_end: End,
        second: u64,
    ) -> bool {
        services.add(&self.answers, host, host_end, 0, second)
    }

    /// Forgets what each of the `hosts` has taught from its second on, which may have been an attack. All hosts
    /// within the `subnets` forget their peers likewise.
    pub fn forget_since(&self, hosts: &[(IpNet, u64)], subnets: &[(IpNet, u64)], second: u64) {
        let neighbourhoods = subnets.iter().flat_map(|&(subnet, since)| {
            neighbourhoods_in(subnet).map(move |own| (self.id_of(own), since))
        });
        let ids = hosts.iter().map(|&(host, since)| (self.id_of(host), since));
        self.known.forget_since(ids, neighbourhoods, second);
        for &(host, since) in hosts {
            self.forget_ports(self.id_of(host), &(since..=second), second);
        }
    }

    /// Forgets the ports at which a host has got peers in these `seconds`.
    pub fn forget_ports(&self, host: HostId, seconds: &RangeInclusive<u64>, second: u64) {
        for host_end in End::BOTH {
            for protocol in [TCP, UDP] {
                self.requests.forget(Run { host, host_end, protocol }, seconds, second);
            }
        }
    }

    /// Erases the expired peers of the parts of the table that are due after the second `earlier`.
    pub fn erase_expired(&self, earlier: u64, second: u64) {
        let sets = self.known.sets.all().len();
        for due in (earlier..second).rev().take(STEPS_TO_ERASE) {
            let step = due as usize % STEPS_TO_ERASE;
            self.known.erase_expired(
                sets * step / STEPS_TO_ERASE..sets * (step + 1) / STEPS_TO_ERASE,
                second,
            );
        }
    }

    /// Returns the known peers and the ports' requests as records for the state file. Any thread may call
    /// this while the lcores go on.
    pub fn save(&self, second: u64) -> impl Iterator<Item = Vec<u8>> {
        let tables =
            [(KNOWN, self.known.sets.all().as_flattened()), (REQUESTS, self.requests.cells.get())];
        tables.into_iter().flat_map(move |(table, cells)| {
            let head = RecordHead { table, key: self.key, cells: cells.len() as u64, second };
            (0..).step_by(CELLS_IN_RECORD).zip(cells.chunks(CELLS_IN_RECORD)).map(
                move |(first, part)| {
                    let mut record = bytemuck::bytes_of(&head).to_vec();
                    for (number, cell) in (first..).zip(part) {
                        let value = cell.load(Relaxed);
                        if is_live(value, second) {
                            record.extend(bytemuck::bytes_of::<SavedCell>(&[number, value]));
                        }
                    }
                    record
                },
            )
        })
    }

    /// Takes back a record of [`Self::save`], and with it the key. No gate may have been made yet.
    pub fn restore(&mut self, record: &[u8], second: u64) {
        let Some((head, cells)) = record.split_at_checked(size_of::<RecordHead>()) else { return };
        let head: RecordHead = bytemuck::pod_read_unaligned(head);
        // After so long the stamps may have come round, and would look new.
        if second.abs_diff(head.second) > KEPT_SECONDS || head.cells >> u32::BITS != 0 {
            return;
        }
        self.key = head.key;
        let cells = cells
            .chunks_exact(size_of::<SavedCell>())
            .map(bytemuck::pod_read_unaligned::<SavedCell>);
        for [number, value] in
            cells.filter(|&[number, value]| number < head.cells && is_live(value, second))
        {
            match head.table {
                KNOWN => self.known.restore(
                    number / WAYS as u64,
                    head.cells.div_ceil(WAYS as u64),
                    value,
                    second,
                ),
                // In a table of another size the runs lie elsewhere, and the ports are learned anew.
                REQUESTS if head.cells == self.requests.cells.get().len() as u64 => {
                    self.requests.restore(number, value, second)
                }
                _ => {}
            }
        }
    }
}

// The tables that are saved.
const KNOWN: u64 = 1;
const REQUESTS: u64 = 2;

/// The start of a saved record. Its bytes are part of the state file's format.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct RecordHead {
    table: u64,
    key: u64,
    /// How many cells the whole table has.
    cells: u64,
    /// When the record was saved, in Unix time.
    second: u64,
}

/// A cell's number in its table, and its value.
type SavedCell = [u64; 2];
