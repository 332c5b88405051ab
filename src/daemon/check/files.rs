//! Whether the state can be saved, and whether the files and programs that are named can be had.

use std::fs::File;
use std::path::{Path, PathBuf};

use indicatif::HumanBytes;
use rustix::fs::{Access, access, statvfs};

use super::Subject;
use super::unit::Unit;
use crate::engine;
use crate::source::ports::PortSpec;
use crate::state;
use crate::support::words::quoted;

impl Subject<'_> {
    /// Returns the lacks of the state file, the evidence folder, the files to read and the alerts'
    /// programs.
    pub(super) fn lacks_of_files(&self) -> Vec<String> {
        let mut lacks = Vec::new();
        if let Some(state) = &self.resolved.state {
            lacks.extend(self.lacks_of_state(state));
        }
        lacks.extend(self.lack_of_evidence_folder());
        for (key, path) in self.files_to_read() {
            let why = match File::open(&path) {
                Ok(_) => self.unit.as_ref().and_then(|unit| unit.cannot_see(&path)),
                Err(error) => Some(format!("it cannot be read: {error}")),
            };
            lacks.extend(why.map(|why| format!("{key} names {}, but {why}", path.display())));
        }
        for rule in &self.resolved.report.alerts.rules {
            let Some(program) = rule.recipients.exec.first() else { continue };
            let why = self.cannot_run(program);
            lacks.extend(why.map(|why| format!("alert {:?} runs {program}, but {why}", rule.name)));
        }
        lacks
    }

    /// Returns the files that a run reads, each after the key that names it. A missing token or
    /// capture is left out, because the code that reads it reports that.
    fn files_to_read(&self) -> Vec<(&'static str, PathBuf)> {
        let token = self.resolved.http.token_file.clone().filter(|file| file.exists());
        let mut files = vec![("http.token_file", token)];
        if let Some(cluster) = self.resolved.cluster.as_ref().map(|cluster| &cluster.table) {
            files.extend([
                ("cluster.credentials_file", cluster.credentials_file.clone()),
                ("cluster.ca_file", cluster.ca_file.clone()),
                ("cluster.cert_file", cluster.cert_file.clone()),
                ("cluster.key_file", cluster.key_file.clone()),
            ]);
        }
        for entry in &self.resolved.ports.ports {
            let captures = PortSpec::captures_in(entry).filter(|path| path.is_file());
            files.extend(captures.map(|path| ("dpdk.ports", Some(path.into()))));
        }
        files.into_iter().filter_map(|(key, file)| Some((key, file?))).collect()
    }

    /// Returns why an alert could not run `program`, or `None` if it could.
    fn cannot_run(&self, program: &str) -> Option<String> {
        let can_run = |path: &Path| path.is_file() && access(path, Access::EXEC_OK).is_ok();
        let path = if program.contains('/') {
            PathBuf::from(program)
        } else {
            let folders = std::env::var_os("PATH").unwrap_or_default();
            let mut places = std::env::split_paths(&folders).map(|folder| folder.join(program));
            let Some(path) = places.find(|path| can_run(path)) else {
                return Some("no such program is on the PATH; give its whole path".into());
            };
            path
        };
        if !path.is_file() {
            Some("there is no such file".into())
        } else if !can_run(&path) {
            Some(format!("that is not executable; run: chmod +x {}", quoted(program)))
        } else {
            self.unit.as_ref()?.cannot_see(&path)
        }
    }

    /// Returns a lack if `evidence.folder` cannot be written to. The folder need not exist yet.
    fn lack_of_evidence_folder(&self) -> Option<String> {
        let folder = self.resolved.report.alerts.evidence.folder.as_ref()?;
        let why = match (&self.unit, folder.ancestors().find(|place| place.exists())) {
            (_, Some(nearest)) if !nearest.is_dir() => {
                format!("{} is no folder", nearest.display())
            }
            (Some(unit), _) => unit.cannot_see(folder).or_else(|| unit.cannot_write(folder))?,
            (None, nearest) => {
                format!("it cannot be written to: {}", access(nearest?, Access::WRITE_OK).err()?)
            }
        };
        Some(format!("evidence.folder is {}, but {why}", folder.display()))
    }

    fn lacks_of_state(&self, state: &state::Parameters) -> Vec<String> {
        let file = &state.file;
        let folder = state.folder();
        let mut reasons = Vec::new();
        let hidden = self.unit.as_ref().and_then(|unit| unit.cannot_see(file));
        if hidden.is_some() {
            reasons.extend(hidden);
        } else {
            if folder.is_dir() {
                reasons.extend(self.unusable(file, folder));
            } else if self.unit.is_none() || !Unit::makes(folder) {
                let folder = quoted(&folder.to_string_lossy());
                reasons.push(format!("its folder is missing; run: mkdir -p {folder}"));
            }
            reasons.extend(self.unit.as_ref().and_then(|unit| unit.cannot_write(folder)));
        }
        reasons.iter().map(|why| format!("state.file is {}, but {why}", file.display())).collect()
    }

    /// Returns why the state `file` could not be read or saved in its existing `folder`, or `None`
    /// if it could.
    fn unusable(&self, file: &Path, folder: &Path) -> Option<String> {
        // The unit runs as root. If whoever checks does not, a denied access says nothing of the
        // unit.
        let has_same_rights = self.unit.is_none() || rustix::process::geteuid().is_root();
        let free = statvfs(folder).map_or(u64::MAX, |disk| disk.f_bavail * disk.f_frsize);
        // A full pool hardly compresses, and the last file stays until the next is whole.
        let needed = engine::pool_memory(&self.resolved.engine, &self.resolved.sketch);
        if file.exists() && !file.is_file() {
            Some("that is not a plain file".into())
        } else if let (Err(error), true) = (access(folder, Access::WRITE_OK), has_same_rights) {
            Some(format!("its folder cannot be written to: {error}"))
        } else if file.exists() && has_same_rights && File::open(file).is_err() {
            Some("it cannot be read".into())
        } else if free < needed {
            let needed = HumanBytes(needed);
            Some(format!("a save can take {needed}, and its disk has {} free", HumanBytes(free)))
        } else {
            let owner = state::owner_of(file)?;
            let is_replaced = self.running.as_ref().is_some_and(|running| running.process == owner);
            (!is_replaced).then(|| format!("process {owner} has it; give each its own"))
        }
    }
}
