//! Spreads a flow record's traffic evenly, from its arrival on, for as long as the flow lasted. Steady
//! flows then add up to the truth in any window, and one long flow makes no spike.
//!
//! Only flow export comes here, and so never an lcore.

use foldhash::HashMap;

use crate::channel::{BatchSender, HostVolume, PackedHost, Volume};
use crate::stats::loss::Loss;
use crate::support::time::Slice;

/// The most entries. It is what a hash table of 2^19 buckets holds.
const MOST_ENTRIES: usize = 7 << 16;

#[derive(Default)]
pub struct SpreadFlows {
    /// The volume in each slice, by the host and by the slice before which the flows end.
    parts: HashMap<(PackedHost, Slice), Volume>,
}

impl SpreadFlows {
    pub const MEMORY: u64 = (size_of::<((PackedHost, Slice), Volume)>() as u64 + 1) << 19;

    pub fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    /// Takes a flow that has the volume of `part` in each of `slices` slices. The first of those is the
    /// sender's, which the caller sees to.
    pub fn add(&mut self, part: HostVolume, slices: u64, sender: &mut BatchSender) {
        if self.parts.len() == MOST_ENTRIES {
            self.drop_lighter_half();
            sender.note_loss(Loss::Light);
        }
        let end = sender.slice().unwrap_or_default().plus(slices);
        self.parts.entry((part.host, end)).or_default().add(part.volume);
    }

    /// Makes room in a way that hides no flood. Hosts go by their sums, since a flood of many small flows
    /// has many entries.
    fn drop_lighter_half(&mut self) {
        let mut by_host = HashMap::<PackedHost, f64>::default();
        for (&(host, _), volume) in &self.parts {
            *by_host.entry(host).or_default() += volume.bytes.max(volume.packets);
        }
        let mut entries: Vec<_> = self.parts.drain().collect();
        entries.select_nth_unstable_by(MOST_ENTRIES / 2, |((one, _), _), ((other, _), _)| {
            by_host[other].total_cmp(&by_host[one])
        });
        self.parts.extend(entries.into_iter().take(MOST_ENTRIES / 2));
    }

    /// Sends the parts of the sender's slice, and forgets the flows that have ended.
    pub fn send_parts(&mut self, sender: &mut BatchSender) {
        let slice = sender.slice().unwrap_or_default();
        let mut by_host = HashMap::<PackedHost, Volume>::default();
        self.parts.retain(|&(host, end), volume| {
            if slice < end {
                by_host.entry(host).or_default().add(*volume);
            }
            slice.next() < end
        });
        for (host, volume) in by_host {
            sender.add_volume(HostVolume { host, volume });
        }
    }
}
