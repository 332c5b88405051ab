//! The pairs that last worked under the systemd unit, which vate-bypass.service joins at boot.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use dpdk::Interface;

use super::iproute::main_name;
use super::{Pair, set_up, take_away};

const FOLDER: &str = "/var/lib/vate";
const FILE: &str = "/var/lib/vate/bypass";
/// How long a boot waits for the interfaces to appear under their names.
const TIME_TO_APPEAR: Duration = Duration::from_secs(30);

/// Returns whether this process is the systemd unit's. A run by hand changes nothing that is noted.
fn is_units_run() -> bool {
    std::env::var_os("STATE_DIRECTORY").is_some_and(|folder| folder == FOLDER)
}

/// Takes the bypass away from the noted interfaces that are not in `pairs`. Nothing would guard them, and
/// their link would last only until the next boot. Call this before the ports start, since it puts the
/// interfaces' settings back.
pub fn give_up_all_but(pairs: &[Pair]) {
    let noted = read().unwrap_or_default();
    if !is_units_run() || noted.is_empty() || noted == pairs {
        return;
    }
    let kept: Vec<String> = pairs.as_flattened().iter().map(|name| main_name(name)).collect();
    let mut given_up = noted.concat();
    given_up.retain(|name| !kept.contains(&main_name(name)));
    match take_away(Some(&given_up)) {
        Ok(had) if had.is_empty() => {}
        Ok(had) => log::warn!(
            "took the kernel's bypass away from {}, since the configuration no longer calls for it",
            had.join(" and ")
        ),
        Err(error) => log::warn!("an earlier pair of interfaces keeps its bypass: {error:#}"),
    }
}

/// Notes the pairs of a run that works, or with none that it has no bypass.
pub fn note(pairs: &[Pair]) {
    if !is_units_run() || read().is_ok_and(|old| old == pairs) {
        return;
    }
    if let Err(error) = write(pairs) {
        log::warn!(
            "the bypass may be wrong after the next boot, since {FILE} cannot be changed: {error:#}"
        );
    }
}

fn write(pairs: &[Pair]) -> Result<()> {
    if pairs.is_empty() {
        return forget();
    }
    let draft = format!("{FILE}.new");
    let mut file = File::create(&draft)?;
    file.write_all(&serde_json::to_vec(pairs)?)?;
    file.sync_all()?;
    Ok(fs::rename(draft, FILE)?)
}

fn read() -> Result<Vec<Pair>> {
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

/// Forgets the noted pairs that have any of these interfaces.
pub fn forget_pairs_with(names: &[String]) -> Result<()> {
    // A file that cannot be read joins nothing at boot.
    let Ok(noted) = read() else { return Ok(()) };
    let names: Vec<String> = names.iter().map(|name| main_name(name)).collect();
    let mut kept = noted.clone();
    kept.retain(|pair| !pair.iter().any(|name| names.contains(&main_name(name))));
    if kept == noted { Ok(()) } else { write(&kept) }
}

/// Joins the noted pairs. If it `waits`, each is joined as soon as its interfaces are there.
pub fn restore(waits: bool) -> Result<()> {
    let deadline = Instant::now() + if waits { TIME_TO_APPEAR } else { Duration::ZERO };
    let is_there = |pair: &mut Pair| pair.iter().all(|name| Interface::find(name).is_ok());
    let mut left = read()?;
    let mut outcome = Ok(false);
    while !left.is_empty() && Instant::now() < deadline {
        let ready: Vec<Pair> = left.extract_if(.., is_there).collect();
        outcome = outcome.and(set_up(&ready));
        std::thread::sleep(Duration::from_millis(100));
    }
    outcome.and(set_up(&left)).map(drop)
}
