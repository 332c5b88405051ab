//! The state file: what a restart would otherwise lose. docs/state.md gives the format.

mod file;

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::alert::Event;
use crate::config::{Alert, Config, FormatSettings};
use crate::engine::{Engine, Section};
use crate::report::Losses;
use file::{FileReader, FileWriter};

/// All of the state but the engine's parts.
#[derive(Serialize, Deserialize)]
pub struct Head {
    terms: FormatSettings,
    /// As text, since many JSON readers lose bits of so large a number.
    seed: String,
    /// The slice that was open when the save began. The state has all of those before it.
    pub slice: u64,
    pub losses: Losses,
    /// The highest threshold for which pairs were sampled during the window.
    pub sampled_for: u64,
    /// Whether slices kept the wall clock.
    pub was_live: bool,
    alerts: Vec<Event>,
    /// Where the open alerts' events go, so that one which is no longer configured can still end.
    targets: BTreeMap<Arc<str>, (Vec<String>, Option<String>)>,
}

impl Head {
    pub fn new(
        config: &Config,
        slice: u64,
        losses: Losses,
        sampled_for: u64,
        was_live: bool,
        alerts: Vec<Event>,
    ) -> Self {
        let target = |start: &Event| {
            start
                .rule
                .as_ref()
                .map(|rule| (start.alert.clone(), (rule.exec.clone(), rule.webhook.clone())))
        };
        let (seed, targets) = (
            config.sketch_parameters().key.to_string(),
            alerts.iter().filter_map(target).collect(),
        );
        Self { terms: terms(config), seed, slice, losses, sampled_for, was_live, alerts, targets }
    }

    /// The hash key, if the cells mean the same under this configuration.
    fn seed_under(&self, config: &Config) -> Result<u64> {
        let seed = self.seed.parse().context("it is damaged")?;
        let other_seed =
            config.sketch.seed.filter(|&own| own != seed).map(|_| "sketch.seed differs".into());
        match terms(config).difference(&self.terms).or(other_seed) {
            Some(difference) => bail!("it is from other settings: {difference}"),
            None => Ok(seed),
        }
    }

    /// The open alerts, as their starts.
    fn alerts(&self) -> impl Iterator<Item = Event> {
        self.alerts.iter().map(|start| {
            let target = self.targets.get(&start.alert).cloned();
            let rule = target
                .map(|(exec, webhook)| Arc::new(Alert { exec, webhook, ..Default::default() }));
            Event { rule, ..start.clone() }
        })
    }
}

/// What the saved cells mean.
fn terms(config: &Config) -> FormatSettings {
    let owns = config
        .cluster
        .as_ref()
        .and_then(|cluster| Some((cluster.owns.as_ref()?, cluster.partitions)));
    let terms = match owns {
        Some((owns, partitions)) => {
            config.terms().with("cluster.owns", format_args!("{owns:?} of {partitions}"))
        }
        None => config.terms(),
    };
    terms
        .with("sketch.pool_bits", config.sketch.pool_bits)
        .with("sketch.tags", config.sketch.tags)
        .with("window.slices", config.window.slices)
}

/// A section of the engine, as it was during one slice.
pub struct SavedSection {
    pub section: Section,
    pub slice: u64,
    pub bytes: Vec<u8>,
}

/// Writes a new state file, a piece at a time, and puts it in the place of the last only when it is
/// whole and on the disk.
pub fn save(
    path: &Path,
    config: &Config,
    head: &Head,
    mut copy: impl FnMut(Section) -> Result<SavedSection>,
) -> Result<()> {
    // A periodic save may still be giving up when the one at exit begins.
    static DRAFT: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let (_alone, draft) = (crate::sync::lock(&DRAFT), sibling(path, "new"));
    let mut write = || {
        let mut writer = FileWriter::create(&draft, head)?;
        for section in Section::all(config) {
            let piece = copy(section)?;
            if !piece.bytes.is_empty() {
                writer.add(&piece)?;
            }
        }
        writer.finish()?;
        fs::rename(&draft, path)?;
        let folder = path.parent().filter(|folder| *folder != "").unwrap_or(".".as_ref());
        anyhow::Ok(fs::File::open(folder)?.sync_all()?)
    };
    write()
        .inspect_err(|_| drop(fs::remove_file(&draft)))
        .with_context(|| format!("cannot save the state in {}", path.display()))
}

fn sibling(path: &Path, suffix: &str) -> PathBuf {
    path.with_added_extension(suffix)
}

/// A state file that is whole, and fits the configuration.
pub struct Saved {
    path: PathBuf,
    pub head: Head,
}

/// What a start takes over from the last run.
#[derive(Default)]
pub struct RestoredState {
    pub window: Option<Saved>,
    /// They outlive a change of settings, since whoever heard of a start waits for its end.
    pub alerts: Vec<Event>,
}

impl RestoredState {
    /// Looks for `state.file`, and takes its hash key if the configuration has none. A file that
    /// will not do is set aside.
    pub fn find(config: &mut Config) -> Result<Self> {
        let Some(path) = config.state.file.clone() else { return Ok(Self::default()) };
        let name = path.display().to_string();
        let draft = sibling(&path, "new");
        file::create_private(&draft).and_then(|_| fs::remove_file(&draft)).with_context(|| {
            format!("state.file is {name}, but its folder cannot be written to")
        })?;
        match fs::metadata(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Self::default()),
            Ok(metadata) if !metadata.is_file() => {
                bail!("state.file is {name}, which is not a plain file")
            }
            _ => drop(fs::File::open(&path).with_context(|| format!("cannot read {name}"))?),
        }
        let mut alerts = Vec::new();
        let checked = Saved::read(&path, config).and_then(|(head, parts_fit)| {
            alerts.extend(head.alerts());
            let seed = head.seed_under(config)?;
            ensure!(parts_fit, "it is damaged: a part does not fit");
            Ok((head, seed))
        });
        match checked {
            Ok((head, seed)) => {
                config.sketch.seed = Some(seed);
                Ok(Self { window: Some(Saved { path, head }), alerts })
            }
            Err(why) => {
                let mut names = (1..).map(|number| sibling(&path, &format!("aside-{number}")));
                let aside =
                    names.find(|aside| aside.symlink_metadata().is_err()).unwrap_or_default();
                fs::rename(&path, &aside).with_context(|| format!("cannot set {name} aside"))?;
                log::warn!(
                    "{name} is set aside as {}, and the window starts empty: {why:#}",
                    aside.display()
                );
                Ok(Self { window: None, alerts })
            }
        }
    }
}

impl Saved {
    /// Reads to the checksum. Gives the head, and whether every section fits the configuration.
    fn read(path: &Path, config: &Config) -> Result<(Head, bool)> {
        let ((head, mut reader), mut parts_fit) = (FileReader::open(path)?, true);
        while let Some(piece) = reader.next()? {
            parts_fit &= piece.section.can_hold(&piece.bytes, config);
        }
        Ok((head, parts_fit))
    }

    /// Fills an empty engine whose open slice is `slice`. Gives the slice of the newest piece.
    pub fn restore(&self, engine: &mut dyn Engine, slice: u64) -> Result<u64> {
        let mut newest = self.head.slice;
        let mut read = || {
            let (_, mut reader) = FileReader::open(&self.path)?;
            while let Some(piece) = reader.next()? {
                engine.restore(
                    piece.section,
                    &piece.bytes,
                    slice.wrapping_sub(piece.slice) as i64,
                )?;
                newest = newest.max(piece.slice);
            }
            anyhow::Ok(())
        };
        read().with_context(|| format!("cannot restore {}", self.path.display()))?;
        let (gap, alerts) = (slice.saturating_sub(self.head.slice), self.head.alerts.len());
        log::info!(
            "restored {} from {gap} slices ago, with {alerts} open alerts",
            self.path.display()
        );
        Ok(newest)
    }
}
