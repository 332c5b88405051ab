//! Replacing a file, so that a crash at any moment leaves either the old one or the new.

use std::fs::{self, File};
use std::path::Path;

use anyhow::Result;

/// `write` must write the `draft` and sync it. Both files are in `folder`. No draft is left behind.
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
