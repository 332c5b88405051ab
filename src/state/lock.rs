//! The lock that gives a state file one owner. It is on `FILE.lock`, since each save replaces the
//! state file itself. The kernel frees it however its owner ends.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

/// A process that has just been told to end gets this long to do so.
const WAIT: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(20);

#[derive(Clone, Debug, thiserror::Error)]
#[error(
    "the state file {file} is in use by {owner}, so this process leaves it alone; give each its \
     own state.file"
)]
/// The error that another process holds the lock.
pub struct InUse {
    file: String,
    owner: String,
}

/// Returns the ID of the process that owns the state file, if any does.
pub fn owner_of(state: &Path) -> Option<String> {
    let file = File::open(state.with_added_extension("lock")).ok()?;
    let is_locked = matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock));
    is_locked.then(|| std::io::read_to_string(file).unwrap_or_default().trim().into())
}

/// Returns the message for a state file whose folder cannot be written to.
pub fn unwritable(state: &Path) -> String {
    format!("state.file is {}, but its folder cannot be written to", state.display())
}

/// Locks the state file, and returns the lock file: the lock lasts until that is dropped. Fails
/// with [`InUse`] if another process still holds the lock after `WAIT`.
pub fn take(state: &Path) -> Result<File> {
    let path = state.with_added_extension("lock");
    let mut options = File::options();
    let writable = options.write(true).create(true).truncate(false).mode(0o600).open(&path);
    // A lock file that can only be read can still be locked.
    let mut file = writable
        .or_else(|error| File::open(&path).map_err(|_| error))
        .with_context(|| unwritable(state))?;
    let deadline = Instant::now() + WAIT;
    loop {
        match file.try_lock() {
            Ok(()) => break,
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => std::thread::sleep(POLL),
            Err(TryLockError::WouldBlock) => {
                let owner = match fs::read_to_string(&path).unwrap_or_default().trim() {
                    "" => "another process".into(),
                    id => format!("process {id}"),
                };
                return Err(InUse { file: state.display().to_string(), owner }.into());
            }
            Err(TryLockError::Error(error)) => {
                return Err(error).with_context(|| format!("cannot lock {}", path.display()));
            }
        }
    }
    // The ID only tells other processes who the owner is, so a full disk does no harm here.
    let _ = file.set_len(0).and_then(|()| writeln!(file, "{}", std::process::id()));
    Ok(file)
}
