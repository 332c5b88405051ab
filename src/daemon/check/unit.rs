//! What the systemd unit allows: the sandbox of conf/vate.service, and the operator's changes to
//! it.

use std::path::Path;

use crate::daemon::Machine;
use crate::daemon::machine::cpu_list;
use crate::support::words::quoted;

/// A configuration file in this folder is taken to be the unit's.
pub const CONFIGURATION_FOLDER: &str = "/etc/vate";
const DROP_INS: &str = "/etc/systemd/system/vate.service.d";
/// The folders that systemd makes for the unit. Under ProtectSystem=strict, the unit can keep files
/// nowhere else.
const OWN_FOLDERS: [&str; 2] = ["/var/lib/vate", "/var/log/vate"];
/// The folders that ProtectHome and PrivateTmp hide from the unit.
const HIDDEN: [&str; 5] = ["/home", "/root", "/run/user", "/tmp", "/var/tmp"];
/// The unit's runtime directory, which systemd empties at each stop.
const RUNTIME_FOLDER: &str = "/run/vate";

/// The systemd unit. Only its drop-ins are read; the constants above stand for the unit as shipped.
pub struct Unit {
    /// The lines of the operator's drop-ins.
    changes: String,
}

impl Unit {
    pub fn read(machine: &Machine) -> Self {
        let names = machine.list(DROP_INS).into_iter().filter(|name| name.ends_with(".conf"));
        let texts = names.filter_map(|name| machine.read(&format!("{DROP_INS}/{name}")));
        Self { changes: texts.map(|text| text + "\n").collect() }
    }

    /// Returns every value that the drop-ins assign to `key`, in order.
    fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        let settings = self.changes.lines().filter_map(|line| line.split_once('='));
        settings.filter(move |(own, _)| own.trim() == key).map(|(_, value)| value.trim())
    }

    /// Returns whether a drop-in lists `word` in the setting `key`.
    pub fn has(&self, key: &str, word: &str) -> bool {
        self.values(key).flat_map(str::split_whitespace).any(|own| own == word)
    }

    /// Returns the CPUs of the drop-ins' CPUAffinity, or `None` if the unit gets the same CPUs as
    /// any other process.
    pub fn cpus(&self) -> Option<Vec<usize>> {
        let cpus: Vec<usize> = self.values("CPUAffinity").flat_map(cpu_list).collect();
        (!cpus.is_empty()).then_some(cpus)
    }

    /// Returns whether systemd creates `folder` for the unit, so that it need not exist yet.
    pub fn makes(folder: &Path) -> bool {
        OWN_FOLDERS.iter().any(|own| folder == *own)
    }

    /// Returns why the unit would not find the file that we see at `path`, or `None` if it would.
    pub fn cannot_see(&self, path: &Path) -> Option<String> {
        if path.is_relative() {
            return Some("the unit starts in another folder; give the whole path".into());
        }
        let mut hidden = HIDDEN.iter().filter(|folder| path.starts_with(folder));
        let folder = hidden.next()?;
        let key = if folder.ends_with("tmp") { "PrivateTmp" } else { "ProtectHome" };
        let is_changed = self.values(key).next().is_some();
        (!is_changed).then(|| format!("the unit cannot see {folder}; move it elsewhere"))
    }

    /// Returns why the unit could not keep a file in `folder`, or `None` if it could.
    pub fn cannot_write(&self, folder: &Path) -> Option<String> {
        if folder.starts_with(RUNTIME_FOLDER) {
            return Some(format!("systemd empties {RUNTIME_FOLDER}; use {}", OWN_FOLDERS[0]));
        }
        let added = self.values("ReadWritePaths").flat_map(str::split_whitespace);
        let mut writable = added.map(|path| path.trim_matches(['-', '+', '"'])).chain(OWN_FOLDERS);
        if writable.any(|own| folder.starts_with(own)) {
            return None;
        }
        let setting = quoted(&format!("ReadWritePaths={}", folder.display()));
        Some(format!(
            "the unit may not write there; run: mkdir -p {DROP_INS} && printf '[Service]\\n%s\\n' \
             {setting} >> {DROP_INS}/writable.conf && systemctl daemon-reload"
        ))
    }
}
