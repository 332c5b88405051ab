//! A small pcap for each alert, in a folder with a budget.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use wire::capture::{pcap_header, pcap_record_header};
use wire::packet::LinkType;

use super::peers::{PeerPacket, SampledPeer};
use crate::support::throttle::Throttle;
use crate::support::time::{SliceLength, Time};
use crate::support::values::table;

/// The most packets in one pcap.
const MOST_PACKETS: usize = 256;
/// A file is taken to use a multiple of this number of bytes on the disk.
const BLOCK: u64 = 4096;

table! {
    /// What alerts leave on the disk.
    EvidenceTable {
        /// A small pcap for each alert goes here. Unset, none is written.
        folder: Option<PathBuf> = None,
        /// The oldest pcaps are deleted to keep to this.
        budget_mib: u64 = 64,
    }
}

impl EvidenceTable {
    /// Returns the path of an alert's pcap, or `None` if no folder is set. The names sort by time.
    pub fn path_of(&self, start: Time, id: &str) -> Option<PathBuf> {
        let time: String =
            start.to_string().chars().filter(char::is_ascii_digit).take(14).collect();
        Some(self.folder.as_ref()?.join(format!("vate-{time}-{id}.pcap")))
    }
}

/// Returns whether `name` has the form that [`EvidenceTable::path_of`] makes. No other file is ever
/// deleted.
fn is_ours(name: &str) -> bool {
    let middle = name.strip_prefix("vate-").and_then(|rest| rest.strip_suffix(".pcap"));
    middle.and_then(|middle| middle.split_once('-')).is_some_and(|(time, id)| {
        (time.len(), id.len()) == (14, 16)
            && time.chars().chain(id.chars()).all(|c| c.is_ascii_hexdigit())
    })
}

/// The bytes of a pcap file.
#[derive(Debug)]
pub struct EvidencePcap(Vec<u8>);

impl EvidencePcap {
    /// Makes a pcap of the peers' kept packets. A source does not read the clock for a packet, so
    /// each is stamped with the start of its slice.
    pub(super) fn of(peers: &[&SampledPeer], slice_length: SliceLength) -> Self {
        let all =
            peers.iter().flat_map(|peer| &peer.packets).filter(|packet| !packet.bytes.is_empty());
        let mut packets: Vec<&PeerPacket> = all.take(MOST_PACKETS).collect();
        packets.sort_by_key(|packet| packet.first);
        let mut file = pcap_header(LinkType::RAW_IP).to_vec();
        for PeerPacket { first, bytes, transport, .. } in packets {
            let time =
                std::time::Duration::from_millis(slice_length.end_of(first.minus(1)).unix_millis);
            file.extend(pcap_record_header(
                time,
                bytes.len(),
                bytes.len().max(transport.length.into()),
            ));
            file.extend(bytes);
        }
        Self(file)
    }

    pub fn has_packets(&self) -> bool {
        self.0.len() > pcap_header(LinkType::RAW_IP).len()
    }
}

/// Writes pcaps, and deletes the oldest to stay within the budget.
#[derive(Default)]
pub struct EvidenceFolder {
    /// The folder that `files` describes. `None` makes the next write list its folder afresh.
    listed: Option<PathBuf>,
    /// Our pcaps in that folder with their sizes, oldest first.
    files: VecDeque<(PathBuf, u64)>,
    used: u64,
    warning: Throttle,
}

impl EvidenceFolder {
    /// Writes a pcap to `path`. A failure is only logged: the alert goes on without its pcap.
    pub fn keep(&mut self, path: &Path, capture: &EvidencePcap, table: &EvidenceTable) {
        if let Err(error) = self.write(path, &capture.0, table.budget_mib << 20) {
            self.listed = None;
            if self.warning.is_due() {
                log::warn!("cannot write {}: {error}; check evidence.folder", path.display());
            }
        }
    }

    fn write(&mut self, path: &Path, bytes: &[u8], budget: u64) -> io::Result<()> {
        let folder = path.parent().unwrap_or(path);
        fs::create_dir_all(folder)?;
        if self.listed.as_deref() != Some(folder) {
            self.list(folder)?;
        }
        let size = (bytes.len() as u64).next_multiple_of(BLOCK);
        while self.used + size > budget
            && let Some((oldest, size)) = self.files.pop_front()
        {
            let _ = fs::remove_file(oldest);
            self.used -= size;
        }
        let _ = fs::remove_file(path);
        File::options().write(true).create_new(true).mode(0o640).open(path)?.write_all(bytes)?;
        self.files.push_back((path.into(), size));
        self.used += size;
        Ok(())
    }

    fn list(&mut self, folder: &Path) -> io::Result<()> {
        let mut files = Vec::new();
        for entry in fs::read_dir(folder)?.flatten() {
            if entry.file_name().to_str().is_some_and(is_ours) {
                files.push((entry.path(), entry.metadata()?.len().next_multiple_of(BLOCK)));
            }
        }
        files.sort();
        self.used = files.iter().map(|(_, size)| size).sum();
        self.files = files.into();
        self.listed = Some(folder.into());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_pcaps_make_room_over_a_restart_too_and_other_files_stay() {
        let folder = tempfile::tempdir().unwrap();
        let table = EvidenceTable { folder: Some(folder.path().into()), budget_mib: 1 };
        let theirs = folder.path().join("vate-0-mine.pcap");
        fs::write(&theirs, vec![0; 2 << 20]).unwrap();
        let path =
            |n: u64| table.path_of(Time { unix_millis: n * 1000 }, &format!("{n:016x}")).unwrap();
        for run in [0..20, 20..25] {
            let mut writer = EvidenceFolder::default();
            run.for_each(|n| writer.keep(&path(n), &EvidencePcap(vec![0; 100_000]), &table));
        }
        let kept: Vec<u64> = (0..25).filter(|&n| path(n).exists()).collect();
        assert!(kept == (15..25).collect::<Vec<_>>() && theirs.exists(), "{kept:?}");
    }
}
