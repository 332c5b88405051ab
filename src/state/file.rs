//! The state file's bytes: a magic number and a version, then one zstd frame of records.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use bytemuck::{Pod, Zeroable};
use sketch::placement::Arrangement;

use super::{Head, SavedSection};
use crate::engine::Section;
use crate::support::time::{Slice, Time};

const MAGIC: [u8; 8] = *b"VATESTAT";
const VERSION: u32 = 2;
/// Format 1 has the first four kinds of record, and no others.
const OLDEST_VERSION: u32 = 1;
const MAX_RECORD: u32 = 16 << 20;

// The kinds of record.
const HEAD: u32 = 1;
const SCATTERED_CELLS: u32 = 2;
const CANDIDATES: u32 = 3;
const END: u32 = 4;
const CELLS_IN_RUNS: u32 = 5;
const AGES: u32 = 6;
const USUAL_COUNTS: u32 = 7;
const TEMPLATES: u32 = 8;
const KNOWN_PEERS: u32 = 9;
const RATES: u32 = 10;
/// The bit that marks a kind of record without which the rest of the file would be misread. A
/// reader passes over any other kind that it does not know, so a new kind needs no new format.
const ESSENTIAL: u32 = 1 << 31;

const _: () = assert!(cfg!(target_endian = "little"), "numbers are written as they lie in memory");

/// The start of every record. `length` bytes of data follow it.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct RecordHeader {
    kind: u32,
    length: u32,
    /// The slice during which a section was copied; 0 in other records.
    slice: Slice,
    /// The index of a section's first cell or candidate. In the `END` record, the checksum.
    first: u64,
}

/// Creates a file that only its owner can read. Any file at `path` is removed first, so that its
/// permissions do not carry over.
pub fn create_private(path: &Path) -> io::Result<File> {
    let _ = fs::remove_file(path);
    File::options().write(true).create_new(true).mode(0o600).open(path)
}

/// Writes a state file, one record at a time.
pub struct FileWriter {
    frame: zstd::Encoder<'static, File>,
    /// The CRC-32 of the records so far.
    checksum: crc32fast::Hasher,
}

impl FileWriter {
    /// Creates the file, and writes the head with its usual counts, templates, known peers and rates.
    pub fn create(path: &Path, head: &Head) -> Result<Self> {
        let mut file = create_private(path)?;
        file.write_all(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
        let mut writer =
            Self { frame: zstd::Encoder::new(file, 1)?, checksum: crc32fast::Hasher::new() };
        writer.record(
            RecordHeader { kind: HEAD, ..Default::default() },
            &serde_json::to_vec(head)?,
        )?;
        for (kind, records) in [(USUAL_COUNTS, &head.usual), (TEMPLATES, &head.templates)] {
            for bytes in records {
                writer.record(RecordHeader { kind, ..Default::default() }, bytes)?;
            }
        }
        let second = Time::now().unix_millis / 1000;
        for bytes in head.gate_memory.iter().flat_map(|memory| memory.save(second)) {
            writer.record(RecordHeader { kind: KNOWN_PEERS, ..Default::default() }, &bytes)?;
        }
        for slice in &head.rates {
            writer.record(RecordHeader { kind: RATES, ..Default::default() }, &slice.to_bytes())?;
        }
        Ok(writer)
    }

    fn record(&mut self, record: RecordHeader, bytes: &[u8]) -> io::Result<()> {
        let record = RecordHeader { length: bytes.len() as u32, ..record };
        [bytemuck::bytes_of(&record), bytes].into_iter().try_for_each(|bytes| {
            self.checksum.update(bytes);
            self.frame.write_all(bytes)
        })
    }

    pub fn add(&mut self, saved: &SavedSection) -> Result<()> {
        let (kind, first) = match saved.section {
            Section::Cells(Arrangement::Scattered, first) => (SCATTERED_CELLS, first as u64),
            Section::Cells(Arrangement::Runs, first) => (CELLS_IN_RUNS, first as u64),
            Section::Ages => (AGES, 0),
            Section::Candidates(first) => (CANDIDATES, first as u64),
        };
        Ok(self.record(RecordHeader { kind, length: 0, slice: saved.slice, first }, &saved.bytes)?)
    }

    /// Writes the `END` record with the checksum, and syncs the file to the disk.
    pub fn finish(mut self) -> io::Result<()> {
        let checksum = self.checksum.clone().finalize().into();
        self.record(RecordHeader { kind: END, first: checksum, ..Default::default() }, &[])?;
        self.frame.finish()?.sync_all()
    }
}

/// The records that are no sections of the engine, by their kind.
#[derive(Default)]
pub struct OtherRecords {
    pub usual: Vec<Vec<u8>>,
    pub templates: Vec<Vec<u8>>,
    pub known_peers: Vec<Vec<u8>>,
    pub rates: Vec<Vec<u8>>,
}

impl OtherRecords {
    fn of_kind(&mut self, kind: u32) -> Option<&mut Vec<Vec<u8>>> {
        match kind {
            USUAL_COUNTS => Some(&mut self.usual),
            TEMPLATES => Some(&mut self.templates),
            KNOWN_PEERS => Some(&mut self.known_peers),
            RATES => Some(&mut self.rates),
            _ => None,
        }
    }
}

/// Reads a state file, one section at a time.
pub struct FileReader {
    frame: zstd::Decoder<'static, BufReader<File>>,
    /// The CRC-32 of the records so far.
    checksum: crc32fast::Hasher,
    /// The records that [`Self::next`] has passed so far.
    pub others: OtherRecords,
}

impl FileReader {
    /// Checks the magic number and the version. Returns the head, and a reader of the records after
    /// it.
    pub fn open(path: &Path) -> Result<(Head, Self)> {
        let mut file = File::open(path)?;
        let mut magic = [0; 8];
        let mut version = [0; 4];
        let is_ours =
            file.read_exact(&mut magic).and_then(|()| file.read_exact(&mut version)).is_ok()
                && magic == MAGIC;
        ensure!(is_ours, "it is damaged, or not a state file");
        let version = u32::from_le_bytes(version);
        ensure!(
            (OLDEST_VERSION..=VERSION).contains(&version),
            "it has format {version}, and this vate reads formats {OLDEST_VERSION} to {VERSION}"
        );
        let mut reader = Self {
            frame: zstd::Decoder::new(file)?,
            checksum: crc32fast::Hasher::new(),
            others: OtherRecords::default(),
        };
        let (_, head) = reader.record().context("it is damaged")?;
        Ok((serde_json::from_slice(&head).context("it is damaged")?, reader))
    }

    /// Reads the next record's header and data. At the `END` record, verifies the checksum and that
    /// nothing follows.
    fn record(&mut self) -> Result<(RecordHeader, Vec<u8>)> {
        let mut record = RecordHeader::default();
        self.frame.read_exact(bytemuck::bytes_of_mut(&mut record))?;
        ensure!(record.length <= MAX_RECORD, "a record is too long");
        let mut bytes = vec![0; record.length as usize];
        self.frame.read_exact(&mut bytes)?;
        if record.kind == END {
            let is_whole = record.first == u64::from(self.checksum.clone().finalize())
                && self.frame.read(&mut [0])? == 0;
            ensure!(is_whole && record.slice == Slice(0), "its checksum is wrong");
        }
        self.checksum.update(bytemuck::bytes_of(&record));
        self.checksum.update(&bytes);
        Ok((record, bytes))
    }

    /// Returns the next section, or `None` at the end of the file. Only then has the checksum
    /// proved the sections before it.
    pub fn next(&mut self) -> Result<Option<SavedSection>> {
        loop {
            let (record, bytes) = self.record().context("it is damaged")?;
            let first = record.first as usize;
            let section = match record.kind {
                SCATTERED_CELLS => Section::Cells(Arrangement::Scattered, first),
                CELLS_IN_RUNS => Section::Cells(Arrangement::Runs, first),
                CANDIDATES => Section::Candidates(first),
                AGES => Section::Ages,
                END => return Ok(None),
                kind if kind & ESSENTIAL == 0 => {
                    if let Some(records) = self.others.of_kind(kind) {
                        records.push(bytes);
                    }
                    continue;
                }
                kind => bail!("it has a record of kind {kind:#x}, which needs a later vate"),
            };
            return Ok(Some(SavedSection { section, slice: record.slice, bytes }));
        }
    }
}
