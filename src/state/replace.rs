//! Replacing a file, so that a crash at any moment leaves either the old one or the new.

use std::fs::{self, File};
use std::path::Path;

use anyhow::Result;

/// Calls `write`, which must write `draft` and sync it, and then renames `draft` to `path`. Both
/// files are in `folder`, which is synced to make the rename last. A failure leaves no draft
/// behind.
pub fn replace(
    path: &Path,
    draft: &Path,
    folder: &Path,
    write: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let replaced = write().and_then(|()| {
        fs::rename(draft, path)?;
        Ok(File::open(folder)?.sync_all()?)
    });
    replaced.inspect_err(|_| drop(fs::remove_file(draft)))
}
