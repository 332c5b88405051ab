//! What an edge publishes: a header, items, samples and volumes.

use anyhow::{Result, bail, ensure};
use bytemuck::{Pod, Zeroable};
use sketch::MAX_MEASURES;
use sketch::candidates::SampledPair;
use sketch::hash::Hasher;
use sketch::item::{HostKey, Item};

use crate::channel::HostVolume;
use crate::stats::loss::Loss;
use crate::support::time::{Slice, SliceLength};

const MAGIC: [u8; 4] = *b"VATE";
/// A message has the second version only if it has volumes. So a cluster without rates keeps to the first,
/// which is all that its older members read.
const VERSION: u16 = 1;
const VERSION_WITH_VOLUMES: u16 = 2;

/// The edge has sent all of this slice, and of those before it.
pub const ENDS_SLICE: u16 = 1;
/// The edge's input has ended.
pub const ENDS_INPUT: u16 = 2;
/// The edge's slices follow the wall clock, and not a capture's clock.
pub const LIVE: u16 = 4;
/// The slice lacks some packets: see [`Loss::Light`].
pub const LIGHT_LOSS: u16 = 8;
/// The slice lacks many packets: see [`Loss::Heavy`].
pub const HEAVY_LOSS: u16 = 16;
/// The input had no packet, and so no slice. This flag comes only with [`ENDS_INPUT`].
pub const NO_SLICE: u16 = 32;
/// Items of tier 0 were shed during the slice. The bit has this meaning only in a message that ends
/// neither a slice nor the input.
///
/// Shedding has no bit of its own, because a collector refuses a flag that it does not know. A
/// collector that does not know this meaning reads a light loss, which shedding is.
pub const SHED: u16 = LIGHT_LOSS;
/// The slice has input from sampled flow export.
///
/// Like [`SHED`], this reuses the bits of loss in a message that ends nothing. A collector that
/// does not know this meaning reads a heavy loss, and so still says that its counts may be too low.
pub const SAMPLED: u16 = LIGHT_LOSS | HEAVY_LOSS;
const ALL_FLAGS: u16 = 63;

/// The start of every message, laid out as it is sent.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct MessageHeader {
    magic: [u8; 4],
    version: u16,
    pub flags: u16,
    /// The digest of the settings that the edge works under.
    settings_digest: u64,
    /// A random number that the edge draws for each partition when it starts.
    pub series: u64,
    /// The message's number in its series, from 0. The edge skips a number where it dropped
    /// something.
    pub number: u64,
    pub slice: Slice,
    /// When the message was sent, in Unix milliseconds by the edge's clock.
    pub sent: u64,
    /// The number of items that follow the header.
    items: u32,
    /// The number of samples that follow the items.
    samples: u32,
}

impl MessageHeader {
    pub fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    /// Returns the loss that the edge reports for the slice. [`SAMPLED`] uses the same bits, but is
    /// no loss.
    pub fn loss(&self) -> Loss {
        if self.tells_of_sampling() {
            Loss::None
        } else if self.has(HEAVY_LOSS) {
            Loss::Heavy
        } else if self.has(LIGHT_LOSS) {
            Loss::Light
        } else {
            Loss::None
        }
    }

    /// Returns whether the flags are exactly [`SAMPLED`], apart from [`LIVE`].
    pub fn tells_of_sampling(&self) -> bool {
        self.flags & !LIVE == SAMPLED
    }

    /// Returns whether the flags are exactly [`SHED`], apart from [`LIVE`].
    pub fn tells_of_shedding(&self) -> bool {
        self.flags & !LIVE == SHED
    }
}

/// Items, samples and volumes of one slice. A message may also be empty, and only carry flags.
#[derive(Default)]
pub struct Message {
    pub header: MessageHeader,
    pub items: Vec<Item>,
    pub samples: Vec<SampledPair>,
    /// The traffic of hosts under a rate. These take up the rest of the encoded message.
    pub volumes: Vec<HostVolume>,
}

impl Message {
    /// Returns the length of the encoded message, in bytes.
    pub fn size(&self) -> usize {
        size_of::<MessageHeader>()
            + size_of_val(&self.items[..])
            + size_of_val(&self.samples[..])
            + size_of_val(&self.volumes[..])
    }

    /// Splits off and returns a part that fits in `max_bytes`. Returns `None` if the whole message
    /// fits, or has no data to split off.
    ///
    /// The part gets no flag but [`LIVE`]. The others stay with `self`, which is to be sent last.
    pub fn split(&mut self, max_bytes: usize) -> Option<Self> {
        if self.size() <= max_bytes {
            return None;
        }
        let room =
            max_bytes.saturating_sub(size_of::<MessageHeader>()).max(size_of::<HostVolume>());
        let items = self.items.split_off(self.items.len().saturating_sub(room / size_of::<Item>()));
        let room = room - size_of_val(&items[..]);
        let samples = self
            .samples
            .split_off(self.samples.len().saturating_sub(room / size_of::<SampledPair>()));
        let room = room - size_of_val(&samples[..]);
        let volumes = self
            .volumes
            .split_off(self.volumes.len().saturating_sub(room / size_of::<HostVolume>()));
        let part = Self {
            header: MessageHeader { flags: self.header.flags & LIVE, ..self.header },
            items,
            samples,
            volumes,
        };
        (part.size() > size_of::<MessageHeader>()).then_some(part)
    }

    /// Returns the bytes to publish, with the header's magic, version, digest and lengths filled
    /// in.
    pub fn encode(&self, settings_digest: u64) -> Vec<u8> {
        let items = self.items.len() as u32;
        let samples = self.samples.len() as u32;
        let header = MessageHeader {
            magic: MAGIC,
            version: if self.volumes.is_empty() { VERSION } else { VERSION_WITH_VOLUMES },
            settings_digest,
            items,
            samples,
            ..self.header
        };
        [
            bytemuck::bytes_of(&header),
            bytemuck::cast_slice(&self.items),
            bytemuck::cast_slice(&self.samples),
            bytemuck::cast_slice(&self.volumes),
        ]
        .concat()
    }
}

/// Reads one partition's messages, and trusts nothing in them.
pub struct Decoder {
    settings_digest: u64,
    partition: u16,
    partitions: u16,
    /// The number of slots that a host has in all tiers together.
    slots: u32,
    /// The highest slice whose start, in nanoseconds, fits in a `u64`.
    last_slice: Slice,
    measures: usize,
    hashers: [Hasher; MAX_MEASURES],
}

impl Decoder {
    pub fn new(
        sketch: &sketch::Parameters,
        slice_length: SliceLength,
        settings_digest: u64,
        partition: u16,
        partitions: u16,
    ) -> Self {
        Self {
            settings_digest,
            partition,
            partitions,
            slots: sketch.slots * sketch.tiers,
            last_slice: Slice(u64::MAX / slice_length.nanos()),
            measures: sketch.measures,
            hashers: Hasher::all(sketch),
        }
    }

    /// Parses a message. Fails if it is malformed, was made under other settings, or has an item or
    /// a sample that is not valid in this partition.
    pub fn decode(&self, bytes: &[u8]) -> Result<Message> {
        ensure!(
            bytes.len() >= size_of::<MessageHeader>() && bytes.starts_with(&MAGIC),
            "it is not one of vate's"
        );
        let (header, body) = bytes.split_at(size_of::<MessageHeader>());
        let header: MessageHeader = bytemuck::pod_read_unaligned(header);
        ensure!(
            [VERSION, VERSION_WITH_VOLUMES].contains(&header.version),
            "it has version {}, and this vate reads {VERSION} and {VERSION_WITH_VOLUMES}",
            header.version
        );
        ensure!(header.settings_digest == self.settings_digest, "it is from other settings");
        let is_sane = header.flags <= ALL_FLAGS
            && header.slice <= self.last_slice
            && header.number < u64::MAX;
        ensure!(is_sane, "its header is not valid");
        let sizes = [
            header.items as usize * size_of::<Item>(),
            header.samples as usize * size_of::<SampledPair>(),
        ];
        let is_whole = |(_, volumes): &(&[u8], &[u8])| {
            volumes.len().is_multiple_of(size_of::<HostVolume>())
                && volumes.is_empty() == (header.version == VERSION)
        };
        let Some((body, volumes)) = body.split_at_checked(sizes[0] + sizes[1]).filter(is_whole)
        else {
            bail!("its length is not what its header says");
        };

        let (items, samples) = body.split_at(sizes[0]);
        let message = Message {
            header,
            items: bytemuck::pod_collect_to_vec(items),
            samples: bytemuck::pod_collect_to_vec(samples),
            volumes: bytemuck::pod_collect_to_vec(volumes),
        };
        let is_ours = |key: HostKey| key.partition(self.partitions) == self.partition;
        ensure!(
            message.items.iter().all(|&item| is_ours(item.host_key()) && item.slot() < self.slots),
            "an item is not valid"
        );
        let names_its_host = |sample: &SampledPair| {
            sample.is_valid(self.measures)
                && Hasher::key_of(&self.hashers, sample.host()) == sample.host_key()
        };
        ensure!(
            message
                .samples
                .iter()
                .all(|sample| is_ours(sample.host_key()) && names_its_host(sample)),
            "a sample is not valid"
        );
        let is_valid = |entry: &HostVolume| {
            entry.is_valid(self.measures)
                && is_ours(Hasher::key_of(&self.hashers, entry.host.get()))
        };
        ensure!(message.volumes.iter().all(is_valid), "a volume is not valid");
        Ok(message)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use sketch::Host;

    use super::*;
    use crate::channel::PackedHost;

    fn sample_message() -> (Decoder, Message) {
        let slice_length = SliceLength(std::time::Duration::from_secs(1));
        let decoder = Decoder::new(&sketch::Parameters::USUAL, slice_length, 7, 0, 1);
        let host = Host { measure: 0, address: [0, 0, 0, 9].into() };
        let key = Hasher::key_of(&decoder.hashers, host);
        let header =
            MessageHeader { flags: ENDS_SLICE | LIVE, slice: Slice(5), ..Default::default() };
        (
            decoder,
            Message {
                header,
                items: (0..20).map(|slot| key.item(slot)).collect(),
                samples: vec![SampledPair::new(key, 0, 9u32, 0); 6],
                volumes: vec![
                    HostVolume { host: PackedHost::new(host), volume: Default::default() };
                    3
                ],
            },
        )
    }

    #[test]
    fn a_message_is_split_to_fit_and_only_its_last_part_ends_the_slice() {
        let (decoder, mut rest) = sample_message();
        let mut parts: Vec<Message> = std::iter::from_fn(|| rest.split(120)).collect();
        parts.push(rest);
        let parts: Vec<Message> =
            parts.iter().map(|part| decoder.decode(&part.encode(7)).unwrap()).collect();
        assert!(parts.iter().all(|part| part.size() <= 120 && part.header.has(LIVE)));
        assert_eq!(
            parts.iter().position(|part| part.header.has(ENDS_SLICE)),
            Some(parts.len() - 1)
        );
        let sum = |of: fn(&Message) -> usize| parts.iter().map(of).sum::<usize>();
        assert_eq!((sum(|part| part.items.len()), sum(|part| part.samples.len())), (20, 6));
        assert_eq!(sum(|part| part.volumes.len()), 3);
    }

    proptest! {
        #![proptest_config(properties::seeded(20_000))]

        #[test]
        fn a_damaged_message_is_refused_or_is_safe_to_scan(bytes in properties::damaged(vec![sample_message().1.encode(7)])) {
            if let Ok(message) = sample_message().0.decode(&bytes) {
                prop_assert_eq!(message.size(), bytes.len());
                prop_assert!(message.items.iter().all(|&item| item.slot() < 5 * 4096));
                prop_assert!(message.samples.iter().all(|sample| sample.bucket() < 48 && sample.host().measure == 0));
            }
        }
    }
}
