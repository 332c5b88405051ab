//! tshark as the judge of what a capture holds.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

/// The public captures in one folder of `VATE_DATA`; none, with a word, if that is unset.
pub fn public_captures(folder: &str) -> Vec<PathBuf> {
    let Some(data) = std::env::var_os("VATE_DATA") else {
        super::skip("captures", "VATE_DATA does not name the folder of public captures");
        return Vec::new();
    };
    let entries = Path::new(&data).join(folder).read_dir().unwrap();
    let mut paths: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    assert!(!paths.is_empty());
    paths.sort();
    paths
}

pub struct Seen {
    pub second: u64,
    /// Each IP header's addresses, from the outside in.
    pub headers: Vec<[IpAddr; 2]>,
}

pub fn packets(capture: &Path) -> Vec<Seen> {
    let options = "-n -T fields -o ip.defragment:FALSE -o ipv6.defragment:FALSE \
        -e frame.time_epoch -e frame.protocols -e ip.src -e ip.dst -e ipv6.src -e ipv6.dst";
    let output = Command::new("tshark")
        .args(options.split_whitespace())
        .arg("-r")
        .arg(capture)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let packet = |line: &str| {
        let columns: Vec<&str> = line.split('\t').collect();
        let mut lists: Vec<_> = columns[2..].iter().map(|column| column.split(',')).collect();
        let unquoted = columns[1].split(':').take_while(|name| !name.starts_with("icmp"));
        let headers = unquoted.filter_map(|name| {
            let first = 2 * ["ip", "ipv6"].iter().position(|family| *family == name)?;
            Some([lists[first].next()?.parse().ok()?, lists[first + 1].next()?.parse().ok()?])
        });
        Seen {
            second: columns[0].split('.').next().unwrap().parse().unwrap_or(0),
            headers: headers.collect(),
        }
    };
    String::from_utf8(output.stdout).unwrap().lines().map(packet).collect()
}

/// Each host's peers at the end of each second, by the time and the host as rows give them.
pub fn truth(packets: &[Seen], window: u64, inner: bool) -> BTreeMap<(String, String), u64> {
    let (mut truth, mut last_seen) = (BTreeMap::new(), HashMap::<[IpAddr; 2], u64>::new());
    let mut close = |slice: u64, last_seen: &HashMap<[IpAddr; 2], u64>| {
        let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(slice + 1))
            .to_string();
        for ([host, _], _) in last_seen.iter().filter(|(_, seen)| slice - **seen < window) {
            *truth.entry((time.clone(), host.to_string())).or_default() += 1;
        }
    };
    let mut open = packets[0].second;
    for packet in packets {
        (open..packet.second.min(open + window)).for_each(|slice| close(slice, &last_seen));
        open = open.max(packet.second);
        if let Some(&[a, b]) = if inner { packet.headers.last() } else { packet.headers.first() } {
            last_seen.extend([([a, b], open), ([b, a], open)]);
        }
    }
    close(open, &last_seen);
    truth
}
