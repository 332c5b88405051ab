//! The pairs that last worked under the systemd unit, which vate-bypass.service joins at boot.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use dpdk::Interface;

use super::{Pair, set_up};

const FOLDER: &str = "/var/lib/vate";
const FILE: &str = "/var/lib/vate/bypass";
/// How long a boot waits for the interfaces to appear under their names.
const TIME_TO_APPEAR: Duration = Duration::from_secs(30);

/// Notes the pairs of a run that works, or with none that it has no bypass. Only the unit's runs count.
pub fn note(pairs: &[Pair]) {
    if std::env::var_os("STATE_DIRECTORY").is_none_or(|folder| folder != FOLDER)
        || read().is_ok_and(|old| old == pairs)
    {
        return;
    }
    let result = if pairs.is_empty() { forget() } else { write(pairs) };
    if let Err(error) = result {
        log::warn!(
            "the bypass may be wrong after the next boot, since {FILE} cannot be changed: {error:#}"
        );
    }
}

fn write(pairs: &[Pair]) -> Result<()> {
    let draft = format!("{FILE}.new");
    let mut file = File::create(&draft)?;
    file.write_all(&serde_json::to_vec(pairs)?)?;
    file.sync_all()?;
    Ok(fs::rename(draft, FILE)?)
}

pub fn read() -> Result<Vec<Pair>> {
    match fs::read(FILE) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        bytes => serde_json::from_slice(&bytes?).with_context(|| format!("{FILE} is damaged")),
    }
}

pub fn forget() -> Result<()> {
    match fs::remove_file(FILE) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
        _ => Ok(()),
    }
}

/// Joins the noted pairs, as soon as their interfaces are there.
pub fn restore() -> Result<()> {
    let pairs = read()?;
    let deadline = Instant::now() + TIME_TO_APPEAR;
    while pairs.as_flattened().iter().any(|name| Interface::find(name).is_err())
        && Instant::now() < deadline
    {
        std::thread::sleep(Duration::from_millis(100));
    }
    set_up(&pairs).map(drop)
}
