//! One measure's sums in each slice of the longest window, with a bound on their number.

use std::collections::VecDeque;
use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use foldhash::HashMap;
use sketch::Host;

use super::open_slice::{Entry, OpenSlice};
use super::sum::{Sum, WindowSum};
use crate::channel::{HostVolume, PackedHost};
use crate::support::amount::Unit;
use crate::support::time::Slice;

/// How much one measure may keep.
#[derive(Clone, Copy)]
pub struct Room {
    pub hosts_in_slice: usize,
    /// The entries of all closed slices together.
    pub entries: usize,
}

impl Room {
    /// The hosts are what a hash table of 2^16 buckets holds.
    pub const USUAL: Self = Self { hosts_in_slice: 7 << 13, entries: 1 << 20 };
    pub const UNBOUNDED: Self = Self { hosts_in_slice: usize::MAX, entries: usize::MAX };

    pub fn memory(self) -> u64 {
        // The open slice has its table and a copy to sort. Thinning needs a number for each entry.
        let entries = self.entries + 4 * self.hosts_in_slice;
        (entries * (size_of::<Entry>() + size_of::<f64>())) as u64
    }
}

#[derive(Clone, Default)]
struct ClosedSlice {
    entries: Vec<Entry>,
    /// The most that a host can have had which has no entry.
    floor: f64,
    /// The largest [`Sum::step`] of the entries, and the largest amount.
    coarsest_step: f64,
    heaviest: f64,
    /// Whether late volumes have been added, so that a host can have several entries.
    has_repeats: bool,
}

impl ClosedSlice {
    fn new(entries: impl ExactSizeIterator<Item = Entry>, floor: f64) -> Self {
        let mut slice =
            Self { entries: Vec::with_capacity(entries.len()), floor, ..Self::default() };
        entries.for_each(|entry| slice.push(entry));
        slice
    }

    fn push(&mut self, entry: Entry) {
        self.coarsest_step = self.coarsest_step.max(entry.sum.step());
        self.heaviest = self.heaviest.max(entry.sum.amount);
        self.entries.push(entry);
    }

    /// Adds up each host's entries.
    fn merged(&self) -> Self {
        let mut sums = HashMap::<PackedHost, Sum>::default();
        for &Entry { host, sum } in &self.entries {
            // The floor is in each entry's `dropped`, and must count only once.
            let more = Sum { dropped: sum.dropped - self.floor, ..sum };
            sums.entry(host).and_modify(|total| total.add(more)).or_insert(sum);
        }
        Self::new(sums.into_iter().map(|(host, sum)| Entry { host, sum }), self.floor)
    }

    /// Drops the entries that cannot have more than `cut`.
    fn thin(&mut self, cut: f64) {
        self.entries.retain(|entry| {
            let is_kept = entry.sum.at_most() > cut;
            if !is_kept {
                self.floor = self.floor.max(entry.sum.at_most());
            }
            is_kept
        });
        // A copy frees the whole block. Shrinking it would leave a gap that no later slice fits in.
        self.entries = self.entries.clone();
    }
}

pub struct Window {
    unit: Unit,
    open: OpenSlice,
    /// The slices before the open one, newest first. A save shares them.
    closed: VecDeque<Arc<ClosedSlice>>,
    /// The number of slices in the longest window, with the open one.
    slices: usize,
    /// How many entries the closed slices have.
    entries: usize,
    room: Room,
}

impl Window {
    pub fn new(unit: Unit, slices: u32, room: Room) -> Self {
        let open = OpenSlice::new(room.hosts_in_slice);
        Self { unit, open, closed: VecDeque::new(), slices: slices as usize, entries: 0, room }
    }

    /// Adds a volume to the slice that is `age` slices before the open one. If an edge's backlog counted
    /// in the open slice, it would look like a flood.
    pub fn add(&mut self, &HostVolume { host, volume }: &HostVolume, age: u64) {
        let sum = Sum { amount: volume.amount(self.unit), variance: volume.variance, dropped: 0.0 };
        if age == 0 {
            return self.open.add(host, sum);
        }
        let Some(slice) = self.closed.get_mut(age as usize - 1).map(Arc::make_mut) else { return };
        if slice.entries.len() / 2 < self.room.hosts_in_slice {
            slice.push(Entry { host, sum: Sum { dropped: slice.floor, ..sum } });
            slice.has_repeats = true;
            self.entries += 1;
            self.keep_within_room();
        }
    }

    /// Gives each host one entry in each slice again, which [`Self::sum_up`] needs to find the heavy ones.
    pub fn merge_late_volumes(&mut self) {
        for slice in self.closed.iter_mut().filter(|slice| slice.has_repeats) {
            let merged = slice.merged();
            self.entries -= slice.entries.len() - merged.entries.len();
            *slice = Arc::new(merged);
        }
    }

    pub fn preserve(&mut self) {
        let closed = ClosedSlice::new(self.open.entries(), self.open.floor);
        self.open.clear();
        self.entries += closed.entries.len();
        self.closed.push_front(Arc::new(closed));
        if self.closed.len() >= self.slices
            && let Some(oldest) = self.closed.pop_back()
        {
            self.entries -= oldest.entries.len();
        }
        self.keep_within_room();
    }

    /// Drops the lightest quarter of the entries, if there are too many.
    fn keep_within_room(&mut self) {
        if self.entries <= self.room.entries {
            return;
        }
        let entries = self.closed.iter().flat_map(|slice| &slice.entries);
        let mut sizes = Vec::with_capacity(self.entries);
        sizes.extend(entries.map(|entry| entry.sum.at_most()));
        let to_drop = sizes.len() - self.room.entries / 4 * 3;
        let cut = *sizes.select_nth_unstable_by(to_drop - 1, f64::total_cmp).1;
        self.closed.iter_mut().for_each(|slice| Arc::make_mut(slice).thin(cut));
        self.entries = self.closed.iter().map(|slice| slice.entries.len()).sum();
    }

    /// Returns whether a host with this amount may have been dropped from one of the last two slices.
    pub fn may_lack(&self, amount: f64) -> bool {
        self.closed.front().map_or(0.0, |slice| slice.floor).max(self.open.floor) >= amount
    }

    /// Calls `each` with a host, a window, the host's sum in it, and whether the host is `watched`. It does
    /// so for all the `windows`, which come shortest first. A host's mean cannot reach `least` unless one
    /// of its slices does, so only such hosts are added up, beside the watched ones.
    pub fn sum_up(
        &self,
        windows: &[u32],
        least: f64,
        watched: impl Iterator<Item = Host>,
        mut each: impl FnMut(Host, u32, WindowSum, bool),
    ) {
        let open = ClosedSlice::new(self.open.entries(), self.open.floor);
        let longest = windows.last().map_or(0, |&slices| slices as usize);
        let slices =
            || [&open].into_iter().chain(self.closed.iter().map(|own| &**own)).take(longest);

        // By host, its sum so far and whether it is watched.
        let mut sums: HashMap<PackedHost, (Sum, bool)> =
            watched.map(|host| (PackedHost::new(host), (Sum::default(), true))).collect();
        for slice in slices().filter(|slice| slice.heaviest >= least) {
            for entry in slice.entries.iter().filter(|entry| entry.sum.amount >= least) {
                sums.entry(entry.host).or_default();
            }
        }
        if sums.is_empty() {
            return;
        }

        // Every host may lack each slice's floor. One that has an entry there takes that off again.
        let mut floors = 0.0;
        let mut coarsest_step = 0.0;
        let mut slices = slices();
        let mut added = 0;
        for &window in windows {
            for slice in slices.by_ref().take((window - added) as usize) {
                floors += slice.floor;
                coarsest_step = slice.coarsest_step.max(coarsest_step);
                for Entry { host, sum } in &slice.entries {
                    if let Some((total, _)) = sums.get_mut(host) {
                        total.add(Sum { dropped: sum.dropped - slice.floor, ..*sum });
                    }
                }
            }
            added = window;
            for (host, &(total, is_watched)) in &sums {
                let sum = Sum { dropped: total.dropped + floors, ..total };
                each(host.get(), window, WindowSum { sum, coarsest_step }, is_watched);
            }
        }
    }

    pub fn save(&self, measure: u8, open: Slice) -> impl Iterator<Item = SavedSlice> {
        let numbered = (1..).zip(&self.closed);
        let with_traffic = numbered.filter(|(_, own)| !own.entries.is_empty() || own.floor > 0.0);
        with_traffic.map(move |(age, contents)| SavedSlice {
            head: SavedHead {
                measure: measure.into(),
                slice: open.minus(age),
                floor: contents.floor,
            },
            contents: contents.clone(),
        })
    }

    pub fn restore(&mut self, saved: SavedSlice, open: Slice) {
        let age = open.since(saved.head.slice) as usize;
        if (1..self.slices).contains(&age) {
            self.closed.resize_with(self.closed.len().max(age), Arc::default);
            self.entries += saved.contents.entries.len();
            let replaced = std::mem::replace(&mut self.closed[age - 1], saved.contents);
            self.entries -= replaced.entries.len();
            self.keep_within_room();
        }
    }
}

/// The start of a saved slice, which its entries follow. Its bytes are part of the state file's format.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct SavedHead {
    measure: u64,
    slice: Slice,
    floor: f64,
}

/// One measure's closed slice, on its way to or from the state file.
pub struct SavedSlice {
    head: SavedHead,
    contents: Arc<ClosedSlice>,
}

impl SavedSlice {
    pub(super) fn measure(&self) -> usize {
        self.head.measure as usize
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [bytemuck::bytes_of(&self.head), bytemuck::cast_slice(&self.contents.entries)].concat()
    }

    pub(super) fn from_bytes(record: &[u8]) -> Option<Self> {
        let (head, entries) = record.split_at_checked(size_of::<SavedHead>())?;
        let head: SavedHead = bytemuck::pod_read_unaligned(head);
        let entries = entries.chunks_exact(size_of::<Entry>()).map(bytemuck::pod_read_unaligned);
        Some(Self { head, contents: Arc::new(ClosedSlice::new(entries, head.floor)) })
    }
}
